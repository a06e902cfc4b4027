"""The default run frees nearly all that can be saved, by closed forms of the kernel."""

import itertools
import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import (
    GROWING,
    QUIET,
    ROOT,
    NanModule,
    ball_barrier,
    changed,
    command,
    named_problem,
    problem,
    result_of,
    same_weights,
    shorten,
    tensor,
)

import frtcbf
from frtcbf import InputError, Problem
from frtcbf.barrier.network import Barrier
from frtcbf.grid.kernel import fitted_kernel
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guides import ellipsoids
from frtcbf.learning.guides.equilibria import Linearisation
from frtcbf.learning.guides.guide import grid_guide
from frtcbf.learning.guides.look_ahead import heading, looking_ahead
from frtcbf.learning.initialisation import make_architecture
from frtcbf.problem.extent import Extent
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.verdict import Verdict
from frtcbf.report.summary import as_text, describe_result
from frtcbf.runs.coverage import savable
from frtcbf.runs.diagnosis import futile, why_small
from frtcbf.runs.progress import LARGER, Progress
from frtcbf.runs.state import Ending
from frtcbf.support.tensors import Random

HEATER = named_problem("heater")
BRAKING = problem(
    {"p": "v", "v": "u"}, {"type": "ball", "radius": 0.3}, "|p| <= 1", controls={"u": [-1, 1]}
)


def can_stop(x):
    p, v = x.T
    return (abs(p) <= 1) & (abs(p + v * abs(v) / 2) <= 1)


def without_initial(subject):
    data = subject.to_dict()
    del data["sets"]["initial"]
    return Problem(data)


def test_the_distance_is_in_halves_of_x_for_a_far_obstacle_too():
    extent = Extent(named_problem("room"))
    x = torch.tensor([[1.05, 0], [2, 3.75], [-4.95, 0]], dtype=torch.float64)
    assert extent.distance(x) == pytest.approx(np.full(3, 0.01), rel=0.05)
    assert not extent.is_convex
    assert Extent(BRAKING).is_convex


@pytest.mark.slow
def test_the_grid_and_the_policies_find_the_kernel():
    extent = Extent(BRAKING)
    x, truth = extent.samples[:4000], can_stop(extent.samples[:4000])
    assert ((fitted_kernel(extent).level_at(x) >= 0) == truth).double().mean() > 0.99
    policies = Experiment(BRAKING, frtcbf.Settings()).policies
    assert ((policies.values(x)[:, 0] >= 0) == truth).double().mean() > 0.97
    harder = policies.values(x, 0.05)[:, 0] >= 0
    assert 0.85 < harder.sum() / truth.sum() < 0.99


@pytest.mark.slow
def test_a_grid_that_cannot_look_far_enough_ahead_is_not_taken_for_the_kernel():
    experiment = Experiment(named_problem("unknown_mass"), frtcbf.Settings())
    x = experiment.geometry.extent.samples[:4000]
    p, v = x.T
    truth = (p + v * v.abs() / 4).abs() <= 4  # at its heaviest, it brakes at 2
    assert ((savable(experiment, None).level(x) >= 0) == truth).double().mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("name", "pieces"), [("dubins", 2), ("room", 1), ("pendulum", 1)])
def test_a_guide_has_two_pieces_only_to_choose_between_left_and_right(name, pieces):
    geometry = Geometry(named_problem(name))
    assert grid_guide(geometry.extent, geometry.points, 0.02, Random(0)).targets.shape[1] == pieces


