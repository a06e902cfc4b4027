"""The folders of a sweep's jobs, and its summary table."""

import csv
import io
import json
import os
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from frtcbf.support.files import csv_cell, refuse_overwrite, write_atomically, write_json

_FIELDS = ("job", "overrides", "verdict", "volume", "seconds", "exit_code", "note")


def job_folder() -> Path | None:
    """This job's folder, if the command is a sweep."""
    hydra = HydraConfig.get()
    return Path(hydra.runtime.output_dir) if hydra.mode == RunMode.MULTIRUN else None


def is_first_process() -> bool:
    return os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0"


def has_started(folder: Path) -> bool:
    return (folder / "job.json").exists()


def record_job(folder: Path, config: dict[str, Any], exit_code: int | None, note: str) -> None:
    """Jobs may run on other machines, so they report through their folders."""
    if not is_first_process():
        return
    hydra = HydraConfig.get()
    words = [word for word in hydra.overrides.task if not word.startswith(("+edits.", "run_dir="))]
    words += [f"{edit['key']}={edit['value']}" for edit in (config.get("edits") or {}).values()]
    record = {
        "job": hydra.job.num,
        "overrides": " ".join(words),
        "exit_code": exit_code,
        "note": note,
    }
    write_json(folder / "job.json", {"format_version": 1, **record})


def protect_summary(folder: Path) -> None:
    """A sweep replaces the table of an earlier one, and no other file of that name."""
    if not any(folder.glob("*/job.json")):
        refuse_overwrite(folder / "summary.csv", key="run_dir")


def summarise(folder: Path) -> int:
    """Print and write the table. The exit code is the worst: bad input, then any other fault."""
    rows = []
    for path in folder.glob("*/job.json"):
        row = json.loads(path.read_text(encoding="utf-8"))
        if not row["note"] and (stored := path.with_name("result.json")).exists():
            result = json.loads(stored.read_text(encoding="utf-8"))
            row["verdict"], row["volume"] = (
                result["verdict"],
                (result["safe_set"] or {}).get("volume"),
            )
            row["seconds"] = result.get("training", {}).get("seconds")
        rows.append(row)
    if not rows:
        return 0
    rows.sort(key=lambda row: row["job"])
    table = [list(_FIELDS)] + [
        [
            f"{value:.4g}"
            if isinstance(value := row.get(name), float)
            else ""
            if value is None
            else str(value)
            for name in _FIELDS
        ]
        for row in rows
    ]
    text = io.StringIO()
    csv.writer(text).writerows(map(csv_cell, line) for line in table)
    write_atomically(folder / "summary.csv", text.getvalue())
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print()
    for line in table:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )
    print(f"summary: {folder / 'summary.csv'}")
    codes = {1 if row["exit_code"] is None else row["exit_code"] for row in rows}
    return 2 if 2 in codes else max(codes)
