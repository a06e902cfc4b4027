"""Dynamics given as matrices: x' = A x + B u + E d + c."""

from collections.abc import Mapping, Sequence
from typing import Any

from frtcbf.problem.domain import Domain
from frtcbf.problem.inputs import InputSet
from frtcbf.problem.schema import record
from frtcbf.support.errors import InputError, shorten
from frtcbf.symbolic.advice import DECIMAL_COMMA
from frtcbf.symbolic.graph import ONE, ZERO, Expression, total
from frtcbf.symbolic.parse import parse_expression

_KEY = "system.dynamics"


def is_linear(data: Any) -> bool:
    """A state may be called A too, but its derivative is no list."""
    return isinstance(data, dict) and isinstance(data.get("A"), list)


def linear_expressions(
    data: dict[str, Any],
    domain: Domain,
    controls: InputSet,
    disturbances: InputSet,
    names: Mapping[str, Expression],
) -> list[Expression]:
    columns = {"A": domain.names, "B": controls.names, "E": disturbances.names, "c": ("1",)}
    for letter, inputs, group in (("B", controls, "controls"), ("E", disturbances, "disturbances")):
        if bool(inputs) != (data.get(letter) is not None):
            raise InputError(
                f"in x' = A x + B u + E d + c, {letter} and system.{group} need each other; "
                "add the one that is missing",
                f"{_KEY}.{letter}",
            )
    record(data, _KEY, ["A"], ["B", "E", "c"])
    terms: list[list[Expression]] = [[] for _ in domain.names]
    for letter, labels in columns.items():
        if data.get(letter) is None:
            continue
        key = f"{_KEY}.{letter}"
        for i, row in enumerate(_rows(data[letter], domain.names, labels, key)):
            for j, (source, label) in enumerate(zip(row, labels, strict=True)):
                entry, factor = parse_expression(source, names, f"{key}.{i}.{j}"), names.get(label)
                if entry is not ZERO:
                    terms[i].append(factor if factor and entry is ONE else entry * (factor or ONE))
    return [total(row) for row in terms]


def _rows(matrix: Any, states: Sequence[str], labels: Sequence[str], key: str) -> list[list[Any]]:
    """A matrix of one column may be a flat list."""
    if not isinstance(matrix, list) or len(matrix) != len(states):
        raise InputError(f"expected a row for each of ({', '.join(states)}), in that order", key)
    rows = [row if isinstance(row, list) else [row] for row in matrix]
    for index, row in enumerate(rows):
        if len(row) != len(labels):
            comma = f"; {DECIMAL_COMMA}" * (len(row) > len(labels))
            raise InputError(
                f"expected an entry for each of ({', '.join(labels)}), not {shorten(row)}{comma}",
                f"{key}.{index}",
            )
    return rows
