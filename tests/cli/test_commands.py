import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import (
    BARRIERS,
    PROBLEMS,
    ROOT,
    ball_barrier,
    command,
    exact_tube,
    problem,
    python,
    result_of,
)
from PIL import Image

import frtcbf
from frtcbf.learning.settings import from_keywords
from frtcbf.report.barrier_figures import barrier_figure
from frtcbf.simulation.settings import SimulationSettings

HEATER = f"problem={PROBLEMS / 'heater.yaml'}"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "verify", "reach", "simulate", "export", "figures"])
def test_help_shows_an_example(name):
    assert f"python -m frtcbf.{name} " in command(name, "--help").out


@pytest.mark.parametrize(
    ("name", "group", "defaults"),
    [
        ("train", None, frtcbf.Settings()),
        ("simulate", None, SimulationSettings()),
        ("reach", "grid", frtcbf.GridSettings()),
    ],
)
def test_the_configs_and_python_have_the_same_defaults(name, group, defaults):
    shown = yaml.safe_load(command(name, "--cfg", "job").out)
    shown = shown[group] if group else shown
    if name == "simulate":  # null leaves them to the problem's loop and its shield
        assert shown["dt"] is shown["rollouts"] is None
        shown |= {"dt": defaults.dt, "rollouts": defaults.rollouts}
    assert dataclasses.asdict(defaults).items() <= shown.items()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["train", "system=pendullum"], "did you mean 'pendulum'"),
        (["train", "gama=2"], "did you mean 'gamma'"),
        (["train", "sed=3"], "did you mean 'seed'"),
        (["train", "--sed", "3"], "did you mean 'seed'"),
        (["train", "max_seconds=3"], "did you mean 'trainer.max_seconds'"),
        (["train", "device=cuda"], "did you mean 'trainer.accelerator'"),
        (["verify", "accelerator=cuda"], "did you mean 'device'"),
        (["train", "--seed"], "write seed=VALUE"),
        (["train", "a.yaml", "b.yaml"], "one too many"),
        (["train", "system=robot.yaml"], "cannot read robot.yaml"),
        (["train", "gamma=-1"], "gamma: must be"),
        (["train", "seed=abc"], "seed: expected a whole number"),
        (["train", "sets.initial.radius=9.5"], "sets.initial"),
        (["train", "sets.initial.raduis=3"], "did you mean 'radius'"),
        (["train", "system=pendulum", "system.parameters.dampign=1"], "did you mean 'damping'"),
        (["train", "problem=missing.yaml"], "cannot read missing.yaml"),
        (["train", HEATER, "system=pendulum"], "not both"),
        (["train", "trainer.max_steps=0"], "trainer.max_steps"),
        (["train", "seed=[1"], "command line"),
        (["verify"], "run: is missing"),
        (["verify", "run=nowhere"], "nowhere does not exist"),
        (["reach", "value=ftr"], "did you mean 'frt'"),
        (["reach", "grid.points=1000000"], "would fit"),
        (["export", "format=rust"], "format"),
    ],
)
def test_bad_input_exits_with_a_short_message(words, message, tmp_path):
    error = command(*words, expect=2).err
    assert message in error
    assert len(error.splitlines()) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_run_folder(trained):
    folder = trained()
    assert result_of(folder)["counterexample"] is None
    assert yaml.safe_load((folder / "config.yaml").read_text())["gamma"] == 2
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 4
    before = (folder / "result.json").read_bytes()
    assert "holds a run" in command("train", f"run_dir={folder}", expect=2).err
    assert "proved" in command("train", f"run_dir={folder}", "resume=true").out
    assert (folder / "result.json").read_bytes() == before


@pytest.mark.slow
@pytest.mark.report
def test_a_users_text_stays_text(tmp_path):
    name = "../<script>$x$ ${oc.env:HOME}"
    text = (PROBLEMS / "hanging.yaml").read_text().replace("name: hanging", f"name: '{name}'")
    (tmp_path / "my ${robot} (1), é.yaml").write_text(text)
    edits = ["system.controls.τ=[-3,3]", "sets.initial.radii.0=pi/8", "sets.constraint=cos(θ) <= 0"]
    command("train", "problem=my ${robot} (1), é.yaml", *edits, "logger=csv")
    (folder,) = tmp_path.glob("lightning_logs/*/*")
    assert "<script>" not in (folder / "report.html").read_text()
    stored = frtcbf.load(folder).problem
    assert (stored.name, stored.controls.high) == (name, (3,))
    assert stored.initial.radii[0] == pytest.approx(np.pi / 8)


def test_a_problem_file_in_the_run_folder_is_left_alone(tmp_path):
    (tmp_path / "run").mkdir()
    original = shutil.copy(PROBLEMS / "heater.yaml", "run/problem.yaml")
    command("train", f"problem={original}", "run_dir=run", "logger=csv")
    assert Path(original).read_bytes() == (PROBLEMS / "heater.yaml").read_bytes()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("config.yaml", ["train", "system=pendulum", "run_dir=.", "resume=true"]),
        ("metrics.csv", ["train", "system=pendulum", "run_dir=.", "resume=true"]),
        ("summary.csv", ["train", "-m", "system=pendulum", "seed=0,1", "run_dir=."]),
        ("value.png", ["reach", "system=pendulum", "run_dir=."]),
        ("learned_set.png", ["figures", "out=."]),
    ],
)
def test_no_command_replaces_a_users_own_file(name, words):
    Path(name).write_text("mine")
    assert "choose another folder" in command(*words, expect=2).err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [(name, "mine")]


