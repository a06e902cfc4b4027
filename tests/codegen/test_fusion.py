"""A fused function gives what torch gives."""

import pytest
import torch
from helpers import changed, named_problem, problem, random_barrier, sampler_for
from hypothesis import given, settings
from hypothesis import strategies as st

from frtcbf.codegen.fusion import Fused
from frtcbf.learning.objective import Objective
from frtcbf.learning.plan import Schedule
from frtcbf.support.tensors import Random

softplus = torch.nn.functional.softplus
# Each maps (rows, 3) and a matrix (3, 3) to (rows, 3).
STEPS = [
    lambda x, w: x @ w,
    lambda x, w: torch.addmm(w[0], x.tanh(), w.T),
    lambda x, w: softplus(x, beta=5) - x.sigmoid(),
    lambda x, w: x.sin() * x.cos().roll(1, -1),
    lambda x, w: x / (1 + x.square().sum(-1, keepdim=True)).sqrt(),
    lambda x, w: torch.where(x > 0.1, x**3 / 9, -x),
    lambda x, w: x.clamp(-0.5, 0.7) + torch.maximum(x, w[1]),
    lambda x, w: x - x.amax(-1, keepdim=True),
    lambda x, w: x.take_along_dim(x.argmax(-1, keepdim=True), -1) * w[2],
    lambda x, w: torch.cat([x[:, 1:], x.norm(dim=-1, keepdim=True)], -1),
    lambda x, w: x * x.detach().sign() + (-x.square()).exp(),
    lambda x, w: (x + 1) % 2 - x.lerp(w[0], 0.3),
]


def is_fused(fused):
    return bool(fused._tapes) and all(fused._tapes.values())


@settings(max_examples=60)
@given(st.lists(st.sampled_from(STEPS), min_size=1, max_size=5), st.integers(1, 70))
def test_values_and_gradients_are_those_of_torch(steps, rows):
    random = Random(rows)
    x, w = random.normal(rows, 3).requires_grad_(), random.normal(3, 3).requires_grad_()

    def function(x):
        for step in steps:
            x = step(x, w)
        return x * w[0]

    fused, seed = Fused(function, [w]), random.normal(rows, 3)
    for _ in range(2):
        found, truth = fused(x), function(x)
        assert torch.allclose(found, truth, atol=1e-10)
        gradients = (torch.autograd.grad(y, [x, w], seed) for y in (found, truth))
        assert all(torch.allclose(a, b, atol=1e-9) for a, b in zip(*gradients, strict=True))
        w.data.mul_(0.7)  # as an optimiser does
    assert is_fused(fused)


@pytest.mark.parametrize("function", [lambda x: x.sort()[0], lambda x: x if x.sum() > 0 else -x])
def test_what_a_tape_cannot_do_is_left_to_torch(function):
    fused, x = Fused(function), Random(0).normal(9, 3)
    assert all(torch.equal(fused(y), function(y)) for y in (x, -x))
    assert not is_fused(fused)


def test_without_a_compiler_the_function_is_called(monkeypatch):
    monkeypatch.setattr("frtcbf.codegen.fusion._library", lambda _: None)
    x = Random(0).normal(9, 3)
    assert torch.equal(Fused(torch.tanh)(x), x.tanh())


@pytest.mark.parametrize("name", ["pendulum", "dubins", "bicycle", "unknown_mass"])
def test_the_loss_and_its_gradient_are_those_of_torch(name, monkeypatch):
    cbf = random_barrier(named_problem(name), pieces=2)
    weights, sampler = list(cbf.barrier.requires_grad_().parameters()), sampler_for(cbf)
    batch, fused = sampler.draw(0, Random(0)), Objective(sampler.conditions)
    monkeypatch.setattr("frtcbf.codegen.fusion._MOST_SHARED", 0)
    found, truth = (each(batch, Schedule(1.0)) for each in (fused, Objective(sampler.conditions)))
    assert all(torch.allclose(found[key], truth[key]) for key in truth)
    gradients = (torch.autograd.grad(sum(terms.values()), weights) for terms in (found, truth))
    assert all(torch.allclose(a, b, atol=1e-9) for a, b in zip(*gradients, strict=True))
    assert is_fused(fused.at_guide)
    assert name == "bicycle" or is_fused(fused.at_suspects)  # its steering is gridded


def test_dynamics_that_go_through_numpy_are_not_traced():
    subject = changed(
        problem({"x": "-x", "y": "-y"}),
        system__dynamics=lambda x, u: torch.from_numpy(-x.detach().numpy()),
    )
    conditions = sampler_for(random_barrier(subject)).conditions
    x = Random(0).normal(9, 2)
    assert torch.allclose(conditions.fused(subject.dynamics.undisturbed)(x, x[:, :0]), -x)


@settings(max_examples=20)
@given(st.lists(st.integers(1, 13), min_size=3, max_size=3), st.sampled_from([1, 63, 130]))
def test_layers_of_any_width_are_cut_into_tiles_that_add_up(widths, rows):
    random = Random(*widths)
    first, second = (random.normal(*widths[at : at + 2]).requires_grad_() for at in (0, 1))

    def function(x):
        return softplus(x @ first) @ second + (x @ first).tanh() @ second  # each matrix twice

    fused, x = Fused(function, [first, second]), random.normal(rows, widths[0])
    found, truth = fused(x), function(x)
    gradients = (torch.autograd.grad(y.sin().sum(), [first, second]) for y in (found, truth))
    assert torch.allclose(found, truth, atol=1e-10)
    assert all(torch.allclose(a, b, atol=1e-9) for a, b in zip(*gradients, strict=True))
    assert is_fused(fused)
