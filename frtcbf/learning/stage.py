"""One attempt made concrete: its barrier, its loss and its sampler."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from frtcbf.barrier.file import describe, rebuild
from frtcbf.barrier.network import Barrier
from frtcbf.learning import initialisation
from frtcbf.learning.conditions import Conditions
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guide import Guide
from frtcbf.learning.mining import Miner
from frtcbf.learning.objective import PaperObjective, ScaledObjective
from frtcbf.learning.plan import Attempt, Schedule
from frtcbf.learning.repair import RepairObjective
from frtcbf.learning.samplers import Sampler
from frtcbf.runs.progress import pack
from frtcbf.support import ranks
from frtcbf.support.tensors import Random

_MEMORY = 0.95


class Stage:
    """`origin` is what the attempt starts from: a guide, or a cloud of states around C."""

    def __init__(
        self, experiment: Experiment, attempt: Attempt, barrier: Barrier, origin: Guide | Tensor
    ) -> None:
        self.attempt, self.origin = attempt, origin
        self.barrier = barrier.frozen(experiment.device, experiment.dtype).requires_grad_()
        geometry, settings = experiment.geometry, experiment.settings
        # Checks see a running mean of the weights, which is free of the optimiser's jitter.
        self.average = barrier.frozen(experiment.device, experiment.dtype)
        self.memory = 0.0 if settings.loss.form == "paper" else _MEMORY
        self.sampler: Sampler | Miner
        self.objective: Any
        if isinstance(origin, Guide):
            conditions = Conditions(self.barrier, geometry.extent, origin)
            initial, first_repair = geometry.initial_points, attempt.ends[0]
            self.sampler = Miner(conditions, origin, initial, settings.sampler, first_repair)
            self.objective = RepairObjective(conditions, origin)
            return
        self.sampler = Sampler(self.barrier, geometry, settings.sampler, origin)
        if settings.loss.form == "paper":
            self.objective = PaperObjective(self.barrier, geometry, attempt.margin)
        else:
            self.objective = ScaledObjective(
                self.barrier, geometry, attempt.margin, experiment.scales.rate
            )

    def follow(self, now: Schedule) -> None:
        if isinstance(self.objective, RepairObjective):
            self.objective.pull, self.objective.strictness = now.pull, now.strictness

    @torch.no_grad()
    def update_average(self) -> None:
        for mean, weight in zip(self.average.parameters(), self.barrier.parameters(), strict=True):
            mean.lerp_(weight, 1 - self.memory)

    def state(self) -> dict[str, Any]:
        """For a checkpoint, with the sampler of every rank. All ranks must call it."""
        sampler = {name: tensor.cpu() for name, tensor in self.sampler.state.items()}
        origin = self.origin
        return {
            "attempt": asdict(self.attempt),
            "average": pack(self.average),
            "samplers": ranks.gather(sampler),
            **({"guide": vars(origin)} if isinstance(origin, Guide) else {"cloud": origin}),
        }


def restore_stage(
    experiment: Experiment, state: dict[str, Any], weights: dict[str, Tensor]
) -> Stage:
    barrier = rebuild(state["average"]["architecture"], weights)
    origin = Guide(**state["guide"]) if "guide" in state else state["cloud"]
    stage = Stage(experiment, Attempt(**state["attempt"]), barrier, origin)
    stage.average.load_state_dict(state["average"]["weights"])
    sampler = state["samplers"][ranks.rank() % len(state["samplers"])]
    stage.sampler.state = {name: part.to(stage.barrier.reference) for name, part in sampler.items()}
    return stage


def begin_stage(
    experiment: Experiment, attempt: Attempt, index: int, previous: Barrier | None
) -> Stage:
    """Rank 0 makes the start and hands it to the others."""

    def start() -> tuple[dict[str, Any], dict[str, Tensor], Guide | Tensor]:
        random = Random("start", experiment.settings.seed, index)
        origin: Guide | Tensor
        if attempt.kind == "guided":
            barrier, origin = initialisation.guided_start(experiment, attempt, random)
        else:
            barrier, origin = initialisation.small_start(experiment, attempt, previous, random)
        return describe(barrier.architecture), barrier.state_dict(), origin

    architecture, weights, origin = ranks.from_first(start)
    return Stage(experiment, attempt, rebuild(architecture, weights), origin)
