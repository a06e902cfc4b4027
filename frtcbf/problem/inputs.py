"""The sets that controls and disturbances range over."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from frtcbf.support.tensors import Random, constant, unit

Point = tuple[float, ...]
Box = tuple[Point, Point]  # the lowest corner and the highest


@dataclass(frozen=True)
class InputSet:
    """A box, or the ellipsoid inscribed in it."""

    names: tuple[str, ...]
    low: Point
    high: Point
    shape: str = "box"

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def middle(self) -> Point:
        return tuple((low + high) / 2 for low, high in zip(self.low, self.high, strict=True))

    @cached_property
    def half(self) -> Point:
        return tuple((high - low) / 2 for low, high in zip(self.low, self.high, strict=True))

    @cached_property
    def rest(self) -> Point:
        """Zero, unless that is not admissible, as for the speed of a car ahead; then the middle."""
        zero = (0.0,) * len(self)
        within = all(low <= 0 <= high for low, high in zip(self.low, self.high, strict=True))
        return zero if within and self.gauge(zero) <= 1 else self.middle

    @property
    def is_round(self) -> bool:
        return self.shape == "ellipsoid" and len(self) > 1

    def only(self, names: Collection[str]) -> InputSet:
        kept = [index for index, name in enumerate(self.names) if name in names]
        return InputSet(
            tuple(self.names[index] for index in kept),
            tuple(self.low[index] for index in kept),
            tuple(self.high[index] for index in kept),
            self.shape,
        )

    def lies_within(self, other: InputSet) -> bool:
        """Whether all of this set is surely in the other, which has the same names."""
        if self.names != other.names:
            return False
        bounds = zip(other.low, self.low, self.high, other.high, strict=True)
        if not all(least <= low and high <= most for least, low, high, most in bounds):
            return False
        if not other.is_round or (self.is_round and self.middle == other.middle):
            return True
        sides = zip(self.low, self.high, other.middle, strict=True)
        farthest = (low if middle - low > high - middle else high for low, high, middle in sides)
        return other.gauge(tuple(farthest)) <= 1

    def support(self, direction: Tensor) -> Tensor:
        """The largest direction . u over the set."""
        if self.is_round:
            reach = (direction * constant(self.half, direction)).norm(dim=-1)
            return (direction * constant(self.middle, direction)).sum(-1) + reach
        # By the bounds themselves: the middle and the half of [-1e20, 1] add up to 0.
        low, high = constant(self.low, direction), constant(self.high, direction)
        return torch.maximum(direction * low, direction * high).sum(-1)

    def extreme_point(self, direction: Tensor) -> Tensor:
        """A u that attains `support`."""
        if self.is_round:
            return self.from_unit(unit(direction * constant(self.half, direction)))
        low, middle, high = (
            constant(part, direction) for part in (self.low, self.middle, self.high)
        )
        return torch.where(direction > 0, high, torch.where(direction < 0, low, middle))

    def from_unit(self, point: Tensor) -> Tensor:
        """Map the unit cube or ball onto the set; a point beyond it is pulled in."""
        if self.is_round:
            point = point / point.norm(dim=-1, keepdim=True).clamp(min=1)
        return self.clamp(constant(self.middle, point) + constant(self.half, point) * point)

    def to_unit(self, point: Tensor) -> Tensor:
        divisor = tuple(half or math.inf for half in self.half)
        return (point - constant(self.middle, point)) / constant(divisor, point)

    def clamp(self, point: Tensor) -> Tensor:
        return point.clamp(constant(self.low, point), constant(self.high, point))

    def sample(self, count: int, random: Random) -> Tensor:
        """Uniform samples."""
        if not self.is_round:
            return random.between(self.low, self.high, count)
        radius = random.uniform(count, 1) ** (1 / len(self))
        return self.from_unit(unit(random.normal(count, len(self))) * radius)

    def lattice(self, levels: Sequence[int]) -> tuple[Point, ...]:
        """A regular grid over the bounding box, ends included."""
        axes = [
            np.linspace(low, high, count if high > low else 1).tolist()
            for low, high, count in zip(self.low, self.high, levels, strict=True)
        ]
        return tuple(itertools.product(*axes))

    def gauge(self, point: Point) -> float:
        """0 at the middle, 1 on the surface."""
        offsets = [
            abs(value - middle) / half if half else 0.0
            for value, middle, half in zip(point, self.middle, self.half, strict=True)
        ]
        return math.hypot(*offsets) if self.is_round else max(offsets, default=0.0)

    def pulled_in(self, point: Point) -> Point:
        """The point of the set on the way from a lattice point to the middle."""
        gauge = self.gauge(point) * (1 + 1e-12)
        if not self.is_round or gauge <= 1:
            return point
        pairs = zip(point, self.middle, strict=True)
        return tuple(middle + (value - middle) / gauge for value, middle in pairs)


def merge_inputs(
    whole: InputSet, first: InputSet, first_values: Tensor, second_values: Tensor
) -> Tensor:
    """Put the values of the subset `first`, and those of the rest, back in the order of `whole`."""
    order = [*first.names, *(name for name in whole.names if name not in first.names)]
    joined = torch.cat([first_values, second_values], dim=-1)
    if tuple(order) == whole.names:
        return joined
    return torch.stack([joined[..., order.index(name)] for name in whole.names], dim=-1)
