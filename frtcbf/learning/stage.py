"""What the LightningModules share. A run is a series of stages, each with one `Trainer.fit`."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from frtcbf.learning.metrics import is_logged
from frtcbf.learning.settings import Settings
from frtcbf.support.tensors import Random

_LARGEST_GRADIENT = 1e6


class Stage(LightningModule):
    settings: Settings
    step: int  # of this stage; the Trainer's `global_step` counts on through all of them
    batch_size: int  # the states that a step draws on each device
    is_alone = False  # in a Trainer of the user's own

    @property
    def ends(self) -> tuple[int, ...]:
        """The last step of each phase."""
        raise NotImplementedError

    @property
    def label(self) -> str:
        raise NotImplementedError

    @property
    def key(self) -> object:
        """It keeps its random numbers apart from those of the other stages."""
        raise NotImplementedError

    @property
    def reference(self) -> Tensor:
        """A tensor on its device, in its precision."""
        raise NotImplementedError

    def draw(self, random: Random) -> Any:
        """A batch, from the current weights."""
        raise NotImplementedError

    def make_optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    def rate_share(self) -> float:
        """Of the optimiser's learning rate, at this step."""
        raise NotImplementedError

    @property
    def steps(self) -> int:
        return self.ends[-1]

    def steps_to_check(self) -> int:
        """The length of the next epoch. In a run, the end of a phase ends one too."""
        every = self.settings.trainer.check_every
        if self.is_alone:
            return every
        return min(
            [every - self.step % every, *(e - self.step for e in self.ends if e > self.step)]
        )

    def total_loss(self, terms: dict[str, Tensor], more: Mapping[str, Tensor | float]) -> Tensor:
        """Each term is weighted by its setting, and logged as loss/NAME with the metrics `more`."""
        weights, trainer = self.settings.loss.weights, self.trainer
        loss = torch.stack([weights.get(name, 1.0) * term for name, term in terms.items()]).sum()
        # Logging at every step would cost a tenth of a small network's time.
        is_due = is_logged(trainer, trainer.global_step + 1) or trainer.is_last_batch
        if is_due or "loss/total" not in trainer.callback_metrics:
            metrics = {f"loss/{name}": term for name, term in (terms | {"total": loss}).items()}
            rate = {"schedule/learning_rate": trainer.optimizers[0].param_groups[0]["lr"]}
            metrics |= {name: loss.new_zeros(()) + each for name, each in {**more, **rate}.items()}
            with loss.device:  # Lightning makes its accumulators on the default device
                self.log_dict(metrics, batch_size=1, sync_dist=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: self.rate_share())
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A NaN would make SOAP's decompositions raise before the run could stop in order."""
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0.0, 0.0, 0.0).clamp_(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        self.step += 1
