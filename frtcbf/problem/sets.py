"""Sets of states. Each has a level function that is at least 0 exactly on the set."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.problem.inputs import Point
from frtcbf.symbolic.graph import Expression, apply, number, symbol, total
from frtcbf.symbolic.program import Program


@dataclass(frozen=True, eq=False)
class StateSet:
    domain: Domain
    key: str = field(default="", kw_only=True)  # where the problem has it, if it was written
    label: str = field(default="", kw_only=True)  # as it was written; "list" for a bare list

    def combine(self, level_of: Callable[[Atom], Expression]) -> Expression:
        """The level function, were `level_of` that of each atom."""
        raise NotImplementedError

    def subsets(self) -> Iterator[StateSet]:
        """This set and all that it is built from."""
        yield self

    def bounds(self) -> tuple[Point, Point]:
        """A box in the domain that holds the set."""
        return self.domain.low, self.domain.high

    @cached_property
    def expression(self) -> Expression:
        return self.combine(lambda atom: atom.formula())

    @cached_property
    def program(self) -> Program:
        return Program(self.domain.names, [self.expression])

    def level(self, x: Tensor) -> Tensor:
        """(..., n) -> (...)"""
        return self.program.stacked(self.domain.wrap(x).unbind(-1))[..., 0]


class Atom(StateSet):
    """A set given by one formula."""

    def formula(self) -> Expression:
        raise NotImplementedError

    def combine(self, level_of: Callable[[Atom], Expression]) -> Expression:
        return level_of(self)


@dataclass(frozen=True, eq=False)
class Inequality(Atom):
    slack: Expression

    def formula(self) -> Expression:
        return self.slack


@dataclass(frozen=True, eq=False)
class Shape(Atom):
    """An atom that reaches `radii` from `center` along the states `axes`."""

    axes: tuple[int, ...]
    center: Point
    radii: Point

    def offset(self, axis: int, center: float) -> Expression:
        """x - center; along a periodic state, the shorter way round."""
        domain, state = self.domain, symbol(self.domain.names[axis])
        if not domain.periodic[axis]:
            return state - center if center else state
        turns = math.floor((center - domain.low[axis]) / domain.width[axis])
        period = number(domain.high[axis]) - domain.low[axis]
        distance = apply("abs", state - center + turns * period)
        return apply("min", distance, period - distance)

    def bounds(self) -> tuple[Point, Point]:
        low, high = list(self.domain.low), list(self.domain.high)
        for axis, center, radius in zip(self.axes, self.center, self.radii, strict=True):
            crosses_edge = center - radius < low[axis] or center + radius > high[axis]
            if not (self.domain.periodic[axis] and crosses_edge):
                low[axis] = max(low[axis], center - radius)
                high[axis] = min(high[axis], center + radius)
        return tuple(low), tuple(high)


class Ellipsoid(Shape):
    def formula(self) -> Expression:
        parts = zip(self.axes, self.center, self.radii, strict=True)
        return 1 - total(
            (self.offset(axis, center) / radius) ** 2 for axis, center, radius in parts
        )


@dataclass(frozen=True, eq=False)
class Side(Shape):
    """One side of a box: x >= edge for `direction` 1, x <= edge for -1."""

    edge: float
    direction: int

    def formula(self) -> Expression:
        (axis,), (radius,) = self.axes, self.radii
        scale = radius or self.domain.width[axis]
        if self.domain.periodic[axis]:
            return (radius - apply("abs", self.offset(axis, self.center[0]))) / scale
        return (symbol(self.domain.names[axis]) - self.edge) / (self.direction * scale)


@dataclass(frozen=True, eq=False)
class Combination(StateSet):
    """`operation` is min for an intersection and max for a union."""

    operation: str
    parts: tuple[StateSet, ...]

    def combine(self, level_of: Callable[[Atom], Expression]) -> Expression:
        levels = [part.combine(level_of) for part in self.parts]
        return functools.reduce(functools.partial(apply, self.operation), levels)

    def subsets(self) -> Iterator[StateSet]:
        yield self
        for part in self.parts:
            yield from part.subsets()

    def level(self, x: Tensor) -> Tensor:
        """A part that decides a state does so even where another part is undefined."""
        level = super().level(x)
        if not x.is_cpu or level.isnan().any():  # on a GPU, asking would stall it
            is_union = self.operation == "max"
            levels = (part.level(x) for part in self.parts)
            defined = functools.reduce(torch.fmax if is_union else torch.fmin, levels)
            level = torch.where(level.isnan() & ((defined >= 0) == is_union), defined, level)
        return level

    def bounds(self) -> tuple[Point, Point]:
        lows, highs = zip(*(part.bounds() for part in self.parts), strict=True)
        for_low, for_high = (max, min) if self.operation == "min" else (min, max)
        return (
            tuple(map(for_low, zip(*lows, strict=True))),
            tuple(map(for_high, zip(*highs, strict=True))),
        )


@dataclass(frozen=True, eq=False)
class Complement(StateSet):
    part: StateSet

    def combine(self, level_of: Callable[[Atom], Expression]) -> Expression:
        return -self.part.combine(level_of)

    def subsets(self) -> Iterator[StateSet]:
        yield self
        yield from self.part.subsets()

    def level(self, x: Tensor) -> Tensor:
        return -self.part.level(x)


def intersection(domain: Domain, parts: list[StateSet]) -> StateSet:
    return parts[0] if len(parts) == 1 else Combination(domain, "min", tuple(parts))


def union(domain: Domain, parts: list[StateSet]) -> StateSet:
    return parts[0] if len(parts) == 1 else Combination(domain, "max", tuple(parts))


def sides(domain: Domain, axis: int, low: float, high: float) -> list[StateSet]:
    center, radius = ((low + high) / 2,), ((high - low) / 2,)
    both: list[StateSet] = [
        Side(domain, (axis,), center, radius, low, 1),
        Side(domain, (axis,), center, radius, high, -1),
    ]
    return both[:1] if domain.periodic[axis] else both
