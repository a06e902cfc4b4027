"""The LightningModule: one attempt at a barrier, with its loss, its sampler and its optimiser."""

import dataclasses
import io
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import torch
from fsspec.core import url_to_fs
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack, unpack
from frtcbf.barrier.network import Barrier
from frtcbf.barrier.own_network import MakeNetwork
from frtcbf.learning.backup import Backup
from frtcbf.learning.conditions import Conditions
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.glimpses import log_picture, size_of
from frtcbf.learning.guides.guide import Guide
from frtcbf.learning.initialisation import AttemptState, first_state
from frtcbf.learning.metrics import log_now, margins_of, show_callbacks
from frtcbf.learning.migration import with_guide
from frtcbf.learning.objective import Objective
from frtcbf.learning.optimizers import make_optimizer
from frtcbf.learning.own_parts import OwnParts, Value
from frtcbf.learning.plan import Attempt, only_attempt
from frtcbf.learning.sampler import Batch, Sampler
from frtcbf.learning.settings import Settings, from_keywords
from frtcbf.learning.stage import Stage
from frtcbf.problem.problem import Problem
from frtcbf.proof.search import INITIAL, Findings
from frtcbf.proof.verdict import Verdict, shared_search
from frtcbf.support import ranks
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random, for_doubles

FORMAT_VERSION = 4  # of its entry in a Lightning checkpoint
_MEMORY = 0.95  # of the running average of the weights
# The methods that training and the proof never call, each with what to do instead.
_IDLE = {
    "forward": "W is what the proof reads, so give your network as network=",
    "train_dataloader": "the batches are the DataModule's, so override draw",
    "val_dataloader": "the search finds its own states, so override validation_step",
}
_IDLE_IN_A_RUN = {"cbf": "a run keeps the weights that it checked, so change run.cbf afterwards"}


class Check(NamedTuple):
    """What the validation step found."""

    step: int
    findings: Findings | None  # of the verifier's own search, if that was worth its time
    has_fault: bool  # by the sampler's particles


