"""Expressions as C. What C would read differently is refused here."""

import ast
import enum
import math
import operator
from abc import ABC, abstractmethod
from typing import Any

from frtcbf.codegen.translation.declarations import Declarations, c_name
from frtcbf.codegen.translation.sources import source_of
from frtcbf.codegen.translation.values import (
    BOOL,
    INTEGER,
    REAL,
    RECORD,
    Structure,
    Type,
    Untranslatable,
    Value,
    literal,
)

_ARITHMETIC: dict[type, tuple[str, Any]] = {
    ast.Add: ("+", operator.add), ast.Sub: ("-", operator.sub), ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv), ast.FloorDiv: ("/", operator.floordiv),
    ast.Mod: ("%", operator.mod), ast.LShift: ("<<", operator.lshift),
    ast.RShift: (">>", operator.rshift),
}  # fmt: skip
_COMPARISONS: dict[type, tuple[str, Any]] = {
    ast.Lt: ("<", operator.lt), ast.LtE: ("<=", operator.le), ast.Gt: (">", operator.gt),
    ast.GtE: (">=", operator.ge), ast.Eq: ("==", operator.eq), ast.NotEq: ("!=", operator.ne),
}  # fmt: skip
_LIBM = {name: name for name in "sin cos tan asin atan tanh exp log sqrt fmod".split()}  # noqa: SIM905
_LIBM |= {"power": "pow", "abs": "fabs"}
# As Python's, they give the first argument unless the second is surely beyond it.
EXTREMES = {
    f"{name}_{word}": f"static inline {kind} {name}_{word}({kind} a, {kind} b) "
    f"{{ return b {sign} a ? b : a; }}"
    for name, sign in (("min", "<"), ("max", ">"))
    for word, kind in (("real", "double"), ("int", "int"))
}


