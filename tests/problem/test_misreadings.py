"""Problems that could be read as another system than their author meant."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import CASES, PROBLEMS, ROOT, ball_barrier, changed, command, problem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import frtcbf
from frtcbf import InputError, Problem
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.update_rules import looks_like_update

SHIPPED = [
    *(ROOT / "conf/system").glob("*.yaml"),
    *(ROOT / "benchmarks/published").glob("*.yaml"),
    *(ROOT / "examples/obstacles").glob("*.yaml"),
    *PROBLEMS.glob("*.yaml"),
]
PUSH = {"controls": {"u": [-1, 1]}}
SWING = expm(0.1 * np.array([[0, 1], [-9, -0.3]]))


@pytest.mark.parametrize(
    ("dynamics", "more"),
    [
        ({"x": "0.9*x + 0.1*u"}, {}),
        ({"x": "x + 0.05*v", "v": "v + 0.05*(10*sin(x) + u)"}, {}),
        (
            {
                "x": f"{SWING[0, 0]}*x + {SWING[0, 1]}*v",
                "v": f"{SWING[1, 0]}*x + {SWING[1, 1]}*v + u",
            },
            {},
        ),
        ({"x": "x + 0.1*v", "v": "v + 0.1*last", "last": "u"}, {}),
        ({"x": "v", "v": "v + Ts*(u - 30*x)"}, {"parameters": {"Ts": 0.1}}),
    ],
)
def test_an_update_rule_is_recognised(dynamics, more):
    assert looks_like_update(problem(dynamics, **PUSH, **more))


def test_a_learned_model_of_the_next_state_is_recognised():
    data = problem({"x": "u", "v": "u"}, **PUSH).to_dict()
    assert looks_like_update(Problem(data, lambda x, u: x + 0.1 * torch.tanh(x.flip(-1) + u)))


def test_no_shipped_problem_and_no_converted_rule_looks_like_one():
    converted = problem({"T": "(T + dt*u - T)/dt"}, **PUSH, parameters={"dt": 0.1})
    subjects = [converted, *map(Problem.from_file, SHIPPED)]
    assert [each.name for each in subjects if looks_like_update(each)] == []


@pytest.mark.parametrize("name", ["next_state", "next_state_formula"])
def test_an_update_rule_is_refused_unless_it_is_said_to_be_a_derivative(name):
    path = CASES / f"{name}.yaml"
    for each in ("train", "reach"):
        assert "system.time: continuous" in command(each, path, expect=2).err
    assert not looks_like_update(changed(Problem.from_file(path), system__time="continuous"))
    assert "only be continuous" in command("train", path, "system.time=discrete", expect=2).err


@pytest.mark.parametrize(
    ("more", "key"),
    [
        ("loop:", "loop"),
        ("loop:\n  dt: 0.1\n  delay: #0.2", "loop.delay"),
        ("loop:\n  dt: 0.1\n  error:\n  # x: 0.1", "loop.error"),
        ("loop: {dt: 0.1, error: {x: }}", "loop.error.x"),
        ("loop: {dt: 0.1, delay: null}", "loop.delay"),
        ("  obstacles:", "sets.obstacles"),
        ("  initial:", "sets.initial"),
    ],
)
def test_a_blank_key_is_refused(more, key):
    system = "system: {states: {x: [-2, 2]}, controls: {u: [-1, 1]}, dynamics: {x: u}}"
    Path("p.yaml").write_text(f"{system}\ngamma: 1\nsets:\n  constraint: x <= 1\n{more}\n")
    with pytest.raises(InputError, match=f"{key}: is blank"):
        Problem.from_file("p.yaml")


@st.composite
def shuffled(draw):
    """Each group in any order, with definitions that build on each other, and positional sets."""
    x, y, z, u, w, d, e, a, b, p, q = draw(st.permutations([*"abcxyzBθ", "on", "x10", "x2"]))
    system = {
        "states": {x: [-5, 5], y: [-4, 4], z: [-3, 3]},
        "controls": {u: [-1, 1], w: [0, 2]},
        "disturbances": {d: [-1, 0], e: [0, 1]},
        "parameters": {a: 2, b: f"3*{a}"},
        "definitions": {p: f"{b}*{x}", q: f"{p} + {y}"},
        "dynamics": {"A": [[0, 1, 0], [0, 0, q], [1, 2, 3]], "B": [[1, 0]] * 3, "E": [[0, 1]] * 3},
    }
    sets = {
        "initial": {z: [0, 1], x: [0, 0.5]},
        "constraint": {"type": "ellipsoid", "radii": [4, 3, 2]},
    }
    return Problem({"system": system, "sets": sets, "gamma": 1})


@settings(max_examples=20)
@given(shuffled())
def test_a_problem_survives_tools_that_sort_its_keys(subject):
    data = subject.to_dict()
    Path("sorted.yaml").write_text(yaml.safe_dump(data))
    ball_barrier(Problem(json.loads(json.dumps(data, sort_keys=True)))).save("cbf.safetensors")
    stored = frtcbf.load("cbf.safetensors").problem
    for again in (
        Problem.from_file("sorted.yaml"),
        stored,
        Problem(yaml.safe_load(yaml.dump(data))),
    ):
        assert again.differences(subject) == []


def test_a_program_may_still_edit_and_reorder_the_states():
    subject = problem({"x": "v", "v": "-x"})
    assert changed(subject, system__states__a=[0, 1], system__dynamics__a=0).domain.names == tuple(
        "xva"
    )
    other = changed(problem({"x": 0, "v": 0, "a": 0}), system__states=dict.fromkeys("vxa", (-2, 2)))
    assert other.domain.names == tuple("vxa")
    assert [remark.key for remark in Geometry(other).review.mistakes] == ["system.states"]
    with pytest.raises(InputError, match="order_before_sorting: expected a list"):
        changed(subject, system__order_before_sorting={"states": "x"})
