"""Comparisons joined by and, or and not: what a set or a conditional is written with."""

from __future__ import annotations

from dataclasses import dataclass

from frtcbf.symbolic.graph import Expression, apply
from frtcbf.symbolic.program import constant_value


@dataclass(frozen=True)
class Comparison:
    """slack >= 0, or slack > 0 if strict."""

    slack: Expression
    strict: bool


@dataclass(frozen=True)
class Logic:
    """`operation` is and, or, not, or chain: the comparisons of a <= b <= c."""

    operation: str
    parts: tuple[Condition, ...]


Condition = Comparison | Logic


def choose(condition: Condition, chosen: Expression, other: Expression) -> Expression:
    """`chosen` where the condition holds, and `other` elsewhere."""
    if isinstance(condition, Comparison):
        slack = condition.slack
        if condition.strict:
            slack, chosen, other = -slack, other, chosen
        if not slack.symbols:
            return chosen if constant_value(slack) >= 0 else other
        return apply("where", slack, chosen, other)
    if condition.operation == "not":
        return choose(condition.parts[0], other, chosen)
    for part in condition.parts[::-1]:
        result = choose(part, chosen, other)
        chosen, other = (chosen, result) if condition.operation == "or" else (result, other)
    return result
