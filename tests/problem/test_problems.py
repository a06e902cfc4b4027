import itertools
import json
import math
import pickle
import re

import numpy as np
import pytest
import sympy
import torch
import yaml
from helpers import PROBLEMS, ROOT, changed, named_problem, problem, tensor

from frtcbf import InputError, Problem, Settings
from frtcbf.learning.experiment import Experiment
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sampling import sample_level_set
from frtcbf.problem.smoothing import smooth_level
from frtcbf.support.tensors import Random
from frtcbf.symbolic.program import Program

EVERY_FILE = sorted([*PROBLEMS.glob("*.yaml"), *(ROOT / "conf/system").glob("*.yaml")])
CLEAN = (ROOT / "conf/system/pendulum.yaml").read_text()
PLANE = {"x": "-x", "y": "-y"}
RING = {"states": {"x": ["-pi", "pi"], "y": [-2, 2]}, "periodic": ["x"]}
SETS = {
    "ball": (
        {"type": "ball", "radius": "1/2", "center": [1, 0]},
        lambda x, y: np.hypot(x - 1, y) <= 0.5,
    ),
    "ellipsoid": (
        {"type": "ellipsoid", "radii": [1, 0.5], "states": ["y", "x"]},
        lambda x, y: y**2 + 4 * x**2 <= 1,
    ),
    "box": (
        {"type": "box", "low": [0, -1], "high": [1, 0.5]},
        lambda x, y: (abs(x - 0.5) <= 0.5) & (y >= -1) & (y <= 0.5),
    ),
    "chain": ("-1 <= x*y < 0.5", lambda x, y: (x * y >= -1) & (x * y < 0.5)),
    "list": (
        ["x >= y", {"type": "ball", "radius": 1}],
        lambda x, y: (x >= y) & (np.hypot(x, y) <= 1),
    ),
    "union": ({"type": "union", "of": ["x >= 1", "y <= -1"]}, lambda x, y: (x >= 1) | (y <= -1)),
    "complement": (
        {"type": "complement", "of": ["x >= 0", "y >= 0"]},
        lambda x, y: (x < 0) | (y < 0),
    ),
    "logic": (
        "(x > 1 or y >= 1) and not (x + y) > 2.5",
        lambda x, y: ((x > 1) | (y >= 1)) & (x + y <= 2.5),
    ),
    "intersection": (
        {"type": "intersection", "of": ["x >= y", {"x": [-1, 1.9], "y": ["-3/2", 2]}]},
        lambda x, y: (x >= y) & (x >= -1) & (x <= 1.9) & (y >= -1.5),
    ),
    "wrapped ball": (
        {"type": "ball", "radius": 1, "center": ["pi", 0]},
        lambda x, y: np.hypot(math.pi - abs(x), y) <= 1,
    ),
    "wrapped box": (
        {"type": "box", "states": ["x"], "low": [3], "high": [4]},
        lambda x, y: (x >= 3) | (x <= 4 - math.tau),
    ),
    "wrapped hole": (
        {"type": "complement", "of": {"type": "ball", "radius": 1, "center": [7, 0]}},
        lambda x, y: np.hypot(x - 7 + math.tau, y) >= 1,
    ),
}


@pytest.mark.parametrize("path", EVERY_FILE, ids=lambda path: path.stem)
def test_every_problem_is_well_posed_and_survives_saving(path, tmp_path):
    original = Problem.from_file(path)
    Geometry(original).require_well_posed()
    (tmp_path / "copy.yaml").write_text(original.to_yaml(), encoding="utf-8")
    assert not Problem.from_file("copy.yaml").differences(original)
    assert not pickle.loads(pickle.dumps(original)).differences(original)


@pytest.mark.parametrize("name", SETS)
def test_membership_and_safe_smoothing(name):
    data, member = SETS[name]
    subject = problem(PLANE, data, **(RING if "wrapped" in name else {}))
    x = subject.domain.sample(20000, Random(0))
    inside = member(*x.T.numpy())
    assert np.array_equal(subject.initial.level(x) >= 0, inside)
    outer, inner = (
        Program("xy", [smooth_level(subject.initial, outer=side)]).stacked(x.unbind(-1))[:, 0] >= 0
        for side in (True, False)
    )
    assert outer[inside].all()
    assert not inner[~inside].any()
    assert (outer & ~inner).sum() < 0.5 * inside.sum()


