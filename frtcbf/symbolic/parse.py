"""A parser for the arithmetic and logic of problem files. It builds nodes and runs nothing."""

import math
import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction

from frtcbf.support.errors import InputError, shorten
from frtcbf.symbolic import advice
from frtcbf.symbolic.advice import DECIMAL_COMMA
from frtcbf.symbolic.conditions import Comparison, Condition, Logic, choose
from frtcbf.symbolic.functions import ALIASES, CONSTANTS, DEGREE, FUNCTIONS, MODULES
from frtcbf.symbolic.graph import Expression, apply, number
from frtcbf.symbolic.program import constant_value

LONGEST_EXPRESSION = 20_000
DEEPEST_NESTING = 100
LARGEST_EXPONENT = 1000

_COMPARISONS = ("<=", ">=", "<", ">")
_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide"}
# How tightly each operator binds, in Python's order.
_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN = range(8)
_BINDING = {"if": _IF, "or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_BINDING |= dict.fromkeys(_COMPARISONS, _COMPARE)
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

Value = Expression | Condition


def parse_expression(source: object, names: Mapping[str, Expression], key: str) -> Expression:
    parser = _Parser(source, names, key)
    return parser.quantity(parser.whole())


def parse_number(source: object, constants: Mapping[str, Expression], key: str) -> float:
    return constant_value(parse_expression(source, constants, key))


def parse_condition(source: str, names: Mapping[str, Expression], key: str) -> Condition:
    parser = _Parser(source, names, key)
    return parser.condition(parser.whole(), "a set")


def names_in(source: object) -> set[str]:
    return {match.group() for match in _TOKEN.finditer(str(source))}


class _Parser:
    """Precedence climbing. Brackets may hold a number or a condition, so a value is either."""

    def __init__(self, source: object, names: Mapping[str, Expression], key: str) -> None:
        if isinstance(source, bool) or not isinstance(source, str | int | float):
            raise InputError(f"expected a number or an expression, not {shorten(source)}", key)
        self.text, self.names, self.key = str(source), names, key
        if len(self.text) > LONGEST_EXPRESSION:
            raise self.error(f"over {LONGEST_EXPRESSION} characters; split it with definitions")
        plain = unicodedata.normalize("NFC", self.text).translate(_TYPOGRAPHY)
        self.tokens = [match.group() for match in _TOKEN.finditer(plain)][::-1]
        self.taken: list[str] = []
        self.depth = 0

    def error(self, message: str) -> InputError:
        return InputError(f"in {shorten(self.text)}: {message}", self.key)

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self, missing: str = "value or ')'") -> str:
        if not self.tokens:
            raise self.error(f"the expression ends too early; add the missing {missing}")
        self.taken.append(self.tokens.pop())
        return self.taken[-1]

    def expect(self, wanted: str) -> None:
        if (token := self.take(repr(wanted))) != wanted:
            raise self.unexpected(token)

    def unexpected(self, token: str) -> InputError:
        if token == ",":
            sides = (self.taken, self.tokens)
            joins = all(any(sign in side for sign in _COMPARISONS) for side in sides)
            fixes = [advice.JOIN_WITH_AND] * joins
            fixes += [DECIMAL_COMMA] * bool(not joins or re.search(r"\d,\d", self.text))
            return self.error(f"unexpected ','; {'; '.join(fixes)}")
        if token == "/" and self.peek() == "-":
            return self.error(f"unexpected '+/-'; {advice.UNCERTAIN_PARAMETER}")
        if token == "." and self.peek().lower() == "inf":  # YAML's spelling
            return self.error(advice.for_name("inf", self.names))
        if token[0].isalnum() or token == "(":
            return self.error(
                f"an operator is missing before {shorten(token)}; write * to multiply"
            )
        return self.error(f"unexpected {token!r}; {advice.for_sign(token)}")

    def quantity(self, value: Value) -> Expression:
        if not isinstance(value, Expression):
            raise self.error("a comparison is not a number; write where(condition, a, b)")
        if not value.symbols and not math.isfinite(constant_value(value)):
            raise self.error("a constant in it is undefined or too large for a double; correct it")
        return value

    def condition(self, value: Value, user: str) -> Condition:
        if isinstance(value, Expression):
            raise self.error(f"{user} needs a comparison, as in 'x + y <= 1'")
        return value

    def whole(self) -> Value:
        try:
            result = self.value()
        except RecursionError:
            raise self.error("nested too deeply; split it with definitions") from None
        if self.tokens:
            raise self.unexpected(self.take())
        return result

    def value(self, weakest: int = _IF) -> Value:
        """As much as operators join that bind at least as tightly as `weakest`."""
        result = self.prefixed(weakest)
        while (binding := _BINDING.get(self.peek(), -1)) >= weakest:
            if binding == _IF:
                result = self.conditional(result)
            elif binding == _COMPARE:
                result = self.comparisons(result)
            elif binding < _NOT:
                result = self.joined(result)
            else:
                result = self.arithmetic(result)
        return result

    def nested(self, weakest: int = _IF) -> Value:
        self.depth += 1
        if self.depth >= DEEPEST_NESTING:
            raise self.error(f"nested over {DEEPEST_NESTING} deep; split it with definitions")
        result = self.value(weakest)
        self.depth -= 1
        return result

    def conditional(self, chosen: Value) -> Expression:
        self.take()
        condition = self.condition(self.value(_OR), "'if'")
        self.expect("else")
        return self.quantity(choose(condition, self.quantity(chosen), self.quantity(self.nested())))

    def joined(self, first: Value) -> Logic:
        word, parts = self.peek(), [first]
        while self.peek() == word:
            parts.append(self.value(_BINDING[self.take()] + 1))
        return Logic(word, tuple(self.condition(part, f"each side of {word!r}") for part in parts))

    def comparisons(self, first: Value) -> Condition:
        left, parts = self.quantity(first), []
        while self.peek() in _COMPARISONS:
            sign, right = self.take(), self.quantity(self.value(_SUM))
            slack = self.quantity(left - right if ">" in sign else right - left)
            parts.append(Comparison(slack, "=" not in sign))
            left = right
        return parts[0] if len(parts) == 1 else Logic("chain", tuple(parts))

    def arithmetic(self, left: Value) -> Expression:
        sign, right = self.take(), self.quantity(self.prefixed(_SIGN))
        while _BINDING.get(self.peek(), -1) > _BINDING[sign]:
            right = self.arithmetic(right)
        if sign == "/" and not right.symbols and constant_value(right) == 0:
            raise self.error("it divides by zero; correct the divisor")
        return self.quantity(apply(_ARITHMETIC[sign], self.quantity(left), right))

    def prefixed(self, weakest: int) -> Value:
        if self.peek() == "not" and "not" not in self.names and weakest <= _NOT:
            self.take()
            return Logic("not", (self.condition(self.nested(_NOT), "'not'"),))
        if self.peek() in ("+", "-"):
            sign, operand = self.take(), self.quantity(self.nested(_SIGN))
            return operand if sign == "+" else self.quantity(-operand)
        base = self.atom()
        if self.peek() not in ("**", "^"):
            return base
        base = self.quantity(base)
        self.take()
        exponent = self.quantity(self.nested(_SIGN))
        if not exponent.symbols and abs(constant_value(exponent)) > LARGEST_EXPONENT:
            raise self.error(f"an exponent is beyond {LARGEST_EXPONENT}; use a smaller one")
        return self.quantity(base**exponent)

    def atom(self) -> Value:
        token = self.take()
        if token == "(":
            result = self.nested()
            self.expect(")")
            return result
        if token == "|":
            inner = self.quantity(self.nested(_SUM))
            if self.peek() == ",":
                raise self.error("|x| takes one value; write hypot(x, y) for a length")
            self.expect("|")
            return apply("abs", inner)
        if literal := _NUMBER.fullmatch(token):
            if len(token) > 400 or abs(int(literal["exponent"] or 0)) > 400:
                raise self.error(f"{shorten(token)} is outside the range of a double; rescale it")
            return self.with_unit(number(Fraction(token)))
        if token in MODULES and self.peek() == "." and token not in self.names:
            self.take()
            return self.named(self.take("name"), {})
        return self.named(token, self.names)

    def with_unit(self, value: Expression) -> Expression:
        if self.peek() != "°" and (self.peek() != "deg" or "deg" in self.names):
            return value
        before = [token for token in self.taken[-4:-1] if token not in ("+", "-")]
        if before and before[-1] in ("/", "^", "**"):
            raise self.error("brackets must show what is in degrees: (45/2)*deg, or x/(2 deg)")
        self.take()
        return value * DEGREE

    def named(self, token: str, names: Mapping[str, Expression]) -> Value:
        function = ALIASES.get(token, token)
        is_function = function in FUNCTIONS or function == "where"
        if is_function and self.peek() == "(":
            return self.call(function)
        if self.peek() == "[":
            raise self.error(advice.NO_INDEX)
        if token in names:
            return names[token]
        if not token.isidentifier():
            raise self.unexpected(token)
        if token in CONSTANTS and (token, self.peek()) != ("deg", "("):
            return CONSTANTS[token]
        if self.peek() == "(":
            raise self.error(advice.for_function(token))
        if is_function and self.peek() in ("^", "**"):
            raise self.error(
                f"write the power after the brackets, as in {token}(x)^2; "
                "the inverses are asin, acos and atan"
            )
        if is_function:
            raise self.error(f"{token} is a function; write {token}(x)")
        raise self.error(advice.for_name(token, self.names))

    def call(self, name: str) -> Expression:
        self.take()
        arguments = [self.nested()]
        while self.peek() == ",":
            self.take()
            arguments.append(self.nested())
        self.expect(")")
        if name == "where":
            if len(arguments) != 3:
                raise self.error("where takes three arguments: where(condition, a, b)")
            return choose(self.condition(arguments[0], name), *map(self.quantity, arguments[1:]))
        fewest, most, build = FUNCTIONS[name]
        if not fewest <= len(arguments) <= most:
            count = ("one argument", "two arguments", "three arguments")[fewest - 1]
            other = {"atan": "; see atan2", "log": "; see log2 and log10"}.get(name, "")
            comma = f"; {DECIMAL_COMMA}" * (len(arguments) > most)
            raise self.error(f"{name} takes {count}{' or more' * (most > fewest)}{other}{comma}")
        quantities = list(map(self.quantity, arguments))
        try:
            return build(*quantities)
        except ValueError as error:
            raise self.error(str(error)) from error
