"""A set as a union of pieces, so that each can be sampled or certified on its own."""

import itertools
import math

from frtcbf.problem.sets import Combination, Complement, Inequality, StateSet, intersection
from frtcbf.symbolic.graph import Expression, apply
from frtcbf.symbolic.program import constant_value

_MOST_PRODUCTS = 64
_DEEPEST_SPLIT = 6
_OTHER = {"min": "max", "max": "min"}

Split = tuple[str, Expression, Expression]


def normal_form(region: StateSet, inside: bool = True) -> StateSet:
    """The set, or its complement, with complements only around balls and sides of boxes.

    An inequality such as abs(x) >= 1 becomes the union or intersection that it stands for.
    """
    if isinstance(region, Complement):
        return normal_form(region.part, not inside)
    if isinstance(region, Combination):
        parts = tuple(normal_form(part, inside) for part in region.parts)
        operation = region.operation if inside else _OTHER[region.operation]
        return Combination(region.domain, operation, parts)
    if not isinstance(region, Inequality):
        return region if inside else Complement(region.domain, region)

    def unfolded(slack: Expression, depth: int) -> StateSet:
        if not depth or (split := _split(slack, _DEEPEST_SPLIT)) is None:
            return Inequality(region.domain, slack)
        sides = tuple(unfolded(side, depth - 1) for side in split[1:])
        return Combination(region.domain, split[0], sides)

    return unfolded(region.slack if inside else -region.slack, _DEEPEST_SPLIT)


def _split(node: Expression, depth: int) -> Split | None:
    """The node as the min or the max of two others, if one of its terms is."""
    if not (node.symbols and node.arguments and depth):
        return None
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation in _OTHER:
        return node.operation, first, last
    if node.operation == "abs":
        return "max", first, -first
    # Whether the node rises with each argument, where that does not depend on the state.
    rises = {"add": {0: True, 1: True}, "subtract": {0: True, 1: False}, "negate": {0: False}}.get(
        node.operation, {}
    )
    if node.operation in ("multiply", "divide") and not last.symbols:
        rises = {0: constant_value(last) >= 0}
    elif node.operation == "multiply" and not first.symbols:
        rises = {1: constant_value(first) >= 0}
    for index, rising in rises.items():
        if split := _split(node.arguments[index], depth - 1):
            before, after = node.arguments[:index], node.arguments[index + 1 :]
            left, right = (apply(node.operation, *before, side, *after) for side in split[1:])
            return split[0] if rising else _OTHER[split[0]], left, right
    return None


def pieces(region: StateSet) -> list[StateSet]:
    """Sets whose union is this one, each free of unions unless that would take too many."""
    found = alternatives(normal_form(region))
    return found if len(found) > 1 else [region]


def alternatives(region: StateSet) -> list[StateSet]:
    """As `pieces`, but of the written unions alone."""
    if not isinstance(region, Combination):
        return [region]
    options = [alternatives(part) for part in region.parts]
    if region.operation == "max":
        return [piece for option in options for piece in option]
    if math.prod(map(len, options)) <= _MOST_PRODUCTS:
        choices = list(itertools.product(*options))
    else:  # each alternative still gets a piece of its own
        choices = [
            (*region.parts[:index], piece, *region.parts[index + 1 :])
            for index, option in enumerate(options)
            for piece in (option if len(option) > 1 else [])
        ]
    return [intersection(region.domain, list(choice)) for choice in choices]
