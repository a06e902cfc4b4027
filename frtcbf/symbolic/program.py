"""Evaluating expressions on tensors, or on anything else that has arithmetic operators."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import mpmath
import torch
from torch import Tensor

from frtcbf.symbolic.graph import ARITHMETIC, Expression, in_order

_precise: Any = mpmath.mp.clone()
_precise.prec = 2200  # enough that cancellation between any two doubles loses nothing
_constants: WeakKeyDictionary[Expression, Any] = WeakKeyDictionary()


def constant_value(expression: Expression) -> float:
    """The double nearest to a constant expression; NaN where it is undefined or overflows."""
    known = all(argument in _constants for argument in expression.arguments)
    for node in [expression] if known else in_order([expression]):
        if node not in _constants:
            _constants[node] = _evaluate_precisely(node)
    return float(_constants[expression])


def _evaluate_precisely(node: Expression) -> Any:
    arguments = [_constants[argument] for argument in node.arguments]
    if any(_precise.isnan(argument) for argument in arguments):
        return _precise.nan
    functions: dict[str, Callable[..., Any]] = {
        **ARITHMETIC,
        "number": lambda: _precise.mpf(node.payload.numerator) / node.payload.denominator,
        "pi": lambda: +_precise.pi,
        "integer_power": lambda base: base**node.payload,
        "abs": abs,
        "min": min,
        "max": max,
        "sign": lambda value: _precise.sign(float(value)),  # not that of a rounding residue
        "where": lambda condition, first, second: first if float(condition) >= 0 else second,
    }
    try:
        value = (functions.get(node.operation) or getattr(_precise, node.operation))(*arguments)
    except (ZeroDivisionError, ValueError):
        return _precise.nan
    if not isinstance(value, _precise.mpf) or not math.isfinite(float(value)):
        return _precise.nan
    if node.operation in ("sin", "cos", "tan") and abs(value) < abs(arguments[0]) / 2**2100:
        return _precise.zero  # sin(pi) is 0, and what is left is only the rounding of pi
    return value if _precise.mag(value) > -10_000 else _precise.zero


class Backend(Protocol):
    def __call__(self, node: Expression, *arguments: Any) -> Any:
        """Apply the node's operation. Constant arguments arrive as floats."""


def on_tensors(node: Expression, *arguments: Any) -> Tensor:
    first = arguments[0]
    match node.operation:
        case operation if operation in ARITHMETIC:
            return ARITHMETIC[operation](*arguments)
        case "integer_power":
            return first**node.payload
        case "power":
            return first ** arguments[1]
        case "min" | "max":
            if isinstance(first, float):
                first, other = arguments[1], first
            else:
                other = arguments[1]
            return first.clamp(max=other) if node.operation == "min" else first.clamp(min=other)
        case "sign":
            return torch.where(first.isnan(), first, first.sign())
        case "atan2":
            return torch.atan2(*_as_tensors(arguments))
        case "where":
            condition, chosen, other = _as_tensors(arguments)
            return torch.where(condition >= 0, chosen, torch.where(condition < 0, other, math.nan))
    return getattr(torch, node.operation)(first)


def _as_tensors(arguments: Sequence[Any]) -> list[Tensor]:
    like = next(argument for argument in arguments if isinstance(argument, Tensor))
    return [like.new_full((), part) if isinstance(part, float) else part for part in arguments]


class Program:
    """Several expressions as one straight-line program over named inputs."""

    def __init__(self, inputs: Sequence[str], outputs: Sequence[Expression]) -> None:
        nodes = in_order(outputs)
        place = {name: index for index, name in enumerate(inputs)}
        slot = {node: place[node.payload] for node in nodes if node.operation == "symbol"}
        constants = [node for node in nodes if not node.symbols]
        computed = [node for node in nodes if node.symbols and node not in slot]
        slot |= {node: len(inputs) + index for index, node in enumerate(constants + computed)}
        self._constants = [constant_value(node) for node in constants]
        self._steps = [(node, [slot[part] for part in node.arguments]) for node in computed]
        self._outputs = [slot[output] for output in outputs]

    @property
    def operations(self) -> int:
        return len(self._steps)

    def __call__(self, inputs: Sequence[Any], backend: Backend = on_tensors) -> list[Any]:
        """One result for each output; a constant output is a float."""
        values = [*inputs, *self._constants]
        for node, slots in self._steps:
            values.append(backend(node, *[values[slot] for slot in slots]))
        return [values[slot] for slot in self._outputs]

    def stacked(self, inputs: Sequence[Tensor]) -> Tensor:
        """The outputs along a new last axis."""
        return stack_columns(self(inputs), inputs[0])


def stack_columns(columns: Sequence[Tensor | float], like: Tensor) -> Tensor:
    tensors = [
        torch.full_like(like, column) if isinstance(column, float) else column for column in columns
    ]
    return torch.stack(torch.broadcast_tensors(*tensors), dim=-1)
