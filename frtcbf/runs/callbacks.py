"""What a run does between the steps of a stage."""

import time
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, Trainer

from frtcbf.learning.metrics import is_logged
from frtcbf.runs.state import RunState
from frtcbf.support import ranks, signals


class Checks(Callback):
    """It stops the Trainer on a NaN, a signal, a spent budget, or a check that ends the stage."""

    def __init__(self, run: RunState, at_check: Callable[[], None]) -> None:
        self.run, self.at_check, self.has_diverged = run, at_check, False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.run.optimizer = trainer.optimizers[0]
        if self.run.optimizer_state is not None:
            self.run.optimizer.load_state_dict(self.run.optimizer_state)
        # It stays on the device, so that watching for NaN does not stall each step.
        self.is_finite = torch.ones((), dtype=torch.bool, device=pl_module.device)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        run, is_due = self.run, self.run.is_check_due()
        run.progress.step, run.progress.total_steps = pl_module.step, trainer.global_step
        self.is_finite &= outputs["loss"].isfinite()
        logs = is_logged(trainer, trainer.global_step)
        # Alone, a process can heed a signal at once; ranks must first agree on it.
        if not (logs or is_due or (ranks.count() == 1 and signals.received())):
            return
        self.is_finite &= torch.stack([w.isfinite().all() for w in pl_module.parameters()]).all()
        self.has_diverged = bool(ranks.total((~self.is_finite).int()))
        if not self.has_diverged:
            run.stop_if_signalled()
        if self.has_diverged or (not is_due and run.spent_budget()):
            trainer.should_stop, trainer.limit_val_batches = True, 0

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """After the validation step, which is the search."""
        if self.run.is_check_due() and not self.has_diverged:
            self.at_check()
        if self.run.module is None or self.run.spent_budget():
            trainer.should_stop = True


class Throughput(Callback):
    """Steps and samples a second, checks included."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.since = time.perf_counter(), trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        if not is_logged(trainer, trainer.global_step):
            return
        now = time.perf_counter(), trainer.global_step
        speed = (now[1] - self.since[1]) / (now[0] - self.since[0])
        metrics = {
            "throughput/steps_per_second": speed,
            "throughput/samples_per_second": speed * pl_module.batch_size * ranks.count(),
        }
        with pl_module.device:
            pl_module.log_dict(metrics, batch_size=1)
        self.since = now
