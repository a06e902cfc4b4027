"""Known numbers come back from simulated logs, and what logs cannot show is said."""

from pathlib import Path

import numpy as np
import pytest
from helpers import changed, command
from plants import CART, PENDULUM, STICKY, record, save, true_problem

import frtcbf
from frtcbf.logs.bounds import Bounds
from frtcbf.logs.explanation import reference
from frtcbf.logs.flow import Flow, jacobians
from frtcbf.logs.margin import Margin, widening_for
from frtcbf.logs.prices import _reaches
from frtcbf.logs.program import Freedom, cheapest
from frtcbf.logs.windows import linearised
from frtcbf.logs.working_set import cheapest_for_all

PROBLEM = frtcbf.Problem(CART.problem)


def calibrated(log, problem=PROBLEM, fit=("mass", "drag"), columns=None):
    return frtcbf.fit_logs(problem, save(log, Path("log.csv")), columns, fit)


def test_the_command_finds_the_numbers_of_an_unstable_plant_in_closed_loop():
    Path("guess.yaml").write_text(frtcbf.Problem(PENDULUM.problem).to_yaml())
    for seed in range(3):
        save(record(PENDULUM, 10, seed), f"{seed}.csv")
    words = "calibrate", "guess.yaml", "logs=[0.csv,1.csv]", "fit=[gravity,gain]", "out=found.yaml"
    assert "no proof about the next" in command(*words).out
    found = frtcbf.Problem.from_file("found.yaml")
    values = {name: float(each) for name, each in found.to_dict()["system"]["parameters"].items()}
    assert values == pytest.approx(PENDULUM.parameters, rel=0.05)
    assert found.loop.delay == pytest.approx([PENDULUM.delay] * 2, abs=0.005)
    shares = (
        np.r_[found.loop.error, found.disturbances.high] / np.r_[PENDULUM.errors, PENDULUM.pushes]
    )
    assert 1 <= shares.min() <= shares.max() < 1.5
    assert frtcbf.check_logs(found, ["0.csv", "1.csv", "2.csv"]).ok
    assert Path("found_report.html").read_text().count("data:image/png") == 3
    before = Path("found.yaml").read_text()
    assert "never overwritten" in command(*words, expect=2).err
    assert Path("found.yaml").read_text() == before


def test_a_log_without_noise_gives_its_numbers():
    found = calibrated(record(CART._replace(errors=(0, 0), pushes=(0,)), 8))
    assert [each.value for each in found.estimates.values()] == pytest.approx(
        [8, 3, 0.04], rel=0.01
    )
    assert max(*found.problem.loop.error, *found.problem.disturbances.high) < 0.01


def test_dry_friction_is_found_and_a_robot_that_sticks_is_explained():
    log = record(STICKY, 20)
    assert (abs(log["true_speed"]) < 0.005).mean() > 0.15
    found = calibrated(log, frtcbf.Problem(STICKY.problem), STICKY.parameters)
    assert [each.value for each in found.estimates.values()][:2] == pytest.approx([8, 4], rel=0.05)
    assert 1.5 <= found.problem.disturbances.high[0] < 2.25
    assert frtcbf.check_logs(true_problem(STICKY), "log.csv").ok
    for dry in (3, 5):
        wrong = changed(true_problem(STICKY), system__parameters__dry=dry)
        assert not frtcbf.check_logs(wrong, "log.csv").ok


def test_a_speed_of_exactly_0_gives_a_jump_no_slope():
    problem, log = true_problem(STICKY), record(STICKY._replace(errors=(0, 0)), 1)
    log["speed"][:] = 0
    (stretch,) = frtcbf.check_logs(problem, save(log, Path("a.csv"))).accounts[0].log.parts
    assert jacobians(problem, stretch, 3)[:, 1] == pytest.approx(
        np.tile([0, 0, 1 / 8, 1 / 8], (3, 1))
    )


def test_a_working_set_finds_the_bounds_of_one_program_for_all_windows():
    problem, path = true_problem(CART), save(record(CART, 16), Path("log.csv"))
    whole = frtcbf.check_logs(problem, path).accounts[0].explanations[0].stretch
    like, flows = (
        Bounds.of(problem, [whole]),
        (Flow(problem, whole[k : k + 41], problem.loop.delay) for k in range(0, 720, 40)),
    )
    windows = [linearised(flow, reference(flow, like), 2) for flow in flows]
    freedom = Freedom(
        0.1 * like.sizes, np.zeros(3), np.diag(like.sizes), np.zeros(1), np.zeros((2, 0))
    )
    given = like, 1 / like.sizes, freedom
    found, _, needs = cheapest_for_all(windows, np.zeros(len(windows)), *given)
    assert (found.sizes / like.sizes).sum() == pytest.approx(
        (cheapest(windows, *given)[0].sizes / like.sizes).sum(), rel=0.01
    )
    assert needs.min() < 0.97 < 0.999 < needs.max() <= 1.01