@pytest.mark.parametrize(
    "name", ["pendulum", "dubins", "planar_quadrotor", "obstacle", "bicycle", "unknown_mass"]
)
def test_the_hamiltonian_matches_brute_force(name):
    subject, random = named_problem(name), Random(name)
    x = subject.domain.sample(20, random)
    gradient = random.normal(*x.shape)

    def lattice(inputs):
        if inputs.shape == "ellipsoid":
            angle = torch.linspace(0, math.tau, 200, dtype=torch.float64)
            return torch.stack([angle.cos(), angle.sin()], -1) * tensor(inputs.high)
        ends = zip(inputs.low, inputs.high, strict=True)
        return tensor(list(itertools.product(*(np.linspace(*pair, 15) for pair in ends))))

    u, d = lattice(subject.controls), lattice(subject.disturbances)
    rates = (subject.dynamics(x[:, None, None], u[:, None], d) * gradient[:, None, None]).sum(-1)
    truth = rates.amin(-1).amax(-1)
    assert subject.dynamics.hamiltonian(x, gradient) == pytest.approx(truth, abs=3e-3)
    best = subject.dynamics.best_control(x, gradient)
    worst = subject.dynamics.worst_disturbance(x, gradient, best)
    assert (subject.dynamics(x, best, worst) * gradient).sum(-1) == pytest.approx(truth, abs=3e-3)


@pytest.mark.parametrize(
    "push",
    [
        "sin(9*d + x)",
        "abs(d - 0.07)",
        "d^2*x",
        "sign(d - x)*(d - x)^2/8",
        "where(|d - 0.06| < 0.01, -0.05, 0)",
    ],
)
def test_a_nonlinear_disturbance_is_covered_between_its_nodes(push):
    subject = problem({"x": push}, disturbances={"d": [-1, 1]})
    x, d = subject.domain.sample(200, Random(0)), torch.linspace(-1, 1, 20001).double()[:, None]
    truth = subject.dynamics(x[:, None], x[:, None, :0], d)[..., 0].amin(-1)
    bound = subject.dynamics.hamiltonian(x, torch.ones_like(x))
    assert (bound <= truth).all()
    assert (bound >= truth - 0.2).all()


def test_sympy_and_torch_dynamics_agree_with_text():
    text = named_problem("pendulum")
    theta, omega, torque, push = sympy.symbols("theta omega torque push")
    formulas = {theta: omega, omega: 9.81 * sympy.sin(theta) - omega / 10 + torque + push}

    def function(x, u, d):
        return torch.stack([x[:, 1], 9.81 * x[:, 0].sin() - x[:, 1] / 10 + u[:, 0] + d[:, 0]], -1)

    x, gradient = Random(0).normal(2, 50, 2)
    for dynamics in (formulas, function):
        other = changed(text, system__dynamics=dynamics).dynamics
        assert other.is_affine
        assert torch.allclose(
            other.hamiltonian(x, gradient), text.dynamics.hamiltonian(x, gradient)
        )


def test_matrices_mean_what_the_text_does():
    inputs = {"controls": {"u": [-1, 1]}, "disturbances": {"d": [-1, 1], "e": [0, 1]}}
    text = problem({"x": "y + e/2", "y": "-2*x + 3*u + d - 9"}, parameters={"k": 2}, **inputs)
    matrices = {"A": [[0, 1], ["-k", 0]], "B": np.array([0, 3]), "c": [0, -9]}
    linear = changed(text, system__dynamics=matrices | {"E": sympy.Matrix([[0, 0.5], [1, 0]])})
    x, u, d = Random(0).normal(50, 5).split([2, 1, 2], dim=-1)
    assert torch.allclose(linear.dynamics(x, u, d), text.dynamics(x, u, d))
    with pytest.raises(InputError, match=r"E and system\.disturbances"):
        changed(text, system__dynamics=matrices)
    assert problem({"A": "B", "B": "-A"}).dynamics(x, u[:, :0], u[:, :0])[0, 0] == x[0, 1]


