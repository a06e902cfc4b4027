import ctypes
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from helpers import changed, command, named_problem, problem, random_barrier

import frtcbf
from frtcbf import CBF, SafetyFilter
from frtcbf.tensors import Random

STRICT = ["cc", "-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-pedantic"]
EVERY_FUNCTION = "sin(x) + cos(y) + tan(x/2) + tanh(y) + atan(x) + exp(y) + log(3 + x) + 2^x + x^3"
CASES = {
    "paper head": (named_problem("double_integrator_wind"), "paper", (8, 8)),
    "paper head on a box": (named_problem("tanks"), "paper", (8,)),
    "periodic paper head": (named_problem("hanging"), "paper", (8,)),
    "no input": (named_problem("darboux"), "quadratic", (8,)),
    "one state": (named_problem("heater"), "quadratic", (8,)),
    "periodic": (named_problem("dubins"), "quadratic", (8, 8)),
    "pieces": (named_problem("dubins"), "quadratic", (8,), {"pieces": 3, "saturation": 4.0}),
    "round inputs": (named_problem("obstacle"), "quadratic", ()),
    "steering": (named_problem("bicycle"), "quadratic", (8,)),
    "nonlinear disturbance": (named_problem("unknown_mass"), "quadratic", (8,)),
    "twelve states": (named_problem("quadrotor_12d"), "quadratic", ()),
    "jumps and inverses": (
        problem(
            {
                "x": "asin(x/3) + acos(y/3) + sinh(x) - cosh(y) + atan2(y, x) + hypot(x, y) + 9*u",
                "y": "sign(x) + clip(y, -1, x^2) + (u if x > y and y > -1 else -2*u + 30 deg)",
            },
            controls={"u": [-1, 1]},
        ),
        "quadratic",
        (8,),
    ),
    "every function": (
        problem(
            {
                "x": f"{EVERY_FUNCTION} + 9*u",
                "y": "sqrt(abs(x)) - min(x, y)*max(1, y)/(3 + y) - -u",
            },
            controls={"u": [-1, 1]},
        ),
        "quadratic",
        (8,),
    ),
}


def stored(name):
    cbf = random_barrier(*CASES[name][:3], **dict(*CASES[name][3:]))
    cbf = CBF(cbf.barrier, cbf.problem, "sampled")
    cbf.save("cbf.safetensors")
    x = cbf.problem.domain.sample(150, Random(name)).numpy()
    middle = x.mean(0)
    return cbf, middle + (x - middle) * np.linspace(0, 1.3, 150)[:, None]


def compiled(prefix="cbf"):
    subprocess.run([*STRICT, "-shared", "-fPIC", f"c/{prefix}.c", "-o", "c.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path("c.so").resolve()))
    getattr(library, f"{prefix}_value").restype = ctypes.c_double
    return library


@pytest.mark.parametrize("name", CASES)
def test_the_c_code_is_clean_and_agrees(name):
    cbf, x = stored(name)
    command("export", "run=.", "format=c", "out=c", "dt=0.02")
    library, controls = compiled(), cbf.problem.controls
    nominal = 1.3 * controls.sample(len(x), Random(0)).numpy()
    expected = SafetyFilter(cbf, dt=0.02, native=False)(x, nominal)
    for row, state in enumerate(x):
        gradient, control = np.zeros(len(state)), nominal[row].copy()
        value = library.cbf_value(state.tobytes(), gradient.ctypes)
        assert value == library.cbf_value(state.tobytes(), None)
        assert value == pytest.approx(cbf.value(state), abs=1e-9)
        assert gradient == pytest.approx(cbf.gradient(state), abs=1e-9)
        assert (
            library.cbf_filter(state.tobytes(), control.ctypes, control.ctypes)
            == expected.status[row]
        )
        assert control == pytest.approx(expected.control[row], abs=1e-9)
    assert len(set(expected.status)) >= 3


@pytest.mark.parametrize("name", CASES)
def test_the_onnx_model_agrees(name):
    cbf, x = stored(name)
    command("export", "run=.", "format=onnx", "out=model")
    session = onnxruntime.InferenceSession("model/cbf.onnx", providers=["CPUExecutionProvider"])
    for rows in (x, x[:1]):
        value, gradient = session.run(["value", "gradient"], {"x": rows})
        assert value == pytest.approx(cbf.value(rows), abs=1e-9)
        assert gradient == pytest.approx(cbf.gradient(rows), abs=1e-9)
    about = session.get_modelmeta().custom_metadata_map
    assert (about["problem"], about["verdict"]) == (cbf.problem.name, "sampled")


def test_a_users_text_stays_text_in_c(trained, tmp_path):
    cbf = frtcbf.load(trained())
    name = 'θ */ #error "x" /* ??/\n\\'
    CBF(cbf.barrier, changed(cbf.problem, system__name=name), "proved").save("cbf.safetensors")
    command("export", "run=.", "out=c", "prefix=robot")
    assert compiled("robot").robot_value(np.zeros(2).tobytes(), None) == pytest.approx(
        cbf.value([0, 0])
    )
    assert 'Verdict: "proved"' in (tmp_path / "c/robot.h").read_text()
    symbols = subprocess.run(["nm", "-uD", "c.so"], capture_output=True, text=True, check=True)
    assert "alloc" not in symbols.stdout
    assert "C name" in command("export", "run=.", "out=c", "prefix=../x", expect=2).err


def test_an_unverified_barrier_is_exported_only_with_consent():
    random_barrier(named_problem("pendulum")).save("cbf.safetensors")
    assert "allow_unverified" in command("export", "run=.", "out=c", expect=2).err
    assert "unknown" in command("export", "run=.", "out=c", "allow_unverified=true").out