@pytest.mark.slow
@pytest.mark.report
def test_without_a_start_the_largest_set_is_found_and_measured(tmp_path):
    without_initial(BRAKING).leave_copy(tmp_path)
    shown = command("train", "problem=problem.yaml", "run_dir=run", "grow=true", "logger=csv").out
    cbf, x = frtcbf.load("run"), BRAKING.domain.sample(100_000, Random(0))
    safe, truth = cbf.value(x) >= 0, can_stop(x)
    assert cbf.verdict == frtcbf.check(cbf).verdict == "proved"
    assert not (safe & ~truth).any()
    share = float(safe.sum() / truth.sum())
    assert share > 0.85
    assert result_of("run")["safe_set"]["share_of_savable"] == pytest.approx(share, abs=0.02)
    assert "% of the viability kernel" in shown
    command("simulate", "run=run", "rollouts=20", "duration=1")
    assert "sets.initial" in command("reach", "problem=problem.yaml", expect=2).err
    with pytest.raises(InputError, match="paper's head"):
        frtcbf.fit(cbf.problem, model={"head": "paper"}, **QUIET)


@pytest.mark.parametrize("name", ["differential_drive", "unicycle"])
def test_a_vehicle_that_can_stop_is_looked_ahead_of_along_its_heading(name):
    extent = Extent(named_problem(name))
    x = extent.samples[:50]
    angle, step = x[:, 2], heading(extent)(x) * extent.half
    assert torch.atan2(step[:, 1], step[:, 0]) == pytest.approx(angle, abs=1e-6)
    assert not step[:, 2:].any()


def test_at_rest_and_facing_a_wall_its_guide_rises_as_it_backs_off():
    extent = Extent(named_problem("unicycle"))
    value = looking_ahead(extent, heading(extent), 0.02, extent.distance)
    backing, resting, driving = value(tensor([[2.5, 0, 0, speed] for speed in (-0.1, 0, 0.1)]))
    assert backing > resting > driving
    assert (value(extent.samples) <= extent.distance(extent.samples) + 1e-9).all()


def test_no_other_system_is():
    # The last has a conserved quantity, so it too cannot move every way from rest.
    conserving = problem({"a": "u", "b": "w", "c": "-u - w"}, controls={"u": [-1, 1], "w": [-1, 1]})
    for subject in (*map(named_problem, ("dubins", "room", "planar_quadrotor")), conserving):
        assert heading(Extent(subject)) is None


@pytest.mark.slow
def test_a_differential_drive_gets_most_of_its_room():
    """It can stop at once, so its kernel is all of X. This seed fails without a close fit."""
    subject = named_problem("differential_drive")
    run = frtcbf.fit(subject, seed=1, trainer={"warm_start": "rollout"}, **QUIET)
    assert run.verdict == "proved"
    assert run.result["safe_set"]["share_of_constraint"] > 0.85


@pytest.mark.slow
def test_policies_save_a_vehicle_that_can_stop_at_once():
    """Nearly all of X can be saved. Without clipping, this seed's policies save under half."""
    subject = Problem.from_file(ROOT / "benchmarks/published/cbfkit_unicycle_ellipses.yaml")
    experiment = Experiment(subject, frtcbf.Settings(seed=1))
    saved = experiment.policies.values(experiment.geometry.extent.samples[:2000]).amax(-1) > 0
    assert saved.double().mean() > 0.8


def test_without_a_start_an_empty_set_is_not_valid():
    cbf = ball_barrier(without_initial(problem({"x": "-x"})))
    assert frtcbf.check(cbf).verdict == "proved"
    cbf.barrier.quadratic.weight.zero_()
    cbf.barrier.quadratic.bias.fill_(2)
    assert frtcbf.check(cbf).verdict == "unknown"


@pytest.mark.slow
def test_the_robot_reaches_the_goals_of_the_room():
    run = frtcbf.fit(named_problem("room"), **GROWING)
    assert run.verdict == "proved"
    goals = np.random.default_rng(0).uniform(-4.5, 4.5, (400, 2))
    goals = goals[(np.hypot(*goals.T) > 1.5) & (np.hypot(*(goals - [2, 3]).T) > 1.2)][:100]
    safe, x = frtcbf.SafetyFilter(run.cbf, dt=0.05), np.tile([-4.0, 0.0], (100, 1))
    for _ in range(800):
        x = x + 0.05 * safe(x, 2 * (goals - x)).control
        assert (run.cbf.problem.constraint.level(torch.from_numpy(x)) > 0).all()
    assert (np.hypot(*(x - goals).T) < 0.1).sum() >= 90


