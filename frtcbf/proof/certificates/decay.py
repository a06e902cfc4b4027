"""Condition 3 on slices, with a control that is affine in the state on each.

With u = middle + half K xi, the rate of W plus gamma W is a quadratic form in xi. It is above 0 on
S if it still is, for every xi, with some multiple of W taken away.
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.problem.inputs import InputSet, Point
from frtcbf.problem.problem import Problem
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics, cells
from frtcbf.proof.certificates.matrices import Pencil
from frtcbf.proof.certificates.slices import (
    Posed,
    Slices,
    Slicing,
    Table,
    at_vertices,
    box_forms,
    features,
    from_below,
    transposed,
)
from frtcbf.proof.claim import input_doubt
from frtcbf.support.tensors import constant
from frtcbf.symbolic.affine import Affine
from frtcbf.symbolic.calculus import derivative
from frtcbf.symbolic.graph import ZERO, Expression, total
from frtcbf.symbolic.polynomials import expand, to_fix

_MOST_CORNERED = 4  # disturbances whose corners are listed; more become variables of the matrices
_CELLS = 4  # along each disturbance that does not enter affinely
_MOST_BLOCKS = 256


class Decay:
    def __init__(
        self, barrier: Barrier, problem: Problem, rates: list[Expression], fixed: set[str]
    ) -> None:
        dynamics, domain = problem.dynamics, problem.domain
        self.gamma, self.controls = problem.gamma, problem.controls
        self.curved, linear = dynamics.gridded_disturbances, dynamics.linear_disturbances
        self.pushes, self.cornered = _free_pushes(linear), linear.only(())
        if not self.pushes:
            self.cornered = linear
        doubts = input_doubt(self.pushes)
        spans = zip(self.pushes.names, self.pushes.middle, self.pushes.half, doubts, strict=True)
        free = {name: (middle, half + doubt) for name, middle, half, doubt in spans}
        self.slicing = slicing = Slicing(barrier, domain, fixed, free)
        names = [*slicing.fixed, *self.curved.names, *self.cornered.names]
        parts = [expand(rate, [*slicing.names, *self.controls.names]) for rate in rates]
        terms = [(), *((name,) for name in (*slicing.names, *self.controls.names))]
        self.table = Table(names, [[part.get(term, ZERO) for part in parts] for term in terms])
        self.symbols = len(slicing.fixed) + len(self.curved)
        leaving = [axis for axis in slicing.free if axis not in domain.walls]
        self.ends = [(slicing.free.index(i), domain.low[i], domain.high[i]) for i in leaving]

    @staticmethod
    def build(barrier: Barrier, problem: Problem) -> Decay | None:
        """None if f does not have the structure."""
        dynamics, names = problem.dynamics, problem.domain.names
        if not isinstance(dynamics, SymbolicDynamics):
            return None
        rates = [
            total(
                derivative(feature, name) * f
                for name, f in zip(names, dynamics.expressions, strict=True)
                if name in feature.symbols
            )
            for feature in features(barrier)
        ]
        inputs = problem.controls.names + _free_pushes(dynamics.linear_disturbances).names
        if (fixed := to_fix(rates, names, inputs, 1)) is None:
            return None
        decay = Decay(barrier, problem, rates, fixed)
        blocks = 2 ** (decay.symbols + len(decay.cornered)) * _CELLS ** len(decay.curved)
        return decay if decay.slicing.is_usable and blocks <= _MOST_BLOCKS else None

    def _cases(self, boxes: Tensor) -> tuple[Affine, list[Affine], int]:
        """Each box with each cell and corner of the disturbances, which all share its control."""
        curved, cornered = self.curved, self.cornered
        parts = boxes.new_zeros(1, 2, 0)
        if curved:
            edges = cells(curved.low, curved.high, _CELLS ** len(curved), boxes.device)
            parts = torch.stack(edges, dim=1)
        corners: tuple[Point, ...] = tuple(
            itertools.product(*zip(cornered.low, cornered.high, strict=True))
        )
        count = len(parts) * len(corners)
        parts = parts.repeat_interleave(len(corners), 0).repeat(len(boxes), 1, 1)
        sides = torch.cat([boxes.repeat_interleave(count, 0), parts], dim=-1)
        box = box_forms(sides)
        values = constant(corners, boxes).repeat(len(sides) // len(corners), 1)
        return box, [Affine.constant(value, len(box.slopes)) for value in values.T], count

    def pose(self, boxes: Tensor) -> Posed:
        box, corners, cases = self._cases(boxes)
        slices, weight, count = (
            Slices(self.slicing, box),
            self.slicing.weight,
            len(self.slicing.names),
        )
        # Rows: the drift, then what multiplies each free variable and each control, in L z + c.
        rates = self.table([*slices.columns[: self.symbols], *corners], slices.like).linear(
            -2 * weight
        )
        open_loop = slices.pulled(transposed(rates).column(slice(1 + count)))
        gains = slices.against_residual(rates.rearranged(lambda part: part[..., 1 + count :, :]))
        drift = transposed(open_loop) - transposed(slices.residual) * self.gamma
        base = slices.against_residual(drift) + self.gamma * slices.corner

        radius = slices.radius.view(-1, cases).amax(-1)
        units = torch.ones_like(base.center[:, 0])
        units[:, 1 : 1 + len(self.slicing.free)] = radius.repeat_interleave(cases)[:, None]
        square = units[:, :, None], units[:, None]
        gains = gains * units[:, None]
        half = constant(self.controls.half, weight)[:, None]
        gain_planes, gain_error = at_vertices(gains * half, self.symbols)
        middle = transposed(gains).linear(constant((self.controls.middle,), weight)).column(0)
        # No entry of K xi exceeds 1 on S, so a gain's error costs no more than itself.
        doubt = constant(tuple(input_doubt(self.controls)), weight)[:, None]
        middle = middle.widened((gain_error + gains.size * doubt).sum(1))
        first_row = slices.corner[:, :1]
        base = (
            base * square[0] * square[1] + middle.rearranged(lambda p: p[..., None, :]) * first_row
        )
        losses = [(slices.squared - slices.corner), *(-given for given in self._givens(slices))]
        terms = [from_below(loss * square[0] * square[1], self.symbols) for loss in losses]

        def blocks(tensor: Tensor) -> Tensor:
            return tensor.unflatten(0, (-1, cases)).flatten(1, 2)[~(radius < 0)]

        claim = Pencil(
            blocks(from_below(base, self.symbols)),
            blocks(torch.stack(terms, 2)),
            blocks(gain_planes / 2),
        )
        columns = 1 + len(self.slicing.free)
        limit = _admissible(self.controls, columns, claim) if self.controls else None
        loss = (
            base.error[:, 0, 0]
            + base.error[:, 0, 1:].norm(dim=-1)
            + base.error[:, 1:, 1:].norm(dim=(1, 2)) / 2
        )
        loss = loss + slices.squared.error[:, 0, 0] * self.gamma
        return Posed(
            radius < 0, claim, limit, columns, loss.view(-1, cases).amax(-1), slices, units
        )

    def _givens(self, slices: Slices) -> list[Affine]:
        """Quadratics that are at least 0 within the domain, and for admissible disturbances."""
        size, zero = len(slices.corner), slices.squared * 0.0
        givens = []
        for index, low, high in self.ends:
            row = Affine.stack([slices.like.lift(float(i == index + 1)) for i in range(size)])
            state = slices.pulled(row.rearranged(lambda part: part[..., None, :]))
            above, below = state - low * slices.corner[0], high * slices.corner[0] - state
            givens.append(transposed(above) * below)
        places = range(size - len(self.pushes), size)
        for group in [list(places)] if self.pushes.is_round else [[place] for place in places]:
            bounds = slices.corner.clone()
            bounds[group, group] = -1
            givens.append(zero + bounds)
        return givens


def _free_pushes(linear: InputSet) -> InputSet:
    return linear if linear.is_round or len(linear) > _MOST_CORNERED else linear.only(())


def _admissible(controls: InputSet, columns: int, claim: Pencil) -> Pencil:
    """|K xi| <= 1 wherever |v| <= 1, for K whole or for each of its rows.

    By a Schur complement, each block says that |K xi|^2 <= 1 - nu + nu |v|^2.
    """
    count, like = len(controls), claim.base
    groups = [list(range(count))] if controls.is_round else [[row] for row in range(count)]
    size = columns + len(groups[0])
    base = torch.diag(constant((1.0,) + (0.0,) * (columns - 1) + (1.0,) * len(groups[0]), like))
    trade = torch.diag(constant((-1.0,) + (1.0,) * (columns - 1) + (0.0,) * len(groups[0]), like))
    terms, gains = (
        like.new_zeros(len(groups), len(groups), size, size),
        like.new_zeros(len(groups), count, size),
    )
    for block, rows in enumerate(groups):
        terms[block, block] = trade
        gains[block, rows, range(columns, size)] = 1
    base, terms, gains = (
        part.expand(len(like), len(groups), *part.shape[first:])
        for part, first in ((base, 0), (terms, 1), (gains, 1))
    )
    return Pencil(base, terms, gains, claim.terms.shape[2])
