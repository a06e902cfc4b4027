"""Expressions as a graph with shared nodes.

Nothing is simplified, except that rational constants fold exactly. A computer algebra system would
turn x/x into 1, and the proof must see the division that the user wrote.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any
from weakref import WeakValueDictionary

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
}
UNARY_FUNCTIONS = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt",
    "abs", "sign",
)  # fmt: skip
KINKS = frozenset({"abs", "min", "max"})
# Each can jump where its first argument is 0. where(c, a, b) is a if c >= 0, else b.
JUMPS = frozenset({"sign", "atan2", "where"})
Limits = tuple[Fraction | float, Fraction | float]
_LARGEST_FOLDED_BITS = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """One node. Equal expressions are the same object."""

    operation: str
    arguments: tuple[Expression, ...]
    payload: Any  # a number's Fraction, a symbol's name, or the exponent of an integer power
    symbols: frozenset[str]
    limits: Limits  # that its form sets, wherever it is defined

    @property
    def nonnegative(self) -> bool:
        return self.limits[0] >= 0

    def __add__(self, other: Operand) -> Expression:
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> Expression:
        return apply("subtract", self, other)

    def __rsub__(self, other: Operand) -> Expression:
        return apply("subtract", other, self)

    def __mul__(self, other: Operand) -> Expression:
        return apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> Expression:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Operand) -> Expression:
        return apply("divide", other, self)

    def __neg__(self) -> Expression:
        return apply("negate", self)

    def __pow__(self, other: Operand) -> Expression:
        exponent = as_expression(other)
        if exponent.operation == "number" and exponent.payload.denominator == 1:
            return apply("integer_power", self, payload=int(exponent.payload))
        return apply("power", self, exponent)

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Expression | float | Fraction
_nodes: WeakValueDictionary[tuple[Any, ...], Expression] = WeakValueDictionary()


def apply(operation: str, *operands: Operand, payload: Any = None) -> Expression:
    arguments = tuple(map(as_expression, operands))
    if arguments and all(argument.operation == "number" for argument in arguments):
        folded = _fold(operation, [argument.payload for argument in arguments], payload)
        if folded is not None:
            return number(folded)
    key = (operation, tuple(map(id, arguments)), payload)
    node = _nodes.get(key)
    if node is None:
        own = frozenset([payload] if operation == "symbol" else [])
        node = _nodes[key] = Expression(
            operation,
            arguments,
            payload,
            own.union(*(argument.symbols for argument in arguments)),
            _limits(operation, arguments, payload),
        )
    return node


def _fold(operation: str, values: list[Fraction], payload: Any) -> Fraction | None:
    bits = sum(value.numerator.bit_length() + value.denominator.bit_length() for value in values)
    if operation == "integer_power" and bits * abs(payload) <= _LARGEST_FOLDED_BITS:
        return values[0] ** payload if values[0] or payload >= 0 else None
    if operation not in ARITHMETIC or bits > _LARGEST_FOLDED_BITS:
        return None
    return None if operation == "divide" and not values[1] else ARITHMETIC[operation](*values)


def _limits(operation: str, arguments: tuple[Expression, ...], payload: Any) -> Limits:
    """Enough to know that sqrt(x^2 + y^2) and asin(clip(x, -1, 1)) are always defined."""
    lows, highs = ([argument.limits[side] for argument in arguments] for side in (0, 1))
    match operation:
        case "number":
            return payload, payload
        case "sin" | "cos" | "tanh" | "sign":
            return -1, 1
        case "negate":
            return -highs[0], -lows[0]
        case "min":
            return min(lows), min(highs)
        case "max":
            return max(lows), max(highs)
        case "where":
            return min(lows[1:]), max(highs[1:])
    return 0 if _is_nonnegative(operation, arguments, payload) else -math.inf, math.inf


def _is_nonnegative(operation: str, arguments: tuple[Expression, ...], payload: Any) -> bool:
    signs = [argument.nonnegative for argument in arguments]
    match operation:
        case "pi" | "abs" | "exp" | "sqrt" | "cosh" | "acos":
            return True
        case "power":
            # A negative base has a power wherever the exponent happens to be whole.
            exponent = arguments[1]
            return signs[0] or (exponent.operation == "number" and exponent.payload % 1 != 0)
        case "integer_power":
            return payload % 2 == 0 or signs[0]
        case "multiply":
            return all(signs) or arguments[0] is arguments[1]
        case "add" | "divide":
            return all(signs)
    return False


def number(value: float | Fraction) -> Expression:
    return apply("number", payload=Fraction(value))


def symbol(name: str) -> Expression:
    return apply("symbol", payload=name)


def as_expression(value: Operand) -> Expression:
    return value if isinstance(value, Expression) else number(value)


PI = apply("pi")
ZERO = number(0)
ONE = number(1)


def total(terms: Iterable[Expression]) -> Expression:
    result = ZERO
    for term in terms:
        if term is not ZERO:
            result = term if result is ZERO else result + term
    return result


def in_order(outputs: Iterable[Expression]) -> list[Expression]:
    """Each node once, after its arguments. There is no recursion, so depth is no limit."""
    done: dict[Expression, None] = {}
    stack = list(outputs)[::-1]
    while stack:
        waiting = [argument for argument in stack[-1].arguments if argument not in done]
        if waiting:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(expression: Expression, replacements: Mapping[Expression, Expression]) -> Expression:
    found = dict(replacements)
    for node in in_order([expression]):
        if node not in found:
            arguments = (found[argument] for argument in node.arguments)
            found[node] = apply(node.operation, *arguments, payload=node.payload)
    return found[expression]


def switches(outputs: Iterable[Expression]) -> list[Expression]:
    """The expressions at whose zeros one of the outputs may jump."""
    jumping = (node for node in in_order(outputs) if node.operation in JUMPS and node.symbols)
    return list(dict.fromkeys(node.arguments[0] for node in jumping))


def to_records(expression: Expression) -> list[list[Any]]:
    """The graph as JSON data: one [operation, argument indices, payload] a node."""
    index = {node: position for position, node in enumerate(in_order([expression]))}
    return [
        [
            node.operation,
            [index[argument] for argument in node.arguments],
            node.payload.as_integer_ratio() if node.operation == "number" else node.payload,
        ]
        for node in index
    ]


def from_records(records: list[list[Any]]) -> Expression:
    """The inverse of `to_records`. Anything outside the known operations raises ValueError."""
    arity = dict.fromkeys(("number", "symbol", "pi"), 0)
    arity |= dict.fromkeys((*ARITHMETIC, "power", "min", "max", "atan2"), 2) | {"where": 3}
    arity |= dict.fromkeys((*UNARY_FUNCTIONS, "negate", "integer_power"), 1)
    nodes: list[Expression] = []
    for operation, arguments, stored in records:
        payload: Any = stored
        expected = {"number": list | tuple, "symbol": str, "integer_power": int}.get(operation)
        if arity.get(operation) != len(arguments) or not isinstance(stored, expected or type(None)):
            raise ValueError(f"unknown operation {operation!r}")
        value = Fraction(payload[0], payload[1]) if operation == "number" else payload
        nodes.append(apply(operation, *(nodes[index] for index in arguments), payload=value))
    return nodes[-1]
