"""The barrier that an attempt starts from."""

import dataclasses
import math

import torch
from torch import Tensor

from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.barrier.saturation import sharpness_for
from frtcbf.learning import ellipsoids
from frtcbf.learning.conditions import FEW_STATES
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guide import MOST_GRID_STATES, Guide, grid_guide, policy_guide
from frtcbf.learning.optimizers import make_optimizer
from frtcbf.learning.plan import Attempt
from frtcbf.learning.scaled_objective import ScaledObjective
from frtcbf.learning.warm_start import CLOUD, covering_ellipsoid, lqr_cloud
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sets import Ellipsoid
from frtcbf.problem.smoothing import smooth_level
from frtcbf.proof.search import explore
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.graph import Expression

_CONVENIENT_RATE = 1.5  # times the mean rate at which the drift crosses the set


def small_start(
    experiment: Experiment, attempt: Attempt, previous: Barrier | None, random: Random
) -> tuple[Barrier, Tensor]:
    """A barrier around C, and a cloud of states in its set."""
    geometry, scales, method = experiment.geometry, experiment.scales, attempt.warm_start
    if previous is not None and method == "previous":
        inside = explore(previous, geometry, 2048, random).inside
        if attempt.hidden != previous.architecture.hidden:
            return with_network(previous, attempt.hidden, attempt.beta, random), inside
        return previous, inside
    cloud = lqr_cloud(geometry, scales, random) if method in ("auto", "lqr") else None
    if cloud is None and method == "lqr":
        raise InputError(
            "C holds no equilibrium that LQR can stabilise; use auto", "trainer.warm_start"
        )
    if cloud is None and method != "none":
        cloud = experiment.policies.cloud(geometry.points, CLOUD, random)
    architecture = make_architecture(geometry, attempt.head, attempt.hidden, attempt.beta, cloud)
    cloud = geometry.points if cloud is None else cloud
    guess = ellipsoid_barrier(architecture, geometry, cloud)
    if attempt.head == "quadratic":
        return with_network(guess, attempt.hidden, attempt.beta, random), cloud
    barrier = Barrier(architecture, experiment.dtype)
    barrier.initialise(random)
    if method != "none":
        imitate(
            ScaledObjective(barrier, geometry, attempt.margin, scales.rate), guess, cloud, random
        )
    return barrier, cloud


@torch.no_grad()
def guided_start(experiment: Experiment, attempt: Attempt, random: Random) -> tuple[Barrier, Guide]:
    """A guide, and an untrained barrier of the shape that it calls for."""
    geometry, domain, guide = experiment.geometry, experiment.geometry.problem.domain, None
    wanted = geometry.initial_points, attempt.margin, random, experiment.heading
    if len(domain) <= MOST_GRID_STATES:
        guide = grid_guide(geometry.extent, *wanted)
    guide = guide or policy_guide(experiment.policies, *wanted)
    # In many states, faults gather along a crease faster than they are found. A vehicle that can
    # stop need not choose a side.
    if attempt.head == "paper" or len(domain) > FEW_STATES or experiment.heading is not None:
        guide = guide.in_one_piece()
    shape = make_architecture(geometry, attempt.head, attempt.hidden, attempt.beta, guide.inside)
    pieces, saturation = guide.targets.shape[-1], _saturation(geometry, guide)
    barrier = Barrier(
        dataclasses.replace(shape, pieces=pieces, saturation=saturation), torch.float64
    )
    barrier.initialise(random)
    barrier.layers[0].weight.mul_(2)
    if barrier.quadratic is None:
        barrier.layers[-1].bias.fill_(1.0)  # W has no slope in u where u is 0
    else:  # a slight bowl keeps W down past the walls, where samples are few
        bowl = [0.3 if axis in domain.walls else 0.01 for axis in range(shape.features)]
        barrier.quadratic.weight.copy_(constant(tuple(bowl), barrier.reference).diag())
    return barrier, guide.to(barrier.reference.to(experiment.dtype))


def _saturation(geometry: Geometry, guide: Guide) -> float:
    """A gamma that is small beside the dynamics asks for a W that is flat inside."""
    speeds = geometry.extent.speeds(guide.inside, steered=False) / geometry.extent.half
    ratio = _CONVENIENT_RATE * float(speeds.mean()) / geometry.problem.gamma
    return sharpness_for(ratio) if ratio > 2 else 0.0


def with_ellipsoids(
    experiment: Experiment, attempt: Attempt, valid: Barrier | None
) -> Barrier | None:
    """A valid quadratic barrier, if there is one, and more pieces. None if they add too little."""
    geometry, pieces = experiment.geometry, valid.pieces() if valid else []
    shape = make_architecture(geometry, "quadratic", (), attempt.beta, geometry.extent.samples)
    shape, random = pieces[0].architecture if pieces else shape, Random(experiment.settings.seed)
    added = ellipsoids.cover(geometry.extent, pieces, shape, attempt.margin, random)
    return Barrier.largest_of([*pieces, *added]) if added else None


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

    optimizer = make_optimizer(barrier.layers.parameters(), "soap", 0.01)
    for _ in range(150):
        with torch.enable_grad():
            misfit().backward()
        optimizer.step()
        barrier.zero_grad()
