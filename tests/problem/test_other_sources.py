"""`problem.f`, and dynamics from CasADi."""

import casadi
import numpy as np
import pytest
import torch
from helpers import named_problem, problem

from frtcbf import InputError, Problem

INPUTS = {"controls": {"u": [-1, 1]}, "disturbances": {"d": [0.5, 1]}}


def test_f_takes_one_state_or_a_batch_and_keeps_the_kind():
    pendulum, x = named_problem("pendulum"), np.array([[0.3, 1.0], [-0.2, 0.5]])
    expected = np.c_[x[:, 1], 9.81 * np.sin(x[:, 0]) - 0.1 * x[:, 1] + 2]
    assert pendulum.f(x, [2.0]) == pytest.approx(expected)
    assert pendulum.f(x[0], 1.5, 0.5) == pytest.approx(expected[0])
    assert pendulum.f(x.astype(np.float32), [2]).dtype == np.float32
    state = torch.tensor(x[0], requires_grad=True)
    pendulum.f(state, [2.0])[1].backward()
    assert state.grad.tolist() == pytest.approx([9.81 * np.cos(0.3), -0.1])
    assert problem({"x": "d"}, **INPUTS).f([0], [0]) == 0.75
    for given, words in (
        ((x,), "missing"),
        ((x, [1, 2]), r"\(torque\)|\(u\)"),
        ((x, np.ones((3, 1))), "batches"),
    ):
        with pytest.raises(InputError, match=words):
            pendulum.f(*given)


def with_dynamics(function):
    data = problem({"y": "0", "x": "0"}, **INPUTS).to_dict()
    return Problem(data | {"system": data["system"] | {"dynamics": function}})


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_a_casadi_function_becomes_expressions_that_a_file_holds(kind):
    x, u, d = kind.sym("x", 2), kind.sym("u"), kind.sym("d")
    first = casadi.if_else(
        casadi.logic_and(x[0] > 0.2, u <= 0.5), casadi.sin(x[1]) / d, -(x[0] ** 3)
    )
    second = (
        casadi.atan2(x[0], 3 + x[1]) * casadi.fmax(u, -0.3)
        + casadi.sqrt(d) ** 1.5
        - 2 * casadi.fabs(x[1])
        + (u < x[0])
    )
    function = casadi.Function("f", [x, u, d], [casadi.vertcat(first, second)])
    subject, random = Problem(with_dynamics(function).to_dict()), np.random.default_rng(0)
    assert subject.function is None
    for given in random.uniform([-1, -1, -1, 0.5], 1, (40, 4)):
        parts = np.split(given, [2, 3])
        assert subject.f(*parts) == pytest.approx(np.ravel(function(*parts)), abs=1e-13)


def test_a_casadi_function_that_does_not_fit_is_refused():
    x, u, d = casadi.SX.sym("x", 2), casadi.SX.sym("u"), casadi.SX.sym("d")
    for inputs, output, words in (
        ([x, u], x, r"sizes \[2, 1, 1\]"),
        ([x, u, d], casadi.floor(x), "floor"),
    ):
        with pytest.raises(InputError, match=words):
            with_dynamics(casadi.Function("f", inputs, [output]))
