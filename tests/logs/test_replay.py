"""A problem explains just the logs that some plant within its bounds could have made."""

import json
from pathlib import Path

import numpy as np
import pytest
from exact import braking
from helpers import changed, command
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import CART, PENDULUM, PLANTS, ROVER, advance, record, save, true_problem

import frtcbf

TIME = np.arange(100) / 10


def drifter(error=0.1, push=0.5, states=("x",), **more):
    system = {
        "states": {name: [-50, 50] for name in states},
        "controls": {"u": [-1, 1]},
        "disturbances": {f"d{name}": [-push, push] for name in states},
        "dynamics": {name: f"u + d{name}" for name in states},
    }
    loop = {"dt": 0.1, "error": dict.fromkeys(states, error)} | more.pop("loop", {})
    data = {"system": system | more, "sets": {"constraint": "abs(x) <= 49"}, "gamma": 1}
    return frtcbf.Problem(data | {"loop": loop})


def check(problem, log, columns=None):
    return frtcbf.check_logs(problem, save(log, Path("log.csv")), columns)


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(0.01, 0.1), st.floats(0.05, 0.5))
def test_the_factor_is_that_of_the_worst_pair_of_rows(seed, error, push):
    """For x' = d, no path exists just if two readings are farther apart than e, d and e allow."""
    x = np.random.default_rng(seed).normal(0, 0.3, len(TIME)).cumsum().round(6)
    exact = (abs(x - x[:, None]) / (2 * error + push * abs(TIME - TIME[:, None]))).max()
    found = check(drifter(error, push), {"time": TIME, "x": x, "u": 0 * x})
    assert not found.ok
    assert found.factor == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("name", PLANTS)
def test_a_true_problem_explains_its_log_by_a_path_that_its_plant_follows(name):
    plant = PLANTS[name]
    found = check(true_problem(plant), log := record(plant, 750 * plant.problem["loop"]["dt"]))
    assert found.ok
    assert found.factor > 0.9
    (stretch, path, *_), dt = found.accounts[0].explanations[0], plant.problem["loop"]["dt"]
    controls = np.array([log[name] for name in plant.problem["system"]["controls"]]).T
    x, pushes = path.states[:-1].T, path.inputs[:, : len(plant.pushes)]
    for cut in range(4):
        sent = (stretch.time[:-1] + (cut + 0.5) * dt / 4 - plant.delay) // dt
        x = advance(plant.f, x, controls[sent.astype(int)].T, pushes.T, dt / 4)
    assert (abs(x.T - path.states[1:]) < 0.01 * np.array(plant.errors)).all()
    assert (abs(path.states - stretch.measured) <= 1.01 * np.array(plant.errors)).all()
    assert (abs(pushes) <= 1.01 * np.array(plant.pushes)).all()


def test_a_glitch_is_found_at_its_time_and_in_its_state():
    log = record(CART, 10)
    log["speed"][333] += 0.5
    (failure,) = check(true_problem(CART), log).result["logs"][0]["failures"]
    assert (failure["state"], failure["disturbance"]) == ("speed", None)
    assert failure["time"] == pytest.approx(6.66, abs=0.1)
    assert 4 < failure["factor"] < 6


def test_a_gust_that_is_too_strong_is_blamed():
    (failure,) = check(drifter(), {"time": TIME, "x": TIME, "u": 0 * TIME}).result["logs"][0][
        "failures"
    ]
    assert failure["disturbance"] == "dx"


def test_a_drift_that_no_one_window_shows_is_not_explained():
    time = np.arange(3000) / 10
    log = {"time": time, "x": 0.3 * time / time[-1], "u": 0 * time}
    assert not check(drifter(0.1, 0), log).ok
    assert check(drifter(0.155, 0), log).ok


def test_an_unstable_plant_with_no_disturbance_explains_its_log():
    calm = PENDULUM._replace(pushes=(0.0,))
    assert check(true_problem(calm), record(calm, 30)).ok


