"""The shield's enclosures, against integration in high precision and against torch."""

import itertools
import math

import mpmath
import numpy as np
import pytest
import scipy.integrate
import torch
from helpers import changed, named_problem, problem, tensor, with_random_policy

from frtcbf.shield.constants import make_model
from frtcbf.shield.core import barrier, flow, forms, programs, zonotopes
from frtcbf.shield.core.backup import backup_control
from frtcbf.shield.core.model import Op

INPUTS = {"controls": {"u": [-1, 1]}, "disturbances": {"d": [-0.2, 0.1]}}
SMOOTH = (
    "sin(2*{})", "cos({})", "tanh(3*{})", "atan(2*{})", "exp({})", "log(3 + {})", "({})^3",
    "1/(3 + {})", "sqrt(4 + {})", "(3 + {})^1.5", "(3 + {})^-2", "asin({}/4)", "acos({}/4)",
    "tan({}/3)", "sinh({})", "cosh({})", "atan2({}, 2 + y)", "{}*y", "{}*u",
)  # fmt: skip
ROUGH = ("abs({})", "max({}, y)", "sign({})", "sqrt(abs({}))", "(x if {} > 0 else 1 - y)")
FUNCTIONS = {name: getattr(mpmath, name) for name in dir(mpmath)} | {"abs": abs, "max": max}


def model_of(dynamics, **system):
    subject = changed(problem(dynamics, **INPUTS, **system), loop={"dt": 0.01})
    return make_model(with_random_policy(subject))


def box(model, center, radius):
    states = zonotopes.Zonotope(model)
    zonotopes.around(model, states, list(center), list(radius))
    return states


def miss(form, offset, t):
    """A function of the true value: by how many of the form's errors that is off."""
    slopes = np.add(form.slope, t * np.array(form.drift))[: len(offset)]
    middle = form.value + form.rate * t + form.bend * t * t + slopes @ offset
    return lambda value: float(abs(value - middle)) / form.error


@pytest.mark.parametrize("term", SMOOTH + ROUGH)
def test_a_form_holds_the_value_at_any_width(term):
    text = term.format("(x - y*x/2)")
    model, random, worst = model_of({"x": text, "y": "u"}), np.random.default_rng(0), 0
    values = [forms.Form(model) for _ in range(model.registers)]
    for size in 10 ** random.uniform(-7, -0.7, 60):
        states = box(model, random.uniform(-1, 1, 2) * random.choice([size, 1]), [size, size / 2])
        flow.start_in(model, values, states)
        forms.constant(model, values[2], 0.7, 0.0)
        for form in values[:2]:  # as along a path
            form.rate, form.bend, form.drift[0], form.drift[1] = random.uniform(-1, 1, 4) * [
                size,
                size / 2,
                0.3,
                0.3,
            ]
            form.size += 3 * size
        given = [
            (form.value, form.rate, form.bend, form.slope[:2], form.drift[:2])
            for form in values[:2]
        ]
        programs.enclose(model, 0, model.constraint_start, values, states)
        result = values[model.derivatives[0]]
        assert math.isfinite(result.error)
        for *shares, t in random.uniform(-2, 2, (12, 3)).clip(-1, 1):
            offset = np.multiply(shares, [size, size / 2])
            with mpmath.workdps(40):
                x, y = (
                    mpmath.mpf(a) + b * t + c * t * t + np.add(slope, t * np.array(drift)) @ offset
                    for a, b, c, slope, drift in given
                )
                true = eval(
                    text.replace("^", "**"), FUNCTIONS | {"x": x, "y": y, "u": mpmath.mpf(0.7)}
                )
            worst = max(worst, miss(result, offset, t)(true))
    assert 0.05 < worst <= 1


@pytest.mark.parametrize(
    "term", ["1/{}", "log({})", "sqrt({})", "asin(1 + {})", "{}^-2", "tanh(1/{})"]
)
def test_what_may_be_undefined_is_never_enclosed(term):
    model = model_of({"x": term.format("(x + 1.9)"), "y": "u"})
    assert not flow.advance(
        model, flow.Step(model), box(model, [-1.89, 0], [0.02, 0]), [0.0], [0.0], 0.01
    )


