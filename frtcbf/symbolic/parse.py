"""A parser for the arithmetic of problem files. It builds nodes and runs nothing."""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise

from frtcbf.errors import InputError, shorten, suggest
from frtcbf.symbolic.graph import PI, UNARY_FUNCTIONS, Expression, apply, number
from frtcbf.symbolic.program import constant_value

LONGEST_EXPRESSION = 20_000
DEEPEST_NESTING = 100
LARGEST_EXPANSION = 1_000_000
LARGEST_EXPONENT = 1000
DECIMAL_COMMA = "if a comma is meant as a decimal mark, write a point instead"

_FUNCTIONS = (*UNARY_FUNCTIONS, "min", "max")
_COMPARISONS = ("<=", ">=", "<", ">")
_TYPOGRAPHY = str.maketrans(
    {
        **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"),
        **dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*"),
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
        "\N{SUPERSCRIPT TWO}": "^2 ",
        "\N{SUPERSCRIPT THREE}": "^3 ",
        "\N{ZERO WIDTH SPACE}": " ",
    }
)
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE](?P<exponent>[-+]?[0-9]+))?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|[^\W\d][\w\u0300-\u036f]*|\*\*|<=|>=|\S")


def parse_expression(source: object, names: Mapping[str, Expression], key: str) -> Expression:
    parser = _Parser(source, names, key)
    result = parser.sum()
    parser.finish()
    return result


def parse_number(source: object, constants: Mapping[str, Expression], key: str) -> float:
    return constant_value(parse_expression(source, constants, key))


def parse_inequality(source: str, names: Mapping[str, Expression], key: str) -> list[Expression]:
    """One expression for each comparison in `a <= b <= c`, at least 0 where it holds."""
    parser = _Parser(source, names, key)
    sides, signs = [parser.sum()], []
    while parser.peek() in _COMPARISONS:
        signs.append(parser.take())
        sides.append(parser.sum())
    parser.finish()
    if not signs:
        raise parser.error("a set needs a comparison, as in 'x + y <= 1'")
    return [
        parser.checked(left - right if ">" in sign else right - left)
        for sign, (left, right) in zip(signs, pairwise(sides), strict=True)
    ]


class _Parser:
    def __init__(self, source: object, names: Mapping[str, Expression], key: str) -> None:
        if isinstance(source, bool) or not isinstance(source, str | int | float):
            raise InputError(f"expected a number or an expression, not {shorten(source)}", key)
        self.text, self.names, self.key = str(source), names, key
        if len(self.text) > LONGEST_EXPRESSION:
            raise self.error(f"over {LONGEST_EXPRESSION} characters; split it with definitions")
        plain = unicodedata.normalize("NFC", self.text).translate(_TYPOGRAPHY)
        self.tokens = [match.group() for match in _TOKEN.finditer(plain)][::-1]
        self.depth = 0

    def error(self, message: str) -> InputError:
        return InputError(f"in {shorten(self.text)}: {message}", self.key)

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        if not self.tokens:
            raise self.error("the expression ends too early; add the missing value or ')'")
        return self.tokens.pop()

    def unexpected(self, token: str) -> InputError:
        if token == ",":
            return self.error(f"unexpected ','; {DECIMAL_COMMA}")
        if token[0].isalnum() or token == "(":
            return self.error(
                f"an operator is missing before {shorten(token)}; write * to multiply"
            )
        return self.error(f"unexpected {token!r}; expressions have + - * / ** ( ) and functions")

    def finish(self) -> None:
        if self.tokens:
            raise self.unexpected(self.peek())

    def close_bracket(self) -> None:
        if (token := self.take()) != ")":
            raise self.unexpected(token)

    def checked(self, node: Expression) -> Expression:
        if node.size > LARGEST_EXPANSION:
            raise self.error(
                f"over {LARGEST_EXPANSION} operations with its definitions written out; simplify it"
            )
        if not node.symbols and not math.isfinite(constant_value(node)):
            raise self.error("a constant in it is undefined or too large for a double; correct it")
        return node

    def sum(self) -> Expression:
        result = self.product()
        while self.peek() in ("+", "-"):
            operation = "add" if self.take() == "+" else "subtract"
            result = self.checked(apply(operation, result, self.product()))
        return result

    def product(self) -> Expression:
        result = self.signed()
        while self.peek() in ("*", "/"):
            operation = "multiply" if self.take() == "*" else "divide"
            factor = self.signed()
            if operation == "divide" and not factor.symbols and constant_value(factor) == 0:
                raise self.error("it divides by zero; correct the divisor")
            result = self.checked(apply(operation, result, factor))
        return result

    def signed(self) -> Expression:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            raise self.error(f"nested over {DEEPEST_NESTING} deep; split it with definitions")
        if self.peek() in ("+", "-"):
            result = self.signed() if self.take() == "+" else -self.signed()
        else:
            result = self.power()
        self.depth -= 1
        return self.checked(result)

    def power(self) -> Expression:
        base = self.checked(self.atom())
        if self.peek() not in ("**", "^"):
            return base
        self.take()
        exponent = self.signed()
        if not exponent.symbols and abs(constant_value(exponent)) > LARGEST_EXPONENT:
            raise self.error(f"an exponent is beyond {LARGEST_EXPONENT}; use a smaller one")
        return base**exponent

    def atom(self) -> Expression:
        token = self.take()
        if token == "(":
            result = self.sum()
            self.close_bracket()
            return result
        if literal := _NUMBER.fullmatch(token):
            if len(token) > 400 or abs(int(literal["exponent"] or 0)) > 400:
                raise self.error(f"{shorten(token)} is outside the range of a double; rescale it")
            return number(Fraction(token))
        if token in _FUNCTIONS and self.peek() == "(":
            return self.call(token)
        if token in self.names:
            return self.names[token]
        if token in ("pi", "π"):
            return PI
        if not token.isidentifier():
            raise self.unexpected(token)
        if self.peek() == "(":
            raise self.error(f"unknown function {shorten(token)}; {suggest(token, _FUNCTIONS)}")
        raise self.error(f"unknown name {shorten(token)}; {suggest(token, [*self.names, 'pi'])}")

    def call(self, function: str) -> Expression:
        self.take()
        arguments = [self.sum()]
        while self.peek() == ",":
            self.take()
            arguments.append(self.sum())
        self.close_bracket()
        if function in UNARY_FUNCTIONS:
            if len(arguments) != 1:
                raise self.error(f"{function} takes one argument; {DECIMAL_COMMA}")
            return apply(function, arguments[0])
        if len(arguments) < 2:
            raise self.error(f"{function} takes two or more arguments")
        return functools.reduce(functools.partial(apply, function), arguments)
