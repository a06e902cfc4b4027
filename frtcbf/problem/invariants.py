"""States that no feedback can bring to rest, and that a tube must therefore treat apart."""

import torch

from frtcbf.problem.problem import Problem
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.support.tensors import Random
from frtcbf.symbolic.graph import ZERO, Expression, apply, in_order, symbol, total
from frtcbf.symbolic.polynomials import expand

_POLYNOMIAL = ("number", "symbol", "add", "subtract", "negate", "multiply")


def expressions_of(problem: Problem) -> list[Expression]:
    assert isinstance(problem.dynamics, SymbolicDynamics)
    return list(problem.dynamics.expressions)


def unused(problem: Problem) -> list[int]:
    """The states on which f does not depend, such as a vehicle's place."""
    used = frozenset().union(*(f.symbols for f in expressions_of(problem)))
    return [axis for axis, name in enumerate(problem.domain.names) if name not in used]


def ignored(problem: Problem) -> list[int]:
    """Those that neither X nor the body depend on either, such as the distance along a road."""
    domain, pose = problem.domain, problem.body.coordinates if problem.body else []
    limited = problem.constraint.expression.symbols.union(*(each.symbols for each in pose))
    free = (axis for axis in unused(problem) if axis not in domain.walls)
    return [axis for axis in free if domain.names[axis] not in limited]


def places(problem: Problem) -> list[int]:
    """The bounded states that say where a robot is: a model's joints, or those that are unused."""
    axes = range(len(problem.robot.joints)) if problem.robot else unused(problem)
    return [axis for axis in axes if axis in problem.domain.walls]


def spheres(problem: Problem) -> list[tuple[int, ...]]:
    """Groups of states whose sum of squares never changes, such as a quaternion.

    Samples suggest them, and each is then confirmed in exact arithmetic.
    """
    domain, random, count = problem.domain, Random("spheres"), 8 * len(problem.domain)
    x, u, d = (
        part.sample(count, random) for part in (domain, problem.controls, problem.disturbances)
    )
    terms = (x * problem.dynamics(x, u, d)).nan_to_num(0.0, 0.0, 0.0)
    _, strengths, directions = torch.linalg.svd(terms / terms.norm(dim=0).clamp(min=1e-300))
    null = directions[strengths < 1e-10]
    groups = {tuple((row.abs() > 1e-8).nonzero()[:, 0].tolist()) for row in null.T @ null}
    found: list[tuple[int, ...]] = []
    for group in sorted(groups - {()}):
        f = expressions_of(problem)
        is_free = all(axis not in taken for taken in (*found, domain.seams) for axis in group)
        if is_free and is_zero(total(symbol(domain.names[axis]) * f[axis] for axis in group)):
            found.append(group)
    return found


def is_zero(expression: Expression) -> bool:
    """As a polynomial, in which each part that is none counts as a symbol of its own."""
    found: dict[Expression, Expression] = {}
    names: dict[Expression, Expression] = {}

    def opaque(node: Expression) -> Expression:
        return names.setdefault(node, symbol(f"@{len(names)}"))

    for node in in_order([expression]):
        arguments = [found[argument] for argument in node.arguments]
        if node.operation in _POLYNOMIAL:
            found[node] = apply(node.operation, *arguments, payload=node.payload)
        elif node.operation == "divide":
            inverse = 1 / node.arguments[1]
            found[node] = arguments[0] * (
                inverse if inverse.operation == "number" else opaque(inverse)
            )
        else:
            found[node] = opaque(node)
    try:
        terms = expand(found[expression], found[expression].symbols)
    except OverflowError:
        return False
    return all(coefficient is ZERO for coefficient in terms.values())
