"""The functions of problem files under all their spellings, and the nodes that each builds."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from frtcbf.symbolic.graph import PI, UNARY_FUNCTIONS, Expression, apply, total
from frtcbf.symbolic.program import constant_value

DEGREE = PI / 180
CONSTANTS = {"pi": PI, "π": PI, "deg": DEGREE}
MODULES = ("np", "numpy", "math", "torch", "jnp", "sp", "sympy")


class Function(NamedTuple):
    """`build` raises ValueError, with advice, for arguments that make no sense."""

    fewest: int
    most: float
    build: Callable[..., Expression]


def _clip(value: Expression, low: Expression, high: Expression) -> Expression:
    if not (low.symbols or high.symbols) and constant_value(low) > constant_value(high):
        raise ValueError("clip(x, low, high) has low above high; swap them")
    return apply("min", apply("max", value, low), high)


def _chained(operation: str) -> Function:
    pair = functools.partial(apply, operation)
    return Function(2, math.inf, lambda *arguments: functools.reduce(pair, arguments))


FUNCTIONS = {name: Function(1, 1, functools.partial(apply, name)) for name in UNARY_FUNCTIONS} | {
    "atan2": Function(2, 2, functools.partial(apply, "atan2")),
    "min": _chained("min"),
    "max": _chained("max"),
    "clip": Function(3, 3, _clip),
    "hypot": Function(2, math.inf, lambda *sides: apply("sqrt", total(s**2 for s in sides))),
    "log2": Function(1, 1, lambda value: apply("log", value) / apply("log", 2)),
    "log10": Function(1, 1, lambda value: apply("log", value) / apply("log", 10)),
    "radians": Function(1, 1, lambda angle: angle * DEGREE),
    "degrees": Function(1, 1, lambda angle: angle / DEGREE),
}
ALIASES = {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "ln": "log",
    "sgn": "sign",
    "fabs": "abs",
    "absolute": "abs",
    "minimum": "min",
    "maximum": "max",
    "clamp": "clip",
    "deg2rad": "radians",
    "rad2deg": "degrees",
}
