"""Conditions 1 and 2: a piece of C misses W <= 0, and a piece of what is forbidden misses S.

A piece is where some quadratics q are all at least 0. It holds no state with sign W <= 0 if
sign W, less multiples of the q, is above 0 everywhere.
"""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.barrier.operations import FORMS
from frtcbf.problem.domain import Domain
from frtcbf.problem.sets import Combination, StateSet
from frtcbf.proof.certificates.matrices import Pencil
from frtcbf.proof.certificates.slices import (
    Posed,
    Slices,
    Slicing,
    Table,
    box_forms,
    from_below,
    transposed,
)
from frtcbf.symbolic.affine import ROUNDING, Affine
from frtcbf.symbolic.calculus import affine_parts
from frtcbf.symbolic.graph import ZERO, Expression, in_order, substitute, symbol
from frtcbf.symbolic.polynomials import expand, to_fix
from frtcbf.symbolic.program import constant_value

_MOST_FIXED = 6
_MOST_QUADRATICS = 200
_MOST_CORNERS = 2**16
_FEW_PLANES = 10  # up to this many, every pair of half-spaces gives a quadratic


def levels_of(piece: StateSet) -> list[Expression]:
    """Functions that are all at least 0 just on the piece."""
    if isinstance(piece, Combination) and piece.operation == "min":
        return [level for part in piece.parts for level in levels_of(part)]
    return [_without_root(piece.expression)]


def _without_root(level: Expression) -> Expression:
    """A distance is compared by its square: sqrt(q) - c has the sign of q - c^2."""
    roots = [node for node in in_order([level]) if node.operation == "sqrt" and node.symbols]
    if len(roots) != 1 or not roots[0].arguments[0].nonnegative:
        return level
    parts = affine_parts(substitute(level, {roots[0]: symbol("@root")}), ["@root"]) or {}
    if len(parts) != 2 or any(part.symbols for part in parts.values()):
        return level
    slope, edge = constant_value(parts["@root"]), -parts[None] / parts["@root"]
    if not (slope and constant_value(edge) > 0):
        return level
    return (roots[0].arguments[0] - edge**2) * (1 if slope > 0 else -1)


def _is_plane(level: Expression) -> bool:
    parts = affine_parts(level, level.symbols)
    return parts is not None and bool(level.symbols)


def _products(levels: list[Expression], domain: Domain, axes: list[int]) -> list[Expression]:
    """Half-spaces bound nothing quadratic, but their products do. `axes` add the domain's."""
    planes = list(filter(_is_plane, levels))
    pairs = list(itertools.combinations(planes, 2))
    if len(planes) > _FEW_PLANES:
        pairs = [(first, second) for first, second in pairs if first.symbols == second.symbols]
    for axis in axes:
        state = symbol(domain.names[axis])
        ends = state - domain.low[axis], domain.high[axis] - state
        own = [plane for plane in planes if plane.symbols == state.symbols]
        pairs += [ends, *(itertools.product(own, ends) if len(own) == 1 else [])]
    return [first * second for first, second in pairs]


class Separation:
    """`sign` is 1 for a piece of C, and -1 for a piece that S must miss."""

    def __init__(self, slicing: Slicing, levels: list[Expression], sign: int) -> None:
        self.slicing, self.sign, self.symbols = slicing, sign, len(slicing.fixed)
        terms = [(), *((name,) for name in slicing.names)]
        rows = [
            [
                part.get(tuple(sorted(row + column)), ZERO) if i <= j else ZERO
                for j, column in enumerate(terms)
            ]
            for part in (expand(level, slicing.names) for level in levels)
            for i, row in enumerate(terms)
        ]
        self.table, self.count = Table(slicing.fixed, rows), len(levels)

    @staticmethod
    def build(barrier: Barrier, piece: StateSet, sign: int) -> Separation | None:
        """None if the piece does not have the structure."""
        domain, levels = piece.domain, levels_of(piece)
        # S is convex, so half-spaces serve as they are; W itself is not, so C needs their products.
        if sign > 0:
            levels += _products(levels, domain, list(range(len(domain))))
        else:
            levels += _products(
                [], domain, [i for i in range(len(domain)) if i not in domain.walls]
            )
        fixed = to_fix(levels, domain.names, (), 2)
        if fixed is None or len(levels) > _MOST_QUADRATICS:
            return None
        slicing = Slicing(barrier, domain, fixed)
        is_small = slicing.is_usable and len(slicing.fixed) <= _MOST_FIXED
        return Separation(slicing, levels, sign) if is_small else None

    def pose(self, boxes: Tensor) -> Posed:
        slices = Slices(self.slicing, box_forms(boxes))
        size = len(slices.corner)

        def stacked(form: Affine) -> Affine:
            return form.rearranged(lambda part: part.flatten(-3, -2))

        def apart(form: Affine) -> Affine:
            return form.rearranged(lambda part: part.unflatten(-2, (self.count, size)))

        half = apart(slices.pulled(self.table(slices.columns[: self.symbols], slices.like)))
        losses = -apart(slices.pulled(stacked(transposed(half))))
        base = (slices.corner - slices.squared) * float(self.sign)
        settled = slices.radius < 0 if self.sign < 0 else torch.zeros_like(slices.radius).bool()
        bases, terms = (from_below(form, self.symbols)[~settled] for form in (base, losses))
        claim = Pencil(bases, terms, bases.new_zeros(*bases.shape[:2], 0, size))
        scales = losses.size.amax((-2, -1))
        loss = base.error.sum((-2, -1)) + (losses.error.sum((-2, -1)) / scales).sum(-1)
        return Posed(settled, claim, None, 0, loss, slices, torch.ones_like(base.center[:, 0]))


def covers_corners(barrier: Barrier, piece: StateSet) -> bool:
    """Whether W > 0 at every corner of a box around the piece, and so, being concave, on it all."""
    domain, (low, high) = piece.domain, map(list, piece.bounds())
    if any(barrier.architecture.periodic) or 2 ** len(domain) > _MOST_CORNERS:
        return False
    for level in levels_of(piece):
        if len(level.symbols) == 1 and _is_plane(level):
            (name,) = level.symbols
            parts, axis = affine_parts(level, [name]) or {}, domain.names.index(name)
            slope, edge = map(constant_value, (parts[name], -parts.get(None, ZERO) / parts[name]))
            if slope > 0:
                low[axis] = max(low[axis], edge)
            elif slope < 0:
                high[axis] = min(high[axis], edge)
    ends = barrier.reference.new_tensor([low, high])
    ends += ROUNDING * ends.abs().amax(0) * ends.new_tensor([[-1], [1]])  # the edges were rounded
    corners = torch.cartesian_prod(*ends.T).reshape(-1, len(domain))
    value = barrier.evaluate(Affine.constant(corners, 1), FORMS, gradient=False)[0]
    return bool((value.lower > 0).all())


def clear_axes(barrier: Barrier, domain: Domain) -> list[int]:
    """The states whose bounds S keeps off, as its own extent along them shows."""
    slicing = Slicing(barrier, domain, ())
    if not slicing.is_usable:
        return []
    ends = barrier.reference.new_tensor([domain.low, domain.high])
    slices = Slices(slicing, box_forms(ends[None, :, slicing.axes]))
    reach = slices.radius.clamp(min=0) * slicing.stretch.norm(dim=-1) * (1 + ROUNDING)
    extent, (low, high) = slices.shift.widened(reach), ends[:, slicing.free]
    clear = ((extent.lower > low) & (extent.upper < high))[0, 0].tolist()
    return list(itertools.compress(slicing.free, clear))
