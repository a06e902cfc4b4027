"""Expressions as polynomials in some symbols, whose coefficients may hold the others."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence

from frtcbf.symbolic.graph import ONE, ZERO, Expression, in_order, total

Monomial = tuple[str, ...]  # sorted, with a name once for each power
Polynomial = dict[Monomial, Expression]
_HIGHEST_POWER = 4
_MOST_TERMS = 20_000


def _entangled(expressions: Sequence[Expression]) -> set[str]:
    """The symbols that are inside something other than sums, products and small powers."""
    found: set[str] = set()
    for node in in_order(expressions):
        if node.operation == "divide":
            found |= node.arguments[1].symbols
        elif node.operation == "integer_power" and 0 < node.payload <= _HIGHEST_POWER:
            continue
        elif node.operation not in ("symbol", "add", "subtract", "negate", "multiply"):
            found |= node.symbols
    return found


def _collected(terms: list[tuple[Monomial, Expression]]) -> Polynomial:
    """A term whose coefficient is the number 0 goes, as in (Jx - Jy) p q for a symmetric body.

    A constant term always stays, so that 0 times an undefined factor is still undefined.
    """
    groups: dict[Monomial, list[Expression]] = {(): []}
    for monomial, coefficient in terms:
        groups.setdefault(monomial, []).append(coefficient)
    sums = {monomial: total(group) for monomial, group in groups.items()}
    return {
        monomial: value for monomial, value in sums.items() if value is not ZERO or not monomial
    }


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MOST_TERMS:
        raise OverflowError
    terms: list[tuple[Monomial, Expression]] = []
    for (first, a), (second, b) in itertools.product(left.items(), right.items()):
        if a is ZERO or b is ZERO:
            other = b if a is ZERO else a
            terms.append(((), ZERO * other if other.symbols else ZERO))
        else:
            terms.append(
                (tuple(sorted(first + second)), b if a is ONE else a if b is ONE else a * b)
            )
    return _collected(terms)


def expand(expression: Expression, names: Collection[str]) -> Polynomial:
    """None of the names may be entangled. Raises OverflowError for too many terms."""
    found: dict[Expression, Polynomial] = {}
    for node in in_order([expression]):
        if node.symbols.isdisjoint(names):
            found[node] = {(): node}
            continue
        if node.operation == "symbol":
            found[node] = {(): ZERO, (node.payload,): ONE}
            continue
        left, right = found[node.arguments[0]], found[node.arguments[-1]]
        negated = [(monomial, -value) for monomial, value in right.items()]
        match node.operation:
            case "add":
                found[node] = _collected([*left.items(), *right.items()])
            case "subtract":
                found[node] = _collected([*left.items(), *negated])
            case "negate":
                found[node] = _collected(negated)
            case "multiply":
                found[node] = _product(left, right)
            case "divide":
                found[node] = _product(left, {(): 1 / right[()]})
            case "integer_power":
                found[node] = left
                for _ in range(node.payload - 1):
                    found[node] = _product(found[node], left)
            case _:
                raise ValueError(f"{node.operation} is no polynomial")
    return found[expression]


def to_fix(
    expressions: Sequence[Expression], states: Collection[str], inputs: Collection[str], degree: int
) -> set[str] | None:
    """A few states that, once fixed, leave polynomials of that degree in the others and the inputs.

    None if no states will do.
    """
    fixed = _entangled(expressions)
    if not fixed.isdisjoint(inputs):
        return None
    fixed &= set(states)
    try:
        names = {*states, *inputs} - fixed
        monomials = {term for expression in expressions for term in expand(expression, names)}
    except OverflowError:
        return None
    while high := sorted(term for term in monomials if len(term) > degree):
        counts = Counter(name for term in high for name in term if name in states)
        if not counts:
            return None
        ((commonest, _),) = counts.most_common(1)
        fixed.add(commonest)
        monomials = {tuple(name for name in term if name != commonest) for term in monomials}
    return fixed