@pytest.mark.slow
def test_a_small_gamma_does_not_end_a_run():
    subject = problem({"x": "x*(1 - 2*x^2)"}, {"type": "ball", "radius": 1}, gamma=1e-3)
    assert frtcbf.fit(subject, **QUIET).verdict == "proved"


@pytest.mark.slow
def test_a_finished_run_can_be_enlarged_and_keeps_its_barrier_meanwhile():
    first = frtcbf.fit(HEATER, run_dir="first", **QUIET)
    options = {"run_dir": shutil.copytree("first", "run"), "resume": True, **GROWING}
    cut = frtcbf.fit(HEATER, trainer={"max_steps": 150}, **options)
    assert same_weights("first", "run")
    assert "max_steps" in cut.result["training"]["ending"]
    assert "max_steps=150 was reached" in dict(describe_result(cut.result))["what to try"]
    grown = frtcbf.fit(HEATER, **options)
    assert grown.verdict == "proved"
    assert grown.result["why_small"] is None
    assert first.result["safe_set"]["volume"] < 7.5 < grown.result["safe_set"]["volume"] < 8


@pytest.mark.slow
def test_a_small_set_is_only_made_when_the_large_one_fails(monkeypatch):
    monkeypatch.setattr("frtcbf.runs.loop.with_ellipsoids", lambda *_: None)  # so it stays small

    class NeverLarge(NanModule):
        def is_spoilt(self):
            return self.attempt.kind == "guided"

    run = frtcbf.fit(HEATER, **GROWING)
    assert run.result["training"]["history"] == [["guided", "proved"]]
    run = frtcbf.fit(HEATER, module=NeverLarge, **GROWING)
    assert run.result["training"]["history"] == [
        *2 * [["guided", "diverged"]],
        ["small", "proved"],
        ["ellipsoids", "idle"],
    ]
    assert "no network for a large set" in run.result["why_small"]


@pytest.mark.slow
def test_a_run_that_is_cut_before_its_first_search_keeps_its_latest_weights():
    run = frtcbf.fit(without_initial(HEATER), trainer={"max_steps": 200}, **QUIET)
    assert run.result["safe_set"]["share_of_constraint"] == pytest.approx(1, abs=0.1)


def test_a_proof_is_not_traded_for_size(tmp_path):
    subject, progress = problem({"x": "-x"}), Progress()

    def offer(radius, verdict):
        found = Verdict(verdict, safe_set={"volume": 2 * radius})
        progress.keep_valid(ball_barrier(subject, radius, verdict=verdict), found, tmp_path)
        files = [tmp_path / "cbf.safetensors", tmp_path / LARGER]
        kept = [frtcbf.load(path) for path in files if path.exists()]
        return [(cbf.verdict, round((1 - cbf.value([1.0])) ** -0.5, 6)) for cbf in kept]

    assert offer(1.2, "sampled") == [("sampled", 1.2)]
    assert offer(0.6, "proved") == [("proved", 0.6), ("sampled", 1.2)]
    assert offer(0.5, "proved") == [("proved", 0.6), ("sampled", 1.2)]
    assert offer(1.1, "proved") == [("proved", 1.1)]


@pytest.mark.slow
def test_a_larger_sampled_set_is_offered(monkeypatch):
    shorten(monkeypatch, 100, 100, 100)
    monkeypatch.setattr(
        "frtcbf.runs.loop.with_ellipsoids", lambda *_: None
    )  # the proved stays small
    only_last = itertools.chain([False, False], itertools.repeat(True))
    monkeypatch.setattr("frtcbf.proof.prover.Proof.proved", property(lambda _: next(only_last)))
    subject = changed(HEATER, sets__constraint="282 <= T <= 308", system__controls__power=[0, 4000])
    run = frtcbf.fit(subject, proof={"violation_share": 1e-2}, **GROWING)
    larger = run.result["larger"]
    assert (run.verdict, frtcbf.load(larger["file"]).verdict) == ("proved", "sampled")
    assert larger["safe_set"]["share_of_savable"] > 0.9
    assert larger["file"] in as_text(describe_result(run.result))


