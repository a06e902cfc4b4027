"""A smooth, periodic level function whose set contains a given one.

The paper's head adds to h_C, so h_C must be continuously differentiable. Every error is on the
safe side: the stand-in is never smaller than C.
"""

import math

from frtcbf.problem.sets import Combination, Complement, Shape, Side, StateSet
from frtcbf.symbolic.graph import ARITHMETIC, PI, Expression, apply, in_order, number, symbol, total

SOFTNESS = 0.1
_ENTIRE = {*ARITHMETIC, "number", "symbol", "integer_power", "sin", "cos", "tanh", "exp"}


def smooth_level(region: StateSet, *, outer: bool = True) -> Expression | None:
    """A level function whose set holds `region`, or lies in it if not `outer`.

    None where an inequality may be singular, or may jump at the seam of a periodic state.
    """
    if isinstance(region, Complement):
        part = smooth_level(region.part, outer=not outer)
        return None if part is None else -part
    if isinstance(region, Combination):
        parts = [smooth_level(part, outer=outer) for part in region.parts]
        levels = [part for part in parts if part is not None]
        return _soften(region.operation, levels, outer) if len(levels) == len(parts) else None
    if isinstance(region, Shape) and any(region.domain.periodic[axis] for axis in region.axes):
        return _periodic_shape(region, outer)
    domain = region.domain
    wrapping = {name for name, wraps in zip(domain.names, domain.periodic, strict=True) if wraps}
    if region.expression.symbols & wrapping:
        return None
    return region.expression if is_smooth(region.expression) else None


def is_smooth(level: Expression) -> bool:
    """Whether its form rules out kinks, jumps and singularities."""
    for node in in_order([level]):
        singular = (node.operation == "divide" and node.arguments[1].symbols) or (
            node.operation == "integer_power" and node.payload < 0
        )
        if node.symbols and (singular or node.operation not in _ENTIRE) and not _is_soft_abs(node):
            return False
    return True


def _is_soft_abs(node: Expression) -> bool:
    """sqrt(t + s), with t >= 0 by its form and s a number above 0."""
    if node.operation != "sqrt" or node.arguments[0].operation != "add":
        return False
    first, second = node.arguments[0].arguments
    return first.nonnegative and second.limits[0] > 0


def _soften(operation: str, levels: list[Expression], outer: bool) -> Expression:
    """min and max by way of |t| <= sqrt(t^2 + s^2) <= |t| + s, paired so that errors add least."""
    if len(levels) == 1:
        return levels[0]
    middle = len(levels) // 2
    first = _soften(operation, levels[:middle], outer)
    second = _soften(operation, levels[middle:], outer)
    distance = apply("sqrt", (first - second) ** 2 + SOFTNESS**2)
    if outer == (operation == "min"):
        distance = distance - SOFTNESS
    return (first + second - distance if operation == "min" else first + second + distance) / 2


def _periodic_shape(shape: Shape, outer: bool) -> Expression:
    """Measure along the chord, which is smooth and never longer than the arc."""
    domain, terms = shape.domain, []
    for axis, center, radius in zip(shape.axes, shape.center, shape.radii, strict=True):
        if not domain.periodic[axis]:
            terms.append((shape.offset(axis, center) / radius) ** 2)
            continue
        period = number(domain.high[axis]) - domain.low[axis]
        chord = apply("sin", (symbol(domain.names[axis]) - center) * PI / period) ** 2
        angle = math.pi * radius / domain.width[axis]
        reach = math.sin(min(angle, math.pi / 2))
        if isinstance(shape, Side):
            return reach**2 - chord
        terms.append(chord / (angle if outer else reach) ** 2)
    return 1 - total(terms)
