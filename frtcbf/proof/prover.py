"""The claim as a list of branch-and-bound tasks."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.bars import progress_bar
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.proof.branching import Outcome, Task, branch_and_bound
from frtcbf.proof.claim import Claim
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, Landscapes
from frtcbf.symbolic.affine import Affine
from frtcbf.tensors import constant, unit


@dataclass(frozen=True)
class Proof:
    outcomes: dict[int, Outcome]  # by condition
    seconds: float

    @property
    def proved(self) -> bool:
        return all(self.outcomes[condition].proved for condition in (INITIAL, CONSTRAINT, BARRIER))

    @property
    def boxes(self) -> int:
        return sum(outcome.boxes for outcome in self.outcomes.values())


class Prover:
    def __init__(self, barrier: Barrier, geometry: Geometry) -> None:
        self.barrier, self.problem, self.domain = barrier, geometry.problem, geometry.problem.domain
        self.claim = Claim(barrier, self.problem)
        self.landscapes = Landscapes(barrier, geometry)
        self.low = constant(self.domain.low, barrier.reference)
        self.high = constant(self.domain.high, barrier.reference)
        self.weights = 1 / constant(barrier.architecture.scale, self.low)

    def prove(self, seconds: float, batch: int | None = None, progress: bool = False) -> Proof:
        start = time.monotonic()
        outcomes: dict[int, Outcome] = {}
        batch = batch or self._default_batch()
        for condition, portion in ((INITIAL, 0.25), (CONSTRAINT, 0.5), (BARRIER, 1.0)):
            tasks = list(self._tasks(condition))
            if not tasks or any(outcome.counterexample for outcome in outcomes.values()):
                outcomes[condition] = Outcome()
                continue
            label, layout = f"proving condition {condition}", "{l_bar}{bar}| {elapsed}"
            with progress_bar(
                label, 1.001 * len(tasks), progress, bar_format=layout, delay=0.5
            ) as bar:
                deadline = start + portion * seconds
                parts = [branch_and_bound(task, batch, deadline, bar.update) for task in tasks]
            outcomes[condition] = Outcome.merged(parts)
            rest = self.low.new_tensor(outcomes[condition].rest).reshape(-1, len(self.low))
            outcomes[condition].rest = rest.clamp(self.low, self.high).tolist()
            outcomes[condition].share = 1.0 if outcomes[condition].proved else parts[0].share
        return Proof(outcomes, time.monotonic() - start)

    def _default_batch(self) -> int:
        """Large enough to hide the cost of a call, small enough to stay in the cache."""
        widest = max((len(self.domain), *self.barrier.architecture.hidden))
        numbers = 2**25 if self.low.is_cuda else 2**19
        return max(256, min(numbers // (widest * (len(self.domain) + 2)), numbers // 32))

    def _tasks(self, condition: int) -> Iterator[Task]:
        claim, refute = self.claim, self._refuter(condition)
        if condition == INITIAL:
            yield Task(INITIAL, self.low, self.high, claim.initial_holds, refute, self.weights)
        elif condition == CONSTRAINT:
            yield Task(
                CONSTRAINT, self.low, self.high, claim.constraint_holds, refute, self.weights
            )
            for axis in (*self.domain.walls, *claim.seams):
                for edge in (self.low, self.high):
                    low, high = self.low.clone(), self.high.clone()
                    low[axis] = high[axis] = edge[axis]
                    yield Task(
                        CONSTRAINT, low, high, claim.face_holds, self._refute_on_face, self.weights
                    )
        elif isinstance(self.problem.dynamics, SymbolicDynamics):
            yield self._aligned_task(refute) or Task(
                BARRIER, self.low, self.high, claim.barrier_holds, refute, self.weights
            )

    def _refute_on_face(self, states: Tensor) -> Tensor | None:
        return self.confirmed(CONSTRAINT, states[self.barrier(states).argmax()][None])

    def _aligned_task(self, refute: Callable[[Tensor], Tensor | None]) -> Task | None:
        """Condition 3 on boxes along the axes of the head's ellipsoid, which fit it better."""
        quadratic, architecture = self.barrier.quadratic, self.barrier.architecture
        if quadratic is None or any(architecture.periodic):
            return None
        if len(self.domain.walls) < len(self.domain):
            return None
        _, stretch, axes = torch.linalg.svd(quadratic.weight)
        if not stretch[-1] > 1e-3 * stretch[0] > 0:
            return None
        to_frame = stretch[:, None] * axes * self.weights
        matrix = axes.T / stretch / self.weights[:, None]
        origin = (self.low + self.high) / 2
        half = (self.high - self.low) / 2
        # `matrix` inverts `to_frame` only up to rounding. While the defect is below 1e-6, the
        # inverse's rows differ by as little, and 1% more than the domain's image covers it.
        identity = torch.eye(len(half), dtype=half.dtype, device=half.device)
        reach = to_frame.abs() @ half
        defect = (identity - to_frame @ matrix).abs() + 1e-13 * to_frame.abs() @ matrix.abs()
        doubt = 1e-13 * to_frame.abs() @ origin.abs()
        if not ((defect @ reach + doubt) < 1e-6 * reach).all():
            return None

        def holds(x: Affine) -> Tensor:
            beyond = ((x.lower > self.high) | (x.upper < self.low)).any(-1)
            return beyond | self.claim.barrier_holds(x)

        reach = torch.full_like(reach, 1.01 * float(reach.max()))
        return Task(BARRIER, -reach, reach, holds, refute, torch.ones_like(reach), (matrix, origin))

    def _refuter(self, condition: int) -> Callable[[Tensor], Tensor | None]:
        landscape = self.landscapes.by_condition[condition]

        def refute(states: Tensor) -> Tensor | None:
            states = states.clamp(self.low, self.high)
            heights = landscape.height(landscape.terms(states))
            worst = heights.argsort()[:3]
            return self.confirmed(condition, states[worst[heights[worst] <= 0]])

        return refute

    def confirmed(self, condition: int, states: Tensor) -> Tensor | None:
        """The first of the states that really breaks the condition."""
        states = states.to(self.low)
        if condition != INITIAL:
            # A search ends on the boundary of S, where rounding hides the side that a state is on.
            gradient = self.barrier.value_and_gradient(states)[1] / self.weights
            inward = 1e-10 * unit(gradient.nan_to_num()) / self.weights
            states = torch.cat([states, self.domain.clamp(states + inward)])
        return next((state for state in states if self.claim.confirms(condition, state)), None)
