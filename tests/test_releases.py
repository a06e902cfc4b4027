"""What users wrote and stored with a release still works."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import BARRIERS, FIXTURES, GROWING, QUIET, named_problem, result_of
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import frtcbf
from frtcbf import Problem

HEATER = named_problem("heater")


@pytest.mark.slow
def test_a_program_that_uses_each_name_of_the_first_release():
    runpy.run_path(str(FIXTURES / "version_1/program.py"), run_name="__main__")
    assert Path("firmware/brake.c").exists()


@pytest.mark.slow
def test_files_of_format_version_1_still_open():
    folder = Path(shutil.copytree(FIXTURES / "version_1", "old"))
    for name, (state, value) in result_of(folder, "values.json").items():
        cbf = frtcbf.load(folder / name)
        assert cbf.value(state) == pytest.approx(value, abs=1e-12)
        assert frtcbf.check(cbf).verdict == cbf.verdict == "proved"
    subject = Problem.from_file(folder / "run/problem.yaml")
    assert not subject.differences(frtcbf.load(folder / "run").problem)
    options = {"model": {"hidden": [8]}, "resume": True, **QUIET}
    assert frtcbf.fit(subject, run_dir=folder / "run", **options).verdict == "proved"
    assert frtcbf.fit(subject, run_dir=folder / "interrupted", **options).verdict == "proved"
    assert np.load(folder / "value.npz")["inside"].shape == (11, 11)


@pytest.mark.slow
def test_a_round_of_growth_of_format_version_1_resumes():
    folder = Path(shutil.copytree(FIXTURES / "version_1/growing", "old"))
    subject, before = Problem.from_file(folder / "problem.yaml"), frtcbf.load(folder)
    run = frtcbf.fit(subject, run_dir=folder, resume=True, model={"hidden": [8]}, **GROWING)
    assert run.verdict == "proved"
    assert run.result["safe_set"]["volume"] > frtcbf.check(before).safe_set["volume"]


@pytest.mark.slow
def test_files_of_format_version_2_still_open():
    folder = Path(shutil.copytree(FIXTURES / "version_2", "old"))
    cbf = frtcbf.load(folder / "pieces.safetensors")
    assert cbf.value([[0.3, 0.1], [-1.0, 0.2]]) == pytest.approx(result_of(folder, "values.json"))
    assert frtcbf.check(cbf).verdict == cbf.verdict == "proved"
    run = frtcbf.fit(
        HEATER, run_dir=folder / "guided", resume=True, model={"hidden": [8]}, **GROWING
    )
    assert run.result["training"]["history"][-1] == ["guided", "proved"]


def test_a_modules_checkpoint_of_format_version_2_still_opens():
    module = frtcbf.BarrierModule.load_from_checkpoint(FIXTURES / "version_2/module.ckpt")
    assert module.step == 300
    assert frtcbf.check(module.cbf()).verdict == "proved"


@pytest.mark.slow
def test_a_checkpoint_of_format_version_3_resumes():
    folder = Path(shutil.copytree(FIXTURES / "version_3/guided", "old"))
    run = frtcbf.fit(HEATER, run_dir=folder, resume=True, model={"hidden": [8]}, **GROWING)
    assert run.result["training"]["history"] == [["guided", "proved"]]
    module = frtcbf.BarrierModule.load_from_checkpoint(FIXTURES / "version_3/module.ckpt")
    assert module.step == 300
    assert frtcbf.check(module.cbf()).verdict == "proved"


@pytest.mark.slow
@pytest.mark.usefixtures("short_backups")
@pytest.mark.parametrize(("version", "first_step"), [(3, 1), (4, 11)])
def test_tubes_that_were_cut_short_resume(version, first_step):
    folder, steps = Path(shutil.copytree(FIXTURES / f"version_{version}/tubes", "old")), []
    count = LambdaCallback(on_train_batch_end=lambda trainer, *_: steps.append(trainer.global_step))
    keys = QUIET | {"shield": "tubes", "resume": True, "callbacks": count}
    run = frtcbf.fit(Problem.from_file(folder / "problem.yaml"), run_dir=folder, **keys)
    assert (run.verdict, steps) == ("proved", list(range(first_step, 121)))


def test_a_network_of_ones_own_of_format_version_4_still_opens():
    def make(inputs, outputs):
        return nn.Sequential(nn.Linear(inputs, 4), nn.Tanh(), nn.Linear(4, outputs))

    cbf = frtcbf.load(FIXTURES / "version_4/network.safetensors", network=make)
    states, values = result_of(FIXTURES / "version_4", "values.json")
    assert cbf.value(states) == pytest.approx(values, abs=1e-12)


def test_a_barrier_of_format_version_3_gives_the_same_shield():
    cbf = frtcbf.load(BARRIERS / "pendulum_loop.safetensors")
    assert frtcbf.check(cbf).verdict == cbf.verdict == "proved"
    backup = frtcbf.Shield(cbf, native=False)([0.3, -0.9], [np.nan]).control
    assert backup == pytest.approx([4.8164054613], abs=1e-9)
