"""Vectors and matrices of expressions, in which constants fold and zeros drop out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from frtcbf.models.links import ROUNDING
from frtcbf.symbolic.graph import Expression, apply, number


@dataclass(frozen=True)
class Term:
    """A factor times a node, or times 1. NumPy's arrays of objects do the rest."""

    factor: float
    node: Expression | None = None

    @property
    def expression(self) -> Expression:
        if self.node is None or not self.factor:
            return number(self.factor)
        return self.node if self.factor == 1 else self.factor * self.node

    def __add__(self, given: Any) -> Any:
        if isinstance(given, np.ndarray):
            return NotImplemented
        other = term(given)
        if not (self.factor and other.factor):
            return self if self.factor else other
        if self.node is other.node:
            total = self.factor + other.factor
            return Term(total, self.node) if abs(total) > ROUNDING * abs(self.factor) else Term(0.0)
        if self.node and other.node and abs(self.factor) == abs(other.factor):
            return Term(
                self.factor,
                self.node + other.node if self.factor == other.factor else self.node - other.node,
            )
        return Term(1.0, self.expression + other.expression)

    def __mul__(self, given: Any) -> Any:
        if isinstance(given, np.ndarray):
            return NotImplemented
        other = term(given)
        if not (factor := self.factor * other.factor):
            return Term(0.0)
        return Term(
            factor, self.node * other.node if self.node and other.node else self.node or other.node
        )

    def __neg__(self) -> Term:
        return Term(-self.factor, self.node)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def inverse(self) -> Term:
        return Term(1 / self.factor, self.node and 1 / self.node)

    __radd__, __rmul__ = __add__, __mul__


def term(value: Any) -> Term:
    if isinstance(value, Term):
        return value
    if isinstance(value, Expression):
        return Term(float(value.payload)) if value.operation == "number" else Term(1.0, value)
    return Term(float(value))


def terms(values: Any) -> np.ndarray:
    return np.vectorize(term, otypes=[object])(values)


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return terms([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


class Turn:
    """A rotation about the x or the z axis, by a constant angle plus any expression."""

    def __init__(self, axis: int, angle: float, variable: Expression | None = None) -> None:
        self.first, self.second, self.axis = (axis + 1) % 3, (axis + 2) % 3, axis
        self.cos, self.sin, self.cos_twice, self.sin_twice = (
            _wave(name, times, angle, variable) for times in (1, 2) for name in ("cos", "sin")
        )

    def of(self, vector: np.ndarray, way: int = 1) -> np.ndarray:
        """From the turned frame to the one before; with -1, the other way."""
        turned, a, b = vector.copy(), vector[self.first], vector[self.second]
        turned[self.first] = self.cos * a - way * self.sin * b
        turned[self.second] = way * self.sin * a + self.cos * b
        return turned

    def of_tensor(self, tensor: np.ndarray) -> np.ndarray:
        """A symmetric one. By the double angle, that of a round body stays a constant."""
        i, j, turned = self.first, self.second, tensor.copy()
        if self.sin.factor == 0 and self.cos.factor == 1:
            return turned
        mean, half = 0.5 * (tensor[i, i] + tensor[j, j]), 0.5 * (tensor[i, i] - tensor[j, j])
        change = self.cos_twice * half - self.sin_twice * tensor[i, j]
        turned[i, i], turned[j, j] = mean + change, mean - change
        if not self.cos.node and not self.cos.factor:  # a quarter turn only swaps them
            turned[i, i], turned[j, j] = tensor[j, j], tensor[i, i]
        turned[i, j] = turned[j, i] = self.sin_twice * half + self.cos_twice * tensor[i, j]
        turned[self.axis] = turned[:, self.axis] = self.of(tensor[self.axis])
        return turned


def _wave(name: str, times: int, angle: float, variable: Expression | None) -> Term:
    if variable is None:
        value = getattr(math, name)(times * angle)
        return Term(value if abs(value) > ROUNDING else 0.0)
    whole = variable + angle if abs(angle) > ROUNDING else variable
    return term(apply(name, whole if times == 1 else times * whole))