@pytest.mark.parametrize(
    "written",
    [
        "|theta| <= 0.5 and |omega| <= 2",
        "[|theta| <= 0.5, |omega| <= 2]",
        "\n    - |theta| <= 0.5\n    - |omega| <= 2",
        "|\n    |theta| <= 0.5 and\n    |omega| <= 2",
    ],
)
def test_a_value_may_begin_with_a_bar(written, tmp_path):
    text = re.sub("constraint: .*", lambda _: f"constraint: {written}", CLEAN)
    (tmp_path / "bars.yaml").write_text(text)
    subject = Problem.from_file("bars.yaml")
    x = subject.domain.sample(1000, Random(0))
    assert torch.equal(subject.constraint.level(x) >= 0, (x.abs() <= tensor([0.5, 2])).all(-1))


@pytest.mark.parametrize("constraint", [None, "x <= 1.9"])
def test_each_obstacle_is_taken_out(constraint):
    obstacles = [{"type": "ball", "radius": 0.3, "center": [1, 1]}, {"x": [-1.5, -1]}]
    subject = changed(problem(PLANE), sets__constraint=constraint, sets__obstacles=obstacles)
    x = 1.1 * subject.domain.sample(5000, Random(0))
    free = ((x - 1).norm(dim=-1) > 0.3) & ((x[:, 0] + 1.25).abs() > 0.25)
    within = x[:, 0] <= 1.9 if constraint else (x.abs() <= 2).all(-1)
    assert torch.equal(subject.constraint.level(x) >= 0, free & within)


def test_the_volume_of_a_tiny_ball_in_ten_dimensions():
    cube = (-1.0,) * 10, (1.0,) * 10
    x, share = sample_level_set(lambda x: 0.2 - x.norm(dim=-1), *cube, 8192, Random(0))
    assert x.norm(dim=-1).max() <= 0.2
    assert share == pytest.approx(math.pi**5 / 120 * 0.1**10, rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"system__dynamics": {"p": "v"}}, "system.dynamics.v: is missing"),
        ({"system__dynamics__v": "uu"}, "system.dynamics.v: .*did you mean 'u'"),
        ({"system__contrls": {}}, "system.contrls: unknown key; did you mean 'controls'"),
        ({"system__controls__u": [1, -1]}, "system.controls.u: .*reversed"),
        ({"system__parameters": {"p": 1}}, "already in use"),
        ({"system__periodic": ["q"]}, "system.periodic"),
        ({"system__control_set": "ball"}, "system.control_set"),
        ({"system__dynamics__v": "log(p)"}, "system.dynamics.v: it is undefined"),
        ({"system__controls__u": ["-1", "1 - v/20"]}, "controls.u: it depends on 'v'.*scale it"),
        ({"system__controls__u": [-math.inf, math.inf]}, "nothing may be infinite"),
        ({"system__parameters": {"m": [0.9, 1.1]}}, "parameters.m: .*system.disturbances"),
        ({"system__parameters": {"m": "1 +- 0.1"}}, "parameters.m: .*system.disturbances"),
        ({"system__may_jump": ["p"]}, "system.may_jump"),
        ({"system__dynamics": {"A": [[0, 1], [0, 0]]}}, "B and system.controls"),
        ({"system__dynamics": {"A": [[0, 1]], "B": [0, 1]}}, "dynamics.A: expected a row"),
        ({"system__dynamics": {"A": [[0, 1], [0]], "B": [0, 1]}}, "dynamics.A.1: .*entry"),
        ({"sets__constraint": None}, "sets.constraint: is missing"),
        ({"sets__constraint": {"q": [0, 1]}}, "constraint.q: it is no state"),
        ({"sets__constraint": {"radius": 9}}, "constraint.type"),
        ({"gamma": 0}, "gamma: must be"),
        ({"gamma": float("nan")}, "gamma"),
        ({"format_version": 2}, "upgrade"),
        ({"sets__initial": "p^2 <= -1"}, "sets.initial: no state"),
        ({"sets__initial": "u <= 1"}, "only states"),
        ({"sets__initial__radius": 9.001}, "not strictly inside"),
        ({"sets__initial__radius": -1}, "sets.initial.radius"),
        ({"sets__initial__center": [0]}, "sets.initial.center"),
        ({"sets__initial__states": ["p"], "sets__constraint": "p <= 9"}, "edge of the domain"),
    ],
)
def test_bad_problems_name_the_key(change, message):
    with pytest.raises(InputError, match=message):
        Experiment(changed(named_problem("double_integrator"), **change), Settings())


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        json.dumps(yaml.safe_load(CLEAN), indent="\t").encode(),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", " \t\r").encode(),
        CLEAN.replace("0.1}", "1e-1}").encode(),
        CLEAN.replace("-", "−").encode(),
        CLEAN.replace("  ", "\u00a0 ").encode(),
        ("# 20 °C\n---\n" + CLEAN + "...\n").encode("cp1252"),
    ],
    ids=[
        "bom",
        "utf16",
        "json",
        "bare",
        "crlf",
        "cr",
        "exponent",
        "minus",
        "nbsp",
        "legacy comment",
    ],
)
def test_files_as_people_save_them(raw, tmp_path):
    (tmp_path / "saved.yaml").write_bytes(raw)
    assert not Problem.from_file("saved.yaml").differences(named_problem("pendulum"))


