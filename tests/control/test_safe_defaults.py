"""What a filter and its export refuse, since it could leave X with every status ok."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import Exported
from helpers import BARRIERS, ball_barrier, changed, command, problem

import frtcbf
from frtcbf import InputError, SafetyFilter, Status
from frtcbf.codegen.compiler import _words

LINE = problem({"x": "u"}, controls={"u": [-1, 1]}, gamma=40)
LATE = BARRIERS / "double_integrator_loop.safetensors"
needs_gcc = pytest.mark.skipif(sys.platform != "linux", reason="these flags are GCC's")


@pytest.fixture
def line():
    (cbf := ball_barrier(LINE, verdict="proved")).save("cbf.safetensors")
    return cbf


def farthest(safe, step):
    """At full speed toward the edge of S, which is at 1."""
    path = [0.96]
    for _ in range(20):
        path.append(path[-1] + step * safe([path[-1]], [1.0]).control[0])
    return max(path)


@pytest.mark.parametrize("x", [[0.0], np.zeros(1), np.zeros((3, 1)), torch.zeros(1)])
def test_a_call_without_a_step_is_refused(line, x):
    with pytest.raises(InputError, match=r"dt: is missing.*dt=0 for a continuous"):
        SafetyFilter(line)(x, x)


def test_the_step_may_come_from_the_problems_loop(line):
    in_loop = ball_barrier(changed(LINE, loop={"dt": 0.05}), verdict="proved")
    assert farthest(SafetyFilter(in_loop), 0.05) <= 1 < farthest(SafetyFilter(line, dt=0), 0.05)


@pytest.mark.parametrize("dt", [None, 0.05])
@pytest.mark.parametrize("fault", [{"delay": 0.05}, {"error": {"x": 0.01}}])
def test_a_filter_does_not_drop_a_delay_or_an_error_unasked(line, fault, dt):
    cbf = ball_barrier(changed(LINE, loop={"dt": 0.05, **fault}), verdict="proved")
    for barriers in (cbf, [line, cbf]):
        with pytest.raises(InputError, match=r"frtcbf\.Shield"):
            SafetyFilter(barriers, dt=dt)
    assert SafetyFilter(cbf, dt=dt, allow_unverified=True, native=False)([0.0], [0.0]).ok


def test_barriers_about_two_robots_make_no_filter(line):
    other = ball_barrier(changed(LINE, system__dynamics__x="2*u"), verdict="proved")
    with pytest.raises(InputError, match="different effects"):
        SafetyFilter([line, other], dt=0)


@pytest.mark.usefixtures("line")
def test_an_export_needs_the_step_and_keeps_to_the_loop():
    for words, cause in (
        (["run=."], "dt: is missing"),
        ([f"run={LATE}", "dt=0.2"], "proved for a step of 0.01"),
        ([f"run={LATE}", "format=onnx"], "only the shield"),
    ):
        assert cause in command("export", *words, "out=c", expect=2).err
    assert not Path("c").exists()


@pytest.mark.slow
def test_beside_a_shield_for_a_delay_the_exported_filter_is_never_ok():
    exported, x, u = Exported(LATE, 64), np.zeros(2), np.zeros(1)
    assert exported.copy()(x, u).ok
    assert exported.library.arm_filter(x.ctypes, u.ctypes, u.ctypes) == Status.OUTSIDE_SAFE_SET


@pytest.mark.usefixtures("line")
@pytest.mark.parametrize("name", ["motor.c", "motor.h", "motor.onnx"])
def test_an_export_replaces_only_an_earlier_export(name):
    words = "run=.", "prefix=motor", "dt=0", f"format={'onnx' if 'onnx' in name else 'c'}"
    for _ in range(2):
        command("export", *words, "out=again")
    Path(name).write_text("int motor;")
    assert "no earlier export" in command("export", *words, "out=.", expect=2).err
    assert [(path.name, path.read_text()) for path in Path().glob("motor.*")] == [
        (name, "int motor;")
    ]


@needs_gcc
@pytest.mark.usefixtures("line")
@pytest.mark.parametrize(
    "flags",
    [
        "-ffast-math -fmath-errno",
        "-ffinite-math-only",
        "-funsafe-math-optimizations",
        "-fsingle-precision-constant",
    ],
)
def test_flags_that_would_void_the_claim_do_not_compile(flags):
    command("export", "run=.", "out=c", "dt=0")
    check = ["gcc", "-fsyntax-only", "c/cbf.c"]
    assert subprocess.run(check).returncode == 0
    refused = subprocess.run([*check, *flags.split()], capture_output=True, text=True)
    assert refused.returncode
    assert flags.split()[0] in refused.stderr


@needs_gcc
def test_nor_does_a_compiler_that_brings_such_a_flag_build_a_filter(line, monkeypatch):
    monkeypatch.setenv("CC", "gcc -fsingle-precision-constant")
    assert not SafetyFilter(line, dt=0).is_native


def test_a_compilers_path_may_have_spaces_and_backslashes(tmp_path):
    (compiler := tmp_path / r"Program Files\gcc").touch(0o755)
    assert _words(str(compiler)) == [str(compiler)]
    assert _words('"my cc" -O1') == ["my cc", "-O1"]


def test_a_huge_file_is_no_barrier():
    with Path("cbf.safetensors").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(InputError, match="which no barrier is"):
        frtcbf.load(".")
