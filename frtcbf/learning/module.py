"""The LightningModule: one attempt at a barrier, with its loss, its sampler and its optimiser."""

import dataclasses
import io
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from fsspec.core import url_to_fs
from lightning import Callback, LightningModule
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack, rebuild, unpack
from frtcbf.barrier.network import Barrier
from frtcbf.learning.backup import Backup
from frtcbf.learning.conditions import Conditions
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guides.guide import Guide
from frtcbf.learning.initialisation import AttemptState, first_state
from frtcbf.learning.metrics import CounterexampleSearch, is_logged
from frtcbf.learning.migration import with_guide
from frtcbf.learning.objective import Objective
from frtcbf.learning.optimizers import make_optimizer
from frtcbf.learning.plan import Attempt, only_attempt
from frtcbf.learning.sampler import Batch, Sampler
from frtcbf.learning.settings import Settings, from_keywords
from frtcbf.problem.problem import Problem
from frtcbf.proof.search import INITIAL, Findings
from frtcbf.proof.verdict import Verdict, shared_search
from frtcbf.support import ranks
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import for_doubles

FORMAT_VERSION = 3  # of its entry in a Lightning checkpoint
_MEMORY = 0.95  # of the running average of the weights
_LARGEST_GRADIENT = 1e6


class BarrierModule(LightningModule):
    """A barrier for `problem`, to be fitted with `BarrierDataModule(module)`.

    It takes the settings of `frtcbf.fit`, and spreads its schedule over the Trainer's steps.
    A subclass adds to `loss_terms`, and hands on the keywords that it does not know: `fit` makes
    a module for each attempt, from `experiment` and `start`.
    """

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        seed: int | None = None,
        *,
        settings: Settings | Mapping[str, Any] | None = None,
        experiment: Experiment | None = None,
        start: AttemptState | None = None,
        **changes: Any,
    ) -> None:
        super().__init__()
        is_stored = start is not None
        self.problem = (
            Problem(dict(problem), is_stored=is_stored) if isinstance(problem, Mapping) else problem
        )
        if not isinstance(self.problem, Problem):
            raise InputError("expected a frtcbf.Problem; use Problem.from_file(path)", "problem")
        self.settings, self.is_alone = from_keywords(settings, seed, changes), experiment is None
        self.experiment = experiment or Experiment(
            self.problem, self.settings, was_accepted=is_stored
        )
        plain = {
            "problem": self.problem.as_written(),
            "settings": dataclasses.asdict(self.settings),
        }
        self.save_hyperparameters(plain, logger=self.is_alone)
        self._restore(
            start or first_state(self.experiment, only_attempt(self.problem, self.settings))
        )

    def forward(self, x: Tensor) -> Tensor:
        """W: (..., n) -> (...)"""
        return self.barrier(x)

    def cbf(self) -> CBF:
        """A copy of the running average of the weights, with the verdict `unknown`."""
        return CBF(self.average, self.problem)

    def loss_terms(self, batch: Batch) -> dict[str, Tensor]:
        """Each is logged as loss/NAME and added up. `batch.uniform` has states of the domain."""
        return self.objective(batch, self.attempt.schedule(self.step))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        terms, weights = self.loss_terms(batch), self.settings.loss.weights
        loss = torch.stack([weights.get(name, 1.0) * term for name, term in terms.items()]).sum()
        if self._logs_this_step():
            metrics = {f"loss/{name}": term for name, term in (terms | {"total": loss}).items()}
            metrics["sampler/acceptance"] = batch.acceptance
            metrics["schedule/attempt"] = loss.new_full((), self.attempt_index + 1)
            metrics["schedule/phase"] = loss.new_full((), self.attempt.phase(self.step))
            with loss.device:  # Lightning makes its accumulators on the default device
                self.log_dict(metrics, batch_size=1, sync_dist=True)
        return loss

    def _logs_this_step(self) -> bool:
        """Logging at every step would cost a tenth of a small network's time."""
        trainer = self.trainer
        is_due = is_logged(trainer, trainer.global_step + 1)
        return is_due or trainer.is_last_batch or "loss/total" not in trainer.callback_metrics

    def configure_optimizers(self) -> Any:
        chosen = self.settings.optimizer
        trained = [weight for weight in self.parameters() if weight.requires_grad]
        optimizer = make_optimizer(trained, chosen.name, chosen.learning_rate)

        def share(_: int) -> float:
            is_constant = chosen.schedule == "constant"
            return 1.0 if is_constant else self.attempt.schedule(self.step).learning_rate

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def configure_callbacks(self) -> list[Callback]:
        return [CounterexampleSearch()] if self.is_alone else []

    def setup(self, stage: str) -> None:
        if not self.is_alone:
            return
        trainer, device = self.trainer, self.trainer.strategy.root_device
        if str(trainer.precision) in ("16-true", "bf16-true"):
            raise InputError(
                f"{trainer.precision} rounds W by more than its margins; give the Trainer "
                "precision=32 or 64",
                "precision",
            )
        if for_doubles(device) != device:
            raise InputError(
                f"{device.type} has no float64, which the searches need; give the Trainer "
                "accelerator='cpu'",
                "accelerator",
            )
        if trainer.world_size > 1:
            ranks.enter_world()

    def teardown(self, stage: str) -> None:
        if self.is_alone and self.trainer.world_size > 1:
            ranks.leave()

    def on_train_start(self) -> None:
        if self.is_alone:
            left = self.trainer.estimated_stepping_batches - self.trainer.global_step
            if 0 < left < math.inf:
                self.attempt = self.planned.lasting(self.step + int(left))
            self._equip(self.sampler.state)  # the Trainer has chosen the device and the precision

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A NaN would make SOAP's decompositions raise before the run could stop in order."""
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0.0, 0.0, 0.0).clamp_(-_LARGEST_GRADIENT, _LARGEST_GRADIENT)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        """Checks see a running average of the weights, which is free of the optimiser's jitter."""
        super().optimizer_step(*arguments, **keywords)
        self.step += 1
        share = 1.0 if self.settings.loss.form == "paper" else 1 - _MEMORY
        for mean, weight in zip(self.average.parameters(), self.barrier.parameters(), strict=True):
            mean.lerp_(weight.detach(), share)

    def candidate(self) -> Barrier:
        """The average weights in float64, as the search and the proof need them."""
        return self.average.frozen(for_doubles(self.average.reference.device))

    def search(self, key: object, effort: int = 1) -> Findings:
        return shared_search(self.candidate(), self.experiment.geometry, key, effort)

    def score(self, findings: Findings) -> float:
        """The least share that a margin has of what is wanted; W is valid only above 0."""
        wanted = self.objective.conditions.wanted_margins
        return min(findings.margins[name] / (wanted[name] or 1.0) for name in wanted)

    def remember(self, findings: Findings | None, verdict: Verdict | None = None) -> None:
        """Counterexamples go into the batches to come, once a repair is well along."""
        if findings is None or self.step < self.attempt.first_search:
            return
        for condition in findings.broken:
            if condition != INITIAL or self.problem.has_initial:
                self.sampler.remember(condition, findings.states[condition])
        if verdict and verdict.condition is not None:
            geometry = self.experiment.geometry
            x = geometry.points.new_tensor(verdict.counterexamples * 8)  # they fill its share
            self.sampler.remember(verdict.condition, x)
            geometry.require_defined(x[self.problem.initial.level(x) >= 0])

    def attempt_state(self) -> AttemptState:
        """All ranks must call it."""
        sampler = {name: tensor.cpu() for name, tensor in self.sampler.state.items()}
        return {
            "guide": vars(self.guide),
            "attempt": dataclasses.asdict(self.planned),
            "index": self.attempt_index,
            "step": self.step,
            "weights": pack(self.barrier)["weights"],
            "average": pack(self.average),
            "samplers": ranks.gather(sampler),
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["frtcbf"] = {"format_version": FORMAT_VERSION, **self.attempt_state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._restore(_own_entry(checkpoint))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *more: Any, **keywords: Any) -> Self:
        """It starts from the stored guide, since a new one can take a minute."""
        if hasattr(checkpoint_path, "read"):
            content = checkpoint_path.read()
        else:
            files, path = url_to_fs(str(checkpoint_path))
            with files.open(path, "rb") as file:
                content = file.read()
        checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
        keywords |= {"start": _own_entry(checkpoint), "weights_only": True}
        return super().load_from_checkpoint(io.BytesIO(content), *more, **keywords)

    def __getstate__(self) -> dict[str, Any]:
        """For a spawned process, or a copy. What holds closures is made anew."""
        made = {"experiment": None, "objective": None, "sampler": self.sampler.state}
        return super().__getstate__() | made

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.experiment = Experiment(self.problem, self.settings, was_accepted=True)
        self._equip(state["sampler"])

    def _restore(self, state: AttemptState) -> None:
        state = with_guide(state, self.experiment)
        place = self.experiment.device, self.experiment.dtype
        self.attempt = self.planned = Attempt(**state["attempt"])
        self.attempt_index: int = state["index"]
        self.step: int = state["step"]
        self.guide, shape = Guide(**state["guide"]), state["average"]["architecture"]
        self.barrier: Barrier = rebuild(shape, state["weights"]).frozen(*place).requires_grad_()
        self.average: Barrier = unpack(state["average"]).frozen(*place)
        self._equip(state["samplers"][ranks.rank() % len(state["samplers"])])

    def _equip(self, sampler_state: dict[str, Tensor]) -> None:
        """The sampler and the objective, on the barrier's device."""
        barrier, geometry, settings = self.barrier, self.experiment.geometry, self.settings
        conditions = Conditions(barrier, geometry.extent, self.guide, settings.loss.form == "paper")
        backup = Backup(conditions, geometry.loop_error) if self.problem.loop else None
        self.objective, initial = Objective(conditions, backup), geometry.initial_points
        self.sampler = Sampler(conditions, initial, settings.sampler, self.attempt.ends[0], backup)
        self.sampler.state = {key: x.to(barrier.reference) for key, x in sampler_state.items()}


def _own_entry(checkpoint: dict[str, Any]) -> AttemptState:
    if "frtcbf" not in checkpoint:
        raise InputError(
            "no Trainer saved it from a BarrierModule; a run's own checkpoint is for "
            "frtcbf.fit(..., resume=True)",
            "checkpoint",
        )
    if (version := checkpoint["frtcbf"]["format_version"]) not in (2, FORMAT_VERSION):
        raise InputError(f"it has format {version}; upgrade frtcbf", "checkpoint")
    return checkpoint["frtcbf"]