def test_exact_sensors_are_explained_and_an_endless_domain_excuses_nothing():
    exact = ROVER._replace(errors=(0,) * 5)
    assert check(true_problem(exact), record(exact, 20)).ok
    endless = changed(drifter(0, 0), system__states__x=[-1e9, 1e9])
    assert not check(endless, {"time": TIME, "x": 0.01 * np.sin(TIME), "u": 0 * TIME}).ok


def test_the_path_keeps_to_the_truth():
    log = {"time": TIME, "x": 0 * TIME, "u": 0 * TIME, "real": 0.08 * np.sin(20 * TIME)}
    assert check(drifter(), log).ok
    assert not check(drifter(), log, {"truth": {"x": "real"}}).ok
    biased = check(drifter(), log | {"real": 0 * TIME + 0.105}, {"truth": {"x": "real"}})
    assert biased.factor == pytest.approx(1.05, abs=1e-3)


def test_an_ellipsoid_has_no_corners():
    log = {"time": TIME, "x": 0.45 * TIME, "y": 0.45 * TIME, "u": 0 * TIME}
    assert check(drifter(0.001, states="xy"), log).ok
    ball = drifter(0.001, states="xy", disturbance_set="ellipsoid")
    assert check(ball, log).factor == pytest.approx(0.9 * 2**0.5, rel=0.015)


def test_jitter_explains_controls_that_come_early_or_late():
    u = np.sign(np.sin(2 * TIME + 0.1))
    arrivals = TIME + np.random.default_rng(0).uniform(0.11, 0.19, len(TIME))
    x = np.interp(TIME, arrivals, np.r_[0, (u[:-1] * np.diff(arrivals)).cumsum()])
    log = {"time": TIME, "x": x, "u": u}
    assert check(drifter(0.005, 0, loop={"delay": [0.1, 0.2]}), log).ok
    assert not check(drifter(0.005, 0, loop={"delay": 0.15}), log).ok


def test_lost_rows_and_blanks_do_not_count_against_a_problem():
    log, random = record(CART, 10), np.random.default_rng(0)
    log["position"][random.random(500) < 0.5] = np.nan
    is_kept = random.random(500) < 0.9
    assert check(true_problem(CART), {name: each[is_kept] for name, each in log.items()}).ok


def test_the_command_exits_with_3_and_keeps_a_name_as_text():
    Path("a.yaml").write_text(drifter().to_yaml())
    name = "<b>$x$ [1], 2.csv"
    save({"time": TIME, "x": TIME, "u": 0 * TIME}, name)
    out = command("replay", "a.yaml", f"logs=['{name}']", "out=seen", expect=3).out
    assert "in x and dx, by a factor of 1.92" in out
    assert "no proof about the next" in out
    page = Path("seen/report.html").read_text()
    assert (page.count("data:image/png"), "&lt;b&gt;$x$" in page, "<b>" in page) == (2, True, False)
    assert json.loads(Path("seen/replay.json").read_text())["logs"][0]["log"] == name
    again = "replay", "a.yaml", f"logs={name}", "system.disturbances.dx=[-1,1]"
    assert "never overwritten" in command(*again, "out=seen", expect=2).err
    assert command(*again).out.startswith("verdict  explained")


def test_a_shield_would_have_stepped_in_before_the_wall():
    plant = ROVER._replace(pilot=lambda y, r: (1.0, 0.0))
    log = record(plant, 8.5)
    shield = frtcbf.Shield(braking(true_problem(plant)))
    found = frtcbf.check_logs(shield.cbf.problem, save(log, Path("a.csv")), shield=shield)
    first = found.result["logs"][0]["interventions"][0]
    assert 6 < np.interp(first["start"], log["time"], log["true_x"]) < 7.7
    assert (first["status"], "x" in first["reason"]) == ("modified", True)
