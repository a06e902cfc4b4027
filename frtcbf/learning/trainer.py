"""Lightning's Trainer, set up for one stage of a run whose processes exist already."""

import contextlib
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from frtcbf.learning.data import BarrierDataModule
from frtcbf.learning.metrics import is_logged
from frtcbf.learning.stage import Stage
from frtcbf.support import ranks
from frtcbf.support.progress_bars import progress_bar


class _Joined(LightningEnvironment):
    """Tells Lightning that the processes exist already."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return ranks.count()

    def global_rank(self) -> int:
        return ranks.rank()

    def local_rank(self) -> int:
        return 0  # each process is shown its own device alone

    def node_rank(self) -> int:
        return ranks.rank()


class _KeepsProcesses(DDPStrategy):
    def teardown(self) -> None:
        """The run goes on after an attempt, on the same device."""


class _KeepsDevice(SingleDeviceStrategy):
    def teardown(self) -> None:
        """The run goes on after an attempt, on the same device."""


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Lightning would repeat its greeting and its hints at every attempt."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)


class _KeepsSignals(Callback):
    """Lightning's own handler of SIGTERM would exit without saving."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)


class _Bar(Callback):
    """Lightning's bars count epochs, and fill a log file with carriage returns."""

    bar: Any = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        last = pl_module.step + trainer.max_steps - trainer.global_step
        self.bar = progress_bar(pl_module.label, last, True, initial=pl_module.step, unit="step")

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        if is_logged(trainer, trainer.global_step):
            self.bar.set_postfix_str(f"loss {float(outputs['loss']):.1e}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self.bar is not None:
            self.bar.close()


@torch.enable_grad()
def fit_stage(
    module: Stage,
    device: torch.device,
    steps: range,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    folder: Path | None = None,
) -> None:
    """Take the run's `steps`, unless a callback stops before."""
    has_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    bar = [_Bar()] if module.settings.trainer.progress_bar and not has_bar else []
    strategy: DDPStrategy | SingleDeviceStrategy = _KeepsDevice(device)
    if ranks.count() > 1:
        strategy = _KeepsProcesses(cluster_environment=_Joined())
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" else 1,
            num_nodes=ranks.count(),
            strategy=strategy,
            plugins=None if ranks.count() > 1 else [_Joined()],
            max_steps=steps.stop,
            callbacks=[_KeepsSignals(), *bar, *callbacks],
            logger=list(loggers),
            log_every_n_steps=module.settings.logger.every,
            default_root_dir=folder,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_progress_bar=has_bar,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            reload_dataloaders_every_n_epochs=1,  # an epoch lasts until the next check
            use_distributed_sampler=False,
        )
        # Loggers and callbacks see one count of steps over all stages. Lightning has no setter.
        loop = trainer.fit_loop.epoch_loop
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = steps.start
        loop._batches_that_stepped = steps.start
        trainer.fit(module, datamodule=BarrierDataModule(module))
