"""The lemmas on forms and tapes, against exact arithmetic and mpmath."""

import dataclasses
import itertools
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from exact import box, corner, digits, misses, plain_model, polynomial, precise, random_form

from frtcbf.shield.checker import flow, forms, functions, sets, tapes
from frtcbf.shield.checker.model import Op

SMOOTH = (
    "sin(2*{})", "cos({})", "tanh(3*{})", "atan(2*{})", "exp({})", "log(3 + {})", "({})^3",
    "1/(3 + {})", "sqrt(4 + {})", "(3 + {})^1.5", "(3 + {})^-2", "asin({}/4)", "acos({}/4)",
    "tan({}/3)", "sinh({})", "cosh({})", "atan2({}, 2 + y)", "{}*y", "{}*u",
)  # fmt: skip
ROUGH = (
    "abs({})",
    "max({}, y)",
    "min(max({}, -0.01), 0.3)",
    "sign({})",
    "sqrt(abs({}))",
    "(x if {} > 0 else 1 - y)",
)
FUNCTIONS = {name: getattr(mpmath, name) for name in dir(mpmath)} | {
    "abs": abs,
    "max": max,
    "min": min,
}
MODEL, RADIUS = plain_model({"x": "y", "y": "u + d"}), [0.5, 2.0, 1.0, 1.0]


def cases(count=150):
    """Three forms; and a time, symbols and their true values. At 1e-19 all error is rounding."""
    random = np.random.default_rng(0)
    for size in random.choice([1e-19, 1e-3, 1.0], count):
        given = [random_form(MODEL, RADIUS, random, size) for _ in range(3)]
        points = []
        for t, *shares in corner(random, 6, 8):
            symbols = np.multiply(shares[:4], RADIUS)
            errors = (
                Fraction(each.error) * Fraction(e)
                for each, e in zip(given, shares[4:], strict=True)
            )
            points.append(
                (t, symbols, [polynomial(each, t, symbols) + next(errors) for each in given])
            )
        yield given, points


def worst_miss(operation, exact):
    out, worst = forms.Form(MODEL), 0.0
    for given, points in cases():
        operation(out, *given)
        worst = max(worst, *(misses(out, t, symbols, exact(*true)) for t, symbols, true in points))
    return worst


def test_linear_holds_the_exact_sum():
    a, b, c = 0.3, -1.7, 0.1
    worst = worst_miss(
        lambda out, x, y, _: forms.linear(MODEL, RADIUS, out, a, x, b, y, c),
        lambda x, y, _: Fraction(a) * x + Fraction(b) * y + Fraction(c),
    )
    assert 0.99 < worst <= 1


def test_multiply_holds_the_exact_product():
    worst = worst_miss(
        lambda out, x, y, _: forms.multiply(MODEL, RADIUS, out, x, y), lambda x, y, _: x * y
    )
    assert 0.99 < worst <= 1


def test_absolute_holds_the_exact_size():
    worst = worst_miss(
        lambda out, x, *_: forms.absolute(MODEL, RADIUS, out, x), lambda x, *_: abs(x)
    )
    assert 0.99 < worst <= 1


def test_a_sharp_square_holds_the_exact_one():
    sharp = dataclasses.replace(MODEL, is_sharp=True)
    worst = worst_miss(lambda out, x, *_: forms.square(sharp, RADIUS, out, x), lambda x, *_: x * x)
    assert 0.99 < worst <= 1


@pytest.mark.parametrize(("floor", "ceiling"), [(-0.5, 0.3), (0.0, 1e150), (-1e-3, 1e-3)])
def test_clip_holds_the_exact_value(floor, ceiling):
    worst = worst_miss(
        lambda out, x, *_: forms.clip(MODEL, RADIUS, out, x, floor, ceiling),
        lambda x, *_: min(max(x, Fraction(floor)), Fraction(ceiling)),
    )
    assert 0.99 < worst <= 1


def test_where_holds_either_branch():
    worst = worst_miss(
        lambda out, *given: forms.where(MODEL, RADIUS, out, *given, 0),
        lambda test, x, y: x if test >= 0 else y,
    )
    assert 0.99 < worst <= 1


def test_where_may_put_the_choice_into_a_symbol():
    out = forms.Form(MODEL)
    for given, points in cases(60):
        for form in given:
            form.slope[3] = form.drift[3] = 0.0
        forms.where(MODEL, RADIUS, out, *given, 3)
        for t, symbols, _ in points:
            test, x, y = (polynomial(each, t, symbols[:3]) for each in given)
            off = abs((x if test >= 0 else y) - polynomial(out, t, symbols[:3]))
            assert off <= Fraction(out.error) + Fraction(out.slope[3])