def test_what_a_robot_at_rest_cannot_show_keeps_its_guess():
    still = CART._replace(pilot=lambda y, r: (0.0,), pushes=(0.0,))
    dynamics = {"position": "speed", "speed": "force*(1 + push)/mass - drag*speed"}
    problem = changed(PROBLEM, system__dynamics=dynamics, loop__delay=0.06)
    found = calibrated(record(still, 6), problem, ["mass"])
    assert [each.error for each in found.estimates.values()] == [None, None]
    assert found.problem.loop.delay == (0.06, 0.06)
    assert found.problem.disturbances.high[0] >= 1
    assert all(
        each in " ".join(found.remarks) for each in ("never excite mass", "not have shown push")
    )


def test_of_two_parameters_that_only_count_together_one_is_fitted():
    dynamics = {"position": "speed", "speed": "(gear*share*force - 3*speed + push)/8"}
    problem = changed(
        PROBLEM, system__dynamics=dynamics, system__parameters={"gear": 2, "share": 0.8}
    )
    gear, share, _ = calibrated(record(CART, 10), problem, ["gear", "share"]).estimates.values()
    assert gear.value * share.value == pytest.approx(1, rel=0.05)
    assert [gear.error, share.error].count(None) == 1


def test_the_margin_follows_what_held_out_logs_need():
    paths = [
        save(record(CART._replace(errors=(0.02, size)), 6, k), f"{k}.csv")
        for k, size in enumerate([0.05, 0.05, 0.15])
    ]
    found = frtcbf.fit_logs(PROBLEM, paths, fit=["mass", "drag"])
    assert found.held_out[2] > found.margin > max(found.held_out[:2])
    assert found.margin > 1.2
    assert 1.15 < found.problem.loop.error[1] / 0.15 < 2
    assert sum(found.costs.values()) == pytest.approx(1)


def test_a_margin_gives_each_bound_the_same_room_but_not_without_limit():
    sizes, prices = np.array([1.0, 2.0, 1.0, 0.5, 1.0]), np.array([6.0, 1.0, 1e-9, 1.0, 1.5])
    groups = np.eye(4, dtype=bool)[[0, 1, 2, 3, 3]]
    margin = Margin(Bounds(sizes, np.zeros(2), True), prices, groups)
    more = margin.bounds(0.1).sizes - margin.bounds(0).sizes
    assert prices * more @ groups == pytest.approx([0.25, 0.25, 0, 0.25], abs=1e-6)
    assert more[2:] / sizes[2:] == pytest.approx([0.3, 0.125, 0.125])
    assert margin.factor(0.1) == pytest.approx(1.15 + 0.075)


@pytest.mark.parametrize(
    ("needs", "chosen"),
    [([], 0), ([0, 0, 0.1], 0.1), ([0, 0, 0, 5], 0.2), ([0, 0.5, 0.7, 5], 0.6)],
)
def test_one_hard_part_widens_the_bounds_only_so_far(needs, chosen):
    assert widening_for(needs) == pytest.approx(chosen)


def test_only_a_truth_shows_a_steady_bias_and_a_lopsided_disturbance_keeps_its_side():
    log = record(CART._replace(f=lambda x, u, d: CART.f(x, u, d + 4)), 12)
    log["position"] += 0.1
    problem = changed(
        PROBLEM,
        system__disturbances__push=[0, 3],
        system__parameters=CART.parameters,
        loop__delay=[0.035, 0.045],
    )
    found = calibrated(log, problem, [], {"truth": {"position": "true_position"}}).problem
    assert 0.12 < found.loop.error[0] < 0.2
    assert found.disturbances.low[0] > 1.5
    assert 5 < found.disturbances.high[0] < 6.5
    assert found.loop.jitter == pytest.approx(0.01, abs=2e-6)


def test_quick_gusts_cannot_be_told_from_errors():
    found = calibrated(record(CART._replace(pushes=(3.0,)), 12, gust_seconds=0.02))
    assert any("cannot tell error from disturbance" in each for each in found.remarks)
    assert any("steady bias of position." in each for each in found.remarks)


def test_a_regulators_reach_is_the_sum_of_its_impulse_response():
    """With x+ = x + 0.5 u + d and u = -(x + e), x reaches e + 2 d, and is seen up to e farther."""
    (found,) = _reaches(np.eye(1), 0.5 * np.eye(1), np.eye(1), np.ones((1, 1, 1)))
    assert found == pytest.approx(np.array([[2, 2], [2, 2]]), rel=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["logs=a.csv", "out=b.yaml", "fit=[mas]"], "did you mean 'mass'"),
        (["logs=a.csv"], "out: is missing"),
        (["out=b.yaml"], "logs: is missing"),
        (["logs=none.csv", "out=b.yaml"], "cannot read none.csv"),
        (["logs=a.csv", "out=a.yaml"], "never overwritten"),
        (["logs=a.csv", "out=b.yaml", "~loop"], "loop: is missing"),
        (["logs=a.csv", "out=b.yaml", "columns=flipped.yaml"], "opposite sign"),
    ],
)
def test_bad_input_writes_nothing(words, message):
    Path("a.yaml").write_text(PROBLEM.to_yaml())
    Path("flipped.yaml").write_text("states: {speed: -speed}")
    save(record(CART, 10), "a.csv")
    assert message in command("calibrate", "a.yaml", *words, expect=2).err
    assert len(list(Path().iterdir())) == 3
