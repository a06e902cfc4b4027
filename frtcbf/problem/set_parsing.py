"""From the data of a problem file to its sets."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from frtcbf.problem.domain import Domain
from frtcbf.problem.schema import constant_list, constants_of, name_list, record
from frtcbf.problem.sets import (
    Complement,
    Ellipsoid,
    Inequality,
    StateSet,
    intersection,
    sides,
    union,
)
from frtcbf.support.errors import InputError, require_choice, require_positive, shorten, suggest
from frtcbf.symbolic.conditions import Comparison, Condition
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.parse import parse_condition, parse_expression
from frtcbf.symbolic.program import constant_value

LIST, BOX = "list", "box"
_KEYS = {
    "ball": (["radius"], ["center", "states"]),
    "ellipsoid": (["radii"], ["center", "states"]),
    BOX: (["low", "high"], ["states"]),
    "union": (["of"], []),
    "intersection": (["of"], []),
    "complement": (["of"], []),
}


def _written(region: StateSet, key: str, label: str) -> StateSet:
    """A list of one set is that set, which keeps its own key."""
    return region if region.key else dataclasses.replace(region, key=key, label=label)


class SetParser:
    def __init__(self, domain: Domain, names: Mapping[str, Expression]) -> None:
        self.domain, self.names, self.constants = domain, names, constants_of(names)

    def constraint(self, data: Any, obstacles: Any, is_optional: bool = False) -> StateSet:
        """X: the constraint, or else the domain, less the obstacles."""
        domain = self.domain
        if data is None and not (obstacles or is_optional):
            raise InputError("is missing; add it, or sets.obstacles", "sets.constraint")
        if data is not None:
            parts = [self.parse(data, "sets.constraint")]
        else:
            parts = [
                s for i in domain.walls for s in sides(domain, i, domain.low[i], domain.high[i])
            ]
        if obstacles:
            listed = obstacles if isinstance(obstacles, list) else [obstacles]
            parts += [
                Complement(domain, part, key=part.key, label="obstacle")
                for part in self._each(listed, "sets.obstacles")
            ]
        return intersection(domain, parts)

    def parse(self, data: Any, key: str) -> StateSet:
        domain = self.domain
        if isinstance(data, str):
            return _written(self._condition(parse_condition(data, self.names, key), key), key, data)
        if isinstance(data, list):
            return _written(intersection(domain, self._each(data, key)), key, LIST)
        if not isinstance(data, dict) or not data:
            raise InputError(f"expected an inequality, a list or a type, not {shorten(data)}", key)
        kind = data.get("type")
        if isinstance(kind, list) or (kind is None and not self._lacks_type(data)):
            return _written(self._ranges(data, key), key, BOX)
        require_choice(kind, _KEYS, f"{key}.type")
        required, optional = _KEYS[str(kind)]
        record(data, key, ["type", *required], optional)
        if kind == "complement":
            region: StateSet = Complement(domain, self.parse(data["of"], f"{key}.of"))
        elif kind in ("union", "intersection"):
            join = union if kind == "union" else intersection
            region = join(domain, self._each(data["of"], f"{key}.of"))
        else:
            region = self._shape(data, key)
        return _written(region, key, str(kind))

    def _each(self, items: Any, key: str) -> list[StateSet]:
        if not isinstance(items, list) or not items:
            raise InputError("expected a list of one or more sets", key)
        return [self.parse(item, f"{key}.{i}") for i, item in enumerate(items)]

    def _condition(self, condition: Condition, key: str) -> StateSet:
        if isinstance(condition, Comparison):
            if inputs := sorted(condition.slack.symbols - set(self.domain.names)):
                raise InputError(f"{inputs[0]!r} is an input; a set may use only states", key)
            return Inequality(self.domain, condition.slack)
        parts = [self._condition(part, key) for part in condition.parts]
        if condition.operation == "not":
            return Complement(self.domain, parts[0])
        return (union if condition.operation == "or" else intersection)(self.domain, parts)

    def _lacks_type(self, data: dict[str, Any]) -> bool:
        shape_keys = {name for required, _ in _KEYS.values() for name in required}
        return bool(set(data) & shape_keys - set(self.domain.names))

    def _ranges(self, data: dict[str, Any], key: str) -> StateSet:
        """{x: [low, high], ...}"""
        names, found = self.domain.names, {}
        for name, pair in data.items():
            if name not in names:
                raise InputError(f"it is no state; {suggest(name, names)}", f"{key}.{name}")
            low, high = constant_list(pair, ["low", "high"], self.constants, f"{key}.{name}")
            found[name] = self._sides(names.index(name), low, high, f"{key}.{name}")
        # In the order of the states, so that the order of the keys changes nothing.
        return intersection(self.domain, [side for name in names for side in found.get(name, [])])

    def _sides(self, axis: int, low: Expression, high: Expression, key: str) -> list[StateSet]:
        name, first, last = self.domain.names[axis], constant_value(low), constant_value(high)
        if first > last:
            raise InputError(f"{name} has low {first:g} above high {last:g}; swap them", key)
        return sides(self.domain, axis, low, high)

    def _shape(self, data: dict[str, Any], key: str) -> StateSet:
        domain = self.domain
        states = name_list(data.get("states"), domain.names, f"{key}.states") or domain.names
        axes = tuple(map(domain.names.index, states))

        def numbers(name: str) -> tuple[Expression, ...]:
            return constant_list(data[name], states, self.constants, f"{key}.{name}")

        if data["type"] == BOX:
            ranges = zip(axes, numbers("low"), numbers("high"), strict=True)
            return intersection(
                domain, [side for bounds in ranges for side in self._sides(*bounds, f"{key}.low")]
            )
        size_key = "radius" if data["type"] == "ball" else "radii"
        if size_key == "radius":
            radii = (parse_expression(data["radius"], self.constants, f"{key}.radius"),) * len(axes)
        else:
            radii = numbers("radii")
        require_positive(min(map(constant_value, radii)), f"{key}.{size_key}")
        center = (0.0,) * len(axes) if data.get("center") is None else numbers("center")
        return Ellipsoid(domain, axes, center, radii)