def test_reach_and_least_bound_a_form():
    for (x, *_), points in cases():
        for a, c in ((1.0, 0.0), (-0.3, 0.7)):
            lowest, far = forms.least(MODEL, a, x, c), forms.reach(MODEL, x)
            for _, _, (true, *_) in points:
                assert Fraction(a) * true + Fraction(c) >= lowest
                assert abs(true - Fraction(x.value)) <= far
    x = forms.Form(MODEL)
    x.rate, x.bend = 1.0, 2.0
    assert forms.least(MODEL, 1.0, x, 0.0) == pytest.approx(-1 / 8)


@pytest.mark.parametrize("term", SMOOTH + ROUGH)
def test_a_tape_holds_the_value_at_any_width(term):
    text = term.format("(x - y*x/2)")
    model, random, worst = plain_model({"x": text, "y": "u + d"}), np.random.default_rng(0), 0
    frame, code = tapes.Frame(model), compile(text.replace("^", "**"), "f", "eval")
    for size in 10 ** random.uniform(-7, -0.7, 60):
        states = box(model, random.uniform(-1, 1, 2) * random.choice([size, 1]), [size, size / 2])
        flow.load_states(model, frame, states)
        forms.constant(model, frame.values[2], 0.7, 0.0)
        for form in frame.values[:2]:  # They move as along a path.
            moves = random.uniform(-1, 1, 4) * [size, size / 2, 0.3, 0.3]
            form.rate, form.bend, form.drift[0], form.drift[1] = moves.tolist()
            forms.finish(model, frame.radius, form, form.error, 0.0)
        tapes.enclose(model, model.plant.f, frame, states)
        result = frame.values[model.plant.f.results[0]]
        assert math.isfinite(result.error)
        for *shares, t in corner(random, 12, 3):
            offset = np.multiply(shares, [size, size / 2])
            with precise:
                x, y = (mpmath.mpmathify(polynomial(each, t, offset)) for each in frame.values[:2])
                true = eval(code, FUNCTIONS | {"x": x, "y": y, "u": mpmath.mpf(0.7)})
            worst = max(worst, misses(result, t, offset, true))
    assert 0.05 < worst <= 1


@pytest.mark.parametrize("term", SMOOTH + ROUGH)
def test_a_tape_computes_the_value_at_a_point(term):
    text = term.format("(x - y*x/2)")
    model = plain_model({"x": text, "y": "u + d"}, tightens=True)
    for point in np.random.default_rng(0).uniform(-1, 1, (5, 3)).tolist():
        values = point + [0.0] * model.registers
        tapes.compute(model.plant.f, values)
        true = eval(text.replace("^", "**"), FUNCTIONS | dict(zip("xyu", point, strict=True)))
        assert values[model.plant.f.results[0]] == pytest.approx(float(true), abs=1e-13)


@pytest.mark.parametrize("term", SMOOTH)
def test_at_a_point_the_slopes_are_the_derivatives(term):
    text = term.format("(x - y*x/2)")
    model = plain_model({"x": text, "y": "u + d"})
    frame, code = tapes.Frame(model), compile(text.replace("^", "**"), "f", "eval")
    for x in (0.0, 1e-160, 1e-9, *np.random.default_rng(0).uniform(-1, 1, 20)):
        flow.load_states(model, frame, states := box(model, [x, 0.5], [0, 0]))
        forms.constant(model, frame.values[2], 0.7, 0.0)
        tapes.enclose(model, model.plant.f, frame, states)
        true = mpmath.diff(lambda x: eval(code, FUNCTIONS | {"x": x, "y": 0.5, "u": 0.7}), x)
        assert frame.values[model.plant.f.results[0]].slope[0] == pytest.approx(float(true))


@pytest.mark.parametrize("code", [code for code in Op if code >= Op.SIN])
def test_a_function_keeps_near_to_its_cubic(code):
    powers = {Op.WHOLE_POWER: (-2.0, -1.0, 3.0, 5.0), Op.POWER: (-0.5, 0.5, 3.5)}.get(code, (0.0,))
    places = np.linspace(0.05, 0.9 if code == Op.ASIN else 5, 25).tolist()
    found, worst = [0.0] * 5, 0
    for p, at, far in itertools.product(powers, places, (0.01, 0.3, 1.0)):
        f = getattr(mpmath, code.name.lower()) if not p else lambda x, p=p: x**p
        functions.expand(code, at, far, p, found)
        if math.isnan(found[4]):
            assert far > 0.01
            continue
        assert found[:3] == pytest.approx([float(mpmath.diff(f, at, n)) for n in range(3)])
        for h in (-far, far / 2, far):
            cubic = sum(each * h**n / math.factorial(n) for n, each in enumerate(found[:4]))
            worst = max(worst, abs(f(at + h) - cubic) / (found[4] * far**3 / 6))
    assert 0.7 < worst <= 1 + 1e-5


