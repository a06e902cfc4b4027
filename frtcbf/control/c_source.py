"""The barrier and the filter as C99. Of the user's text, only escaped comments get in."""

import json
import re
import textwrap
from collections.abc import Iterable, Sequence
from importlib.resources import files
from string import Template
from typing import Any

from torch import Tensor

from frtcbf.codegen.recording import Operand, Recorder, Vector, size_of
from frtcbf.control import law as law_module
from frtcbf.control.hold import ASCENT_STEPS
from frtcbf.control.law import Law
from frtcbf.control.status import Status
from frtcbf.errors import InputError, shorten
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.program import Program

_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_CALLS = {"abs": "fabs", "power": "pow", "negate": "-"}


def _literal(value: Any) -> str:
    return value if isinstance(value, str) else f"({float(value)!r})"


def _table(values: Iterable[float]) -> str:
    """C has no empty arrays, so an empty table gets one unused entry."""
    text = ", ".join(repr(float(value)) for value in values) or "0.0"
    return "{" + "\n    ".join(textwrap.wrap(text, 92, break_on_hyphens=False)) + "}"


def _comment(text: str) -> str:
    """A JSON string without the characters that could end a comment or form a trigraph."""
    return re.sub(r"[*/?]", lambda match: f"\\u{ord(match.group()):04x}", json.dumps(text))


class _Writer(Recorder):
    def __init__(self) -> None:
        super().__init__()
        self.tables: list[str] = []
        self.lines: list[str] = []

    def body(self) -> str:
        text, self.lines = "\n".join(f"    {line}" for line in self.lines), []
        return text

    def _table(self, tensor: Tensor) -> Vector:
        table = self.fresh(tensor.numel())
        self.tables.append(
            f"static const double {table.name}[] = {_table(tensor.flatten().tolist())};"
        )
        return table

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
        rows, table = len(weight), self._table(weight.T)
        result = self._each(rows, "0.0" if bias is None else self._entry(bias))
        self.lines += [
            f"for (int j = 0; j < {x.size}; ++j)",
            f"    for (int i = 0; i < {rows}; ++i) "
            f"{result.name}[i] += {table.name}[j * {rows} + i] * {x.name}[j];",
        ]
        return result

    def softplus_and_sigmoid(self, x: Vector) -> tuple[Vector, Vector]:
        z = self._entry(x)
        tail = self._entry(self._each(x.size, f"exp(-fabs({z}))"))
        return (
            self._each(x.size, f"({z} + fabs({z})) / 2 + log(1 + {tail})"),
            self._each(x.size, f"({z} > 0 ? 1.0 : {tail}) / (1 + {tail})"),
        )

    def cos_and_sin(self, x: Vector) -> tuple[Vector, Vector]:
        entry = self._entry(x)
        return self._each(x.size, f"cos({entry})"), self._each(x.size, f"sin({entry})")

    def squared_length(self, x: Vector) -> Vector:
        result, entry = self._each(1, "0.0"), self._entry(x)
        self.lines.append(
            f"for (int i = 0; i < {x.size}; ++i) {result.name}[0] += {entry} * {entry};"
        )
        return result

    def larger(
        self, first: tuple[Vector, Vector], second: tuple[Vector, Vector]
    ) -> tuple[Vector, Vector]:
        keeps = f"isnan({first[0].name}[0]) || {first[0].name}[0] >= {second[0].name}[0]"
        value, gradient = (
            self._each(a.size, f"{keeps} ? {self._entry(a)} : {self._entry(b)}")
            for a, b in zip(first, second, strict=True)
        )
        return value, gradient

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
        outputs = program(_entries(x.name, x.size), self.scalar)
        value, rest = self._vector(1), self._vector(len(outputs) - 1)
        self.assign([f"{value.name}[0]", *_entries(rest.name, rest.size)], outputs)
        return value, rest

    def assign(self, targets: Sequence[str], values: Sequence[Any]) -> None:
        pairs = zip(targets, values, strict=True)
        self.lines += [f"{target} = {_literal(value)};" for target, value in pairs]


def _entries(name: str, count: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(count)]


def _generated(law: Law, dynamics: SymbolicDynamics) -> dict[str, str]:
    writer, states = _Writer(), len(dynamics.domain)
    value, gradient = writer.barrier(law.cbf.barrier)
    barrier = writer.body()
    gridded = _entries("held", len(dynamics.gridded_controls))
    gridded += _entries("node", len(dynamics.gridded_disturbances))
    fields = dynamics.fields(_entries("x", states), gridded, writer.scalar)
    entries = [entry for field in fields for entry in field]
    writer.assign(_entries("field", len(entries)), entries)
    return {
        "tables": "\n".join(writer.tables),
        "barrier": barrier,
        "value": value.name,
        "gradient": gradient.name,
        "fields": writer.body(),
    }


