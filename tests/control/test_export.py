import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from helpers import (
    BARRIERS,
    changed,
    command,
    disc_barrier,
    formula_barrier,
    named_problem,
    problem,
    random_barrier,
    tensor,
)

import frtcbf
from frtcbf import CBF, SafetyFilter, Status
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.search import explore
from frtcbf.support.tensors import Random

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


def compiled(prefix="cbf", real=ctypes.c_double):
    flags = [*STRICT, "-Wdouble-promotion"] if real is ctypes.c_float else STRICT
    subprocess.run([*flags, "-shared", "-fPIC", f"c/{prefix}.c", "-o", "c.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path("c.so").resolve()))
    getattr(library, f"{prefix}_value").restype = real
    return library


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::frtcbf.FilterWarning")
@pytest.mark.parametrize("dt", [0, 0.02])
@pytest.mark.parametrize("name", CASES)
def test_the_c_code_is_clean_and_agrees(name, dt):
    cbf, x = stored(name)
    command("export", "run=.", "format=c", "out=c", f"dt={dt}")
    library, controls = compiled(), cbf.problem.controls
    nominal = 1.3 * controls.sample(len(x), Random(0)).numpy()
    safe = SafetyFilter(cbf, dt=dt, native=False)
    expected = safe(x, nominal)
    # A cut divides the rounding of W by the control's small effect on one step.
    error = 1e-8 * max(controls.half, default=0) if dt else 1e-9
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
        assert control == pytest.approx(expected.control[row], abs=error)
        if expected.ok[row] and cbf.problem.dynamics.is_affine and row % 3 == 0:
            alone = safe(state, nominal[row])  # in NumPy
            assert alone.status == expected.status[row]
            assert alone.control == pytest.approx(control, abs=error)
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


@pytest.mark.slow
def test_a_users_text_stays_text_in_c(trained, tmp_path):
    cbf = frtcbf.load(trained())
    name = 'θ */ #error "x" /* ??/\n\\'
    CBF(cbf.barrier, changed(cbf.problem, system__name=name), "proved").save("cbf.safetensors")
    command("export", "run=.", "out=c", "prefix=robot", "dt=0")
    assert compiled("robot").robot_value(np.zeros(2).tobytes(), None) == pytest.approx(
        cbf.value([0, 0])
    )
    assert 'Verdict: "proved"' in (tmp_path / "c/robot.h").read_text()
    symbols = subprocess.run(["nm", "-uD", "c.so"], capture_output=True, text=True, check=True)
    assert "alloc" not in symbols.stdout
    assert "C name" in command("export", "run=.", "out=c", "prefix=../x", "dt=0", expect=2).err


def test_an_unverified_barrier_is_exported_only_with_consent():
    random_barrier(named_problem("pendulum")).save("cbf.safetensors")
    assert "allow_unverified" in command("export", "run=.", "out=c", "dt=0", expect=2).err
    assert "unknown" in command("export", "run=.", "out=c", "allow_unverified=true", "dt=0").out


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["paper head", "pieces", "round inputs", "steering", "every function"]
)
def test_single_precision_errs_only_to_the_safe_side(name):
    cbf, _ = stored(name)
    subject, random = cbf.problem, Random(name)
    for kind in ("c", "onnx"):
        command("export", "run=.", f"format={kind}", "out=c", "precision=32", "dt=0")
    assert "double " not in Path("c/cbf.c").read_text() + Path("c/cbf.h").read_text()
    library = compiled(real=ctypes.c_float)
    found = explore(cbf.barrier, Geometry(subject), 500, random)
    x = torch.cat([found.inside, found.boundary]).float().numpy()
    u = (1.3 * subject.controls.sample(len(x), random)).float().numpy()
    exact = SafetyFilter(cbf, dt=0)(x.astype(float), u.astype(float))
    status = np.array(
        [library.cbf_filter(a.ctypes, b.ctypes, b.ctypes) for a, b in zip(x, u, strict=True)]
    )
    session = onnxruntime.InferenceSession("c/cbf.onnx", providers=["CPUExecutionProvider"])
    for values in ([library.cbf_value(a.ctypes, None) for a in x], session.run(None, {"x": x})[0]):
        assert (exact.value - 1e-3 < values).all()
        assert (values <= exact.value).all()
    x, u, ok = tensor(x), tensor(u), status <= Status.MODIFIED
    surplus = subject.dynamics.rate(x, cbf.gradient(x), u) + subject.gamma * cbf.value(x)
    assert (surplus[ok] >= 0).all()
    assert torch.equal(subject.controls.clamp(u), u)
    assert (status[:500] == exact.status[:500]).mean() > 0.98
    assert (status == Status.MODIFIED).sum() > 10
    assert np.quantile(abs(u.numpy() - exact.control)[ok], 0.98) < 1e-2


def test_single_precision_is_refused_where_it_would_blur_the_barrier():
    far = problem(
        {"x": "u"},
        {"x": [999_999.5, 1_000_000.5]},
        {"x": [999_998.5, 1_000_001.5]},
        states={"x": [999_998, 1_000_002]},
        controls={"u": [-1, 1]},
    )
    formula_barrier(far, "1 - (x - 1000000)^2").save("cbf.safetensors")
    assert "origin" in command("export", "run=.", "out=c", "precision=32", "dt=0", expect=2).err


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "dt"), [(64, 0), (64, 0.05), (32, 0), (32, 0.05)])
def test_the_c_code_holds_walls_and_obstacles(precision, dt):
    disc, real = disc_barrier(), np.dtype(f"float{precision}")
    room = changed(disc.problem, sets={"constraint": {"type": "ball", "radius": 1.95}})
    walls = formula_barrier(room, "1 - (x^2 + y^2)/3.6")
    walls.save("walls [1].safetensors"), disc.save("disc.safetensors")
    words = ["obstacle=disc.safetensors", "obstacle_states=[x,y]", "capacity=5", "gamma=4"]
    words += ["run=[walls [1].safetensors]", "out=c", f"precision={precision}", f"dt={dt}"]
    command("export", *words)
    library = compiled(real=ctypes.c_double if precision == 64 else ctypes.c_float)
    safe = SafetyFilter(
        walls, obstacle=disc, obstacle_states=["x", "y"], dt=dt, gamma=4, native=False
    )
    random = np.random.default_rng(0)
    x, u, centers = (
        random.uniform(-size, size, shape).astype(real)
        for size, shape in ((1.3, (300, 2)), (1, (300, 2)), (2.5, (300, 5, 2)))
    )
    centers[:20, :2] = x[:20, None] + [[0.62, 0.02], [-0.63, 0]]  # a squeeze
    expected, faults = safe(x.astype(float), u.astype(float), centers), np.zeros((300, 6), bool)
    rows = zip(x, u, centers, faults, strict=True)
    status = [
        library.cbf_filter_among(a.ctypes, b.ctypes, c.ctypes, 5, b.ctypes, f.ctypes)
        for a, b, c, f in rows
    ]
    agrees = (status == expected.status) & (faults == expected.faults).all(-1)
    agrees &= (abs(u - expected.control) < (1e-6 if precision == 64 else 2e-2)).all(-1)
    assert agrees.all() if precision == 64 else agrees.mean() > 0.97
    assert {Status.MODIFIED, Status.INFEASIBLE, Status.OUTSIDE_SAFE_SET} <= set(status)
    # Obstacles out of range take no room; one too many in range is no success.
    origin, crowd = np.zeros(2, real), np.full((9, 2), 1.5, real)
    for in_range, wanted in ((6, Status.INVALID_INPUT), (5, Status.UNCHANGED)):
        crowd[in_range:] = 50
        arguments = origin.ctypes, origin.ctypes, crowd.ctypes, 9, u[0].ctypes, None
        assert library.cbf_filter_among(*arguments) == wanted


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "dt"), [(64, 0), (32, 0.05)])
def test_the_c_code_takes_each_obstacles_parameters(precision, dt):
    path, real = BARRIERS / "disc_sized.safetensors", np.dtype(f"float{precision}")
    words = [f"obstacle={path}", "obstacle_states=[x,y]", "obstacle_parameters=[radius]"]
    command("export", *words, "out=c", f"precision={precision}", f"dt={dt}")
    library = compiled(real=ctypes.c_double if precision == 64 else ctypes.c_float)
    for line in ("STATE_COUNT 2", "CENTER_SIZE 2", "OBSTACLE_SIZE 3", 'Then: "radius"'):
        assert line in Path("c/cbf.h").read_text()
    options = {"obstacle_states": ["x", "y"], "obstacle_parameters": ["radius"], "native": False}
    safe, random = (
        SafetyFilter(obstacle=frtcbf.load(path), dt=dt, **options),
        np.random.default_rng(0),
    )
    x, u = random.uniform(-1, 1, (2, 200, 2)).astype(real)
    rows = random.uniform([-4, -4, 0.2], [4, 4, 1.55], (200, 4, 3)).astype(real)
    expected = safe(x.astype(float), u.astype(float), rows)
    status = [
        library.cbf_filter_among(a.ctypes, b.ctypes, c.ctypes, 4, b.ctypes, None)
        for a, b, c in zip(x, u, rows, strict=True)
    ]
    agrees = abs(u - expected.control).max(-1) < (1e-6 if precision == 64 else 2e-2)
    assert ((status == expected.status) & agrees).mean() >= (1 if precision == 64 else 0.97)
    assert {Status.MODIFIED, Status.OUTSIDE_DOMAIN, Status.OUTSIDE_SAFE_SET} <= set(status)


