"""A claim on slices as a task for branch and bound: a box holds if its certificate checks."""

from typing import Protocol

import torch
from torch import Tensor

from frtcbf.proof.branching import Task
from frtcbf.proof.certificates.matrices import Solution, is_definite, solve
from frtcbf.proof.certificates.slices import Posed, Slicing
from frtcbf.support.tensors import constant, unit

_BATCH = 2**19  # entries of matrices at a time
_NEIGHBOURS = 3
_WIDTH_BLAME = 0.05
_PROBE_EVERY, _PROBES = 4, 4


class SlicedClaim(Protocol):
    slicing: Slicing

    def pose(self, boxes: Tensor) -> Posed: ...


def _checks(posed: Posed, rows: Tensor, theta: Tensor, feedback: Tensor) -> Tensor:
    """The whole of a certificate's test."""
    holds = (theta >= 0).all(-1) & is_definite(posed.claim.rows(rows), theta, feedback)
    if posed.limit is not None:
        holds &= is_definite(posed.limit.rows(rows), theta, feedback)
    return holds


def _solved(posed: Posed, rows: Tensor) -> Solution:
    return solve(posed.claim.rows(rows), posed.limit and posed.limit.rows(rows), posed.columns)


class Certifier:
    """`suspects` are states on slices that have no certificate however thin they are."""

    def __init__(self, claim: SlicedClaim, weights: Tensor) -> None:
        self.claim, self.axes = claim, claim.slicing.axes
        self.weights, self.rounds = weights[self.axes], 0
        self.suspects = weights.new_zeros(0, len(weights))
        self.known: list[Tensor] = []  # the places, multipliers and feedbacks of solved boxes

    def task(self) -> Task:
        """Without a fixed state, the boxes have one side of no width."""
        slicing, like, count = self.claim.slicing, self.weights, len(self.axes)
        sides = max(count, 1)
        low, high, weights = like.new_zeros(3, sides)
        low[:count], high[:count] = (
            constant(bound, like)[self.axes] for bound in (slicing.domain.low, slicing.domain.high)
        )
        weights[:count] = like
        selector, origin = (
            like.new_zeros(len(slicing.domain), sides),
            like.new_zeros(len(slicing.domain)),
        )
        selector[self.axes, range(count)], origin[slicing.free] = 1, slicing.center
        entries = self.claim.pose(torch.stack([low, high])[None, :, :count]).claim.terms.shape[1:]
        batch = max(8, _BATCH // entries.numel())
        return Task(
            low, high, self.test, batch, weights, (selector, origin), first_boxes=min(4**count, 256)
        )

    def test(self, padded: Tensor) -> tuple[Tensor, Tensor]:
        boxes = padded[..., : len(self.axes)]
        posed, blame = self.claim.pose(boxes), torch.zeros_like(padded[:, 0])
        holds, margins = posed.settled.clone(), torch.zeros_like(posed.loss)
        holds[~posed.settled], margins[~posed.settled] = self._certify(posed, boxes[~posed.settled])
        (rows,) = (~holds).nonzero(as_tuple=True)
        self.rounds += 1
        if len(rows) and self.axes:
            blame[rows] = self._blame(boxes[rows], posed.loss[rows], margins[rows])
        if len(rows) and (self.rounds % _PROBE_EVERY == 0 or not self.axes):
            # A deficit that the errors do not explain suggests that no split will help.
            worst = rows[(margins[rows] / posed.loss[rows]).nan_to_num().argsort()[:_PROBES]]
            blame[worst[self._is_hopeless(boxes[worst])]] = -1
        return holds, blame

    def _certify(self, posed: Posed, boxes: Tensor) -> tuple[Tensor, Tensor]:
        """Try the certificates of the nearest solved boxes, and solve for the rest."""
        places = boxes.mean(1) * self.weights
        holds, margins = (
            torch.zeros_like(boxes.sum((1, 2)), dtype=torch.bool),
            boxes.new_zeros(len(boxes)),
        )
        rows = posed.finite_rows()
        if self.known and len(rows):
            distances = torch.cdist(places, self.known[0])
            nearest = distances.topk(min(_NEIGHBOURS, len(self.known[0])), largest=False).indices
            for index in nearest.T:
                holds[rows] = _checks(posed, rows, *(part[index[rows]] for part in self.known[1:]))
                rows = rows[~holds[rows]]
        if len(rows):
            found = _solved(posed, rows)
            holds[rows], margins[rows] = (
                _checks(posed, rows, found.theta, found.feedback),
                found.margin,
            )
            new = [places[rows], found.theta, found.feedback]
            self.known = [
                torch.cat(pair)[:4096] for pair in zip(new, self.known or new, strict=True)
            ]
        return holds, margins

    def _blame(self, boxes: Tensor, loss: Tensor, margins: Tensor) -> Tensor:
        """What halving each side takes off the errors, and a little for being wide."""
        sides = torch.eye(len(self.axes), dtype=boxes.dtype, device=boxes.device)[:, None, None]
        narrowed = boxes.lerp(boxes.mean(1, keepdim=True), sides / 2).flatten(0, 1)
        gains = loss - self.claim.pose(narrowed).loss.view(len(self.axes), -1)
        widths = (boxes[:, 1] - boxes[:, 0]) * self.weights
        # Even with no deficit to speak of, or one side could be halved for ever.
        stake = _WIDTH_BLAME * (margins.abs() + loss)
        wide = widths / widths.amax(-1, keepdim=True) * stake[:, None]
        return (gains.T.clamp(min=0) + wide).nan_to_num(0.0, 0.0, 0.0)

    def _is_hopeless(self, boxes: Tensor) -> Tensor:
        """Whether the slice through the middle of each box lacks a certificate."""
        posed = self.claim.pose(boxes.mean(1, keepdim=True).expand(-1, 2, -1))
        lacks, rows = ~posed.settled, posed.finite_rows()
        (unsettled,) = lacks.nonzero(as_tuple=True)
        hardest = torch.zeros_like(posed.slices.like.center)[:, None].repeat(
            1, posed.units.shape[1]
        )
        cases = len(hardest) // len(boxes)
        if len(rows):
            found = _solved(posed, rows)
            lacks[unsettled[rows]] = ~_checks(posed, rows, found.theta, found.feedback)
            hardest.view(len(boxes), cases, -1)[unsettled[rows]] = found.state[:, None]
        # The hardest vector as a state, and as a direction to either end of the slice.
        free, count = hardest[:, 1:].clone(), len(self.claim.slicing.free)
        free[:, count:] = 0
        edge = unit(free) * (1 - 1e-9)
        for v in ((free / hardest[:, :1]).nan_to_num(0.0, 0.0, 0.0), edge, -edge):
            states = posed.slices.states(v * posed.units[:, 1:])[::cases]
            self.suspects = torch.cat([self.suspects, states[lacks]])
        return lacks