def _constants(law: Law, dynamics: SymbolicDynamics) -> str:
    domain, controls = dynamics.domain, dynamics.controls
    linear, gridded, pushes = (
        dynamics.linear_controls,
        dynamics.gridded_controls,
        dynamics.linear_disturbances,
    )
    counts = {
        "STATES": len(domain),
        "CONTROLS": len(controls),
        "LINEAR": len(linear),
        "GRIDDED": len(gridded),
        "CANDIDATES": len(dynamics.control_candidates),
        "PUSHES": len(pushes),
        "NODES": len(dynamics.disturbance_nodes),
        "NODE_SIZE": len(dynamics.gridded_disturbances),
        "ROUND_CONTROLS": int(controls.is_round),
        "ROUND_PUSHES": int(pushes.is_round),
        "ASCENT_STEPS": ASCENT_STEPS if len(controls) > 1 else 3,
        "REFINEMENTS": law_module.REFINEMENTS,
    }
    numbers = {
        "GAMMA": law.cbf.problem.gamma,
        "DT": law.hold.dt if law.hold else 0.0,
        "HOLD_MARGIN": law.hold.margin if law.hold else 0.0,
        "OVERSHOOT": law_module.OVERSHOOT,
        "LARGEST_NOMINAL": law_module.LARGEST_NOMINAL,
    }
    # Inside the C code, the linear controls come first.
    order = [controls.names.index(name) for name in linear.names + gridded.names]
    tables = {
        "STATE_LOW": domain.low,
        "STATE_HIGH": domain.high,
        "PERIODIC": domain.periodic,
        "SLACK": dynamics.slack,
        "ORDER": order,
        "LOW": linear.low + gridded.low,
        "HIGH": linear.high + gridded.high,
        "WEIGHT": [law.weights[index] for index in order],
        "PUSH_MIDDLE": pushes.middle,
        "PUSH_HALF": pushes.half,
        "CANDIDATE": [entry for point in dynamics.control_candidates for entry in point],
        "REAL_NODE": [
            entry
            for node in dynamics.disturbance_nodes
            for entry in dynamics.gridded_disturbances.pulled_in(node)
        ],
        "NODE": [entry for point in dynamics.disturbance_nodes for entry in point],
    }
    return "\n".join(
        [
            *(f"static const int {name} = {value};" for name, value in counts.items()),
            f"enum {{ MOST_STATES = {len(domain)}, MOST = {len(controls) + 1}, "
            f"MOST_PUSHES = {len(pushes) + 1}, "
            f"FIELD_SIZE = {len(domain) * (1 + len(linear) + len(pushes))} }};",
            *(f"static const double {name} = {value!r};" for name, value in numbers.items()),
            *(
                f"static const double {name}[] = {_table([*values, 0])};"
                for name, values in tables.items()
            ),
        ]
    )


def require_c_name(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", prefix):
        raise InputError(f"{shorten(prefix)} is not a C name; use letters, digits and _", "prefix")


def c_files(law: Law, prefix: str) -> dict[str, str]:
    """The header and the source, by file name."""
    problem, dynamics = law.cbf.problem, law.cbf.problem.dynamics
    require_c_name(prefix)
    if not isinstance(dynamics, SymbolicDynamics):
        raise InputError("a Python function cannot become C; write the dynamics as expressions")
    upper = prefix.upper()
    about = [
        f"Problem: {_comment(problem.name)}",
        f"Verdict: {_comment(law.cbf.verdict)}",
        f"States: {', '.join(map(_comment, problem.domain.names))}",
        f"Controls: {', '.join(map(_comment, problem.controls.names)) or 'none'}",
        f"Time step: {law.hold.dt if law.hold else 'none (continuous time)'}",
        *([_comment(problem.caveat)] if problem.caveat else []),
    ]
    values = _generated(law, dynamics) | {
        "prefix": prefix,
        "PREFIX": upper,
        "about": "\n * ".join(about),
        "states": str(len(problem.domain)),
        "controls": str(len(problem.controls)),
        "statuses": ",\n".join(f"    {upper}_{status.name} = {status.value}" for status in Status),
        "constants": _constants(law, dynamics),
    }
    templates = files("frtcbf.control") / "templates"
    return {
        f"{prefix}.{ending}": Template((templates / f"filter.{ending}").read_text()).substitute(
            values
        )
        for ending in "hc"
    }
