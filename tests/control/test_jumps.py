"""Where f jumps, the filter meets the condition that was proved: one control for both sides."""

import itertools
import math

import numpy as np
import pytest
from helpers import BARRIERS, ball_barrier, formula_barrier, problem

import frtcbf
from frtcbf import FilterWarning, SafetyFilter, Status

BELT = frtcbf.load(BARRIERS / "belt.safetensors")  # p' = v + 0.1, v' = force - 1.5 sign(v)
ways = pytest.mark.parametrize("native", [True, False])


def on_the_belt(safe, p, dt, steps, wanted=0.0):
    """Exact stick and slip under a held force."""
    v = np.zeros_like(p)
    for _ in range(steps):
        result = safe(np.stack([p, v], -1), [wanted])
        assert result
        force, left = result.control[:, 0], np.full_like(p, dt)
        for _ in range(2):  # until it stops, and from there
            push = force - np.where(v == 0, force.clip(-1.5, 1.5), 1.5 * np.sign(v))
            stops = v * (v + left * push) < 0
            time = np.where(stops, -v / np.where(stops, push, 1), left)
            p = p + time * (v + 0.1 + time * push / 2)
            v, left = np.where(stops, 0, v + time * push), left - time
        assert (BELT.value(np.stack([p, v], -1)) >= 0).all()
    return p


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "step"), [(0, 1e-3), (0.01, 0.01), (0.05, 0.05)])
@pytest.mark.parametrize("wanted", [0.0, 1.4, 9.0])
def test_a_crate_that_sticks_to_a_belt_stays_safe(dt, step, wanted):
    safe = SafetyFilter(BELT, dt=dt)
    assert (on_the_belt(safe, np.array([0.4, 0.55]), step, round(2.5 / step), wanted) > 0.55).all()


# x stays at its place, and y' is given. W = 1 - (y - 0.5)^2, so at y = 0 the filter needs
# y' >= -0.75. Each entry has the least control for that on every side.
SURFACES = {
    "sign": ("u - 2*sign(x)", 0.0, 1.25),
    "a rounded surface": ("u - 2*sign(x - 0.1)", float(np.float32(0.1)), 1.25),
    "a conditional": ("u - (0 if x >= 0 else 2)", 0.0, 1.25),
    "nested": ("u - where(x >= 0, 0, where(y >= 0, 1, 2))", 0.0, 1.25),
    "a dip on the surface": ("u - 2 + 2*sign(x)^2", 0.0, 1.25),
    "the cut of atan2": ("u + atan2(x, y - 1)", 0.0, math.pi - 0.75),
    "no cut": ("u + cos(atan2(x, y - 1))", 0.0, 0.25),
    "a gain": ("-2 + (4*u if x >= 0 else u)", 0.0, 1.25),
    "a disturbance": ("u - (1.5 + d)*sign(x)", 0.0, 1.25),
    "a control that is not affine": ("2 - exp(-u) - 2*sign(x)", 0.0, -math.log(0.75)),
    "off the surface": ("u + 2*sign(x) - 2", 1e-3, -0.75),
}


@ways
@pytest.mark.filterwarnings("ignore::frtcbf.FilterWarning")
@pytest.mark.parametrize("dt", [0, pytest.param(1e-4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SURFACES)
def test_the_control_serves_every_side(name, dt, native):
    rate, x, least = SURFACES[name]
    pushes = {"disturbances": {"d": [-0.5, 0.5]}} if " d)" in rate else {}
    subject = problem({"x": "0", "y": rate}, controls={"u": [-3, 3]}, **pushes)
    cbf = formula_barrier(subject, "1 - (y - 0.5)^2")
    result = SafetyFilter(cbf, dt=dt, fallback="nominal", native=native)([x, 0.0], [-3.0])
    assert result.status is Status.MODIFIED
    assert result.control == pytest.approx([least], abs=2e-3 if dt else 1e-7)


@ways
def test_sides_that_no_one_control_serves_are_infeasible(native):
    subject = problem({"x": "0", "y": "-2 + u*sign(x)"}, controls={"u": [-3, 3]})
    safe = SafetyFilter(formula_barrier(subject, "1 - (y - 0.5)^2"), native=native, dt=0)
    statuses = safe([[-0.1, 0], [0, 0], [0.1, 0]], [0.0]).status
    assert statuses.tolist() == [Status.MODIFIED, Status.INFEASIBLE, Status.MODIFIED]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::frtcbf.FilterWarning")
@pytest.mark.parametrize("dt", [0, 0.02])
def test_c_and_torch_agree_on_and_near_several_surfaces(dt):
    rates = {
        "x": "u - sign(x - y)/2 + d*sign(z)",
        "y": "w*(1 if z > 0 else 0.6) - sign(y)/2",
        "z": "u - w - z",
    }
    inputs = {"controls": {"u": [-3, 3], "w": [-3, 3]}, "disturbances": {"d": [-0.2, 0.2]}}
    cbf, random = ball_barrier(problem(rates, **inputs), verdict="proved"), np.random.default_rng(0)
    x = random.choice([0, 0, 0.01, -0.02, 0.5, -0.5, 0.51], (400, 3))
    nominal = random.uniform(-3, 3, (400, 2))
    fast, slow = (SafetyFilter(cbf, dt=dt, native=way)(x, nominal) for way in (True, False))
    assert fast.status.tolist() == slow.status.tolist()
    assert fast.control == pytest.approx(slow.control, abs=1e-6)
    assert (fast.status == Status.MODIFIED).sum() > 50
    if not dt:  # f itself, a hair to each side
        (u, w), state = fast.control.T, x.T
        for nudge, d in itertools.product(1e-9 * random.normal(size=(30, 3, 1)), (-0.2, 0.2)):
            a, b, c = state + nudge
            f = [u - np.sign(a - b) / 2 + d * np.sign(c), w * np.where(c > 0, 1, 0.6), u - w - c]
            f[1] -= np.sign(b) / 2
            assert ((-2 * state * f).sum(0) + cbf.value(x) >= -1e-8)[fast.ok].all()


@ways
def test_more_surfaces_at_once_than_can_be_tried_are_not_ok(native):
    rates = {f"v{index}": f"u - sign(v{index})/99" for index in range(9)}
    cbf = ball_barrier(problem(rates, controls={"u": [-1, 1]}), verdict="proved")
    with pytest.warns(FilterWarning, match="jump on 9 surfaces"):
        safe = SafetyFilter(cbf, fallback="nominal", native=native, dt=0)
    assert safe(np.zeros(9), [0.0]).status is Status.INVALID_INPUT
    assert safe(np.eye(9)[0] / 2, [0.0]).ok
