"""The loggers of a run. There is always metrics.csv."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, TensorBoardLogger

from frtcbf.learning.settings import LoggerSettings
from frtcbf.support.files import csv_cell, storage_error, write_atomically

METRICS = "metrics.csv"
_TERMS = ("total", "supersolution", "inclusion", "invariance", "smoothness", "guide")
# These are always there, in this order; any other metric adds a column.
_COLUMNS = (
    "step",
    *(f"loss/{name}" for name in _TERMS),
    *(f"margin/{name}" for name in ("initial", "constraint", "barrier")),
    "sampler/acceptance",
    "throughput/steps_per_second",
    "throughput/samples_per_second",
    "schedule/attempt",
    "schedule/phase",
    "schedule/learning_rate",
    "safe_set/volume",
    "safe_set/share_of_constraint",
)


def read_metrics(folder: Path) -> list[dict[str, float]]:
    """The rows, less a last one that a crash cut short."""
    path = folder / METRICS
    text = path.read_bytes().decode(errors="replace") if path.exists() else ""
    rows = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
    return [{name: float(value) for name, value in row.items() if value} for row in rows]


def numbered(metrics: Mapping[str, Any], step: int) -> dict[str, Any]:
    """With the count of steps that are done; Lightning's starts from 0."""
    return {name: value for name, value in metrics.items() if name != "epoch"} | {"step": step + 1}


class MetricsFile(Logger):
    """Lightning's CSVLogger deletes the rows of a run that is resumed."""

    def __init__(self, folder: Path, steps_done: int) -> None:
        super().__init__()
        self.folder, self.step = folder, steps_done - 1
        self.columns = dict.fromkeys(_COLUMNS)
        # A resumed run repeats the steps after its checkpoint.
        self._rewrite([row for row in read_metrics(folder) if row["step"] <= steps_done])

    @property
    def name(self) -> str:
        """With the version, it keeps a ModelCheckpoint's files apart from the run's own."""
        return "lightning"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, params: Any, *arguments: Any, **keywords: Any) -> None:
        """They are in config.yaml."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.step = self.step if step is None else step
        pairs = numbered(metrics, self.step).items()
        row, path = {csv_cell(name): float(value) for name, value in pairs}, self.folder / METRICS
        if row.keys() - self.columns.keys():
            self._rewrite([*read_metrics(self.folder), row])
            return
        try:
            with path.open("ab") as file:
                file.write(self._as_csv([row], header=False).encode())
        except OSError as error:
            raise storage_error(path, error) from error

    def _rewrite(self, rows: list[dict[str, float]]) -> None:
        self.columns |= dict.fromkeys(name for row in rows for name in row)
        write_atomically(self.folder / METRICS, self._as_csv(rows, header=True))

    def _as_csv(self, rows: list[dict[str, float]], header: bool) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(self.columns), lineterminator="\n")
        if header:
            writer.writeheader()
        writer.writerows(row | {"step": int(row["step"])} for row in rows)
        return text.getvalue()


def local_loggers(folder: Path, settings: LoggerSettings, steps_done: int) -> list[Logger]:
    loggers: list[Logger] = [MetricsFile(folder, steps_done)]
    if settings.tensorboard:
        loggers.append(TensorBoardLogger(folder, "tensorboard", "", default_hp_metric=False))
    return loggers
