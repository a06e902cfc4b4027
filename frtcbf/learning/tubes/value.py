"""A W to steer by: a fit of the least distance from X's edge along the backups' rollouts."""

import math

import torch

from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.learning.optimizers import cycle, make_optimizer
from frtcbf.learning.tubes.policies import BackupTraining
from frtcbf.problem.extent import Extent
from frtcbf.support.tensors import Random

_STATES, _BATCH, _HIDDEN, _LEARNING_RATE = 12_288, 512, (32, 32), 0.02
_FLOOR = -0.3  # below it, the rollouts are lost in no order


def blank_value(extent: Extent) -> Barrier:
    domain = extent.problem.domain
    scale = torch.where(torch.tensor(domain.periodic), extent.half / math.pi, extent.half)
    places = tuple(extent.center.tolist()), tuple(scale.tolist())
    return Barrier(
        Architecture(domain.names, *places, domain.periodic, "quadratic", _HIDDEN, 5.0),
        torch.float64,
    )


@torch.enable_grad()
def fit_value(training: BackupTraining, steps: int, random: Random) -> Barrier:
    extent, domain, barrier = training.extent, training.problem.domain, blank_value(training.extent)
    barrier.initialise(random)
    assert barrier.quadratic is not None
    with torch.no_grad():
        barrier.quadratic.weight.copy_(0.3 * torch.eye(barrier.architecture.features))
    x = random.choice(extent.samples, _STATES)
    # In many states, uniform samples all lie near the edge.
    x = domain.clamp(
        extent.center.lerp(x, (1.6 * random.uniform(_STATES, 1) ** 0.5).clamp(max=1.3))
    )
    x = torch.where(random.uniform(_STATES, 1) < 0.5, x, random.choice(extent.samples, _STATES))
    values, optimizer = training.values(x), make_optimizer(barrier.parameters(), "soap", 0.0)
    for step in range(steps):
        rows = random.indices(_STATES, _BATCH)
        misses = barrier(x[rows]) - values[rows].clamp(min=_FLOOR)
        misses = torch.where(values[rows] < _FLOOR, misses.relu(), misses)
        optimizer.zero_grad()
        misses.square().mean().backward()
        optimizer.param_groups[0]["lr"] = _LEARNING_RATE * cycle(step, steps)
        optimizer.step()
    return barrier.frozen()