def test_a_rest_is_found_under_a_drag_whose_formula_has_no_derivative_there():
    drag = {"x": "u - x*hypot(x, y)", "y": "w - y*hypot(x, y)"}
    subject = problem(drag, controls={"u": [-1, 1], "w": [-1, 1]})
    rest = torch.zeros(1, 2, dtype=torch.float64)
    assert Linearisation(subject, rest[0] + 1, 1.0).equilibria(rest).tolist() == [[0] * 4]


@pytest.mark.slow
def test_ellipsoids_cover_the_states_of_rest_across_a_seam():
    subject = problem(
        {"p": "v", "v": "u", "a": "w"},
        {"type": "ball", "radius": 0.1},
        ["|p| <= 1.5", "cos(a) <= 0"],
        states={"p": [-2, 2], "v": [-2, 2], "a": [-math.pi, math.pi]},
        periodic=["a"],
        controls={"u": [-1, 1], "w": [-1, 1]},
    )
    subject = without_initial(subject)
    geometry = Geometry(subject)
    shape = make_architecture(geometry, "quadratic", (), 5.0, geometry.extent.samples)
    pieces = ellipsoids.cover(geometry.extent, [], shape, 0.02, Random(0))
    cbf = frtcbf.CBF(Barrier.largest_of(pieces), subject)
    assert frtcbf.check(cbf).verdict == "proved"
    assert (cbf.value([[-1.0, 0, 3.1], [1.0, 0, -3.1]]) > 0).all()


@pytest.mark.slow
def test_a_margin_of_zero_is_named():
    subject = problem({"x": "u + d"}, controls={"u": [-1, 1]}, disturbances={"d": [-1, 1]})
    run = frtcbf.fit(subject, **GROWING | {"trainer": {"attempts": 1, "progress_bar": False}})
    assert run.exit_code == 3 and "The margins are thin" in run.result["diagnosis"]


@pytest.mark.parametrize("limit", [{"model": {"hidden": []}}, {"trainer": {"attempts": 1}}])
def test_a_run_that_can_make_no_barrier_says_why(limit):
    subject = without_initial(problem(dict.fromkeys("abcde", "1")))
    with pytest.raises(InputError, match="no equilibrium"):
        frtcbf.fit(subject, **limit, **QUIET)


@pytest.mark.parametrize(
    ("history", "ending", "cause"),
    [
        ([], Ending("trainer.max_steps=9 was reached"), "max_steps=9 was reached. Resume"),
        ([("ellipsoids", "proved")], Ending("", True), "only ellipsoids"),
        ([("guided", "unknown"), ("guided", "proved")], Ending("", True), "the repair shrank it"),
        ([("guided", "sampled")], Ending("", True), "proof did not finish"),
        ([("guided", "refuted")], Ending("", True), "no network for a large set became valid"),
    ],
)
def test_a_small_set_is_explained_unless_it_was_asked_for(history, ending, cause):
    history = [("small", "proved"), *history]
    subject, usual = named_problem("quadrotor_12d"), frtcbf.Settings()
    assert cause in (reason := why_small(0.1, history, ending, usual, subject))
    assert "loop.dt=0.01" in reason
    assert why_small(0.9, history, ending, usual, subject) is None
    assert why_small(0.1, history, ending, frtcbf.Settings(grow=False), subject) is None


@pytest.mark.parametrize("failures", [1, 2, 7])
def test_policies_that_lose_a_start_do_not_end_a_run(failures):
    experiment = Experiment(problem({name: f"-{name}" for name in "abcde"}), frtcbf.Settings())
    experiment.policies = SimpleNamespace(values=lambda x: -torch.ones_like(x[:, :1]))
    assert futile(experiment, failures * [("small", "unknown")]) is None
