"""The LightningModule: a barrier, its three loss terms and its optimiser."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from frtcbf.learning.data import AnyBatch
from frtcbf.learning.optimizers import make_optimizer
from frtcbf.learning.settings import Settings
from frtcbf.learning.stage import Stage
from frtcbf.runs.progress import Progress


class BarrierModule(LightningModule):
    def __init__(
        self,
        stage: Stage,
        settings: Settings,
        progress: Progress,
        optimizer_state: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.barrier, self.stage, self.settings, self.progress = (
            stage.barrier,
            stage,
            settings,
            progress,
        )
        self.optimizer_state = optimizer_state
        # Stays on the device, so that watching for NaN does not stall each step.
        self.finite = torch.ones((), dtype=torch.bool, device=stage.barrier.reference.device)

    def forward(self, x: Tensor) -> Tensor:
        return self.barrier(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        chosen = self.settings.optimizer
        optimizer = make_optimizer(self.parameters(), chosen.name, chosen.learning_rate)
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def on_train_batch_start(self, batch: AnyBatch, batch_idx: int) -> None:
        """Schedules are functions of the step, so a resumed run needs no state for them."""
        chosen, now = self.settings.optimizer, self.stage.attempt.schedule(self.progress.step)
        share = now.learning_rate if chosen.schedule == "cycle" else 1.0
        self.trainer.optimizers[0].param_groups[0]["lr"] = chosen.learning_rate * share
        self.stage.follow(now)

    def training_step(self, batch: AnyBatch, batch_idx: int) -> Tensor:
        terms, weights = self.stage.objective(batch), vars(self.settings.loss)
        loss = torch.stack([weights.get(name, 1.0) * term for name, term in terms.items()]).sum()
        self.finite = self.finite & loss.detach().isfinite()
        done = self.progress.total_steps
        if done == 0 or (done + 1) % self.settings.logger.every == 0:
            metrics = {f"loss/{name}": term for name, term in (terms | {"total": loss}).items()}
            metrics["sampler/acceptance"] = batch.acceptance
            with loss.device:  # Lightning makes its accumulators on the default device
                self.log_dict(metrics, batch_size=1, sync_dist=True)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A NaN would make SOAP's decompositions raise before the run could stop in order."""
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0).clamp_(-1e6, 1e6)

    def transfer_batch_to_device(
        self, batch: AnyBatch, device: torch.device, dataloader_idx: int
    ) -> AnyBatch:
        return batch
