"""Slices of the ellipsoid S, and functions on them as matrices.

Some states y are fixed, to within a box. The others, with any free disturbances, are written as
s = shift(y) + stretch v, where v is about the unit ball on S. A function that is quadratic in s is
then xi' M(y) xi, with xi = (1, v), and each entry of M is an affine form on the box.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.problem.domain import Domain
from frtcbf.proof.certificates.matrices import Pencil
from frtcbf.support.tensors import constant
from frtcbf.symbolic.affine import ROUNDING, Affine
from frtcbf.symbolic.enclosures import on_forms
from frtcbf.symbolic.graph import ZERO, Expression, apply, symbol
from frtcbf.symbolic.program import Program

_THINNEST = 1e-3  # a slice's radius is taken as at least this, for the conditioning


def features(barrier: Barrier) -> list[Expression]:
    """The network's input z, as in `Barrier.features`."""
    shape = barrier.architecture
    parts = zip(shape.states, shape.center, shape.scale, strict=True)
    scaled = [(symbol(name) - center) * (1 / scale) for name, center, scale in parts]
    pairs = list(zip(scaled, shape.periodic, strict=True))
    sines = [apply("sin", angle) for angle, wraps in pairs if wraps]
    return [apply("cos", entry) if wraps else entry for entry, wraps in pairs] + sines


class Table:
    """A matrix of expressions in the fixed symbols, to be enclosed on boxes."""

    def __init__(self, names: Sequence[str], rows: Sequence[Sequence[Expression]]) -> None:
        entries = [entry for row in rows for entry in row]
        distinct = {entry: index for index, entry in enumerate(dict.fromkeys(entries))}
        self.program, self.shape = Program(names, list(distinct)), (len(rows), len(rows[0]))
        self.places = [distinct[entry] for entry in entries]

    def __call__(self, columns: Sequence[Affine], like: Affine) -> Affine:
        forms = Affine.stack([like.lift(entry) for entry in self.program(columns, on_forms)])
        return forms.rearranged(lambda part: part[..., self.places].unflatten(-1, self.shape))


def transposed(matrix: Affine) -> Affine:
    return matrix.rearranged(lambda part: part.mT)


def _joined(column: Affine, rest: Affine) -> Affine:
    parts = zip(*((f.center, f.slopes, f.error, f.size) for f in (column, rest)), strict=True)
    return Affine(*(torch.cat([first[..., None], others], dim=-1) for first, others in parts))