class BarrierModule(Stage):
    """A barrier for `problem`, to be fitted with `BarrierDataModule(module)`.

    It takes the settings, `network` and `guide` of `frtcbf.fit`, and spreads its schedule over the
    Trainer's steps. A subclass adds to `loss_terms`, and hands on the keywords that it does not
    know: `fit` makes a module for each attempt, from `experiment` and `start`.
    """

    attempt: Attempt
    objective: Objective
    sampler: Sampler
    check: Check | None  # the latest

    def __init__(
        self,
        problem: Problem | Mapping[str, Any],
        seed: int | None = None,
        *,
        settings: Settings | Mapping[str, Any] | None = None,
        network: MakeNetwork | None = None,
        guide: Value | None = None,
        experiment: Experiment | None = None,
        start: AttemptState | None = None,
        **changes: Any,
    ) -> None:
        super().__init__()
        is_stored, own = start is not None, OwnParts(network, guide)
        self.problem = (
            Problem(dict(problem), is_stored=is_stored) if isinstance(problem, Mapping) else problem
        )
        if not isinstance(self.problem, Problem):
            raise InputError("expected a frtcbf.Problem; use Problem.from_file(path)", "problem")
        self.settings, self.is_alone = from_keywords(settings, seed, changes), experiment is None
        self._refuse_idle_overrides(experiment, own)
        self.experiment = experiment or Experiment(
            self.problem, self.settings, was_accepted=is_stored, own=own
        )
        self.is_watched = True  # by callbacks or loggers that want the margins at every check
        self.batch_size = self.settings.sampler.uniform + self.settings.sampler.boundary
        plain = {
            "problem": self.problem.as_written(),
            "settings": dataclasses.asdict(self.settings),
        }
        self.save_hyperparameters(plain, logger=self.is_alone)
        self._restore(
            start or first_state(self.experiment, only_attempt(self.problem, self.settings, own))
        )

    def _refuse_idle_overrides(self, experiment: Experiment | None, own: OwnParts) -> None:
        """A run that passed one over would give a verdict on something else than was written."""
        for name, fix in (_IDLE | ({} if experiment is None else _IDLE_IN_A_RUN)).items():
            if getattr(type(self), name) is not getattr(BarrierModule, name):
                raise InputError(f"its {name} would never be called; {fix}", "module")
        if experiment is not None and any(part is not None for part in own):
            raise InputError("give network= and guide= to fit, and not to its module", "module")

    @property
    def ends(self) -> tuple[int, ...]:
        return self.attempt.ends

    @property
    def label(self) -> str:
        attempt, has_own = self.attempt, self.barrier.network is not None
        if attempt.kind == "steering":
            return "a W to steer by"
        layers = "x".join(map(str, attempt.hidden)) or ("your network" if has_own else "no network")
        return (
            f"attempt {self.attempt_index + 1}, {attempt.kind} set ({attempt.head} head, {layers})"
        )

    @property
    def key(self) -> object:
        return self.attempt_index

    @property
    def reference(self) -> Tensor:
        return self.barrier.reference

    def draw(self, random: Random) -> Batch:
        return self.sampler.draw(self.step, random)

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
        place = {"attempt": self.attempt_index + 1, "phase": self.attempt.phase(self.step)}
        if self.attempt.kind == "steering":
            place["attempt"] = 0
        metrics = {f"schedule/{name}": number for name, number in place.items()}
        return self.total_loss(
            self.loss_terms(batch), {"sampler/acceptance": batch.acceptance, **metrics}
        )

    def validation_step(self, batch: int, batch_idx: int) -> None:
        """The search for violations. It logs the margins, and the size and a picture of S."""
        trainer = self.trainer
        if trainer.sanity_checking:
            return
        with torch.inference_mode(False), torch.no_grad():  # the search follows gradients
            findings, barrier = self.examine(trainer.global_step).findings, self.candidate()
            metrics = margins_of(findings) if findings else {}
            metrics |= size_of(barrier, self.experiment.geometry)
            log_picture(trainer.loggers, barrier, self.experiment.geometry, trainer.global_step)
            if self.is_alone and trainer.state.fn == "fit":
                self.remember(findings)
        log_now(trainer.loggers, metrics, trainer.global_step)
        show_callbacks(self, metrics)

    def examine(self, steps_done: int) -> Check:
        """Once for each step. `steps_done`, of the whole run, keys its random numbers."""
        if self.check is not None and self.check.step == self.step:
            return self.check
        attempt, key, has_fault = self.attempt, (self.settings.seed, steps_done), False
        is_needed = self.is_watched  # a fit is sure to have faults, so no search is due yet
        if self.step >= attempt.first_search:
            like = self.reference
            random = Random("hunt", key, ranks.rank(), device=like.device, dtype=like.dtype)
            has_fault = any(ranks.gather(self.sampler.hunt(random)))
            # Only the search finds the states of C that a small set has lost.
            is_needed |= not has_fault or attempt.kind == "small" or self.step in attempt.ends
        self.check = Check(self.step, self.search(key) if is_needed else None, has_fault)
        return self.check

    def make_optimizer(self) -> torch.optim.Optimizer:
        chosen = self.settings.optimizer
        trained = [weight for weight in self.parameters() if weight.requires_grad]
        return make_optimizer(trained, chosen.name, chosen.learning_rate)

    def rate_share(self) -> float:
        is_constant = self.settings.optimizer.schedule == "constant"
        return 1.0 if is_constant else self.attempt.schedule(self.step).learning_rate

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
        if self.barrier is not self.objective.barrier:
            raise InputError(
                f"its own barrier would never be trained; {_IDLE['forward']}", "module"
            )
        if self.is_alone:
            left = self.trainer.estimated_stepping_batches - self.trainer.global_step
            if 0 < left < math.inf:
                self.attempt = self.planned.lasting(self.step + int(left))
            self._equip(self.sampler.state)  # the Trainer has chosen the device and the precision

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Lightning validates within an epoch only if it is told to stop."""
        if self.is_alone and self.trainer.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        """Checks see a running average of the weights, which is free of the optimiser's jitter."""
        super().optimizer_step(*arguments, **keywords)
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

    def checkpoint_entry(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **self.attempt_state()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["frtcbf"] = self.checkpoint_entry()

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
        return super().__getstate__() | made | {"network": self.experiment.own.network}

    def __setstate__(self, state: dict[str, Any]) -> None:
        own = OwnParts(state.pop("network"))
        super().__setstate__(state)
        self.experiment = Experiment(self.problem, self.settings, was_accepted=True, own=own)
        self._equip(state["sampler"])

    def _restore(self, state: AttemptState) -> None:
        state = with_guide(state, self.experiment)
        place = self.experiment.device, self.experiment.dtype
        self.attempt = self.planned = Attempt(**state["attempt"])
        self.attempt_index: int = state["index"]
        self.step = state["step"]
        self.guide = Guide(**state["guide"])
        self.check = None
        self.average: Barrier = unpack(state["average"], self.experiment.own.network).frozen(*place)
        self.barrier: Barrier = self.average.frozen(*place).trainable()
        self.barrier.load_state_dict(state["weights"])
        self._equip(state["samplers"][ranks.rank() % len(state["samplers"])])

    def _equip(self, sampler_state: dict[str, Tensor]) -> None:
        """The sampler and the objective, on the barrier's device."""
        barrier, geometry, settings = self.barrier, self.experiment.geometry, self.settings
        conditions = Conditions(barrier, geometry.extent, self.guide, settings.loss.form == "paper")
        backup = Backup(conditions, geometry.loop_error) if barrier.policy else None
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
    if (version := checkpoint["frtcbf"]["format_version"]) not in range(2, FORMAT_VERSION + 1):
        raise InputError(f"it has format {version}; upgrade frtcbf", "checkpoint")
    return checkpoint["frtcbf"]
