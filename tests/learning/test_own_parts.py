"""A researcher's own network, guide and weights, and overrides that could not be heeded."""

import numpy as np
import pytest
import torch
from helpers import GROWING, central_gradient, changed, command, named_problem, problem, shorten
from lightning import Trainer
from torch import nn

import frtcbf
from frtcbf import BarrierDataModule, BarrierModule, InputError
from frtcbf.learning.settings import LossSettings
from frtcbf.runs.loggers import read_metrics

HEATER = named_problem("heater")
# Its viability kernel is |x| <= 1.
UNSTABLE = problem({"x": "x + u"}, controls={"u": [-1, 1]}, time="continuous")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")


def network_of(*middle):
    return lambda inputs, outputs: nn.Sequential(
        nn.Linear(inputs, 8), *(make() for make in middle), nn.Linear(8, outputs)
    )


SMOOTH = network_of(lambda: nn.LayerNorm(8), nn.Tanh, nn.Dropout)


@pytest.mark.slow
@pytest.mark.report
def test_a_network_of_ones_own_is_trained_sampled_stored_and_filtered():
    parts = {"network": SMOOTH, "guide": lambda x: 0.81 - x[:, 0] ** 2}
    run = frtcbf.fit(UNSTABLE, run_dir="run", trainer={"attempts": 1}, **parts, **GROWING)
    assert (run.verdict, run.result["proof"]) == ("sampled", None)
    cbf, x = frtcbf.load("run", network=SMOOTH), np.linspace(-2, 2, 401)[:, None]
    assert np.array_equal(cbf.value(x), run.cbf.value(x))
    assert 0.8 < abs(x[cbf.value(x) >= 0]).max() < 1
    assert cbf.gradient(x) == pytest.approx(central_gradient(cbf.value, x), abs=1e-5)
    assert frtcbf.check(cbf).verdict == "sampled"
    safe, state = frtcbf.SafetyFilter(cbf, dt=0.01), np.zeros(1)
    for _ in range(500):
        state = state + 0.01 * (state + safe(state, [1.0]).control)
    assert 0.7 < state[0] < 1
    with pytest.raises(InputError, match="give that as network="):
        frtcbf.load("run")
    with pytest.raises(InputError, match="not the one that was trained"):
        frtcbf.load("run", network=network_of(lambda: nn.LayerNorm(8), nn.SiLU, nn.Dropout))
    assert "network=" in command("export", "run=run", "dt=0.01", "out=c", expect=2).err
    with pytest.raises(InputError, match="began with a network of your own"):
        frtcbf.fit(UNSTABLE, run_dir="run", resume=True, **GROWING)


def test_a_network_of_ones_own_can_be_refuted_and_is_what_a_trainer_moves():
    module = BarrierModule(UNSTABLE, network=SMOOTH, guide=lambda x: 1.4 - x[:, 0].abs())
    before = module.barrier.network[0].weight.clone()
    trainer = Trainer(max_steps=3, accelerator="cpu", enable_progress_bar=False, logger=False)
    trainer.fit(module, datamodule=BarrierDataModule(module))
    assert not module.barrier.network[0].weight.equal(before)
    assert frtcbf.check(module.cbf()).verdict == "refuted"


@pytest.mark.slow
@pytest.mark.parametrize(("claimed", "least", "most"), [(1.3, 0.8, 1.0), (0.7, 0.6, 0.75)])
def test_a_guide_decides_the_set_and_is_repaired_where_it_is_wrong(claimed, least, most):
    def guide(x):
        return 1e3 * (claimed**2 - x.numpy()[:, 0] ** 2)

    run, x = frtcbf.fit(UNSTABLE, guide=guide, **GROWING), np.linspace(-2, 2, 801)[:, None]
    assert (run.verdict, run.result["training"]["history"][-1][0]) == ("proved", "guided")
    assert least < abs(x[run.cbf.value(x) >= 0]).max() < most


@pytest.mark.slow
def test_a_barrier_that_is_not_made_from_the_guide_says_so(monkeypatch):
    shorten(monkeypatch, 10, 10, 10)

    class FailsWhenGuided(BarrierModule):
        def score(self, findings):
            return -1.0 if self.attempt.kind == "guided" else super().score(findings)

    keys = {"guide": lambda x: 4 - (x[:, 0] - 294).abs(), "module": FailsWhenGuided}
    run = frtcbf.fit(HEATER, grow=False, **keys, **GROWING)
    assert run.verdict == "proved"
    assert "not made from it" in run.result["warnings"][-1]


@pytest.mark.slow
def test_every_logged_term_has_a_weight_that_scales_it():
    subject, names = changed(UNSTABLE, loop={"dt": 0.01}), LossSettings().weights
    weights = {name: 1 + index / 10 for index, name in enumerate(names)}
    keys = {"loss": weights, "shield": "barrier", "trainer": {"max_steps": 320}}
    row = read_metrics(frtcbf.fit(subject, **keys, **GROWING).run_dir)[-1]
    terms = {key.removeprefix("loss/"): row[key] for key in row if key.startswith("loss/")}
    total = terms.pop("total")
    assert len(terms) == 8
    assert total == pytest.approx(sum(weights[name] * terms[name] for name in terms), rel=1e-4)


@pytest.mark.parametrize("name", ["forward", "train_dataloader", "cbf"])
def test_an_override_that_would_never_be_called_is_refused(name):
    module = type("Mine", (BarrierModule,), {name: lambda self, *_: None})
    with pytest.raises(InputError, match=f"its {name} would never be called"):
        frtcbf.fit(HEATER, module=module, grow=False, **GROWING)


def test_a_barrier_that_would_never_be_trained_is_refused():
    class Mine(BarrierModule):
        def __init__(self, *arguments, **keywords):
            super().__init__(*arguments, **keywords)
            self.barrier = self.barrier.frozen().requires_grad_()

    with pytest.raises(InputError, match="would never be trained"):
        frtcbf.fit(HEATER, module=Mine, grow=False, **GROWING)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network": network_of(nn.ReLU)}, "has a kink"),
        ({"network": nn.Linear(1, 1)}, "make\\(inputs, outputs\\)"),
        ({"network": lambda inputs, outputs: nn.Linear(inputs, 3)}, "not to \\(3, 3\\)"),
        ({"network": SMOOTH, "model": {"hidden": [8]}}, "replaces model.hidden"),
        ({"guide": 3}, "expected a function"),
        ({"guide": lambda x: -1 - x[:, 0] ** 2}, "holds no state of X safe"),
        ({"guide": lambda x: x[:, 0].sqrt()}, "gives NaN"),
        ({"guide": lambda x: torch.cat([x, x], -1)}, "one value a state"),
        ({"guide": lambda x: x[:, 0], "model": {"hidden": []}}, "take none"),
    ],
)
def test_a_part_that_cannot_serve_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        frtcbf.fit(UNSTABLE, **keys, **GROWING)


def test_a_shield_refuses_a_network_that_cannot_be_proved():
    with pytest.raises(InputError, match="a shield needs a proof"):
        frtcbf.fit(changed(UNSTABLE, loop={"dt": 0.01}), network=SMOOTH, **GROWING)