class Expressions(ABC):
    """Those of one function."""

    def __init__(self, declarations: Declarations, module: str) -> None:
        self.declarations, self.module, self.source = declarations, module, source_of(module)
        self.names: dict[str, Value] = {}
        self.locals: set[str] = set()  # All that the function assigns, whether in scope or not.
        self.read: set[str] = set()

    @abstractmethod
    def call(self, node: ast.Call, function: Any, may_write: bool) -> Value: ...

    def refusal(self, node: ast.AST, why: str) -> Untranslatable:
        place = f"{self.module}:{getattr(node, 'lineno', '?')}"
        return Untranslatable(f"{place}: {ast.unparse(node).splitlines()[0]}: {why}")

    def number(self, node: ast.expr, may_write: bool = False) -> Value:
        value = self.value(node, may_write)
        if not value.type.is_number:
            raise self.refusal(node, "it is no number")
        return value

    def natural(self, node: ast.expr, value: Value) -> Value:
        if value.type == INTEGER and value.limits[0] < 0:
            raise self.refusal(node, "it may be negative; write max(..., 0)")
        return value

    def value(self, node: ast.expr, may_write: bool = False) -> Value:
        """C evaluates operands in any order, so a call `may_write` only where the order is set."""
        match node:
            case ast.Constant(int() | float() as known):
                return literal(known)
            case ast.Name(name):
                return self._name(node, name)
            case ast.Attribute(ast.Name(group), name) if self._is_enum(group):
                kind = self.source.scope[group]
                source = source_of(kind.__module__)
                remarks = source.remarks(source.definition(name, source.definition(group)))
                return self.declarations.constant(f"{group}_{name}", int(kind[name]), remarks)
            case ast.Attribute(owner, name):
                return self._member(node, self.value(owner), name)
            case ast.Subscript(array, index):
                return self._entry(node, self.value(array), index)
            case ast.UnaryOp(ast.Not(), operand):
                found = self.number(operand, may_write)
                is_known = found.known is not None
                return literal(not found.known) if is_known else Value(f"(!{found.text})", BOOL)
            case ast.UnaryOp(ast.USub(), operand):
                found = self.number(operand)
                negated = self.arithmetic(node, ast.Sub(), literal(0), found)
                return negated.but(text=f"(-{found.text})")
            case ast.BinOp(left, sign, right):
                return self.arithmetic(node, sign, self.number(left), self.number(right))
            case ast.BoolOp(sign, parts):
                return self._logic(isinstance(sign, ast.And), parts, may_write)
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _COMPARISONS:
                a, b = self.number(left), self.number(right)
                text, compare = _COMPARISONS[type(comparison)]
                if a.known is not None and b.known is not None:
                    return literal(compare(a.known, b.known))
                return Value(f"({a.text} {text} {b.text})", BOOL)
            case ast.IfExp(test, chosen, other):
                return self._choice(node, self.number(test), chosen, other)
            case ast.Call(ast.Name(name), arguments, []) if name not in self.names:
                built_in = self._built_in(node, name, arguments)
                return built_in or self.call(node, self.source.scope.get(name), may_write)
            case ast.Call(ast.Attribute(ast.Name(module), name), _, []):
                return self.call(
                    node, getattr(self.source.scope.get(module), name, None), may_write
                )
        raise self.refusal(node, "there is no C for it")

    def _is_enum(self, name: str) -> bool:
        return isinstance(self.source.scope.get(name), enum.EnumType)

    def _name(self, node: ast.expr, name: str) -> Value:
        if name in self.names:
            self.read.add(name)
            return self.names[name]
        if name in self.locals or name not in self.source.scope:
            raise self.refusal(node, "in C it has no value here")
        if name in ("INFINITY", "NAN"):
            return Value(name, REAL)
        remarks = self.source.remarks(self.source.definition(name))
        known = self.source.scope[name]
        return self.declarations.constant(c_name(self.module, name), known, remarks)

    def _member(self, node: ast.expr, owner: Value, name: str) -> Value:
        if owner.type == RECORD:
            return self.declarations.field(owner, name)
        structure = owner.type.base
        if not isinstance(structure, Structure) or name not in structure.members:
            raise self.refusal(node, "there is no such member")
        text = f"{owner.text[1:]}.{name}" if owner.text[0] == "&" else f"{owner.text}->{name}"
        is_sealed = owner.is_sealed or structure.owner not in (None, self.module)
        return place(text, structure.members[name]).but(roots=owner.roots, is_sealed=is_sealed)

    def _entry(self, node: ast.expr, array: Value, index: ast.expr) -> Value:
        if not array.type.shape:
            raise self.refusal(node, "it is no list")
        is_slice = isinstance(index, ast.Slice)
        if isinstance(index, ast.Slice):
            if index.upper or index.step or not index.lower or not array.type.is_const:
                raise self.refusal(
                    node, "Python would copy and C would not; only a table has table[a:]"
                )
            index = index.lower
        at = self.natural(index, self.number(index))
        if at.type != INTEGER:
            raise self.refusal(index, "an index is an integer")
        if is_slice:
            rest = Type(array.type.base, (None, *array.type.shape[1:]), True)
            return array.but(text=f"({array.text} + {at.text})", type=rest, known=None)
        found = place(f"{array.text}[{at.bare}]", array.type.entry)
        return array.but(text=found.text, type=found.type, known=None)

    def arithmetic(self, node: ast.AST, sign: ast.operator, a: Value, b: Value) -> Value:
        if type(sign) not in _ARITHMETIC:
            raise self.refusal(node, "there is no C for it")
        symbol, operate = _ARITHMETIC[type(sign)]
        text, is_real = f"({a.text} {symbol} {b.text})", REAL in (a.type, b.type)
        is_whole = not isinstance(sign, ast.Add | ast.Sub | ast.Mult | ast.Div)
        if isinstance(sign, ast.Div) and not is_real:
            raise self.refusal(node, "C would truncate")
        if is_whole and (is_real or a.limits[0] < 0 or b.limits[0] < 0):
            raise self.refusal(
                node, "it is the same in C only for integers that cannot be negative"
            )
        if is_real:
            return Value(text, REAL)
        if a.known is not None and b.known is not None:
            return literal(operate(a.known, b.known), text)
        if isinstance(sign, ast.LShift | ast.RShift):
            if b.limits[1] > 30 or (isinstance(sign, ast.LShift) and a.limits[1] > 1):
                raise self.refusal(node, "the shift may be too far for an int")
            return Value(text, INTEGER)
        if is_whole:
            most = b.limits[1] - 1 if isinstance(sign, ast.Mod) else a.limits[1]
            return Value(text, INTEGER, limits=(0, most))
        # An end is NaN only where it is 0 times an unlimited one.
        ends = [operate(x, y) for x in a.limits for y in b.limits]
        ends = [end for end in ends if not math.isnan(end)]
        return Value(text, INTEGER, limits=(min(ends), max(ends)))

    def _logic(self, is_and: bool, parts: list[ast.expr], may_write: bool) -> Value:
        texts = []
        for part in parts:
            found = self.value(part, may_write)
            if found.type != BOOL:
                raise self.refusal(part, "Python would give this operand, and C only 0 or 1")
            if found.known is None:
                texts.append(found.text)
            elif found.known != is_and:
                if not texts:
                    return literal(found.known)
                texts.append(found.text)
                break
        if len(texts) < 2:
            return Value(texts[0], BOOL) if texts else literal(is_and)
        return Value(f"({(' && ' if is_and else ' || ').join(texts)})", BOOL)

    def _choice(self, node: ast.expr, test: Value, chosen: ast.expr, other: ast.expr) -> Value:
        if test.known is not None:
            return self.value(chosen if test.known else other)
        a, b = self.value(chosen), self.value(other)
        if a.type != b.type and not (a.type.is_number and b.type.is_number):
            raise self.refusal(node, "the two sides differ in type")
        kind = a.type if a.type == b.type else REAL if REAL in (a.type, b.type) else INTEGER
        limits = min(a.limits[0], b.limits[0]), max(a.limits[1], b.limits[1])
        text = f"({test.text} ? {a.text} : {b.text})"
        return Value(text, kind, None, limits, a.roots | b.roots, a.is_sealed or b.is_sealed)

    def _built_in(self, node: ast.expr, name: str, arguments: list[ast.expr]) -> Value | None:
        if name == "len":
            shape = self._shape(arguments[0])
            if not shape or shape[0] is None:
                raise self.refusal(node, "C does not know this length")
            return literal(shape[0])
        if name not in (*_LIBM, "min", "max", "isfinite"):
            return None
        given = [self.number(each) for each in arguments]
        texts, is_real = ", ".join(each.bare for each in given), REAL in [v.type for v in given]
        if name == "isfinite":
            return Value(f"(isfinite({texts}) != 0)", BOOL)
        if name in _LIBM and is_real:
            return Value(f"{_LIBM[name]}({texts})", REAL)
        if name in _LIBM or len(given) != 2:
            raise self.refusal(node, "C has no such function")
        if is_real:
            return Value(f"{name}_real({texts})", REAL)
        low, high = map(min if name == "min" else max, given[0].limits, given[1].limits)
        if all(each.known is not None for each in given):
            return literal(int(low))
        return Value(f"{name}_int({texts})", INTEGER, limits=(low, high))

    def _shape(self, node: ast.expr) -> tuple[int | None, ...]:
        """Asking for it does not count as reading the list."""
        read = set(self.read)
        shape = self.value(node).type.shape
        self.read = read
        return shape


def place(text: str, kind: Type) -> Value:
    """What is stored at a C lvalue."""
    is_object = isinstance(kind.base, Structure) and not kind.shape
    return Value("&" * is_object + text, kind)