@pytest.mark.parametrize("seed", range(24))
def test_a_step_holds_every_solution_of_random_dynamics(seed):
    random, names = np.random.default_rng(seed), ["x", "y", "z"]
    terms = SMOOTH + ROUGH[:2] * (seed % 2)
    texts = [
        " + ".join(
            f"{random.uniform(-2, 2):.2f}*{term.format(random.choice([*names, 'd']))}"
            for term in random.choice(terms, 3)
        )
        for _ in names
    ]
    model = model_of(dict(zip(names, texts, strict=True)))
    code = compile(f"[{', '.join(texts)}]".replace("^", "**"), "f", "eval")
    seconds, radius = 10 ** random.uniform(-2.5, -1.5), 10 ** random.uniform(-4, -1.5, 3)
    center, step, doubt = random.uniform(-0.8, 0.8, 3), flow.Step(model), 0.1 * (seed % 3 == 0)
    assert flow.advance(model, step, box(model, center, radius), [0.4], [doubt], seconds)
    for _ in range(6):
        offset = radius * random.choice([-1, 1], 3)
        x = center + offset
        for start, end in ((-1, -0.3), (-0.3, 0.2), (0.2, 1)):  # the inputs switch twice
            inputs = {"u": 0.4 + doubt * random.choice([-1, 1]), "d": random.choice([-0.2, 0.1])}

            def f(_, x, inputs=inputs):
                return eval(code, vars(math) | inputs | dict(zip(names, x, strict=True)))

            span = (0, (end - start) * seconds / 2)
            x = scipy.integrate.solve_ivp(f, span, x, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
            assert all(
                miss(form, offset, end)(each) <= 1 for form, each in zip(step.path, x, strict=True)
            )
        assert all(
            miss(form, offset, 0)(each) <= 1 for form, each in zip(step.ends, x, strict=True)
        )


@pytest.mark.parametrize("seed", range(12))
def test_the_pass_backward_bounds_the_errors_of_a_long_formula_more_tightly(seed):
    random, steps = np.random.default_rng(seed), {"s0": "x", "s1": "y"}
    for k in range(2, 10):
        first, second = (f"s{each}" for each in random.integers(k, size=2))
        term = random.choice(SMOOTH[:4] + ROUGH[:2] + SMOOTH[-2:]).format(f"({first} - {second}/2)")
        steps[f"s{k}"] = f"({term} + {second})/2"
    steps["whole"] = "s9 + 5*sin(s5) + x - 5*sin(s5)"
    model, errors = model_of({"x": "whole", "y": "u"}, definitions=steps), []
    model.is_long, model.has_tubes = True, True
    states, values = zonotopes.Zonotope(model), flow.Step(model).values
    states.center, states.radius = random.uniform(-1, 1, 2).tolist(), [0.02, 0.01, 0.0]
    for enclose in (
        lambda *given: programs.enclose(model, 0, model.constraint_start, *given[1:]),
        programs.enclose_long,
    ):
        for axis in range(2):
            forms.variable(
                model, values[axis], axis, states.center[axis], states.radius[axis], 1e-3
            )
        forms.constant(model, values[2], 0.7, 0.0)
        enclose(model, values, states)
        errors.append((result := values[model.derivatives[0]]).error)
    assert errors[1] < errors[0]
    for shares in random.uniform(-2, 2, (40, 4)).clip(-1, 1):
        offset = shares[:2] * states.radius[:2]
        with mpmath.workdps(40):
            point = (mpmath.mpf(each) for each in states.center + offset + 1e-3 * shares[2:])
            known = FUNCTIONS | dict(zip("xy", point, strict=True)) | {"u": mpmath.mpf(0.7)}
            for name, text in steps.items():
                known[name] = eval(text, known)
        assert miss(result, offset, 0)(known["whole"]) <= 1


def test_a_step_from_a_point_has_an_error_of_the_third_order():
    model, errors = model_of({"x": "y", "y": "9*sin(x) + u"}), []
    model.slight = [1e-12] * 2
    for seconds in (0.04, 0.02):
        step = flow.Step(model)
        assert flow.advance(model, step, box(model, [0.5, 1], [0, 0]), [1.0], [0.0], seconds)
        errors.append(step.ends[1].error)
    assert 7 < errors[0] / errors[1] < 20


def test_a_path_over_the_seam_is_tested_on_both_sides():
    def is_clear(constraint, angle):
        system = {"states": {"a": ["-pi", "pi"]}, "periodic": ["a"]}
        initial = {"type": "ball", "radius": 0.1, "center": [2]}
        subject = changed(
            problem({"a": "u"}, initial, constraint, controls={"u": [-1, 1]}, **system),
            loop={"dt": 0.1},
        )
        model = make_model(with_random_policy(subject))
        step, states = flow.Step(model), box(model, [angle], [0.01])
        assert flow.advance(model, step, states, [1.0], [0.0], 0.1)
        return flow.stays_in_constraint(model, step, states)

    assert is_clear("a >= 0", 3.0)
    assert not is_clear("a >= 0", 3.1)
    assert is_clear({"type": "ball", "center": [3], "radius": 1.5}, 3.1)


@pytest.mark.parametrize("hidden", [(), (7,), (9, 5), (4, 8, 6)])
def test_the_bound_on_w_holds_and_is_of_second_order(hidden):
    subject = changed(named_problem("cartpole"), loop={"dt": 0.01})
    cbf = with_random_policy(subject, hidden, gain=3.0, pieces=2)
    model, random, shape = make_model(cbf), np.random.default_rng(0), cbf.barrier.architecture
    bound, losses = barrier.Bound(model), {}
    for size in (1.0, 0.3, 0.1, 0.03, 0.003):
        for piece in (0, 1, 0, 1):
            z, offsets = (
                random.uniform(-1, 1, 4),
                size * random.uniform(-2, 2, (500, 4)).clip(-1, 1),
            )
            barrier.bound_piece(model, bound, piece, z.tolist(), [size] * 4)
            true = cbf.barrier.by_piece(tensor((z + offsets) * shape.scale + shape.center))[0][
                :, piece
            ]
            below = bound.value + offsets @ bound.gradient - true.numpy()
            assert below.max() <= bound.loss
            losses[size] = bound.loss, abs(below).max()
    assert losses[0.003][0] < 3 * losses[0.003][1] + 1e-9


@pytest.mark.parametrize("name", ["room", "dubins"])
def test_the_backup_is_the_policy_that_is_proved(name):
    cbf = with_random_policy(changed(named_problem(name), loop={"dt": 0.01}), pieces=2)
    for weight in cbf.barrier.policy.parameters():
        weight.copy_(
            0.3 * torch.randn(weight.shape, generator=torch.Generator().manual_seed(weight.numel()))
        )
    model, controls = make_model(cbf), cbf.problem.controls
    control = [0.0] * len(controls)
    for x in np.random.default_rng(0).uniform(-3, 3, (20, len(cbf.problem.domain))):
        expected = controls.from_unit(cbf.barrier.each_policy(tensor(x).expand(1, 2, -1)))[0]
        for piece in range(2):
            assert backup_control(
                model, piece, cbf.barrier.features(tensor(x))[0].tolist(), control
            )
            assert control == pytest.approx(expected[piece].tolist(), abs=1e-12)


@pytest.mark.parametrize("code", [code for code in Op if code >= Op.SIN])
def test_the_bound_on_a_third_derivative_holds(code):
    powers = {Op.WHOLE_POWER: (-2.0, -1.0, 3.0, 5.0), Op.POWER: (-0.5, 0.5, 3.5)}.get(code, (0.0,))
    found = [0.0] * 4
    for p, at in itertools.product(powers, np.linspace(0.05, 0.9 if code == Op.ASIN else 5, 25)):
        f = getattr(mpmath, code.name.lower()) if not p else lambda x, p=p: x**p
        forms._expand(code, at, at - 0.01, at + 0.01, p, found)
        assert found[:3] == pytest.approx([float(mpmath.diff(f, at, n)) for n in range(3)])
        assert all(abs(mpmath.diff(f, at + e, 3)) <= found[3] * (1 + 1e-9) for e in (-0.01, 0.01))
