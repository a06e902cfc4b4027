"""Sets of states. Each has a level function that is at least 0 exactly on the set."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from frtcbf.errors import InputError, require_choice, require_positive, shorten
from frtcbf.problem.domain import Domain
from frtcbf.problem.inputs import Point
from frtcbf.problem.schema import name_list, number_list, record
from frtcbf.symbolic.graph import Expression, apply, number, symbol, total
from frtcbf.symbolic.parse import parse_inequality, parse_number
from frtcbf.symbolic.program import Program


@dataclass(frozen=True, eq=False)
class StateSet:
    domain: Domain

    def combine(self, level_of: Callable[[Atom], Expression]) -> Expression:
        """The level function, were `level_of` that of each atom."""
        raise NotImplementedError

    def subsets(self) -> Iterator[StateSet]:
        """This set and all that it is built from, except under a complement."""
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


def intersection(domain: Domain, parts: list[StateSet]) -> StateSet:
    return parts[0] if len(parts) == 1 else Combination(domain, "min", tuple(parts))


def sides(domain: Domain, axis: int, low: float, high: float) -> list[StateSet]:
    center, radius = ((low + high) / 2,), ((high - low) / 2,)
    both: list[StateSet] = [
        Side(domain, (axis,), center, radius, low, 1),
        Side(domain, (axis,), center, radius, high, -1),
    ]
    return both[:1] if domain.periodic[axis] else both


_KEYS = {
    "ball": (["radius"], ["center", "states"]),
    "ellipsoid": (["radii"], ["center", "states"]),
    "box": (["low", "high"], ["states"]),
    "union": (["of"], []),
    "complement": (["of"], []),
}


def parse_set(data: Any, domain: Domain, names: Mapping[str, Expression], key: str) -> StateSet:
    def parse_each(items: Any, path: str) -> list[StateSet]:
        if not isinstance(items, list) or not items:
            raise InputError("expected a list of one or more sets", path)
        return [parse_set(item, domain, names, f"{path}.{i}") for i, item in enumerate(items)]

    if isinstance(data, str):
        slacks = parse_inequality(data, names, key)
        for slack in slacks:
            if inputs := sorted(slack.symbols - set(domain.names)):
                raise InputError(f"{inputs[0]!r} is an input; a set may use only states", key)
        return intersection(domain, [Inequality(domain, slack) for slack in slacks])
    if isinstance(data, list):
        return intersection(domain, parse_each(data, key))
    if not isinstance(data, dict):
        raise InputError(f"expected an inequality, a list or a type, not {shorten(data)}", key)
    kind = data.get("type")
    require_choice(kind, _KEYS, f"{key}.type")
    required, optional = _KEYS[str(kind)]
    record(data, key, ["type", *required], optional)
    if kind == "union":
        return Combination(domain, "max", tuple(parse_each(data["of"], f"{key}.of")))
    if kind == "complement":
        return Complement(domain, parse_set(data["of"], domain, names, f"{key}.of"))
    constants = {name: value for name, value in names.items() if not value.symbols}
    return _parse_shape(data, domain, constants, key)


def _parse_shape(
    data: dict[str, Any], domain: Domain, constants: Mapping[str, Expression], key: str
) -> StateSet:
    states = name_list(data.get("states"), domain.names, f"{key}.states") or domain.names
    axes = tuple(map(domain.names.index, states))

    def numbers(name: str) -> Point:
        return number_list(data[name], states, constants, f"{key}.{name}")

    if data["type"] == "box":
        parts: list[StateSet] = []
        for axis, low, high in zip(axes, numbers("low"), numbers("high"), strict=True):
            if low > high:
                raise InputError(
                    f"{domain.names[axis]} has low {low:g} above high {high:g}; swap them",
                    f"{key}.low",
                )
            parts += sides(domain, axis, low, high)
        return intersection(domain, parts)
    size_key = "radius" if data["type"] == "ball" else "radii"
    if size_key == "radius":
        radii = (parse_number(data["radius"], constants, f"{key}.radius"),) * len(axes)
    else:
        radii = numbers("radii")
    require_positive(min(radii), f"{key}.{size_key}")
    center = (0.0,) * len(axes) if data.get("center") is None else numbers("center")
    return Ellipsoid(domain, axes, center, radii)
