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
_UNSAID = ("system", "problem")  # in a job's name, where the problem's own name stands for them


def job_folder() -> Path | None:
    """This job's folder, if the command is a sweep."""
    hydra = HydraConfig.get()
    return Path(hydra.runtime.output_dir) if hydra.mode == RunMode.MULTIRUN else None


def is_first_process() -> bool:
    return os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0"


def has_started(folder: Path) -> bool:
    return (folder / "job.json").exists()


def job_overrides(config: dict[str, Any]) -> dict[str, str]:
    """As the user wrote them, without the folder."""
    words = HydraConfig.get().overrides.task
    pairs = (word.partition("=") for word in words if not word.startswith(("+edits.", "run_dir=")))
    edits = (config.get("edits") or {}).values()
    return {key: value for key, _, value in pairs} | {e["key"]: str(e["value"]) for e in edits}


def job_labels(config: dict[str, Any], problem: str) -> dict[str, str]:
    """On a dashboard a job is known by its overrides and its sweep, unless the user names them."""
    if (folder := job_folder()) is None:
        return {}
    keys = job_overrides(config).items()
    words = (f"{k}={v}" for k, v in keys if k not in _UNSAID and not k.startswith("logger"))
    labels = {
        ("name", "WANDB_NAME"): " ".join([problem, *words]),
        ("group", "WANDB_RUN_GROUP"): folder.parent.name,
    }
    return {
        key: text
        for (key, variable), text in labels.items()
        if config["logger"][key] is None and variable not in os.environ
    }


def record_job(folder: Path, config: dict[str, Any], exit_code: int | None, note: str) -> None:
    """Jobs may run on other machines, so they report through their folders."""
    if not is_first_process():
        return
    keys = job_overrides(config)
    record = {
        "job": HydraConfig.get().job.num,
        "overrides": " ".join(f"{key}={value}" for key, value in keys.items()),
        "keys": keys,
        "exit_code": exit_code,
        "note": note,
    }
    write_json(folder / "job.json", {"format_version": 1, **record})


def protect_summary(folder: Path) -> None:
    """A sweep replaces the table of an earlier one, and no other file of that name."""
    if not any(folder.glob("*/job.json")):
        refuse_overwrite(folder / "summary.csv", key="run_dir")


def _row(path: Path) -> dict[str, Any]:
    row = json.loads(path.read_text(encoding="utf-8"))
    if not row["note"] and (stored := path.with_name("result.json")).exists():
        result = json.loads(stored.read_text(encoding="utf-8"))
        row["verdict"], row["volume"] = result["verdict"], (result["safe_set"] or {}).get("volume")
        row["seconds"] = result.get("training", {}).get("seconds")
        row |= {f"margin/{name}": margin for name, margin in result["margins"].items()}
    return row


def _cell(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def summarise(folder: Path) -> int:
    """Print and write the table. The exit code is the worst: bad input, then any other fault."""
    rows = sorted(map(_row, folder.glob("*/job.json")), key=lambda row: row["job"])
    if not rows:
        return 0
    keys = [row.pop("keys", {}) for row in rows]
    swept = [key for key in keys[0] if len({each.get(key) for each in keys}) > 1]
    rows = [each | row for each, row in zip(keys, rows, strict=True)]
    margins = list(
        dict.fromkeys(name for row in rows for name in row if name.startswith("margin/"))
    )

    def table(*names: str) -> list[list[str]]:
        return [list(names), *([_cell(row.get(name)) for name in names] for row in rows)]

    text = io.StringIO()
    csv.writer(text).writerows(map(csv_cell, line) for line in table(*_FIELDS, *swept, *margins))
    write_atomically(folder / "summary.csv", text.getvalue())
    shown = table(*_FIELDS)
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    print()
    for line in shown:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print(f"summary: {folder / 'summary.csv'}")
    codes = {1 if row["exit_code"] is None else row["exit_code"] for row in rows}
    return 2 if 2 in codes else max(codes)
