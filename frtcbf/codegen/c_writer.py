"""Barriers and expressions as lines of C99. Of the user's text, only escaped comments get in."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from frtcbf.codegen.recording import Operand, Recorder, Vector, size_of
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.program import Program

_LIBM = "fabs|sqrt|hypot|fmod|fmax|pow|exp2?|log|a?sinh?|a?cosh?|a?tanh?|atan2"
_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_CALLS = {"abs": "fabs", "power": "pow", "negate": "-"}


def _literal(value: Any) -> str:
    return value if isinstance(value, str) else f"({float(value)!r})"


def table(values: Iterable[float]) -> str:
    """C has no empty arrays, so an empty table gets one unused entry."""
    text = ", ".join(repr(float(value)) for value in values) or "0.0"
    return "{" + "\n    ".join(textwrap.wrap(text, 92, break_on_hyphens=False)) + "}"


def comment(text: str) -> str:
    """A JSON string without the characters that could end a comment or form a trigraph."""
    return re.sub(r"[*/?]", lambda match: f"\\u{ord(match.group()):04x}", json.dumps(text))


class Writer(Recorder):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[str] = []
        self.lines: list[str] = []

    def function(self, head: str) -> str:
        """The tables and lines so far, as a function."""
        body = [f"    {line}" for line in self.lines]
        text = "\n".join([*self.tables, f"static {head}", "{", *body, "}", ""])
        self.tables, self.lines = [], []
        return text

    def _table(self, tensor: Tensor) -> Vector:
        stored = self.fresh(tensor.numel())
        self.tables.append(
            f"static const double {stored.name}[] = {table(tensor.flatten().tolist())};"
        )
        return stored

    def _vector(self, size: int) -> Vector:
        result = self.fresh(size)
        self.lines.append(f"double {result.name}[{size}];")
        return result

    def _each(self, size: int, formula: str) -> Vector:
        result = self._vector(size)
        self.lines.append(f"for (int i = 0; i < {size}; ++i) {result.name}[i] = {formula};")
        return result

    def _entry(self, operand: Operand) -> str:
        if isinstance(operand, Tensor):
            operand = self._table(operand)
        if isinstance(operand, Vector):
            return f"{operand.name}[{'i' if operand.size > 1 else 0}]"
        return _literal(operand)

    def arithmetic(self, sign: str, left: Operand, right: Operand) -> Vector:
        return self._each(size_of(left, right), f"{self._entry(left)} {sign} {self._entry(right)}")

    def linear(self, x: Vector, weight: Tensor, bias: Tensor | None = None) -> Vector:
        # Column by column, so that a compiler can vectorise without reordering any sum.
        rows, stored = len(weight), self._table(weight.T)
        result = self._each(rows, "0.0" if bias is None else self._entry(bias))
        self.lines += [
            f"for (int j = 0; j < {x.size}; ++j)",
            f"    for (int i = 0; i < {rows}; ++i) "
            f"{result.name}[i] += {stored.name}[j * {rows} + i] * {x.name}[j];",
        ]
        return result

    def softplus_and_sigmoid(self, x: Vector) -> tuple[Vector, Vector]:
        value, slope = self._vector(x.size), self._vector(x.size)
        self.lines.append(f"softplus({x.size}, {x.name}, {value.name}, {slope.name});")
        return value, slope

    def cos_and_sin(self, x: Vector) -> tuple[Vector, Vector]:
        entry = self._entry(x)
        return self._each(x.size, f"cos({entry})"), self._each(x.size, f"sin({entry})")

    def squared_length(self, x: Vector) -> Vector:
        result, entry = self._each(1, "0.0"), self._entry(x)
        self.lines.append(
            f"for (int i = 0; i < {x.size}; ++i) {result.name}[0] += {entry} * {entry};"
        )
        return result

    def scalar(self, node: Expression, *arguments: Any) -> str:
        """The backend that writes a program's steps."""
        parts, operation = list(map(_literal, arguments)), node.operation
        if operation in _INFIX:
            formula = f" {_INFIX[operation]} ".join(parts)
        elif operation == "integer_power":
            formula = (
                f"{parts[0]} * {parts[0]}"
                if node.payload == 2
                else f"pow({parts[0]}, {node.payload})"
            )
        elif operation in ("min", "max"):  # unlike fmin and fmax, this keeps a NaN
            sign = "<" if operation == "min" else ">"
            formula = f"isnan({parts[0]}) || {parts[0]} {sign} {parts[1]} ? {parts[0]} : {parts[1]}"
        elif operation in ("sign", "where"):
            test, *branches = parts
            above, below = branches or (f"({test} > 0 ? 1.0 : 0.0)", "-1.0")
            formula = f"{test} >= 0 ? {above} : {test} < 0 ? {below} : NAN"
        else:
            formula = f"{_CALLS.get(operation, operation)}({', '.join(parts)})"
        name = self.fresh(1).name
        self.lines.append(f"const double {name} = {formula};")
        return name

    def run(self, program: Program, x: Vector) -> tuple[Vector, Vector]:
        outputs = program(entries(x.name, x.size), self.scalar)
        value, rest = self._vector(1), self._vector(len(outputs) - 1)
        self.assign([f"{value.name}[0]", *entries(rest.name, rest.size)], outputs)
        return value, rest

    def assign(self, targets: Sequence[str], values: Sequence[Any]) -> None:
        pairs = zip(targets, values, strict=True)
        self.lines += [f"{target} = {_literal(value)};" for target, value in pairs]


def entries(name: str, count: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(count)]


def in_single_precision(source: str) -> str:
    """With float for double in types, literals and calls, so that no operation is in double."""
    source = re.sub(rf"\b({_LIBM})\(", r"\1f(", re.sub(r"\bdouble\b", "float", source))
    # A literal too small for a float would draw a warning.
    return re.sub(
        r"(?<![\w.])(\d+\.\d*(e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])",
        lambda match: f"{match[0]}f" if float(match[0]) > 1e-37 else "0.0f",
        source,
    )