class Slicing:
    """`pushes` are free disturbances, by name, each with its middle and its half width."""

    def __init__(
        self,
        barrier: Barrier,
        domain: Domain,
        fixed: Collection[str],
        pushes: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        assert barrier.quadratic is not None
        shape, pushes = barrier.architecture, pushes or {}
        self.domain, self.weight, self.bias = (
            domain,
            barrier.quadratic.weight,
            barrier.quadratic.bias,
        )
        pairs = list(enumerate(zip(domain.names, shape.periodic, strict=True)))
        self.axes = [axis for axis, (name, wraps) in pairs if wraps or name in fixed]
        self.free = [axis for axis, _ in pairs if axis not in self.axes]
        self.fixed = [domain.names[axis] for axis in self.axes]
        self.names = [*(domain.names[axis] for axis in self.free), *pushes]
        z = features(barrier)
        self.features = Table(
            self.fixed, [[ZERO if i in self.free else f for i, f in enumerate(z)]]
        )
        center, scale = (
            constant(part, self.weight)[self.free] for part in (shape.center, shape.scale)
        )
        # Any shift, and any triangle with no 0 on its diagonal, reaches every state.
        basis, triangle = torch.linalg.qr(self.weight[:, self.free])
        identity = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
        inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
        stretch = (scale[:, None] * inverse).triu()
        self.is_usable = bool(self.free and stretch.isfinite().all() and stretch.diagonal().all())
        middles, halves = (scale.new_tensor([push[i] for push in pushes.values()]) for i in (0, 1))
        projection = torch.nn.functional.pad(-stretch @ basis.T, (0, 0, 0, len(pushes)))
        self.stretch = torch.block_diag(stretch, torch.diag(halves))
        self.shift = projection @ self.weight, projection @ self.bias + torch.cat([center, middles])
        self.center, self.inverse_scale = center, 1 / scale


class Slices:
    """A batch of boxes of the fixed states. `box` may have further symbols after theirs."""

    def __init__(self, slicing: Slicing, box: Affine) -> None:
        self.slicing, self.columns, count = slicing, box.columns(), len(slicing.free)
        self.like = self.columns[0]
        fixed = slicing.features(self.columns[: len(slicing.fixed)], self.like)
        self.shift = fixed.linear(*slicing.shift)  # (boxes, 1, free)
        free = (self.shift.column(slice(count)) - slicing.center) * slicing.inverse_scale
        weight = slicing.weight
        self.offset = fixed.linear(weight, slicing.bias) + free.linear(weight[:, slicing.free])
        self.residual = _joined(
            self.offset.rearranged(lambda part: part[..., 0, :]), self._steering
        )

    @cached_property
    def _steering(self) -> Affine:
        """How v moves L z + c: (boxes, features, v), the same on every box."""
        slicing, symbols = self.slicing, len(self.like.slopes)
        rows = Affine.constant(slicing.weight[:, slicing.free], symbols) * slicing.inverse_scale
        steering = rows.linear(slicing.stretch[: len(slicing.free)].T)
        boxes = len(self.like.center)
        return steering.rearranged(
            lambda p: p[..., None, :, :].expand(*p.shape[:-2], boxes, -1, -1)
        )

    def pulled(self, rows: Affine) -> Affine:
        """Rows of coefficients of (1, s), as those of (1, v)."""
        free = rows.column(slice(1, None))
        return _joined(rows.column(0) + free.dot(self.shift), free.linear(self.slicing.stretch.T))

    def against_residual(self, columns: Affine) -> Affine:
        """columns' R, for columns (boxes, any, features), where L z + c = R xi."""
        steering = self._steering
        doubt = columns.size @ steering.error[0] * (1 + ROUNDING)
        return _joined(
            columns.dot(self.offset), columns.linear(steering.center[0].T).widened(doubt)
        )

    @cached_property
    def squared(self) -> Affine:
        """|L z + c|^2, which is 1 - W."""
        return self.against_residual(transposed(self.residual))

    @cached_property
    def corner(self) -> Tensor:
        """The matrix of the constant 1."""
        corner = torch.zeros_like(self.squared.center[0])
        corner[0, 0] = 1
        return corner

    @cached_property
    def radius(self) -> Tensor:
        """A bound on |v| in S; below 0 where the slices miss S, and NaN if there is none.

        With least eigenvalue a of the v block, S needs a |v|^2 - 2 |cross| |v| + floor <= 1.
        """
        states, squared = slice(1, 1 + len(self.slicing.free)), self.squared
        top = torch.maximum(squared.upper, -squared.lower)
        block = top[:, states, states]
        others = torch.maximum(block.sum(-1), block.sum(-2)) - block.diagonal(dim1=-2, dim2=-1)
        least = (squared.lower[:, states, states].diagonal(dim1=-2, dim2=-1) - others).amin(-1)
        cross = torch.maximum(top[:, 0, states], top[:, states, 0]).norm(dim=-1)
        room = cross**2 + least * (1 - squared.lower[:, 0, 0].clamp(min=0)) + 1e-12
        radius = ((cross + room.clamp(min=0).sqrt()) / least * (1 + 1e-12)).clamp(min=_THINNEST)
        return torch.where(least > 0.5, torch.where(room < 0, -1.0, radius), torch.nan)

    def states(self, v: Tensor) -> Tensor:
        """At the middle of each box."""
        slicing = self.slicing
        x = v.new_zeros(len(v), len(slicing.domain))
        x[:, slicing.free] = (self.shift.center[:, 0] + v @ slicing.stretch.T)[
            :, : len(slicing.free)
        ]
        for axis, column in zip(slicing.axes, self.columns, strict=False):
            x[:, axis] = column.center
        return x


@dataclass(frozen=True)
class Posed:
    """A claim on a batch of boxes. The pencils are for those that are not `settled`."""

    settled: Tensor
    claim: Pencil
    limit: Pencil | None  # keeps the control admissible
    columns: int  # of the feedback K
    loss: Tensor  # roughly what the enclosures' errors cost each box
    slices: Slices
    units: Tensor  # xi is these times the pencils' own variables

    def finite_rows(self) -> Tensor:
        parts = [part.flatten(1) for part in (self.claim.base, self.claim.terms, self.claim.gains)]
        return torch.cat(parts, dim=1).isfinite().all(-1).nonzero()[:, 0]


def box_forms(boxes: Tensor) -> Affine:
    """With a side of no width if there is none, since a form needs a symbol."""
    boxes = boxes if boxes.shape[-1] else boxes.new_zeros(len(boxes), 2, 1)
    return Affine.from_box(*boxes.unbind(1))


def at_vertices(form: Affine, symbols: int) -> tuple[Tensor, Tensor]:
    """The form's plane at each vertex, on a new axis 1, and how far the truth can be from it."""
    padding = (0.0,) * (len(form.slopes) - symbols)
    signs = tuple(sign + padding for sign in itertools.product((-1.0, 1.0), repeat=symbols))
    offsets = torch.tensordot(constant(signs, form.center), form.slopes, dims=1)
    return (form.center + offsets).movedim(0, 1), form.error + ROUNDING * form.size


def from_below(form: Affine, symbols: int) -> Tensor:
    """Symmetric matrices, one a vertex, whose blends bound the quadratic form from below.

    The error goes on the diagonal, by 2 |a b| <= a^2 / w + w b^2, with w suited to the unit ball.
    """
    planes, error = at_vertices((form + transposed(form)) * 0.5, symbols)
    size = error.shape[-1]
    weights = constant((1.0,) + (max(size - 1, 1) ** -0.5,) * (size - 1), error)
    loss = torch.maximum(error, error.mT) @ weights / weights * (1 + ROUNDING)
    return (planes + planes.mT) / 2 - torch.diag_embed(loss)[:, None]
