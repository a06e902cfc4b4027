"""What happens between steps: metrics, checks, checkpoints and the decision to stop."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback, Trainer

from frtcbf.support import ranks, signals
from frtcbf.support.progress_bars import progress_bar

if TYPE_CHECKING:
    from frtcbf.runs.training import Training


class Supervisor(Callback):
    """Every decision is taken on numbers that all ranks share, so all stop at the same step."""

    def __init__(self, training: Training, last_step: int) -> None:
        self.training, self.progress, self.settings = training, training.progress, training.settings
        self.last_step = last_step

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        signals.listen()  # in place of Lightning's handler, which would exit without saving
        self.training.optimizer = trainer.optimizers[0]
        self.since = time.monotonic(), self.progress.total_steps
        label = f"attempt {self.progress.attempt + 1}, {pl_module.stage.attempt}"
        shown = self.settings.trainer.progress_bar
        self.bar = progress_bar(
            label, self.last_step, shown, initial=self.progress.step, unit="step"
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        progress, training = self.progress, self.training
        progress.step += 1
        progress.total_steps += 1
        pl_module.stage.update_average()
        self.bar.update()
        logs = progress.total_steps == 1 or progress.total_steps % self.settings.logger.every == 0
        checks = training.check_is_due()
        # Alone, a process can heed a signal at once; ranks must first agree on it.
        if not (logs or checks or (ranks.count() == 1 and signals.received())):
            return
        finite = (
            pl_module.finite
            & torch.stack([w.isfinite().all() for w in pl_module.parameters()]).all()
        )
        if ranks.total((~finite).int()):
            training.diverged = trainer.should_stop = True
            return
        if logs:
            self._log(trainer)
        training.stop_if_signalled()
        if (checks and training.check()) or training.out_of_time():
            trainer.should_stop = True

    def _log(self, trainer: Trainer) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        now = time.monotonic(), self.progress.total_steps
        speed = (now[1] - self.since[1]) / (now[0] - self.since[0])
        samples = (self.settings.sampler.uniform + self.settings.sampler.boundary) * ranks.count()
        metrics |= {
            "throughput/steps_per_second": speed,
            "throughput/samples_per_second": speed * samples,
        }
        self.training.tracker.log(self.progress.total_steps, metrics)
        self.bar.set_postfix_str(f"loss {metrics['loss/total']:.1e}", refresh=False)
        self.since = now

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
