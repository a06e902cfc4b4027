"""Derivatives of expressions, and their split into affine parts."""

from collections.abc import Collection

from frtcbf.symbolic.graph import ONE, ZERO, Expression, apply, in_order, total


def _chain(partial: Expression, inner: Expression) -> Expression:
    """A zero `partial` stays a factor, so that a singular `inner` is not hidden."""
    if inner is ZERO:
        return ZERO
    return inner if partial is ONE else partial if inner is ONE else partial * inner


def derivative(expression: Expression, name: str) -> Expression:
    """The partial derivative. At a kink it holds `sign`, whose enclosure covers both sides."""
    found: dict[Expression, Expression] = {}
    for node in in_order([expression]):
        if name not in node.symbols:
            found[node] = ZERO
        elif node.operation == "symbol":
            found[node] = ONE
        else:
            pairs = zip(_partials(node), node.arguments, strict=True)
            found[node] = total(_chain(partial, found[argument]) for partial, argument in pairs)
    return found[expression]


def _partials(node: Expression) -> list[Expression]:
    first, last = node.arguments[0], node.arguments[-1]
    match node.operation:
        case "add":
            return [ONE, ONE]
        case "subtract":
            return [ONE, -ONE]
        case "negate":
            return [-ONE]
        case "multiply":
            return [last, first]
        case "divide":
            return [1 / last, -node / last]
        case "integer_power":
            lower = first if node.payload == 2 else first ** (node.payload - 1)
            return [node.payload * lower if node.payload else ZERO]
        case "power":
            return [last * first ** (last - 1), node * apply("log", first)]
        case "min" | "max":
            side = apply("sign", first - last if node.operation == "max" else last - first)
            return [(1 + side) / 2, (1 - side) / 2]
    return [
        {
            "sin": apply("cos", first),
            "cos": -apply("sin", first),
            "tan": 1 + node**2,
            "tanh": 1 - node**2,
            "atan": 1 / (1 + first**2),
            "exp": node,
            "log": 1 / first,
            "sqrt": 0.5 / node,
            "abs": apply("sign", first),
        }[node.operation]
    ]


AffineParts = dict[str | None, Expression]


def affine_parts(expression: Expression, names: Collection[str]) -> AffineParts | None:
    """Write expression = parts[None] + sum(parts[name] * name), or return None if its form is not.

    A part that is absent is 0. No factor is dropped, so the parts are undefined wherever the
    expression is.
    """
    found: dict[Expression, AffineParts] = {}
    for node in in_order([expression]):
        if node.symbols.isdisjoint(names):
            found[node] = {None: node}
            continue
        if node.operation == "symbol":
            found[node] = {node.payload: ONE}
            continue
        first, last = node.arguments[0], node.arguments[-1]
        left, right = found[first], found[last]
        if node.operation in ("subtract", "negate"):
            right = {name: -part for name, part in right.items()}
        if node.operation in ("add", "subtract"):
            found[node] = {
                name: total([left.get(name, ZERO), right.get(name, ZERO)]) for name in left | right
            }
        elif node.operation == "negate":
            found[node] = right
        elif node.operation in ("multiply", "divide") and last.symbols.isdisjoint(names):
            found[node] = {name: apply(node.operation, part, last) for name, part in left.items()}
        elif node.operation == "multiply" and first.symbols.isdisjoint(names):
            found[node] = {name: first * part for name, part in right.items()}
        else:
            return None
    return found[expression]
