"""The control's gradient in the state, the nominal and the obstacles, against differences."""

import pytest
import torch
from helpers import (
    ball_barrier,
    disc_barrier,
    formula_barrier,
    named_problem,
    problem,
    random_barrier,
    tensor,
)

from frtcbf import Problem, SafetyFilter, Status
from frtcbf.support.tensors import Random

pytestmark = pytest.mark.filterwarnings("ignore::frtcbf.FilterWarning")
TWO = {"controls": {"u": [-1, 1], "w": [-1, 2]}}
PLANE = problem({"x": "u*(1 + y^2) + y", "y": "w + sin(x)*u"}, **TWO)
ROUND = Problem(
    PLANE.to_dict() | {"system": PLANE.to_dict()["system"] | {"control_set": "ellipsoid"}}
)


def plane(x, u):
    (a, b), (first, second) = x.unbind(-1), u.unbind(-1)
    return torch.stack([first * (1 + b**2) + b, second + a.sin() * first], -1)


def among(**changes):
    return {"obstacle": disc_barrier(**changes), "obstacle_states": ["x", "y"]}


FILTERS = {
    "box": lambda: {"cbf": random_barrier(PLANE)},
    "ellipsoid": lambda: {"cbf": random_barrier(ROUND), "weights": [1, 3]},
    "pieces": lambda: {"cbf": random_barrier(PLANE, pieces=2, saturation=4.0)},
    "steering": lambda: {"cbf": random_barrier(named_problem("bicycle"))},
    "function": lambda: {"cbf": random_barrier(Problem(PLANE.to_dict(), plane))},
    "jump": lambda: {"cbf": random_barrier(problem({"x": "u - sign(x)/3", "y": "w*x"}, **TWO))},
    "obstacles": among,
    "obstacles and an ellipsoid": lambda: among(system__control_set="ellipsoid"),
}


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("name", FILTERS)
def test_autograd_agrees_with_differences(name, dt):
    safe = SafetyFilter(**FILTERS[name](), dt=dt, fallback="nominal", allow_unverified=True)
    subject, random = safe.cbf.problem, Random(name)
    x = subject.domain.sample(3000, random)
    inputs = [x, 1.2 * subject.controls.sample(len(x), random)]
    if safe.obstacle_states:
        away = random.normal(len(x), 4, 2)
        away *= (0.61 + 0.4 * random.uniform(len(x), 4, 1)) / away.norm(dim=-1, keepdim=True)
        inputs.append(x[:, None] + away)
    status = safe(*inputs).status
    kinds = (Status.MODIFIED, Status.INFEASIBLE, Status.UNCHANGED, Status.OUTSIDE_SAFE_SET)
    rows = torch.cat([(status == kind).nonzero()[:100, 0] for kind in kinds])
    inputs, status = [part[rows].requires_grad_() for part in inputs], status[rows]
    mix = random.normal(len(rows), len(subject.controls))
    gradients = torch.autograd.grad((safe(*inputs).control * mix).sum(), inputs)
    # The solver stands tangent planes in for a round set, and with dt each cut builds on the last.
    error = 1e-2 if dt and name == "obstacles and an ellipsoid" else 1e-3
    for index, gradient in enumerate(gradients):
        step = 1e-5 * random.normal(*gradient.shape)
        with torch.no_grad():
            ahead, here, behind = (
                safe(*inputs[:index], inputs[index] + side * step, *inputs[index + 1 :]).control
                for side in (1, 0, -1)
            )
        is_smooth = (ahead + behind - 2 * here).abs().amax(-1) < 1e-7
        expected = ((ahead - behind) * mix).sum(-1) / 2e-5
        found = (gradient * step).flatten(1).sum(-1) / 1e-5
        assert is_smooth.double().mean() > 0.9
        assert (expected[status == Status.MODIFIED].abs() > 0.01).sum() >= 5
        assert found[is_smooth] == pytest.approx(expected[is_smooth], rel=error, abs=error)


def test_the_gradient_in_the_state_has_its_closed_form():
    """Under W = 1 - x^2 and x' = x + u, the largest control is (1 - x^2) / (2 x) - x."""
    cbf = ball_barrier(problem({"x": "x + u"}, controls={"u": [-2, 2]}), verdict="proved")
    x = torch.tensor([0.5], requires_grad=True)
    result = SafetyFilter(cbf, dt=0)(x, [1.0])
    assert torch.autograd.grad(result.control, x, retain_graph=True)[0].item() == pytest.approx(
        -3.5
    )
    assert torch.autograd.grad(result.value, x)[0].item() == pytest.approx(-1)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_no_nan_comes_from_padding_or_from_a_root_at_rest(dt):
    subject = problem(
        {"x": "u - v*hypot(v, 0)", "v": "-v"}, controls={"u": [-1, 1]}, may_leave=["x"]
    )
    safe = SafetyFilter(obstacle=formula_barrier(subject, "x^2 - 0.25"), obstacle_states="x", dt=dt)
    inputs = [tensor(part).requires_grad_() for part in ([0, 0], [1], [[0.6], [torch.inf], [9]])]
    gradients = torch.autograd.grad(safe(*inputs).control, inputs)
    assert all(part.isfinite().all() for part in gradients)
    assert gradients[0][0] == pytest.approx(-gradients[2][0, 0]) != 0
