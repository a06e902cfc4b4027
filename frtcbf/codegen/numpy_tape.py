"""A barrier or a program as a list of calls on NumPy vectors and floats.

For one state that is many times quicker than torch, whose cost is all in its dispatch.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from frtcbf.codegen.recording import Operand, Recorder, Vector, size_of
from frtcbf.symbolic.graph import ARITHMETIC, Expression
from frtcbf.symbolic.program import Program

_SIGNS = {"+": operator.add, "-": operator.sub, "*": operator.mul}


def _where(condition: float, chosen: float, other: float) -> float:
    return chosen if condition >= 0 else other if condition < 0 else math.nan


def _lesser(first: float, second: float) -> float:
    return first if first < second or math.isnan(first) else second


def _greater(first: float, second: float) -> float:
    return first if first > second or math.isnan(first) else second


def _vector(*entries: float) -> np.ndarray:
    return np.array(entries)


_SCALAR: dict[str, Callable[..., Any]] = ARITHMETIC | {
    "abs": abs,
    "power": math.pow,
    "integer_power": math.pow,
    "min": _lesser,
    "max": _greater,
    "sign": np.sign,
    "where": _where,
}


class Tape(Recorder):
    """Its first values are the inputs. What is undefined raises ArithmeticError or ValueError."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self._values: list[Any] = [None] * inputs
        self._steps: list[tuple[int, Callable[..., Any], int, int | list[int] | None]] = []
        self._outputs: list[int] = []
        self.inputs = [Vector(self, str(index), 1) for index in range(inputs)]

    def returning(self, outputs: Sequence[Any]) -> "Tape":
        self._outputs, self.inputs = list(map(self._slot, outputs)), []
        return self

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._values[len(inputs) :]]
        for slot, function, first, rest in self._steps:
            if type(rest) is int:
                values[slot] = function(values[first], values[rest])
            elif rest is None:
                values[slot] = function(values[first])
            else:
                values[slot] = function(values[first], *[values[each] for each in rest])  # type: ignore[union-attr]
        return [values[slot] for slot in self._outputs]

    def _slot(self, operand: Any) -> int:
        if isinstance(operand, Vector):
            return 0 if operand.name == "x" else int(operand.name)
        self._values.append(
            operand.contiguous().numpy() if isinstance(operand, Tensor) else operand
        )
        return len(self._values) - 1

    def _call(
        self, function: Callable[..., Any], *operands: Any, size: int | None = None
    ) -> Vector:
        first, *rest = map(self._slot, operands)
        slot = self._slot(None)
        self._steps.append((slot, function, first, rest[0] if len(rest) == 1 else rest or None))
        return Vector(self, str(slot), size or size_of(*operands))

    def arithmetic(self, sign: str, left: Operand, right: Operand) -> Vector:
        return self._call(_SIGNS[sign], left, right)

    def linear(self, x: Vector, weight: Tensor, bias: Tensor | None = None) -> Vector:
        product = self._call(np.ndarray.dot, weight, x, size=len(weight))
        return product if bias is None else product + bias

    def softplus_and_sigmoid(self, x: Vector) -> tuple[Vector, Vector]:
        softplus = self._call(np.logaddexp, np.zeros(x.size), x)
        return softplus, self._call(np.exp, x - softplus)

    def cos_and_sin(self, x: Vector) -> tuple[Vector, Vector]:
        return self._call(np.cos, x), self._call(np.sin, x)

    def squared_length(self, x: Vector) -> Vector:
        return self._call(np.ndarray.dot, x, x, size=1)

    def scalar(self, node: Expression, *arguments: Any) -> Vector:
        """The backend that records a program's steps."""
        function = _SCALAR.get(node.operation) or getattr(math, node.operation)
        exponent = [node.payload] * (node.operation == "integer_power")
        return self._call(function, *arguments, *exponent)

    def run(self, program: Program, x: Vector) -> tuple[Vector, Vector]:
        entries = [self._call(np.ndarray.item, x, axis, size=1) for axis in range(x.size)]
        value, *rest = program(entries, self.scalar)
        return self._call(float, value), self._call(_vector, *rest, size=len(rest))