@pytest.mark.parametrize("names", [("on", "no"), ("θ", "ω"), ("null", "lambda"), ("y", "True")])
def test_state_names_stay_names(names, tmp_path):
    text = CLEAN.replace("theta", names[0]).replace("omega", names[1])
    (tmp_path / "saved.yaml").write_text(text, encoding="utf-8")
    subject = Problem.from_file("saved.yaml")
    assert subject.domain.names == names
    assert subject.dynamics(tensor([0, 2]), tensor([1]), tensor([0])).tolist() == [2, 0.8]


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(35))
DOUBLING = "".join(f"    d{i + 1}: sin(d{i}) + cos(d{i})\n" for i in range(60))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("gamma: 2", "gamma: 0,5"), "line 15: .*decimal"),
        (CLEAN.replace("9.81", "9,81"), "line 8: .*decimal"),
        (CLEAN.replace("-0.9, 0.9", "-0,9, 0,9"), "line 5: .*decimal"),
        (CLEAN + "gamma: 3\n", "line 16: .*repeated from line 15"),
        (CLEAN.replace("  name", "\tname"), "line 4: .*tabs"),
        (CLEAN.replace("gamma: 2", "gamma: !!python/name:os.getcwd x"), "not data"),
        (CLEAN.replace("gamma: 2", "gamma: ${oc.env:HOME}"), "line 15: .*unexpected"),
        (CLEAN.replace("9.81", "max(9, 10)"), "line 8: .*in quotes"),
        (CLEAN.replace("9.81", "x[0]"), "line 8: .*not indices"),
        (ALIASES, "aliases"),
        ("a: &a [*a]", "nested"),
        ("[" * 5000, "nested"),
        ("#" * 1_000_001, "bytes"),
        ("", "0 YAML documents"),
        ("just text", "system, sets and gamma"),
    ],
    ids=lambda value: value[-18:],
)
def test_ambiguous_and_oversized_files_are_refused(text, message, tmp_path):
    (tmp_path / "saved.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        Problem.from_file("saved.yaml")


def test_work_goes_by_distinct_operations_and_not_by_those_written_out():
    steps = yaml.safe_load(f"    d0: x\n{DOUBLING}")
    subject, value = problem({"x": "d60"}, definitions=steps), 0.3
    for _ in range(60):
        value = math.sin(value) + math.cos(value)
    assert subject.f([0.3]) == pytest.approx([value])
