"""Condition 4: it is proved where a closed form says so, and planted faults are found."""

import numpy as np
import pytest
import torch
from helpers import (
    BARRIERS,
    changed,
    command,
    problem,
    result_of,
    stored_shield,
    with_random_policy,
)
from plant import PLANTS

import frtcbf
from frtcbf import CBF, InputError, ProofSettings
from frtcbf.barrier.policy import GAIN
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.prover import Prover
from frtcbf.proof.search import LOOP


def proportional(loop, gain=2.0):
    """x' = u + d with |d| <= 0.3, W = 1 - x^2, and u = -gain times the predicted x."""
    inputs = {"controls": {"u": [-1, 1]}, "disturbances": {"d": [-0.3, 0.3]}}
    cbf = with_random_policy(changed(problem({"x": "u + d"}, **inputs), loop=loop), hidden=())
    cbf.barrier.quadratic.weight.fill_(2.0)  # the feature is x / 2
    cbf.barrier.policy.feedback.weight.fill_(-2 * gain / GAIN)
    return cbf


@pytest.mark.parametrize("compiler", ["cc", "no-such-compiler"])
@pytest.mark.parametrize(("error", "holds"), [(0.72, True), (0.81, False)])
def test_the_boxes_alone_decide_as_the_closed_form_does(error, holds, compiler, monkeypatch):
    """At x = 1, u = -0.3 is needed. The prediction is off by error + 0.3 (delay + dt), less the
    0.3 dt that this u has moved x: so the largest error is 1 - 0.15 - 0.06."""
    monkeypatch.setenv("CC", compiler)
    if compiler != "cc":
        monkeypatch.setattr("frtcbf.proof.kernel.library", frtcbf.proof.kernel.library.__wrapped__)
    cbf = proportional({"dt": 0.1, "delay": 0.1, "error": {"x": error}})
    outcome = Prover(cbf.barrier, Geometry(cbf.problem)).prove(20).outcomes[LOOP]
    assert (outcome.proved, bool(outcome.counterexamples)) == (holds, not holds)
    assert bool(outcome.no_kernel) == (compiler != "cc")


def test_a_fault_too_thin_for_the_search_stops_the_proof():
    cbf = stored_shield("room")
    barrier, geometry = cbf.barrier.frozen(), Geometry(cbf.problem)
    assert Prover(barrier, geometry).prove(60).proved
    # Two steep units of the policy differ only on a thin strip, where it then pushes along x.
    first, second, last = barrier.policy.layers
    second.weight[:, :2], second.weight[:2], second.bias[:2], last.weight[:, :2] = 0, 0, 0, 0
    first.weight[:2], first.bias[:2] = torch.tensor([0.0, 4000.0]), torch.tensor([2001.0, 1999.0])
    second.weight[0, :2], last.weight[0, 0] = torch.tensor([2.0, -2.0]), 9.0
    assert not Prover(barrier, geometry).prove(5).outcomes[LOOP].proved


@pytest.mark.parametrize(
    "change", ["loop.delay=0.4", "loop.error.omega=1.5", "loop.dt=0.2", "loop.delay=[0.03,0.2]"]
)
def test_a_worse_loop_is_refuted(change):
    run = BARRIERS / "pendulum_loop.safetensors"
    said = command(
        "verify", f"run={run}", change, "out=v.json", "save=kept.safetensors", expect=3
    ).out
    result = result_of(".", "v.json")
    assert (result["verdict"], result["condition"], result["changed"]) == ("refuted", 4, ["loop"])
    assert abs(stored_shield("pendulum").value(result["counterexample"])) < 0.02
    assert "a sensor error of" in said
    with pytest.raises(InputError, match="does not exist"):
        frtcbf.load("kept.safetensors")


def test_the_error_and_the_delay_of_a_breach_take_the_state_out_of_s():
    cbf, plant = stored_shield("pendulum"), PLANTS["pendulum"]
    loop = {"dt": 0.01, "delay": 0.04, "error": {"theta": 0.2, "omega": 1.0}}
    noisy = CBF(cbf.barrier, changed(cbf.problem, loop=loop))
    breach = frtcbf.check(cbf, noisy.problem).breach
    assert breach["is_shown"]
    assert (np.abs(breach["error"]) <= [0.2, 1.0]).all()
    shield, x = frtcbf.Shield(noisy, allow_unverified=True), np.array([breach["state"]])
    shield.reset(breach["held"])
    control = shield(x[0] + breach["error"], [np.nan]).control  # which leaves it to the backup
    values, d = [], np.array([breach["disturbance"]])
    for tick in range(round(breach["seconds"] / 1e-3) + 3):
        u = control if tick >= round(breach["delay"] / 1e-3) else np.array(breach["held"])
        x = plant.step(x, u[None], d, 1e-3)
        values.append(cbf.value(x[0]))
    assert values[-1] < values[-3]
    assert abs(values[-4]) < 0.02


@pytest.mark.parametrize("name", ["double_integrator", "dubins"])
def test_a_weakened_policy_is_refuted(name):
    cbf = stored_shield(name)
    for layer in (cbf.barrier.policy.layers[-1], cbf.barrier.policy.feedback):
        for weight in layer.parameters():
            weight *= 0.3
    verdict = frtcbf.check(cbf)
    assert (verdict.verdict, verdict.condition, verdict.shield) == ("refuted", 4, None)


def test_there_is_no_sampled_shield():
    verdict = frtcbf.check(stored_shield("pendulum"), settings=ProofSettings(enabled=False))
    assert (verdict.verdict, verdict.exit_code) == ("unknown", 3)


def test_a_slower_loop_that_is_proved_needs_a_shield_that_knows_it():
    run = f"run={BARRIERS / 'pendulum_loop.safetensors'}"
    assert "save=FILE" in command("verify", run, "loop.delay=0.045", expect=3).out
    assert "save=FILE" not in command("verify", run, "loop.delay=0.035").out
    command("verify", run, "loop.delay=0.045", "save=slow.safetensors", "out=v.json")
    assert frtcbf.Shield(frtcbf.load("slow.safetensors")).loop.delay == (0.045, 0.045)
    assert 0.3 < result_of(".", "v.json")["shield"]["share_of_constraint"] < 0.53
    assert "exists" in command("verify", run, "save=slow.safetensors", expect=2).err


def test_a_barrier_without_a_policy_cannot_be_given_a_loop():
    said = command(
        "verify", f"run={BARRIERS / 'double_integrator.safetensors'}", "loop.dt=0.01", expect=2
    )
    assert "train again" in said.err