@pytest.mark.parametrize("is_sharp", [False, True])
@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_a_wide_angle_is_held_and_a_pole_is_not(name, is_sharp):
    model, random = dataclasses.replace(MODEL, is_sharp=is_sharp), np.random.default_rng(0)
    x, out, worst = forms.Form(model), forms.Form(model), 0
    for at, far in zip(random.uniform(-7, 7, 400), random.uniform(0, 2, 400) ** 2, strict=True):
        forms.variable(model, radius := [far, 0, 0, 0], x, 0, at)
        functions.smooth(model, radius, out, Op[name.upper()], x, [0.0, -1e9, 1e9])
        if name == "tan" and round((at - far) / math.pi) != round((at + far) / math.pi):
            assert math.isnan(out.error)
        elif far < 1.5:
            for h in np.linspace(-far, far, 9):
                with precise:
                    true = getattr(mpmath, name)(mpmath.mpf(at) + h)
                worst = max(worst, misses(out, 0, [h, 0, 0, 0], true))
    assert 0.99 < worst <= 1


@pytest.mark.parametrize("name", ["sin", "tan"])
def test_a_sharp_step_takes_the_best_line_through_a_cube(name):
    model, radius = dataclasses.replace(MODEL, is_sharp=True), [0.3, 0, 0, 0]
    x, out, f = forms.Form(model), forms.Form(model), getattr(math, name)
    forms.variable(model, radius, x, 0, 0.0)
    functions.smooth(model, radius, out, Op[name.upper()], x, [0.0, -1e9, 1e9])
    worst = max(abs(f(h) - out.slope[0] * h) for h in np.linspace(0, 0.3, 31))
    assert worst <= out.error < 0.35 * abs(f(0.3) - 0.3)


def test_tighten_bounds_a_difference_over_the_set_and_not_over_its_box():
    model, errors = None, []
    for tightens in (False, True):
        model = plain_model({"x": "(x - y)^2", "y": "u + d"}, tightens=tightens)
        states, frame = box(model, [0, 0], [0, 0]), tapes.Frame(model)
        states.generators = [[0.5, 0.01, 0.0], [0.5, -0.02, 0.0]]
        sets.measure(model, states, 0, 2)
        flow.load_states(model, frame, states)
        tapes.enclose(model, model.plant.f, frame, states)
        errors.append(frame.values[model.plant.f.results[0]].error)
    assert errors[0] > 1
    assert (Fraction(0.01) + Fraction(0.02)) ** 2 <= errors[1] < 0.031**2


@pytest.mark.parametrize("seed", range(12))
def test_the_pass_backward_bounds_the_errors_of_a_long_formula_more_tightly(seed):
    random, steps = np.random.default_rng(seed), {"s0": "x", "s1": "y"}
    for k in range(2, 10):
        first, second = (f"s{each}" for each in random.integers(k, size=2))
        term = random.choice(SMOOTH[:4] + ROUGH[:2] + SMOOTH[-2:]).format(f"({first} - {second}/2)")
        steps[f"s{k}"] = f"({term} + {second})/2"
    steps["whole"] = "s9 + 5*sin(s5) + x - 5*sin(s5)"
    model, errors = plain_model({"x": "whole", "y": "u + d"}, definitions=steps), []
    states, frame = box(model, random.uniform(-1, 1, 2), [0.02, 0.01]), tapes.Frame(model)
    for enclose in (tapes.enclose, tapes.enclose_long):
        flow.load_states(model, frame, states)
        for form in frame.values[:2]:
            forms.widen(model, form, 1e-3)
        forms.constant(model, frame.values[2], 0.7, 0.0)
        enclose(model, model.plant.f, frame, states)
        errors.append((result := frame.values[model.plant.f.results[0]]).error)
    assert errors[1] < errors[0]
    for shares in corner(random, 40, 4):
        offset = shares[:2] * [0.02, 0.01]
        with precise:
            point = digits(states.center) + offset + 1e-3 * shares[2:]
            known = FUNCTIONS | dict(zip("xy", point, strict=True)) | {"u": mpmath.mpf(0.7)}
            for name, text in steps.items():
                known[name] = eval(text, known)
        assert misses(result, 0, offset, known["whole"]) <= 1
