"""One attempt made concrete: its barrier, its loss and its sampler."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from frtcbf import ranks
from frtcbf.barrier.file import describe, rebuild
from frtcbf.barrier.network import Barrier
from frtcbf.errors import InputError
from frtcbf.learning import initialisation
from frtcbf.learning.objective import PaperObjective, ScaledObjective
from frtcbf.learning.plan import Attempt
from frtcbf.learning.policy import rollout_cloud
from frtcbf.learning.progress import pack
from frtcbf.learning.samplers import Sampler
from frtcbf.learning.settings import Settings
from frtcbf.learning.warm_start import lqr_cloud
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.room import Room
from frtcbf.proof.search import explore
from frtcbf.tensors import Random

_MEMORY = 0.95


@dataclass(frozen=True)
class Context:
    """What stays the same through a run."""

    geometry: Geometry
    room: Room
    settings: Settings
    device: torch.device

    @property
    def dtype(self) -> torch.dtype:
        """float32, unless a state lies so far from 0 that it would blur."""
        precision = str(self.settings.trainer.precision)
        if precision == "auto":
            precision = "64" if (self.room.center.abs() / self.room.size).max() > 30 else "32"
        return torch.float64 if precision == "64" else torch.float32


class Stage:
    def __init__(self, context: Context, attempt: Attempt, barrier: Barrier, cloud: Tensor) -> None:
        self.attempt, self.cloud = attempt, cloud
        self.barrier = barrier.frozen(context.device, context.dtype).requires_grad_()
        geometry, settings = context.geometry, context.settings
        # Checks see a running mean of the weights, which is free of the optimiser's jitter.
        self.average = barrier.frozen(context.device, context.dtype)
        self.memory = 0.0 if settings.loss.form == "paper" else _MEMORY
        self.sampler = Sampler(self.barrier, geometry, settings.sampler, cloud)
        self.objective: PaperObjective | ScaledObjective
        if settings.loss.form == "paper":
            self.objective = PaperObjective(self.barrier, geometry, attempt.margin)
        else:
            self.objective = ScaledObjective(
                self.barrier, geometry, attempt.margin, context.room.rate
            )

    @torch.no_grad()
    def update_average(self) -> None:
        for mean, weight in zip(self.average.parameters(), self.barrier.parameters(), strict=True):
            mean.lerp_(weight, 1 - self.memory)

    def state(self) -> dict[str, Any]:
        """For a checkpoint, with the sampler of every rank. All ranks must call it."""
        sampler = {name: tensor.cpu() for name, tensor in self.sampler.state.items()}
        return {
            "attempt": asdict(self.attempt),
            "average": pack(self.average),
            "cloud": self.cloud,
            "samplers": ranks.gather(sampler),
        }


def restore_stage(context: Context, state: dict[str, Any], weights: dict[str, Tensor]) -> Stage:
    barrier = rebuild(state["average"]["architecture"], weights)
    stage = Stage(context, Attempt(**state["attempt"]), barrier, state["cloud"])
    stage.average.load_state_dict(state["average"]["weights"])
    sampler = state["samplers"][ranks.rank() % len(state["samplers"])]
    stage.sampler.state = {name: part.to(stage.barrier.reference) for name, part in sampler.items()}
    return stage


def begin_stage(context: Context, attempt: Attempt, index: int, previous: Barrier | None) -> Stage:
    """Rank 0 makes the start and hands it to the others."""

    def start() -> tuple[dict[str, Any], dict[str, Tensor], Tensor]:
        random = Random("start", context.settings.seed, index)
        if previous is None or attempt.warm_start != "previous":
            barrier, cloud = _warm_start(context, attempt, random)
        else:
            barrier, cloud = previous, explore(previous, context.geometry, 2048, random).inside
            if attempt.hidden != previous.architecture.hidden:
                barrier = initialisation.with_network(
                    previous, attempt.hidden, attempt.beta, random
                )
        return describe(barrier.architecture), barrier.state_dict(), cloud

    architecture, weights, cloud = ranks.from_first(start)
    return Stage(context, attempt, rebuild(architecture, weights), cloud)


def _warm_start(context: Context, attempt: Attempt, random: Random) -> tuple[Barrier, Tensor]:
    geometry, room, method = context.geometry, context.room, attempt.warm_start
    cloud = lqr_cloud(geometry, room, random) if method in ("auto", "lqr") else None
    if cloud is None and method == "lqr":
        raise InputError(
            "C holds no equilibrium that LQR can stabilise; use auto", "trainer.warm_start"
        )
    rolled = cloud is None and method != "none"
    if rolled:
        cloud = rollout_cloud(geometry, room, random)
    architecture = initialisation.make_architecture(
        geometry, attempt.head, attempt.hidden, attempt.beta, cloud
    )
    cloud = geometry.points if cloud is None else cloud
    guess = initialisation.ellipsoid_barrier(architecture, geometry, cloud)
    if attempt.head == "quadratic":
        barrier = initialisation.with_network(guess, attempt.hidden, attempt.beta, random)
        if rolled and attempt.hidden:
            initialisation.hug(barrier, geometry, cloud, random)
        return barrier, cloud
    barrier = Barrier(architecture, context.dtype)
    barrier.initialise(random)
    if method != "none":
        objective = ScaledObjective(barrier, geometry, attempt.margin, room.rate)
        initialisation.imitate(objective, guess, cloud, random)
    return barrier, cloud
