"""The proof of the whole claim: certificates where W is quadratic, and boxes for the rest."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

import torch

from frtcbf.barrier.network import Barrier
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.proof import kernel
from frtcbf.proof.branching import Limits, Outcome
from frtcbf.proof.by_boxes import BoxProver
from frtcbf.proof.by_certificates import by_certificates
from frtcbf.proof.by_loop import prove_loop, symbols_of
from frtcbf.proof.claim import Claim
from frtcbf.proof.clocks import WallClock
from frtcbf.proof.effort import Effort
from frtcbf.proof.loop.search import LoopRefuter
from frtcbf.proof.refuter import Refuter
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, LOOP
from frtcbf.proof.unfinished import Unfinished
from frtcbf.support.progress_bars import progress_bar

CERTIFIED_FROM = 5  # states; with fewer, boxes are quick, and lose nothing to an affine control
_PORTIONS = {INITIAL: 0.25, CONSTRAINT: 0.5, BARRIER: 1.0}  # of the time, by each one's end
_LOOP_PORTION = 3.0  # its boxes have over twice the sides, so a loop adds twice the time


@dataclass(frozen=True)
class Proof:
    outcomes: dict[int, Outcome]  # by condition
    seconds: float
    unfinished: Unfinished

    @property
    def proved(self) -> bool:
        return all(outcome.proved for outcome in self.outcomes.values())

    @property
    def boxes(self) -> int:
        return sum(outcome.boxes for outcome in self.outcomes.values())


class Prover:
    def __init__(
        self,
        barrier: Barrier,
        geometry: Geometry,
        clock: WallClock | None = None,
        slivers: float = float("inf"),
    ) -> None:
        """The proof of condition 3 stops after that many `slivers`, which are very narrow boxes."""
        self.clock, self.slivers = clock or WallClock(), slivers
        self.barrier, self.geometry, shape = barrier, geometry, barrier.architecture
        self.claims = [Claim(barrier, geometry.problem, piece) for piece in range(shape.pieces)]
        self.refuter, states = Refuter(barrier, geometry, self.claims), len(shape.states)
        self.certifies = not (barrier.layers or shape.saturation) and states >= CERTIFIED_FROM
        self.loop_refuter = LoopRefuter(barrier, geometry) if geometry.problem.loop else None
        self.is_heavy = states >= (3 if barrier.layers else CERTIFIED_FROM)

    def prepare(self) -> None:
        """Let the kernel compile meanwhile, if the proof is likely to need it."""
        if self.is_heavy and not self.certifies:
            kernel.library(len(self.geometry.problem.domain))
        if (
            self.loop_refuter
            and (symbols := symbols_of(self.geometry.problem)) <= kernel.MOST_SYMBOLS
        ):
            kernel.library(symbols)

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
        began, start, problem = time.monotonic(), self.clock.now(), self.geometry.problem
        unfinished = Unfinished({} if unfinished is None else dict(unfinished.tasks))
        portions = _PORTIONS | ({LOOP: _LOOP_PORTION} if problem.loop else {})
        outcomes = {condition: Outcome() for condition in portions}
        provers = [
            BoxProver(claim, piece, self.geometry, self.is_heavy, batch)
            for piece, claim in enumerate(self.claims)
        ]
        for condition, portion in portions.items():
            if condition == BARRIER and not isinstance(problem.dynamics, SymbolicDynamics):
                break
            limits = Limits(
                start + portion * seconds, counterexamples=counterexamples, clock=self.clock
            )
            chosen = provers[:1] if condition == INITIAL else provers
            label, layout = f"proving condition {condition}", "{l_bar}{bar}| {elapsed}"
            with progress_bar(label, len(chosen), progress, bar_format=layout, delay=0.5) as bar:

                def advance(share: float, bar: Any = bar) -> None:
                    bar.update(min(share, bar.total - bar.n))

                refuter = (condition == LOOP and self.loop_refuter) or self.refuter
                effort = Effort(condition, limits, refuter, unfinished, advance)
                outcomes[condition] = self._condition(
                    effort, chosen, portion * (box_seconds or seconds)
                )
            if outcomes[condition].counterexamples:
                break
        return Proof(outcomes, time.monotonic() - began, unfinished)

    def _condition(self, effort: Effort, provers: list[BoxProver], box_seconds: float) -> Outcome:
        parts, box_deadline = [], None
        for prover in provers:
            outcome = Outcome(stuck=1)
            if effort.condition == LOOP:
                outcome = prove_loop(prover, self.geometry.loop_error, effort)
            elif self.certifies:
                outcome = by_certificates(prover.claim, prover.piece, self.geometry, effort)
            if outcome.stuck and not outcome.counterexamples and effort.condition != LOOP:
                box_deadline = box_deadline or self.clock.now() + box_seconds
                deadline = min(effort.limits.deadline, box_deadline)
                slivers = self.slivers if effort.condition == BARRIER else float("inf")
                limits = dataclasses.replace(effort.limits, deadline=deadline, slivers=slivers)
                outcome = prover.prove(effort, limits)
            parts.append(outcome)
            if sum(len(part.counterexamples) for part in parts) >= effort.limits.counterexamples:
                break
        outcome, (low, high) = Outcome.merged(parts), (provers[0].whole.low, provers[0].whole.high)
        outcome.share /= len(provers)
        outcome.rest = low.new_tensor(outcome.rest).reshape(-1, len(low)).clamp(low, high).tolist()
        return outcome
