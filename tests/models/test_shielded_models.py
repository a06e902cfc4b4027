"""Shields of models, with MuJoCo as the plant."""

import runpy
import shutil

import pytest
from helpers import BARRIERS, ROOT, command, result_of, stored_tubes
from robots import hostile_rollouts

from frtcbf import Shield


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("inverted_pendulum", 10), ("reacher", 6), ("ur5", 2)])
def test_no_hostile_rollout_in_mujoco_leaves_x(name, count):
    assert hostile_rollouts(name, Shield(stored_tubes(name)), count, 100) == (0, 0)


@pytest.mark.slow
def test_simulate_runs_mujoco_and_films_it_or_says_why_not():
    words = (
        f"run={BARRIERS / 'reacher_tubes.safetensors'}",
        "rollouts=6",
        "duration=1",
        "sensor=exact",
    )
    said = command("simulate", *words, "plant=mujoco", "animate=true", "out=own").out
    found = result_of("own", "simulation.json")
    assert found["shielded"]["violations_after_ok"] == 0 < found["unfiltered"]["violations"]
    assert "robot.gif" in said or "cannot render here" in said
    plain = f"run={BARRIERS / 'double_integrator.safetensors'}"
    assert "system.model" in command("simulate", plain, "plant=mujoco", expect=2).err


@pytest.mark.slow
def test_the_examples_agent_never_falls(tmp_path):
    (tmp_path / "run").mkdir()
    shutil.copy(BARRIERS / "inverted_pendulum_tubes.safetensors", "run/cbf.safetensors")
    bare, shielded = runpy.run_path(str(ROOT / "examples/pendulum_agent.py"))["main"]("run", 2048)
    assert shielded == 0 < bare
