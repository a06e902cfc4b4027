"""Metrics: always to a local file, and to wandb as far as it is there."""

import contextlib
import csv
import io
import netrc
import os
import shutil
import sys
import urllib.error
import urllib.parse
import urllib.request
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from frtcbf.learning.settings import LoggerSettings
from frtcbf.support import ranks
from frtcbf.support.files import storage_error, write_atomically

METRICS = "metrics.csv"
# Only resumed runs of format 1 have a growth term.
_TERMS = ("total", "supersolution", "inclusion", "invariance", "smoothness", "guide", "growth")
COLUMNS = (
    "step",
    *(f"loss/{name}" for name in _TERMS),
    *(f"margin/{name}" for name in ("initial", "constraint", "barrier")),
    "sampler/acceptance",
    "throughput/steps_per_second",
    "throughput/samples_per_second",
)


def read_metrics(folder: Path) -> list[dict[str, float]]:
    """The rows, less a last one that a crash cut short."""
    path = folder / METRICS
    lines = path.read_text().splitlines(keepends=True) if path.exists() else []
    rows = csv.DictReader(line for line in lines if line.endswith("\n"))
    return [{name: float(value) for name, value in row.items() if value} for row in rows]


def _as_csv(rows: list[dict[str, float]], header: bool) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    if header:
        writer.writeheader()
    writer.writerows(row | {"step": int(row["step"])} for row in rows)
    return text.getvalue()


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _has_key(server: str) -> bool:
    if os.environ.get("WANDB_API_KEY"):
        return True
    try:
        return urllib.parse.urlparse(server).netloc in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def _answers(server: str) -> bool:
    try:
        urllib.request.urlopen(server, timeout=5).close()
    except urllib.error.HTTPError as error:
        return error.code < 500
    except (OSError, ValueError):
        return False
    return True


def choose_mode(wanted: str) -> str:
    """Decided before `wandb.init`, which prompts without a key and hangs without a server."""
    mode = os.environ.get("WANDB_MODE", "auto") if wanted == "auto" else wanted
    if mode in ("offline", "dryrun", "disabled"):
        return mode
    server = os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")
    if not _has_key(server):
        if mode == "online":
            _warn("there is no wandb key, so the run logs offline; set WANDB_API_KEY")
        return "offline"
    if not _answers(server):
        _warn("wandb does not answer, so the run logs offline; upload it later with `wandb sync`")
        return "offline"
    return "online"


class Tracker:
    """Only rank 0 writes. No fault of wandb's reaches the run."""

    def __init__(
        self, folder: Path, settings: LoggerSettings, config: dict[str, Any], step: int
    ) -> None:
        self.folder, self.writes = folder, ranks.rank() == 0
        self.run: Any = None
        if not self.writes:
            return
        # A resumed run repeats the steps after its checkpoint.
        kept = [row for row in read_metrics(folder) if row["step"] <= step]
        write_atomically(folder / METRICS, _as_csv(kept, header=True))
        mode = choose_mode(settings.mode)
        if mode != "disabled":
            with self._guarded():
                self._start(settings, config, mode)

    def _start(self, settings: LoggerSettings, config: dict[str, Any], mode: Any) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        # The same folder is the same wandb run, across resumes.
        identity = self.folder / "wandb" / "id"
        if not identity.exists():
            write_atomically(identity, uuid.uuid4().hex[:16])
        self.run = wandb.init(
            project=settings.project,
            entity=settings.entity,
            name=f"{config['system'].get('name', 'problem')}/{self.folder.name}",
            id=identity.read_text(),
            resume="allow" if mode == "online" else None,
            dir=self.folder,
            config=config,
            mode=mode,
            reinit="create_new",
            settings=wandb.Settings(
                silent=True, console="off", init_timeout=30, finish_timeout=60, disable_git=True
            ),
        )
        self.run.define_metric("*", step_metric="step")

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.run = None
            _warn(f"wandb failed ({error}); the run goes on, and {METRICS} has its metrics")

    def log(self, step: int, metrics: dict[str, float]) -> None:
        if not self.writes:
            return
        row, path = {"step": step, **metrics}, self.folder / METRICS
        try:
            with path.open("a") as file:
                file.write(_as_csv([row], header=False))
        except OSError as error:
            raise storage_error(path, error) from error
        if self.run is not None:
            with self._guarded():
                self.run.log(row)

    def publish(self, summary: dict[str, Any], pictures: list[Path], files: list[Path]) -> None:
        if self.run is None:
            return
        with self._guarded():
            import wandb

            self.run.log({f"pictures/{path.stem}": wandb.Image(str(path)) for path in pictures})
            self.run.summary.update(summary)
            for path in files:
                # `save` takes a pattern, and a user's folder may have brackets in its name.
                shutil.copy(path, self.run.dir)
                self.run.save(
                    str(Path(self.run.dir) / path.name), self.run.dir, policy="now", glob=False
                )

    def finish(self, exit_code: int) -> None:
        if self.run is not None:
            with self._guarded():
                self.run.finish(exit_code=exit_code)
