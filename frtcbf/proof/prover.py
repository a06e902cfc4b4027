"""The claim as a list of tasks: certificates where W is quadratic, and boxes for the rest."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from frtcbf import ranks
from frtcbf.barrier.network import Barrier
from frtcbf.bars import progress_bar
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.pieces import alternatives, normal_form
from frtcbf.problem.sets import Inequality, StateSet
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.proof import box_tests, frames, kernel
from frtcbf.proof.branching import (
    NEIGHBOURHOOD,
    Limits,
    Outcome,
    Task,
    branch_and_bound,
    estimate_boxes,
)
from frtcbf.proof.certificates.certifier import Certifier, SlicedClaim
from frtcbf.proof.certificates.decay import Decay
from frtcbf.proof.certificates.separation import Separation, clear_axes, covers_corners
from frtcbf.proof.claim import Claim
from frtcbf.proof.descent import descend
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, Landscapes, explore
from frtcbf.proof.unfinished import Unfinished
from frtcbf.symbolic.graph import symbol
from frtcbf.tensors import Random, constant, unit

CERTIFIED_FROM = (
    5  # states; with fewer, boxes are quick, and they lose nothing to an affine control
)
_BOXES_BEFORE_COMPILING = 30_000  # about what torch does while the kernel would compile
_PILOT_DEPTH = 9  # halvings of each side
_KINDS = {INITIAL: "initial", CONSTRAINT: "constraint", BARRIER: "barrier"}


@dataclass(frozen=True)
class Proof:
    outcomes: dict[int, Outcome]  # by condition
    seconds: float
    unfinished: Unfinished

    @property
    def proved(self) -> bool:
        return all(self.outcomes[condition].proved for condition in (INITIAL, CONSTRAINT, BARRIER))

    @property
    def boxes(self) -> int:
        return sum(outcome.boxes for outcome in self.outcomes.values())


@dataclass
class Effort:
    """What one call of `prove` may spend, and where it stands."""

    limits: Limits
    box_seconds: float
    batch: int | None
    unfinished: Unfinished
    advance: Callable[[float], object] = field(default=lambda share: None)


class Prover:
    def __init__(self, barrier: Barrier, geometry: Geometry) -> None:
        self.barrier, self.problem, self.domain = barrier, geometry.problem, geometry.problem.domain
        self.geometry, self.claim = geometry, Claim(barrier, self.problem)
        self.landscapes = Landscapes(barrier, geometry)
        self.low = constant(self.domain.low, barrier.reference)
        self.high = constant(self.domain.high, barrier.reference)
        self.weights = 1 / constant(barrier.architecture.scale, self.low)
        states = len(self.domain)
        self.certifies = not barrier.layers and states >= CERTIFIED_FROM
        self.is_heavy = states >= (3 if barrier.layers else CERTIFIED_FROM)

    def prepare(self) -> None:
        """Let the kernel compile meanwhile, if the proof is likely to need it."""
        if self.is_heavy and not self.certifies and self.low.is_cpu:
            kernel.library(len(self.domain))

    @torch.no_grad()
    def prove(
        self,
        seconds: float,
        batch: int | None = None,
        progress: bool = False,
        *,
        box_seconds: float | None = None,
        counterexamples: int = 1,
        unfinished: Unfinished | None = None,
    ) -> Proof:
        """Boxes get at most `box_seconds` of the time. `unfinished` is that of an earlier proof."""
        start, unfinished = (
            time.monotonic(),
            Unfinished({} if unfinished is None else dict(unfinished.tasks)),
        )
        outcomes = {condition: Outcome() for condition in _KINDS}
        for condition, portion in ((INITIAL, 0.25), (CONSTRAINT, 0.5), (BARRIER, 1.0)):
            if condition == BARRIER and not isinstance(self.problem.dynamics, SymbolicDynamics):
                break
            label, layout = f"proving condition {condition}", "{l_bar}{bar}| {elapsed}"
            with progress_bar(label, 1.0, progress, bar_format=layout, delay=0.5) as bar:
                effort = Effort(
                    Limits(start + portion * seconds, counterexamples=counterexamples),
                    portion * (box_seconds or seconds),
                    batch,
                    unfinished,
                    lambda share, bar=bar: bar.update(min(share, 1 - bar.n)),  # type: ignore[misc]
                )
                outcome = outcomes[condition] = self._condition(condition, effort)
            rest = self.low.new_tensor(outcome.rest).reshape(-1, len(self.low))
            outcome.rest = rest.clamp(self.low, self.high).tolist()
            if outcome.counterexamples:
                break
        return Proof(outcomes, time.monotonic() - start, unfinished)

    def _condition(self, condition: int, effort: Effort) -> Outcome:
        certified = self._by_certificates(condition, effort) if self.certifies else Outcome(stuck=1)
        if not certified.stuck or certified.counterexamples:
            return certified
        deadline = min(effort.limits.deadline, time.monotonic() + effort.box_seconds)
        effort.limits = dataclasses.replace(effort.limits, deadline=deadline)
        parts = []
        for name, kind, task in self._box_tasks(condition, effort):
            parts.append(self._by_boxes(name, kind, task, condition, effort))
            if parts[-1].counterexamples:
                break
        outcome = Outcome.merged(parts)
        outcome.share = 1.0 if outcome.proved else parts[0].share
        return outcome

    def _run(
        self, name: str, task: Task, condition: int, limits: Limits, effort: Effort
    ) -> Outcome:
        start = effort.unfinished.open_boxes(name)
        outcome = branch_and_bound(
            task, self._refuter(condition, limits), limits, effort.advance, start
        )
        effort.unfinished.record(name, task, outcome.open)
        return outcome

    def _by_certificates(self, condition: int, effort: Effort) -> Outcome:
        """It is `stuck` if some part has no certificate, and boxes must try."""
        parts, limits = [], Limits(effort.limits.deadline, stuck=0)
        for index, claim in enumerate(self._sliced_claims(condition)):
            if claim is None:
                return Outcome(stuck=1)
            certifier = Certifier(claim, self.weights.cpu())
            outcome = self._run(
                f"certificate {condition}.{index}", certifier.task(), condition, limits, effort
            )
            outcome.certificates, outcome.boxes, outcome.drawn = outcome.boxes, 0, []
            parts.append(outcome)
            if outcome.stuck:
                outcome.counterexamples += self._near(
                    condition, torch.cat(ranks.gather(certifier.suspects))
                )
            if outcome.stuck or outcome.counterexamples:
                break
        outcome = Outcome.merged(parts)
        outcome.share = min((part.share for part in parts), default=1.0)
        return outcome

    def _sliced_claims(self, condition: int) -> Iterator[SlicedClaim | None]:
        barrier, problem, domain = self.barrier.frozen(), self.problem, self.domain
        if condition == BARRIER:
            yield Decay.build(barrier, problem)
        elif condition == INITIAL:
            for piece in alternatives(normal_form(problem.initial)):
                if not covers_corners(barrier, piece):
                    yield Separation.build(barrier, piece, 1)
        else:
            forbidden: list[StateSet] = alternatives(normal_form(problem.constraint, inside=False))
            for axis in sorted({*domain.walls, *self.claim.seams} - {*clear_axes(barrier, domain)}):
                state = symbol(domain.names[axis])
                beyond = (domain.low[axis] - state, state - domain.high[axis])
                forbidden += [Inequality(domain, slack) for slack in beyond]
            yield from (Separation.build(barrier, piece, -1) for piece in forbidden)

    def _near(self, condition: int, suspects: Tensor) -> list[list[float]]:
        """Counterexamples among the states, or a short descent away."""
        if not len(suspects):
            return []
        x, metric = (
            self.domain.clamp(suspects.to(self.low).nan_to_num()),
            torch.diag(1 / self.weights),
        )
        moved = descend(self.landscapes.by_condition[condition], self.domain, x, metric, 30).x
        return self._refuter(condition, Limits(0))(torch.cat([x, moved])).tolist()

    def _box_tasks(self, condition: int, effort: Effort) -> Iterator[tuple[str, str, Task]]:
        kind = _KINDS[condition]
        stored = effort.unfinished.restored(kind, self._whole)
        yield kind, kind, stored or (self._whole if condition == INITIAL else self._fitted)
        for axis in (*self.domain.walls, *self.claim.seams) if condition == CONSTRAINT else ():
            for end, edge in enumerate((self.low, self.high)):
                low, high = self.low.clone(), self.high.clone()
                low[axis] = high[axis] = edge[axis]
                yield (
                    f"face {axis}.{end}",
                    "face",
                    dataclasses.replace(self._whole, low=low, high=high),
                )

    def _by_boxes(
        self, name: str, kind: str, task: Task, condition: int, effort: Effort
    ) -> Outcome:
        """A light proof starts in torch, and seldom lasts long enough to repay compiling."""
        limits, slow = effort.limits, box_tests.in_torch(task, self.claim, kind, effort.batch)
        spent = 0
        if not self.is_heavy:
            first = dataclasses.replace(limits, boxes=_BOXES_BEFORE_COMPILING)
            outcome = self._run(name, slow, condition, first, effort)
            if outcome.open is None or outcome.proved or outcome.boxes <= _BOXES_BEFORE_COMPILING:
                return outcome
            spent = outcome.boxes
        fast = box_tests.compiled(task, self.claim, kind, effort.batch)
        outcome = self._run(name, fast or slow, condition, limits, effort)
        outcome.boxes += spent
        return outcome

    @cached_property
    def _whole(self) -> Task:
        return Task(
            self.low, self.high, lambda boxes: (boxes[:, 0, 0].isnan(), None), 1, self.weights
        )

    @cached_property
    def _fitted(self) -> Task:
        """The domain in the coordinates that promise the fewest boxes; the same on every rank."""
        low, high, weights, frame = ranks.from_first(self._choose_coordinates)
        low, high, weights = (part.to(self.low) for part in (low, high, weights))
        frame = frame and (frame[0].to(self.low), frame[1].to(self.low))
        return dataclasses.replace(self._whole, low=low, high=high, weights=weights, frame=frame)

    def _choose_coordinates(self) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, Tensor] | None]:
        barrier, whole, task = self.barrier, self._whole, self._whole
        if barrier.quadratic is not None and isinstance(self.problem.dynamics, SymbolicDynamics):
            x = self.geometry.points[:1].to(self.low)
            if barrier.layers or any(barrier.architecture.periodic):
                x = explore(barrier, self.geometry, 256, Random("frame", device=x.device)).boundary
            task = frames.aligned(whole, self.domain, frames.curvatures(barrier, x)) or whole
        if task is not whole and self.is_heavy:
            pilots = [
                box_tests.compiled(option, self.claim, "barrier", None) for option in (task, whole)
            ]
            if pilots[0] and pilots[1]:
                depth = _PILOT_DEPTH * len(self.domain)
                task = (
                    task
                    if estimate_boxes(pilots[0], depth) <= estimate_boxes(pilots[1], depth)
                    else whole
                )
        frame = task.frame and (task.frame[0].cpu(), task.frame[1].cpu())
        return task.low.cpu(), task.high.cpu(), task.weights.cpu(), frame

    def _refuter(self, condition: int, limits: Limits) -> Callable[[Tensor], Tensor]:
        landscape = self.landscapes.by_condition[condition]

        def refute(states: Tensor) -> Tensor:
            states = states.to(self.low).clamp(self.low, self.high)
            heights = landscape.height(landscape.terms(states))
            if condition == CONSTRAINT:  # on a face, any state of S will do
                on_face = ((states == self.low) | (states == self.high)).any(-1)
                heights = torch.where(
                    on_face & (self.barrier(states) >= 0), heights.clamp(max=0), heights
                )
            order = heights.argsort()
            suspects, found = states[order[heights[order] <= 0]], [states[:0]]
            while len(suspects) and len(found) <= limits.counterexamples:
                if (state := self.confirmed(condition, suspects[:3])) is None:
                    break
                found.append(state[None])
                suspects = suspects[
                    ((suspects - state) * self.weights).abs().amax(-1) > NEIGHBOURHOOD
                ]
            return torch.cat(found)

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
