"""Handing metrics to Lightning's loggers and callbacks."""

from collections.abc import Iterable
from typing import Any

from lightning import LightningModule
from lightning.pytorch.loggers import Logger

from frtcbf.proof.search import Findings
from frtcbf.proof.verdict import CONDITION_NAMES


def margins_of(findings: Findings) -> dict[str, float]:
    return {f"margin/{CONDITION_NAMES[key]}": margin for key, margin in findings.margins.items()}


def log_now(loggers: Iterable[Logger], metrics: dict[str, float], steps_done: int) -> None:
    """`log` would wait for the next logging step, and then repeat the value at each later one."""
    for logger in loggers if metrics else ():
        logger.log_metrics(metrics, steps_done - 1)  # Lightning counts from 0


def show_callbacks(module: LightningModule, metrics: dict[str, float]) -> None:
    """So that ModelCheckpoint or EarlyStopping can monitor them."""
    with module.device:  # Lightning makes its accumulators on the default device
        module.log_dict(metrics, logger=False, batch_size=1)


def is_logged(trainer: Any, steps_done: int) -> bool:
    return bool(trainer.log_every_n_steps) and steps_done % trainer.log_every_n_steps == 0
