"""The loss and the sampler."""

import math

import numpy as np
import pytest
import torch
from helpers import ball_barrier, named_problem, problem, random_barrier, sampler_for, tensor
from pytorch_optimizer import SOAP
from scipy.stats import kstest

from frtcbf.learning import losses
from frtcbf.learning.objective import Objective
from frtcbf.learning.optimizers import make_optimizer
from frtcbf.learning.plan import Schedule
from frtcbf.support.tensors import Random

INTEGRATOR = named_problem("double_integrator")
PLAIN = Schedule(1.0)


def test_the_loss_terms_by_hand():
    found = losses.supersolution_loss(tensor([-3, 1, -1]), tensor([1, 0, 0.5]), 2)
    assert found.tolist() == [1, 0, 0]
    assert losses.supersolution_loss(tensor(-1), tensor(0.5), 2, margin=0.5) == 0.25
    lower, upper = tensor([1, 0]), tensor([-1, 1])
    assert losses.inclusion_loss(lower, upper, tensor([1, 1])).tolist() == [9, 0]
    assert losses.inclusion_loss(lower, upper).tolist() == [4, 0]
    assert losses.invariance_loss(tensor([-2, 0, 3])).tolist() == [4, 0, 0]
    assert losses.invariance_loss(tensor([-0.5, -3]), knee=1).tolist() == [0.25, 5]


