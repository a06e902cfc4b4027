"""Problems that are legal but not what was meant, and edges at which a verdict could be wrong."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch
from helpers import (
    BARRIERS,
    CASES,
    FIXTURES,
    QUIET,
    ball_barrier,
    changed,
    command,
    named_problem,
    problem,
    random_barrier,
    result_of,
)

import frtcbf
from frtcbf import CBF, InputError, Problem, ProblemWarning, ProofSettings, SafetyFilter, check
from frtcbf.barrier.file import write_barrier
from frtcbf.barrier.network import Barrier
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.claim import Claim
from frtcbf.symbolic.graph import symbol
from frtcbf.symbolic.parse import parse_expression

STABLE = {"x": "-x", "y": "-y"}
QUICK = ProofSettings(seconds=10, violation_share=1e-3)
NO_PROOF = ProofSettings(enabled=False, violation_share=1e-3)


def ball(x, y, radius):
    return {"type": "ball", "center": [x, y], "radius": radius}


def union(*parts):
    return {"type": "union", "of": list(parts)}


def without(part):
    return {"type": "complement", "of": part}


def remarks(subject):
    review = Geometry(subject).review
    return "\n".join(map(str, review.mistakes)), "\n".join(map(str, review.warnings))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("two_obstacles", "sets.constraint.1.of: it removes nothing"),
        ("half_period", "the derivative of x jumps"),
        ("far_start", "holds no state of the domain"),
        ("moving_obstacle", "periodic clock"),
    ],
)
def test_training_refuses(name, message):
    assert message in command("train", f"problem={CASES / name}.yaml", expect=2).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "name", "condition", "cause"),
    [
        (None, "far_start", 1, "beyond the domain"),
        (None, "undefined", 3, "undefined"),
        (BARRIERS / "quadrotor_10d.safetensors", "second_start", 1, "not in the safe set"),
        (CASES / "seam.safetensors", None, 2, "edge"),
    ],
)
def test_verify_refutes(trained, run, name, condition, cause):
    run = run or trained()
    words = [f"problem={CASES / name}.yaml"] if name else []
    command("verify", f"run={run}", *words, "out=result.json", expect=3)
    result = result_of(".")
    assert (result["verdict"], result["condition"]) == ("refuted", condition)
    assert cause in result["reason"]


@pytest.mark.slow
def test_training_stops_at_dynamics_undefined_in_the_initial_set():
    subject = problem({"x": "-x + 1e-4*sqrt((x - 0.3)^2 - 1e-15)"})
    with pytest.raises(InputError, match=r"undefined in sets\.initial"):
        frtcbf.fit(subject, **QUIET)


APART = [ball(1.5, 0, 0.2), ball(-1.5, 0, 0.2)]


@pytest.mark.parametrize(
    "constraint",
    [
        without(APART),
        without({"type": "intersection", "of": APART}),
        without([ball(1.5, 0, 0.25), ball(1.5, 0.5, 0.25)]),
        without([ball(1.5, 0, 0.2), ball(9, 0, 0.2)]),
        without(union(ball(0, 1.5, 0.1), APART)),
        union("x >= 5", ["y <= 1.9", without(APART)]),
        "not (x > 1.5 and x < -1.5)",
    ],
)
def test_a_complement_of_sets_that_do_not_meet(constraint):
    assert "type: union" in remarks(problem(STABLE, constraint=constraint))[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sets__constraint": without([ball(1.5, 0, 0.2), ball(1.6, 0, 0.2)])}, "only the overlap"),
        ({"sets__constraint": union(*map(without, APART))}, "a union keeps"),
        ({"sets__initial": union(ball(0, 0, 0.5), "x^2 <= -1")}, "initial.of.1: it holds no state"),
        ({"system__disturbances": {"wind": [-1, 1]}}, "wind: the dynamics never use it"),
    ],
)
def test_what_would_prove_an_easier_problem_than_was_meant_is_refused(change, words):
    subject = changed(problem(STABLE), **change)
    for use in (lambda: frtcbf.fit(subject, **QUIET), lambda: frtcbf.BarrierModule(subject)):
        with pytest.raises(InputError, match=words):
            use()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"sets__obstacles": [ball(1.5, 0, 0.2), ball(15, 0, 2)]}, "obstacles.1: it cuts nothing"),
        ({"sets__constraint": ["x <= 1.5", "|y| <= 30"]}, "constraint.1: it cuts nothing"),
        ({"sets__constraint": without(["x >= 9", "y >= 0"])}, "cuts nothing"),
        ({"sets__initial": ["min(|x|, |x - 9|) <= 0.5", "|y| <= 0.5"]}, "beyond the domain"),
        ({"system__controls": {"idle": [-1, 1]}}, "idle: the dynamics never use it"),
    ],
)
def test_warnings(change, warning):
    mistakes, found = remarks(changed(problem(STABLE), **change))
    assert warning in found
    assert not mistakes


@pytest.mark.parametrize(
    "constraint",
    [
        without({"type": "intersection", "of": [ball(1.5, 0, 0.2), ball(1.6, 0, 0.2)]}),
        without({"x": [1, 1.5], "y": [1, 9]}),
        without(union(*APART, ball(0, 1.5, 1e-5))),
        "not 1 < x < 1.5",
    ],
)
def test_what_is_meant_gets_no_remark(constraint):
    assert remarks(problem(STABLE, constraint=constraint)) == ("", "")


@pytest.mark.report
@pytest.mark.slow
def test_the_report_lists_what_each_part_removes(tmp_path):
    obstacles = [ball(1.5, 0, 0.3), ball(0, 1.5, 1e-3), "x >= 7"]
    subject = changed(problem(STABLE), sets__constraint="|y| <= 1.8", sets__obstacles=obstacles)
    with pytest.warns(ProblemWarning, match=r"obstacles\.2: it cuts nothing"):
        run = frtcbf.fit(subject, run_dir="run", **QUIET)
    shares = [part["share_of_domain"] for part in run.result["removed"]]
    assert shares == pytest.approx([0.1, math.pi * 0.09 / 16, math.pi * 1e-6 / 16, 0], rel=0.2)
    page = (tmp_path / "run/report.html").read_text()
    assert "<td>x &gt;= 7</td><td><strong>nothing" in page
    assert "it cuts nothing" in page


def test_a_stored_mistake_loads_with_a_warning_but_a_new_one_is_refused():
    mistaken = problem(STABLE, constraint=without(APART))
    ball_barrier(mistaken, verdict="proved").save("old.safetensors")
    assert frtcbf.load("old.safetensors").verdict == "proved"
    assert "removes nothing" in command("verify", "run=old.safetensors").out
    with pytest.raises(InputError, match="removes nothing"):
        check(ball_barrier(problem(STABLE)), mistaken)


@pytest.mark.parametrize(
    ("rate", "period", "refusal"),
    [
        ("cos(a)", [0, 360], "jumps"),
        ("cos(a)", [-180, 180], "no period"),
        ("sin(a)", [0, "pi"], "no period"),
        ("a/10", ["-pi", "pi"], "jumps"),
        ("u*a", ["-pi", "pi"], "jumps"),
        ("cos(a*deg)", [0, 360], None),
        ("sin(a)", [-3.1416, 3.1416], None),
        ("|a|*cos(a) + sin(a/2)^2", ["-pi", "pi"], None),
    ],
)
def test_dynamics_must_repeat_with_a_periodic_state(rate, period, refusal):
    system = {"states": {"x": [-2, 2], "a": period}, "periodic": ["a"], "controls": {"u": [-9, 9]}}
    subject = problem({"x": f"u + {rate}", "a": 1}, {"x": [-0.1, 0.1]}, {"x": [-1, 1]}, **system)
    mistakes, _ = remarks(subject)
    assert refusal in mistakes if refusal else not mistakes
    Geometry(changed(subject, system__may_jump=["a"])).require_well_posed()


def test_a_function_must_repeat_too():
    subject = changed(
        Problem.from_file(CASES / "half_period.yaml"), system__dynamics=lambda x, u: x.cos() + u
    )
    assert "jumps" in remarks(subject)[0]


def with_anchor(cbf, text):
    anchor = parse_expression(text, {name: symbol(name) for name in cbf.problem.domain.names}, "")
    barrier = Barrier(dataclasses.replace(cbf.barrier.architecture, anchor=anchor), torch.float64)
    return CBF(barrier, cbf.problem)


def test_a_seam_is_read_off_the_formula():
    cbf = random_barrier(named_problem("hanging"), "paper")
    assert cbf.barrier.architecture.is_smooth
    assert Claim(cbf.barrier, cbf.problem).seams == []
    for text in ("1 - θ", "cos(θ/2)", "cos(1.001*θ)"):
        assert Claim(with_anchor(cbf, text).barrier, cbf.problem).seams == [0]


def test_a_stored_anchor_cannot_jump():
    cbf = random_barrier(problem({"x": 1}, constraint="x <= 1.5", may_leave=["x"]), "paper")
    assert not check(with_anchor(cbf, "1/(1.1 - x)"), settings=NO_PROOF).is_valid
    with_anchor(cbf, "sign(1 - x)").save("cbf.safetensors")
    with pytest.raises(InputError, match="not a valid one"):
        frtcbf.load("cbf.safetensors")


@pytest.mark.slow
@pytest.mark.parametrize(
    "lost",
    [
        [{"x": [19, 21]}, "0 <= y <= 1"],
        "(x - 20)^2 + y^2 <= 1",
        without(without(ball(3, 3, 0.5))),
        [ball(2, 0, 0.5), "x >= 2.2"],
        "sqrt(x - 1.2) <= 0.01 and |y| <= 0.01",
        "1.2 <= x <= 1.2 and 0.1 <= y <= 0.1",
        [union(ball(0, 0, 0.1), ball(1.2, 0, 1e-4)), "y >= -1"],
        "min(x^2 + y^2, 1e6*((x - 1.2)^2 + y^2)) <= 0.01",
    ],
)
@pytest.mark.parametrize("settings", [QUICK, NO_PROOF], ids=["proof", "search"])
def test_no_part_of_the_initial_set_is_lost(lost, settings):
    subject = problem(STABLE, union(ball(0, 0, 0.5), lost))
    assert not check(ball_barrier(subject), settings=settings).is_valid


def test_an_undefined_member_does_not_hide_the_others():
    subject = problem(STABLE, union(ball(-1.2, 0, 0.1), "sqrt(x) <= 0.1 and |y| <= 0.1"))
    assert check(ball_barrier(subject), settings=NO_PROOF).condition == 1


def test_a_shape_may_overhang_where_it_is_cut_off():
    subject = problem(STABLE, [{"x": [-0.5, 30], "y": [-0.1, 0.1]}, "x <= 0.5"])
    assert check(ball_barrier(subject), settings=QUICK).verdict == "proved"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "verdict"),
    [
        ("u - 0.99*sign(x - 1)", "proved"),
        ("u - 1.01*sign(x - 1)", "refuted"),
        ("u + where(|x - 0.9| <= 1e-7, 9, 0)", "refuted"),
        ("0.5*x + u*where(x > 0.95, 1, 2)", "proved"),
        ("0.5*x + u*sign(x - 0.95)", "refuted"),
        ("u + 0.2*sign(d - x)", "proved"),
        ("u + where(|d - 0.06| < 0.01, 2, 0)", "unknown"),
    ],
)
def test_where_the_dynamics_jump_both_sides_count(rate, verdict):
    pushes = {"disturbances": {"d": [-1, 1]}} if "d" in rate else {}
    subject = problem({"x": rate}, controls={"u": [-1, 1]}, gamma=0.5, time="continuous", **pushes)
    assert check(ball_barrier(subject), settings=QUICK).verdict == verdict


@pytest.mark.slow
def test_dry_friction_is_trained_and_proved():
    subject = changed(
        named_problem("pendulum"),
        system__dynamics__omega="9.81*sin(theta) + torque + push - 0.2*sign(omega)",
    )
    assert frtcbf.fit(subject, **QUIET).verdict == "proved"


def windy(strength):
    def dynamics(x, u, d):
        return u + strength * d[:, :1] * torch.sin(d[:, 1:2]) + d[:, 2:]

    pushes = {"speed": [0, 1], "angle": ["-pi", "pi"], "noise": [-0.1, 0.1]}
    subject = problem({"x": 0}, controls={"u": [-1, 1]}, disturbances=pushes)
    return changed(subject, system__dynamics=dynamics)


def saturating(place):
    """Within 1e-4 of `place` the actuator has a tenth of its strength."""

    def dynamics(x, u):
        return 0.5 * x + torch.where((x - place).abs() < 1e-4, u.clamp(-0.1, 0.1), u)

    subject = problem({"x": 0}, controls={"u": [-1, 1]}, states={"x": [-900, 900]})
    return changed(subject, system__dynamics=dynamics)


@pytest.mark.slow
def test_a_functions_disturbance_is_searched():
    assert check(ball_barrier(windy(0.899)), settings=QUICK).verdict == "sampled"
    assert check(ball_barrier(windy(0.9001)), settings=QUICK).verdict == "refuted"
    assert check(ball_barrier(windy(3)), settings=QUICK).verdict == "refuted"


@pytest.mark.slow
def test_the_survey_ranges_over_a_functions_disturbance():
    def gusty(x, u, d):
        return u + 3.0 * ((d - 0.4321).abs() < 5e-4)

    subject = problem({"x": 0}, controls={"u": [-1, 1]}, disturbances={"d": [-1, 1]})
    cbf = ball_barrier(changed(subject, system__dynamics=gusty))
    assert check(cbf, settings=ProofSettings(violation_share=1e-4)).verdict == "refuted"


def test_a_wrong_guess_of_affinity_vouches_for_nothing():
    subject = saturating(1.0)
    assert subject.dynamics.is_affine
    assert check(ball_barrier(subject), settings=QUICK).verdict == "refuted"
    assert check(ball_barrier(saturating(0.2)), settings=QUICK).verdict == "sampled"


def test_the_filter_asks_the_function_itself():
    safe = SafetyFilter(ball_barrier(saturating(1.0), verdict="sampled"), dt=0)
    assert [safe([x], [1.0]).ok for x in (0.99, 0.99995)] == [True, False]
    safe, x = (
        SafetyFilter(ball_barrier(windy(0.8), verdict="sampled"), dt=0),
        np.linspace(-1, 1, 41),
    )
    control, status = safe(x[:, None], np.sign(x)[:, None])
    surplus = -2 * x * control[:, 0] - 1.8 * abs(x) + 1 - x**2
    assert (status <= 1).all()
    assert (surplus >= -1e-6).all()
    assert (surplus[status == 1] < 0.05).all()


def test_another_function_does_not_keep_the_verdict():
    original = windy(0.5)
    ball_barrier(original, verdict="sampled").save("cbf.safetensors")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert frtcbf.load("cbf.safetensors", windy(0.5).function).verdict == "sampled"

    def patched(x, u, d):
        return original.function(x, u, d) + ((x - 0.9).abs() < 1e-3)

    for other in (windy(0.501).function, patched):
        with pytest.warns(ProblemWarning, match="other dynamics"):
            cbf = frtcbf.load("cbf.safetensors", other)
        assert cbf.verdict == "unknown"
        assert cbf.problem.differences(original) == ["system.dynamics"]
        with pytest.raises(InputError, match="allow_unverified"):
            SafetyFilter(cbf, dt=0)


@pytest.mark.slow
def test_a_file_without_a_fingerprint_earns_its_verdict_again(tmp_path):
    cbf = ball_barrier(windy(0.5))
    about = {"problem": cbf.problem.to_dict(), "verdict": "sampled"}
    write_barrier(tmp_path / "cbf.safetensors", cbf.barrier, about)
    verdicts = [frtcbf.load(".", windy(strength).function).verdict for strength in (0.5, 3)]
    assert verdicts == ["sampled", "refuted"]


@pytest.mark.slow
@pytest.mark.parametrize("fingerprint", [True, False])
def test_a_run_does_not_resume_with_another_function(fingerprint):
    options = {"run_dir": "run", "proof": {"violation_share": 1e-2}, **QUIET}
    gentle, strong = (
        changed(problem({"x": 0}, controls={"u": [-1, 1]}), system__dynamics=function)
        for function in (lambda x, u: u, lambda x, u: u + 3)
    )
    assert frtcbf.fit(gentle, **options).verdict == "sampled"
    if not fingerprint:
        saved = torch.load("run/checkpoints/last.ckpt")
        torch.save(saved | {"function": None}, "run/checkpoints/last.ckpt")
    assert frtcbf.fit(gentle, resume=True, **options).verdict == "sampled"
    with pytest.raises(InputError, match=r"system\.dynamics|this function"):
        frtcbf.fit(strong, resume=True, trainer={"check_viability": False}, **options)


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        ("version_1/value.npz", "value function on a grid"),
        ("version_1", "value function on a grid"),
        ("version_1/run/checkpoints/last.ckpt", "a checkpoint"),
        ("version_1/run/problem.yaml", "a problem"),
    ],
)
def test_other_files_are_called_what_they_are(path, kind):
    with pytest.raises(InputError, match=kind):
        frtcbf.load(FIXTURES / path)


@pytest.mark.slow
def test_many_unions_keep_a_sample_in_every_member():
    names = "abcdefgh"
    members = [f"|{name}| <= 0.1 or |{name} - 1| <= 1e-3" for name in names]
    x = Geometry(problem(dict.fromkeys(names, 0), members)).interior
    assert (x > 0.9).any(0).all()


def test_a_violation_on_a_nearly_flat_boundary_is_refuted():
    """W is 1e-4 (1 - x^2) or so, as the difference of terms that are 10,000 times larger."""
    cbf = ball_barrier(problem({"x": "x"}), 100.0, tent=(0, 1e4, 0))
    cbf.barrier.layers[-1].bias.fill_(1e-4 - 1)
    assert check(cbf, settings=ProofSettings(enabled=False)).condition == 3
