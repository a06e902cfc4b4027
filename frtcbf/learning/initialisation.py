"""The barrier that an attempt starts from."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.learning.objective import ScaledObjective
from frtcbf.learning.optimizers import make_optimizer
from frtcbf.learning.warm_start import covering_ellipsoid
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sets import Ellipsoid
from frtcbf.problem.smoothing import smooth_level
from frtcbf.symbolic.graph import Expression
from frtcbf.tensors import Random, constant


def make_architecture(
    geometry: Geometry, head: str, hidden: tuple[int, ...], beta: float, cloud: Tensor | None
) -> Architecture:
    """Normalise the states to the cloud, or to the domain if there is none."""
    domain = geometry.problem.domain
    low, high = (constant(bound, geometry.points) for bound in (domain.low, domain.high))
    width = high - low
    if cloud is not None:
        cloud = torch.cat([cloud.clamp(low, high), geometry.points])
        low, high = cloud.amin(0), cloud.amax(0)
    half = torch.maximum((high - low) / 2, 1e-4 * width).tolist()
    scale = tuple(
        period / math.tau if wraps else size
        for period, wraps, size in zip(domain.width, domain.periodic, half, strict=True)
    )
    center = tuple(((low + high) / 2).tolist())
    anchor = initial_level(geometry) if head == "paper" else None
    return Architecture(domain.names, center, scale, domain.periodic, head, hidden, beta, anchor)


def initial_level(geometry: Geometry) -> Expression:
    """A smooth h_C without units. If C has none, that of an ellipsoid around its samples."""
    initial, x = geometry.problem.initial, geometry.points
    level = smooth_level(initial)
    if level is not None:
        peak = float(initial.level(x).max())
        return level if isinstance(initial, Ellipsoid) or peak <= 0 else level / peak
    center = (x.amin(0) + x.amax(0)) / 2
    half = (x.amax(0) - center).clamp(min=1e-6 * constant(initial.domain.width, x))
    radii = 1.05 * half * ((x - center) / half).norm(dim=-1).max().clamp(min=1)
    axes = tuple(range(len(center)))
    level = smooth_level(
        Ellipsoid(initial.domain, axes, tuple(center.tolist()), tuple(radii.tolist()))
    )
    assert level is not None
    return level


@torch.no_grad()
def ellipsoid_barrier(architecture: Architecture, geometry: Geometry, cloud: Tensor) -> Barrier:
    """The pure quadratic whose set just holds the cloud and C."""
    plain = dataclasses.replace(architecture, head="quadratic", hidden=(), anchor=None)
    barrier = Barrier(plain, torch.float64)
    features = barrier.features(torch.cat([cloud, geometry.points[::4]]))[0]
    variance = features.var(0)
    floor = 1e-3 * variance + 1e-6
    # On a short arc one of cosine and sine hardly varies, which must not make the set thin.
    axes = [axis for axis, wraps in enumerate(architecture.periodic) if wraps]
    for extra, axis in enumerate(axes, len(architecture.states)):
        first, second = variance[axis], variance[extra]
        floor[[axis, extra]] = 0.01 * (first + second) + 0.1 * (first - second).abs() + 1e-6
    matrix, offset = covering_ellipsoid(features, floor)
    barrier.load_state_dict({"quadratic.weight": matrix / 1.02, "quadratic.bias": offset / 1.02})
    return barrier


@torch.no_grad()
def with_network(
    quadratic: Barrier, hidden: tuple[int, ...], beta: float, random: Random
) -> Barrier:
    """The quadratic part of a barrier, plus a new network that starts at 0."""
    architecture = dataclasses.replace(quadratic.architecture, hidden=hidden, beta=beta)
    barrier = Barrier(architecture, torch.float64)
    barrier.initialise(random)
    assert barrier.quadratic is not None and quadratic.quadratic is not None
    barrier.quadratic.load_state_dict(quadratic.quadratic.state_dict())
    for parameter in barrier.layers[-1:].parameters():
        parameter.zero_()
    return barrier


def imitate(objective: ScaledObjective, guess: Barrier, cloud: Tensor, random: Random) -> None:
    """Fit the paper's head to a guess of W, as far as h_C <= W <= h_X allows."""
    barrier, domain = objective.barrier, objective.problem.domain
    x = torch.cat([domain.sample(768, random), domain.clamp(random.choice(cloud, 256))])
    with torch.no_grad():
        floor = barrier.anchor_level(x)
        gap = objective.ceiling(x) - floor
        first = (guess(x) - floor).clamp(0.15 * gap, 0.95 * gap)
        target = torch.stack([first, gap - first], dim=-1).sqrt().to(barrier.reference)
        x = x.to(barrier.reference)
        barrier.layers[-1].bias.copy_(target.mean(0))

    def misfit() -> Tensor:
        outputs = barrier.outputs(barrier.evaluate(x, gradient=False)[2])
        return ((outputs - target) / (1 + target)).square().mean()

    _minimise(barrier, misfit, 150)


def hug(barrier: Barrier, geometry: Geometry, cloud: Tensor, random: Random) -> None:
    """Shape W like the cloud, holes included: no small step in training would cut a hole."""
    domain = geometry.problem.domain
    with torch.no_grad():
        spread = constant(barrier.architecture.scale, cloud) * random.uniform(3072, 1) / 2
        near = random.choice(cloud, 3072) + spread * random.normal(3072, len(domain))
        x = torch.cat([domain.clamp(near), domain.sample(512, random), random.choice(cloud, 512)])
        x, cloud = x.to(barrier.reference), cloud.to(barrier.reference)
        distance = torch.cdist(barrier.features(x)[0], barrier.features(cloud)[0]).amin(-1)
        target = 1 - distance / (0.1 * len(domain) ** 0.5)
        target = torch.minimum(target, 4 * geometry.clearance(x) - 0.2).clamp(min=-0.5)
        # The network only carves: far away, the quadratic must keep W down.
        target = torch.minimum(target, barrier(x) + 0.3)

    def misfit() -> Tensor:
        rows = random.indices(len(x), 1024)
        error = barrier(x[rows]) - target[rows]
        return torch.where(target[rows] == -0.5, error.clamp(min=0), error).square().mean()

    _minimise(barrier, misfit, 400)


@torch.enable_grad()
def _minimise(barrier: Barrier, loss: Callable[[], Tensor], steps: int) -> None:
    optimizer = make_optimizer(barrier.layers.parameters(), "soap", 0.01)
    for _ in range(steps):
        loss().backward()
        optimizer.step()
        barrier.zero_grad()
