"""Numbers up to the stated limit of 1e30, around W = 1 - |x|^2, where the truth is plain.

With two states the proof is by boxes, and with five by certificates.
"""

import math
import random
from fractions import Fraction

import pytest
from helpers import ball_barrier, changed, named_problem, problem, tensor
from hypothesis import example, given
from hypothesis import strategies as st

from frtcbf import ProofSettings, SafetyFilter, check
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.prover import Prover

QUICK = ProofSettings(seconds=0.3, violation_share=1e-2)
numbers = st.builds(
    lambda digits, exponent: float(f"{digits}e{exponent}"),
    st.integers(-999, 999),
    st.integers(-30, 27),
)


def decaying(count, first="-x", **system):
    """x and some other states fall to 0. C is a small box, and X the ball of radius 1.5."""
    others = [f"y{index}" for index in range(1, count)]
    states = {name: [-2, 2] for name in ["x", *others]} | system.pop("states", {})
    initial = {name: [-0.01, 0.01] for name in states}
    dynamics = {"x": first} | {name: f"-{name}" for name in others}
    return problem(dynamics, initial, states=states, **system)


def with_start(subject, *parts):
    rest = {name: [-0.01, 0.01] for name in subject.domain.names[1:]}
    return changed(subject, sets__initial=[*parts, rest])


def far_side_of_c(count, far, fault):
    return with_start(decaying(count), {"x": [-far, 0.5 + fault]}, {"x": [-0.1, 1.4]})


def huge_ball_of_c(count, far, fault):
    ball = {"type": "ball", "states": ["x"], "center": [-far], "radius": f"{far} + {0.5 + fault}"}
    return with_start(decaying(count), ball, {"x": [-0.1, 1.4]})


def far_side_of_x(count, far, fault):
    box = {"type": "box", "states": ["x"], "low": [-1.5 + fault], "high": [far]}
    return changed(decaying(count), sets__constraint=box)


def far_side_of_an_obstacle(count, far, fault):
    return changed(decaying(count), sets__obstacles=[{"x": [1.5 - fault, far]}])


def far_edge_of_the_domain(count, far, fault):
    """The fault is a second part of C, just past the near edge."""
    subject = decaying(count, states={"x": [-far, 2]}, may_leave=["x"])
    members = [{"x": [0, 0.1]}, {"x": [3, 3.1] if fault else [0.2, 0.3]}]
    return with_start(subject, {"type": "union", "of": members})


def wide_domain(count, far, fault):
    bump = f"{3 * fault}*max(0, 1 - 10*abs(x - 0.9))"
    return decaying(count, f"-x + {bump}" if fault else "-x", states={"x": [-far, far]})


def far_turn_of_a_period(count, far, fault):
    """The obstacle is written many periods of 4 away."""
    center = f"{4 * round(far)} + {1.6 - fault}"
    obstacle = {"type": "ball", "states": ["x"], "center": [center], "radius": 0.1}
    subject = decaying(count, periodic=["x"], may_jump=["x"])
    return changed(subject, sets__obstacles=[obstacle])


def one_sided_control(count, far, fault):
    """At x = -1, it must be at least 0."""
    return decaying(count, "u", controls={"u": [-far, 0.5 - fault]})


def one_sided_disturbance(count, far, fault):
    """It pushes outward only with its near bound."""
    return decaying(count, "-x + x*d", disturbances={"d": [-far, 0.5 + fault]})


def boundless_control(count, far, fault):
    """It has no effect where x = 0, and there the fault lets y1 drift out."""
    subject = decaying(count, "u", controls={"u": [-far, far]})
    return changed(subject, system__dynamics__y1=f"{2 * fault - 1}*y1")


# Whether a proof must still be found. Rounding, which grows with a number, may rule out the rest.
KINDS = {
    far_side_of_c: True,
    far_side_of_x: True,
    far_side_of_an_obstacle: True,
    far_turn_of_a_period: True,
    huge_ball_of_c: False,
    far_edge_of_the_domain: False,
    wide_domain: False,
    one_sided_control: False,
    one_sided_disturbance: False,
    boundless_control: False,
}


def is_proved(subject, seconds):
    """By the proof alone, since the search would find most of these faults first."""
    geometry = Geometry(subject)
    proof = Prover(ball_barrier(subject).barrier, geometry).prove(seconds)
    return proof.proved and geometry.escape == (None, True)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_no_magnitude_hides_a_fault(kind, count):
    draw = random.Random(f"{kind.__name__} {count}")
    assert is_proved(kind(count, 8.0, 0), 20)
    for far in (float(f"{10 ** draw.uniform(2, 16):.3g}"), 1e20, 1e30):
        faulty = kind(count, far, 0.7)
        assert not is_proved(faulty, 0.2)
        assert not check(ball_barrier(faulty), settings=QUICK).is_valid
        if KINDS[kind]:
            assert is_proved(kind(count, far, 0), 20)


@given(numbers, numbers)
@example(-1e20, 2.8)
def test_a_box_keeps_both_of_its_bounds(first, second):
    low, high = sorted([first, second])
    region = problem({"x": "-x"}, {"x": [low, high]}, states={"x": [-1e30, 1e30]}).initial
    assert region.bounds() == ((low,), (high,))
    beside = [math.nextafter(low, -math.inf) - 1e-200, math.nextafter(high, math.inf) + 1e-200]
    assert (region.level(tensor([low, high, *beside])[:, None]) >= 0).tolist() == [1, 1, 0, 0]


@given(numbers, st.floats(0, 7))
def test_a_centre_wraps_exactly(center, x):
    ball = {"type": "ball", "center": [center], "radius": 1}
    subject = problem({"x": "0"}, ball, states={"x": [0, 7]}, periodic=["x"])
    gap = (Fraction(x) - Fraction(str(center))) % 7
    exact = 1 - min(gap, 7 - gap) ** 2
    assert float(subject.initial.level(tensor([x]))) == pytest.approx(float(exact), abs=1e-12)


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("far", [1e3, 1e20, 1e30])
def test_the_filter_meets_the_near_bound_of_a_disturbance(far, native):
    """W = 1 - x^2, so at x = 0.5 the constraint is u <= 0.75 - d."""
    subject = problem({"x": "u + d"}, controls={"u": [-1, 1]}, disturbances={"d": [-far, 0.6]})
    safe = SafetyFilter(
        ball_barrier(subject, verdict="proved"), fallback="nominal", native=native, dt=0
    )
    assert safe([0.5], [1.0]).control == pytest.approx([0.15])
    assert safe([[0.5]], [1.0]).control[0] == pytest.approx([0.15])


@pytest.mark.parametrize(
    ("key", "bounds"), [("system.states.v", [-1e20, 1e20]), ("system.controls.u", [-1, 1e20])]
)
def test_a_bound_that_stands_for_no_limit_is_named(key, bounds):
    subject = changed(named_problem("double_integrator"), **{key.replace(".", "__"): bounds})
    assert [remark.key for remark in Geometry(subject).review.warnings] == [key]
