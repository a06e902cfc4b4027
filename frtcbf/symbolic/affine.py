"""Affine arithmetic in float64 that accounts for its own rounding.

A form stands for a function q of e in [-1, 1]^k with |q(e) - center - slopes . e| <= error.
Every operation adds ROUNDING times the magnitudes that it handled, and TINY for underflow.
Where q may be undefined the form holds NaN, which fails every comparison.
docs/guarantees.md gives the argument.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

UNIT_ROUNDOFF = 2.0**-53
ROUNDING = 1024 * UNIT_ROUNDOFF
TINY = 1e-150


def _magnitude(value: Tensor | float) -> Tensor | float:
    return value.abs() if isinstance(value, Tensor) else abs(value)


class Affine:
    """A tensor of forms; `slopes` has the k symbols as an extra first axis.

    `size` bounds |center| + sum |slopes| + error. Carrying it saves a reduction in each sum.
    """

    def __init__(self, center: Tensor, slopes: Tensor, error: Tensor, size: Tensor) -> None:
        self.center, self.slopes, self.error, self.size = center, slopes, error, size

    @staticmethod
    def rounded(center: Tensor, slopes: Tensor, error: Tensor, size: Tensor) -> Affine:
        """The result of an operation, none of whose intermediate values exceeded `size`."""
        size = size + TINY / ROUNDING
        return Affine(center, slopes, torch.add(error, size, alpha=ROUNDING), size)

    @staticmethod
    def from_box(low: Tensor, high: Tensor) -> Affine:
        """The coordinates of boxes (boxes, k), one symbol each."""
        radius = torch.diag_embed((high - low) / 2).movedim(-1, 0).contiguous()
        size = torch.maximum(low.abs(), high.abs())
        return Affine.rounded((low + high) / 2, radius, torch.zeros_like(low), size)

    @staticmethod
    def constant(value: Tensor, symbols: int, error: Tensor | float = 0.0) -> Affine:
        slopes = value.new_zeros(()).expand(symbols, *value.shape)
        return Affine.rounded(value, slopes, torch.zeros_like(value) + error, value.abs() + error)

    def lift(self, value: Affine | float) -> Affine:
        """`value` as a form of this shape."""
        if isinstance(value, Affine):
            return value
        return Affine.constant(torch.full_like(self.center, value), len(self.slopes))

    @cached_property
    def spread(self) -> Tensor:
        return self.slopes.abs().sum(0)

    @cached_property
    def radius(self) -> Tensor:
        return torch.add(self.spread + self.error, self.size, alpha=ROUNDING)

    @property
    def lower(self) -> Tensor:
        return self.center - self.radius

    @property
    def upper(self) -> Tensor:
        return self.center + self.radius

    def rearranged(self, move: Callable[[Tensor], Tensor]) -> Affine:
        """Apply an indexing or reshaping that counts its axes from the end."""
        return Affine(move(self.center), move(self.slopes), move(self.error), move(self.size))

    def column(self, index: Any) -> Affine:
        return self.rearranged(lambda part: part[..., index])

    def columns(self) -> list[Affine]:
        turned = self.rearranged(lambda part: part.transpose(-1, -2).contiguous())
        return [turned.rows(index) for index in range(self.center.shape[-1])]

    def rows(self, index: Any) -> Affine:
        return Affine(
            self.center[index], self.slopes[:, index], self.error[index], self.size[index]
        )

    @staticmethod
    def stack(forms: Sequence[Affine]) -> Affine:
        parts = zip(*((f.center, f.slopes, f.error, f.size) for f in forms), strict=True)
        return Affine(*(torch.stack(torch.broadcast_tensors(*part), dim=-1) for part in parts))

    @staticmethod
    def select(mask: Tensor, chosen: Affine, other: Affine) -> Affine:
        parts = zip(*((f.center, f.slopes, f.error, f.size) for f in (chosen, other)), strict=True)
        return Affine(*(torch.where(mask, first, second) for first, second in parts))

    def widened(self, amount: Tensor) -> Affine:
        return Affine.rounded(self.center, self.slopes, self.error + amount, self.size + amount)

    def __neg__(self) -> Affine:
        return Affine(-self.center, -self.slopes, self.error, self.size)

    def __add__(self, other: Affine | Tensor | float) -> Affine:
        if not isinstance(other, Affine):
            size = self.size + _magnitude(other)
            return Affine.rounded(self.center + other, self.slopes, self.error, size)
        center, slopes = self.center + other.center, self.slopes + other.slopes
        return Affine.rounded(center, slopes, self.error + other.error, self.size + other.size)

    def __sub__(self, other: Affine | Tensor | float) -> Affine:
        return self + -other

    def __rsub__(self, other: Tensor | float) -> Affine:
        return -self + other

    def __mul__(self, other: Affine | Tensor | float) -> Affine:
        if not isinstance(other, Affine):
            factor = _magnitude(other) + TINY / ROUNDING  # it may itself have underflowed
            center, slopes = self.center * other, self.slopes * other
            return Affine.rounded(center, slopes, self.error * factor, self.size * factor)
        left, right = self.center.abs(), other.center.abs()
        return Affine.rounded(
            self.center * other.center,
            torch.addcmul(self.slopes * other.center, other.slopes, self.center),
            self.radius * other.radius + left * other.error + right * self.error,
            (left + self.radius) * (right + other.radius),
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def linear(self, weight: Tensor, bias: Tensor | None = None) -> Affine:
        """x @ weight.T + bias along the last axis, for any order of summation."""
        magnitude = weight.abs().T
        # A sum of n products is off by at most about n units of roundoff of its absolute sum.
        error = torch.add(self.error, self.size, alpha=2 * weight.shape[1] * UNIT_ROUNDOFF)
        center, size = self.center @ weight.T, self.size @ magnitude
        if bias is not None:
            center, size = center + bias, size + bias.abs()
        return Affine.rounded(center, self.slopes @ weight.T, error @ magnitude, size)

    def dot(self, other: Affine) -> Affine:
        """The sum of products along the last axis.

        The second-order terms are summed before they are bounded, so they can cancel, and a
        symbol times itself lies in [0, 1].
        """
        left, right = self.center.abs(), other.center.abs()
        quadratic = self.slopes.movedim(0, -2) @ other.slopes.movedim(0, -1)
        diagonal = quadratic.diagonal(dim1=-2, dim2=-1)
        second_order = (quadratic + quadratic.mT).abs().sum((-2, -1)) - diagonal.abs().sum(-1)
        cross = (left + self.radius) * other.error + (right + other.spread) * self.error
        terms = len(self.slopes) ** 2 + self.center.shape[-1]  # longer sums round more
        size = ((left + self.radius) * (right + other.radius)).sum(-1) * max(1, terms / 256)
        return Affine.rounded(
            (self.center * other.center).sum(-1) + diagonal.sum(-1) / 2,
            torch.addcmul(self.slopes * other.center, other.slopes, self.center).sum(-1),
            second_order / 2 + cross.sum(-1),
            size,
        )

    def through(self, slope: Tensor, low: Tensor, high: Tensor, magnitude: Tensor) -> Affine:
        """f(self), given low <= f(t) - slope (t - center) <= high on the range of self.

        `magnitude` bounds the terms that were rounded in finding `low` and `high`. An infinite
        range gives NaN, so that no bounded f hides an overflow.
        """
        steepness = slope.abs()
        size = magnitude + low.abs() + high.abs() + steepness * self.size + 0 * self.radius
        error = torch.addcmul((high - low) / 2, steepness, self.error)
        return Affine.rounded((low + high) / 2 + 0 * size, self.slopes * slope, error, size)
