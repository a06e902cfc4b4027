"""Exit code 0 means that the file, as it is, is safe for what was asked, from its starts."""

import pytest
from helpers import BARRIERS, ball_barrier, changed, command, problem, result_of, stored_tubes
from hypothesis import given
from hypothesis import strategies as st

import frtcbf
from frtcbf.problem.inputs import InputSet
from frtcbf.support.tensors import Random

LINE = problem({"x": "u + d"}, controls={"u": [-1, 1]}, disturbances={"d": [-0.2, 0.2]})
PLANAR = BARRIERS / "planar_quadrotor_tubes.safetensors"


@pytest.mark.parametrize(
    ("changes", "unserved"),
    [
        ({"gamma": 3, "sets__initial__radius": 0.9, "sets__constraint__radius": 1.1}, []),
        ({"system__controls__u": [-2, 1], "system__disturbances__d": [0, 0.1]}, []),
        ({"system__controls__u": [-0.9, 2]}, ["system.controls"]),
        ({"system__disturbances__d": [-0.2, 0.3]}, ["system.disturbances"]),
        ({"system__dynamics__x": "0.9*u + d", "gamma": 2}, ["system.dynamics"]),
        ({"system__states__x": [-3, 3]}, ["system.states"]),
    ],
    ids=str,
)
def test_a_filter_serves_only_a_problem_that_is_easier_than_its_own(changes, unserved):
    verdict = frtcbf.check(ball_barrier(LINE), changed(LINE, **changes))
    assert (verdict.verdict, verdict.unserved) == ("proved", unserved)
    assert verdict.exit_code == 3 * bool(unserved)


def test_a_filter_that_fails_its_own_problem_serves_no_easier_one():
    weak = changed(LINE, system__controls__u=[-0.1, 0.1])
    verdict = frtcbf.check(ball_barrier(weak, verdict="proved"), LINE)
    assert (verdict.verdict, verdict.unserved) == ("proved", ["system.controls"])


def test_verify_names_save_and_the_saved_file_serves():
    ball_barrier(LINE, verdict="proved").save("cbf.safetensors")
    wind = "system.disturbances.d=[-0.5,0.5]"
    assert "save=FILE" in command("verify", "run=.", wind, expect=3).out
    command("verify", "run=.", wind, "save=windy.safetensors")
    command("verify", "run=windy.safetensors", wind)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "change", "is_served"),
    [
        (PLANAR, "loop.delay=0.04", False),
        (PLANAR, "loop.error.x=0.001", True),
        (BARRIERS / "pendulum_loop.safetensors", "loop.dt=0.005", False),
        (BARRIERS / "pendulum_loop.safetensors", "loop.delay=0.035", True),
    ],
)
def test_a_shield_serves_only_a_loop_within_its_own(path, change, is_served):
    command("verify", f"run={path}", change, "out=result.json", expect=0 if is_served else 3)
    assert result_of(".")["verdict"] == "proved"
    assert result_of(".")["unserved"] == ["loop"] * (not is_served)


@pytest.mark.slow
def test_tubes_that_refuse_some_starts_are_refuted_at_one():
    cbf = stored_tubes("planar_quadrotor")
    start = dict.fromkeys(cbf.problem.domain.names, (0, 0.01)) | {"x": [0, 1.7], "vx": [0, 1.9]}
    asked = changed(cbf.problem, sets__initial=start)
    verdict = frtcbf.check(cbf, asked)
    assert (verdict.verdict, verdict.condition, verdict.exit_code) == ("refuted", 1, 3)
    assert 0.5 < verdict.shield["share_of_initial"] < 1
    assert not frtcbf.Shield(cbf)(verdict.counterexample, [2.384, 2.384]).ok


@pytest.mark.slow
def test_a_shield_on_w_may_refuse_a_rim_of_c_but_not_most_of_it():
    cbf = frtcbf.load(BARRIERS / "pendulum_loop.safetensors")
    own = frtcbf.check(cbf)
    assert (own.verdict, own.exit_code) == ("proved", 0)
    rim = {"type": "ball", "center": own.shield["refused_initial"], "radius": 1e-4}
    verdict = frtcbf.check(cbf, changed(cbf.problem, sets__initial=rim))
    assert (verdict.verdict, verdict.condition) == ("refuted", 1)
    assert verdict.proof["initial"]["proved"]


@st.composite
def input_sets(draw):
    ends = [sorted(draw(st.tuples(st.integers(-4, 4), st.integers(-4, 4)))) for _ in "ab"]
    low, high = (tuple(map(float, side)) for side in zip(*ends, strict=True))
    return InputSet(("a", "b"), low, high, draw(st.sampled_from(["box", "ellipsoid"])))


@given(input_sets(), input_sets())
def test_a_set_that_is_said_to_lie_within_another_does(inner, outer):
    assert inner.lies_within(inner)
    directions = Random(0).normal(200, 2)
    is_within = bool((inner.support(directions) <= outer.support(directions) + 1e-12).all())
    assert is_within or not inner.lies_within(outer)