def test_a_setting_takes_numpys_numbers_and_keeps_text_as_it_is():
    given = {"trainer": {"max_steps": 1e4}, "logger": {"project": "${HOME}"}}
    settings = from_keywords(None, np.int64(3), given)
    assert (settings.seed, settings.trainer.max_steps) == (3, 10_000)
    assert settings.logger.project == "${HOME}"
    with pytest.raises(frtcbf.InputError, match="true or false"):
        from_keywords(None, None, {"grow": 2})


@pytest.mark.slow
def test_verify_against_a_weaker_motor_leaves_the_run_alone(trained, tmp_path):
    folder = shutil.copytree(trained(), "run", ignore=shutil.ignore_patterns("wandb"))
    before = {path: path.read_bytes() for path in Path(folder).rglob("*.*")}
    command("verify", "run=run", "out=same.json")
    assert result_of(".", "same.json")["verdict"] == "proved"
    weak = (ROOT / "conf/system/double_integrator.yaml").read_text().replace("-1, 1", "-0.8, 0.8")
    (tmp_path / "weak.yaml").write_text(weak)
    command("verify", "run=run", "problem=weak.yaml", "out=same.json", expect=3)
    result, cbf = result_of(".", "same.json"), frtcbf.load("run")
    x = result["counterexample"]
    slope = cbf.gradient(x)
    assert (result["condition"], result["changed"]) == (3, ["system.controls"])
    assert 0 <= 2 * cbf.value(x) < -slope[0] * x[1] - 0.8 * abs(slope[1])
    command("verify", "run=run", "system.controls.u=[-2,2]", "gamma=3")
    command("verify", "run=run", "out=run/result.json", expect=2)
    assert "same names" in command("verify", "run=run", "system=pendulum", expect=2).err
    assert {path: path.read_bytes() for path in Path(folder).rglob("*.*")} == before


def test_reach_writes_its_arrays_once():
    words = ["reach", "system=double_integrator", "grid.points=[81,61]", "run_dir=out"]
    command(*words)
    stored = np.load("out/value.npz")
    exact = exact_tube(*np.meshgrid(stored["axis_0"], stored["axis_1"], indexing="ij"))
    assert stored["value"].shape == (81, 61)
    assert (stored["inside"] != exact).sum() < 12
    assert "never overwritten" in command(*words, expect=2).err
    assert (
        "grid's edge"
        in command("reach", "system=cruise_control", "value=brt", "grid.points=21").out
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["controller=random", "disturbance=random", "animate=true"],
        ["controller=zero", "disturbance=none"],
        ["controller={torque: max(3, 9*sin(t)) + theta}"],
        ["controller=6 - omega"],
    ],
)
def test_simulate(words):
    command(
        "simulate",
        f"run={BARRIERS / 'pendulum_small.safetensors'}",
        "rollouts=20",
        "duration=1",
        "out=out",
        *words,
    )
    summary = result_of("out", "simulation.json")
    assert summary["filtered"]["violations"] == 0 < summary["unfiltered"]["violations"]
    assert np.load("out/trajectories.npz")["filtered_states"].shape == (101, 20, 2)
    if "animate=true" in words:
        with Image.open("out/rollouts.gif") as animation:
            assert animation.n_frames > 10


@pytest.mark.slow
def test_figures(trained, tmp_path):
    command("figures", f"run={trained()}", "grid.points=51", "out=out")
    assert len(list(tmp_path.glob("out/*.png"))) == len(list(tmp_path.glob("out/*.pdf"))) == 6
    measured = result_of("out", "figures.json")
    assert measured["frt_area"]["a"] == pytest.approx(59.05, rel=0.04)
    assert measured["frt_area"]["a"] < measured["minimal_invariant_area"] < measured["learned_area"]


def test_a_figure_has_the_boundary_of_each_run():
    subject = problem({"x": "-x", "y": "-y"})
    barriers = {f"$run {radius}": ball_barrier(subject, radius) for radius in (0.8, 1.2)}
    (axes,) = barrier_figure(barriers).axes
    radii = [np.hypot(*each.get_paths()[0].vertices.T) for each in axes.collections[:2]]
    assert [(each.min(), each.max()) for each in radii] == [
        pytest.approx((radius, radius), abs=1e-3) for radius in (0.8, 1.2)
    ]


@pytest.mark.slow
def test_figures_take_any_runs_with_the_same_states(tmp_path):
    pendulum, pole = (BARRIERS / f"{name}_loop.safetensors" for name in ("pendulum", "gym_pole"))
    command("figures", f"run={pole}", "out=one")
    shutil.copy(pendulum, "copy.safetensors")
    command("figures", f"run=[{pendulum},copy.safetensors]", "out=two")
    for folder in ("one", "two"):
        assert {path.name for path in (tmp_path / folder).iterdir()} == {
            "barrier.png", "barrier.pdf", "figures.json",
        }  # fmt: skip
    assert "different states" in command("figures", f"run=[{pendulum},{pole}]", expect=2).err


@pytest.mark.slow
def test_deployment_imports_no_training_stack(trained):
    code = (
        "import sys, json, frtcbf\n"
        f"frtcbf.SafetyFilter(frtcbf.load({str(trained())!r}), dt=0.01)([0.0, 0.0], [0.0])\n"
        "print(json.dumps(list(sys.modules)))"
    )
    loaded = set(json.loads(python("-c", code).stdout))
    assert "torch" in loaded
    assert not loaded & {"lightning", "hydra", "wandb", "matplotlib"}