@pytest.mark.slow
@pytest.mark.parametrize("compiler", list(filter(shutil.which, ["cc", "clang"])))
@pytest.mark.parametrize("shape", ["box", "ellipsoid"])
@pytest.mark.parametrize("count", [2, 4])
def test_no_optimiser_undoes_the_rounding_of_a_float32_control(count, shape, compiler, monkeypatch):
    """It is with several controls that the loop is vectorised. No float32 equals these bounds."""
    monkeypatch.setenv("CC", compiler)
    controls = {f"u{index}": [-0.1, 0.3] for index in range(count)}
    subject = problem({f"x{name}": name for name in controls}, controls=controls, control_set=shape)
    cbf, random = formula_barrier(subject, "1 - xu0^2 - xu1^2"), np.random.default_rng(0)
    safe = SafetyFilter(cbf, fallback="nominal", dt=0)
    x, nominal = random.uniform(-0.7, 0.7, (2, 2000, count)).astype(np.float32)
    result = safe(x, 2 * nominal)
    assert safe.is_native
    assert result
    x, u = x.astype(float), result.control.astype(float)
    assert ((u >= -0.1) & (u <= 0.3)).all()
    assert shape == "box" or (np.linalg.norm(u - 0.1, axis=-1) <= 0.2).all()
    assert ((cbf.gradient(x) * u).sum(-1) + cbf.value(x) >= 0).all()


def test_a_float32_onnx_model_has_no_operator_that_tf32_would_round():
    stored("pieces")
    command("export", "run=.", "format=onnx", "out=model", "precision=32")
    operators = {node.op_type for node in onnx.load("model/cbf.onnx").graph.node}
    assert "ReduceSum" in operators
    assert operators.isdisjoint({"MatMul", "Gemm", "Conv", "Einsum"})
