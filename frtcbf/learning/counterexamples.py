"""The search for violations between steps: it gives the margins, and feeds the batches."""

from typing import Any

from lightning import Callback, Trainer

from frtcbf.learning.metrics import log_now, margins_of, show_callbacks


class CounterexampleSearch(Callback):
    """A module brings it to a Trainer of the user's own."""

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.is_last_batch or trainer.global_step == trainer.max_steps:
            findings = pl_module.search((pl_module.settings.seed, pl_module.step))
            pl_module.remember(findings)
            log_now(trainer.loggers, margins_of(findings), trainer.global_step)
            show_callbacks(pl_module, margins_of(findings))