def test_the_papers_objective_matches_autograd():
    cbf = random_barrier(INTEGRATOR, "paper", (16, 16), gain=1.5, beta=10.0)
    barrier = cbf.barrier.requires_grad_()
    sampler = sampler_for(cbf, is_exact=True, uniform=3000, boundary=1500, epsilon=0.05)
    drawn, boundary = [], sampler._boundary
    sampler._boundary = lambda *given: drawn.append(boundary(*given)) or drawn[0]
    batch = sampler.draw(0, Random(0))
    terms = Objective(sampler.conditions)(batch, PLAIN)

    def plainly(x):
        hidden = x.requires_grad_() / 10
        for layer in barrier.layers[:-1]:
            hidden = torch.nn.functional.softplus(layer(hidden), beta=10, threshold=50)
        u, v = barrier.layers[-1](hidden).unbind(-1)
        radius = x.square().sum(-1)
        value = 1 - radius / 16 + u**2
        (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
        rate = slope[:, 0] * x[:, 1] + slope[:, 1].abs()
        return value, rate, radius / 16 - radius / 81 - u**2 - v**2

    value, rate, gap = plainly(batch.uniform)
    level, on_boundary, _ = plainly(drawn[0][0])
    expected = {
        "supersolution": (rate + 2 * value)[value >= 0].clamp(max=0).square().mean(),
        "inclusion": gap.square().mean(),
        "invariance": on_boundary[(level >= 0) & (level <= 0.05)].clamp(max=0).square().mean(),
    }
    assert terms.keys() == expected.keys()
    for name, truth in expected.items():
        assert terms[name].item() == pytest.approx(truth.item())
        assert truth > 0
    gradients = [
        torch.autograd.grad(sum(t.values()), list(barrier.parameters())) for t in (terms, expected)
    ]
    assert all(torch.allclose(ours, truth) for ours, truth in zip(*gradients, strict=True))


@pytest.mark.parametrize("name", ["supersolution", "inclusion", "invariance"])
def test_the_default_objective_calls_the_papers_terms(name, monkeypatch):
    sampler = sampler_for(random_barrier(INTEGRATOR))
    batch, usual = sampler.draw(0, Random(0)), getattr(losses, f"{name}_loss")
    before = Objective(sampler.conditions)(batch, PLAIN)
    monkeypatch.setattr(losses, f"{name}_loss", lambda *given, **more: 3 * usual(*given, **more))
    after = Objective(sampler.conditions)(batch, PLAIN)
    assert before[name] > 0
    assert after == {
        key: pytest.approx(term * (3 if key == name else 1)) for key, term in before.items()
    }


@pytest.mark.parametrize("method", ["fast", "rejection"])
def test_boundary_samples_pass_the_papers_test_and_go_all_round(method):
    cbf = ball_barrier(problem({"x": "x", "y": "y"}))  # all fail, so none is left out
    batch = sampler_for(cbf, is_exact=True, method=method, epsilon=0.05).draw(0, Random(0))
    x, y = batch.suspects[batch.weights[:, 1] > 0].T.numpy()
    assert len(x) > 490
    assert ((x**2 + y**2 >= 0.95) & (x**2 + y**2 <= 1)).all()
    assert kstest(np.arctan2(y, x), "uniform", (-math.pi, math.tau)).statistic < 0.08
    share_of_domain = math.pi * 0.05 / 16
    assert batch.acceptance == pytest.approx(1 if method == "fast" else share_of_domain, rel=0.1)


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("method", ["fast", "rejection"])
@pytest.mark.parametrize(("radius", "epsilon"), [(100, 0.02), (1, 1e-300)], ids=["empty", "thin"])
def test_a_hopeless_band_neither_hangs_nor_gives_nan(is_exact, method, radius, epsilon):
    subject = problem({"x": "x", "y": "y"}, {"type": "ball", "radius": radius / 100})
    cbf = ball_barrier(subject, radius)
    sampler = sampler_for(cbf, is_exact=is_exact, method=method, epsilon=epsilon)
    batch = sampler.draw(0, Random(0))
    if is_exact:
        in_band = batch.suspects[batch.weights[:, 1] > 0]
        assert (cbf.barrier(in_band).abs() < 1e-15).all()
        assert batch.weights.isfinite().all()
    else:
        assert all(term.isfinite() for term in Objective(sampler.conditions)(batch, PLAIN).values())


@pytest.mark.parametrize("name", ["double_integrator", "dubins"])
def test_a_step_reads_nothing_back_from_the_device(name):
    """Tensors on the meta device have no values, so any copy to the host raises."""
    cbf = random_barrier(
        named_problem(name), "paper" if name == "double_integrator" else "quadratic"
    )
    sampler, meta, random = sampler_for(cbf), torch.device("meta"), Random(0)
    conditions, random.device = sampler.conditions, meta
    barrier = cbf.barrier.to_empty(device=meta).requires_grad_()
    conditions.guide = conditions.guide.to(barrier.reference)
    for holder in (sampler, conditions):
        vars(holder).update({k: v.to(meta) for k, v in vars(holder).items() if torch.is_tensor(v)})
    for step in (0, 20):
        sum(Objective(conditions)(sampler.draw(step, random), PLAIN).values()).backward()
    assert barrier.reference.grad.device == meta


def test_a_guide_far_past_the_domain_keeps_the_suspects_in_it():
    cbf = ball_barrier(problem({"x": "-x^7", "y": "x^9"}), 1e4)
    assert cbf.problem.domain.contains(sampler_for(cbf).draw(0, Random(0)).suspects).all()


@pytest.mark.parametrize("height", [0, 3])
def test_a_hunt_finds_a_narrow_fault_and_no_other(height):
    bump = f"{height}*exp(-((x - 0.6)^2 + (y - 0.8)^2)/0.03^2)"
    sampler = sampler_for(ball_barrier(problem({"x": f"x*({bump} - 1)", "y": f"y*({bump} - 1)"})))
    sampler.draw(0, Random(0))
    assert sampler.hunt(Random(1)) == bool(height)
    faults = sampler.state["counterexamples"]
    assert len(faults) >= bool(height)
    assert ((faults - tensor([0.6, 0.8])).norm(dim=-1) < 0.05).all()


def test_the_optimiser_takes_the_steps_of_the_librarys_soap():
    shapes, ends = [(5,), (1,), (4, 7), (1, 6), (2, 3, 4)], []
    options = {"lr": 0.1, "weight_decay": 0, "precondition_1d": True, "eps": 1e-12}
    for make in (lambda w: make_optimizer(w, "soap", 0.1), lambda w: SOAP(w, **options)):
        random = Random("soap")
        optimizer = make(weights := [random.normal(*shape) for shape in shapes])
        for _ in range(25):
            for weight in weights:
                weight.grad = weight + random.normal(*weight.shape)
            optimizer.step()
        ends.append(torch.cat([weight.flatten() for weight in weights]))
    assert torch.allclose(*ends, atol=1e-6)
