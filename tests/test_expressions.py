import math

import pytest
import sympy
import torch
from helpers import tensor
from hypothesis import given, settings
from hypothesis import strategies as st

from frtcbf import InputError
from frtcbf.symbolic.calculus import affine_parts, derivative
from frtcbf.symbolic.from_sympy import to_text
from frtcbf.symbolic.graph import from_records, symbol, to_records
from frtcbf.symbolic.parse import parse_expression, parse_inequality
from frtcbf.symbolic.program import Program

NAMES = {"x": symbol("x"), "y": symbol("y")}


def evaluate(expression, x=0.7, y=1.3):
    return float(Program(["x", "y"], [expression]).stacked([tensor(x), tensor(y)]))


def parse(text):
    return parse_expression(text, NAMES, "key")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.49),
        ("2*x^2 + 1", 1.98),
        ("2**3**2", 512),
        ("2^-1", 0.5),
        ("1 - x - y", -1),
        ("8/2/2", 2),
        ("1e-3 + .5 + 010", 10.501),
        ("−x × 2", -1.4),
        ("x²", 0.49),
        ("min(x, y, 0.2) + max(1, x)", 1.2),
        ("2^x + x^y", 2**0.7 + 0.7**1.3),
        ("atan(1)*4 - pi + π", math.pi),
    ],
)
def test_arithmetic(text, expected):
    assert evaluate(parse(text)) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["gamma", "lambda", "E", "I", "S", "N", "θ", "pi", "sin", "if"])
def test_users_names_win(name):
    assert evaluate(parse_expression(f"2*{name}", {name: symbol("x")}, "key")) == 1.4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "unexpected"),
        ("z + 1", "unknown name 'z'"),
        ("2x", "operator is missing"),
        ("0,5", "decimal"),
        ("(x", "ends too early"),
        ("9**9**9", "exponent"),
        ("(9**999)**999", "too large"),
        ("exp(exp(exp(9)))", "too large"),
        ("1e999999999", "range"),
        ("x/0", "divides by zero"),
        ("sqrt(-1)", "undefined"),
        ("log(abs(sin(pi)))", "undefined"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("x+" * 20000 + "x", "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_expressions_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_a_long_sum_is_not_deep_nesting():
    assert evaluate(parse("+".join(["x"] * 3000))) == pytest.approx(2100)


TOKENS = [*"xy019+-*/^(),.<=e _²θ", "**", "pi", "sin(", "log(", "max(", "sqrt(", "exp(", "1e308"]


@settings(max_examples=3000)
@given(st.one_of(st.text(), st.lists(st.sampled_from(TOKENS), max_size=14).map("".join)))
def test_any_text_gives_a_value_or_a_clean_error(text):
    try:
        parsed = parse_inequality(text, NAMES, "key") if "<" in text else [parse(text)]
    except InputError as error:
        assert error.key == "key"
    else:
        assert all(isinstance(evaluate(expression), float) for expression in parsed)


@pytest.mark.parametrize(
    "text",
    [
        "sin(x*y)/cos(x) - tan(x)",
        "tanh(x)*atan(y*x) + exp(-x)",
        "log(x)*sqrt(x + y) + x**y + y**x + x**-3",
        "Abs(x - y) + Max(x**2, 0.1) - Min(y, 3*x) + E",
    ],
)
def test_values_and_derivatives_match_sympy(text):
    x, y = sympy.symbols("x y", real=True)
    truth = sympy.sympify(text, {"x": x, "y": y})
    expression, at = parse(to_text(truth, "key")), {x: 0.7, y: 1.3}
    assert evaluate(expression) == pytest.approx(float(truth.subs(at)))
    assert evaluate(derivative(expression, "x")) == pytest.approx(float(truth.diff(x).subs(at)))
    assert from_records(to_records(expression)) is expression


def test_affine_split():
    parts = affine_parts(parse("x - (3 - y*sin(x))/2 - y"), ["y"])
    assert evaluate(parts[None]) == pytest.approx(-0.8)
    assert evaluate(parts["y"]) == pytest.approx(math.sin(0.7) / 2 - 1)
    assert all(affine_parts(parse(text), ["y"]) is None for text in ("y*y", "x/y", "tan(y)"))


def test_nothing_is_simplified_away():
    assert torch.tensor([evaluate(parse(text), x=0.0) for text in ("x/x", "0*(1/x)")]).isnan().all()


def test_records_name_only_known_operations():
    with pytest.raises(ValueError, match="unknown operation"):
        from_records([["symbol", [], "x"], ["load", [0], None]])
