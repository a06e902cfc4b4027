"""Where an attempt starts: its guide, and a barrier of the shape that the guide calls for."""

import dataclasses
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from frtcbf.barrier.file import pack
from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.barrier.saturation import sharpness_for
from frtcbf.grid.viability import MOST_STATES
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guides import ellipsoids
from frtcbf.learning.guides.guide import (
    Guide,
    backup_guide,
    ellipsoid_guide,
    grid_guide,
    own_guide,
    policy_guide,
)
from frtcbf.learning.guides.warm_start import CLOUD, covering_ellipsoid, lqr_cloud
from frtcbf.learning.own_parts import guide_values
from frtcbf.learning.plan import Attempt, sizing
from frtcbf.learning.policies.rollouts import Rollouts
from frtcbf.learning.tubes.holding import blank_barrier
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sets import Ellipsoid
from frtcbf.problem.smoothing import smooth_level
from frtcbf.support import ranks
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.graph import Expression

_CONVENIENT_RATE = 1.5  # the gamma that is easy to meet, in rates at which the drift crosses X
# The look-ahead is a faint part of a guide, and is learned last. Where it is missing, the repair
# may give it the wrong sign for good. So such a fit takes this many times its usual steps more.
_CLOSER_FIT = 1.5
_POLICY_LAYERS = (24, 24)

# The attempt, and its index in the run; its step; its guide; the barrier's weights; their running
# average, with the architecture; and the state of each rank's sampler. All is plain data.
AttemptState = dict[str, Any]


def needs_policies(experiment: Experiment, attempt: Attempt) -> bool:
    """Whether the attempt's guide comes from `experiment.policies`."""
    if attempt.kind == "guided":
        return experiment.own.guide is None and len(experiment.problem.domain) > MOST_STATES
    start = attempt.warm_start
    return start == "rollout" or (start == "auto" and not experiment.has_regulator)


def first_state(
    experiment: Experiment, attempt: Attempt, index: int = 0, backups: Rollouts | None = None
) -> AttemptState:
    """Rank 0 makes it and hands it to the others. A W that steers tubes is made from `backups`."""

    @torch.no_grad()
    def make() -> AttemptState:
        random, planned = Random("start", experiment.settings.seed, index), attempt
        if attempt.kind == "small":
            barrier, guide = _small_start(experiment, attempt, random)
        else:
            guide = _large_guide(experiment, attempt, backups, random)
            barrier = _guided_barrier(experiment, attempt, guide, random)
            is_faint = attempt.kind == "guided" and experiment.heading
            more = int(_CLOSER_FIT * attempt.ends[0]) if is_faint else 0
            ends = tuple(end + more for end in attempt.ends)
            planned = dataclasses.replace(attempt, steps=ends[-1], ends=ends)
        guide, packed = guide.to(barrier.reference.to(experiment.dtype)), pack(barrier)
        state = {"attempt": vars(planned), "index": index, "step": 0, "samplers": [{}]}
        return state | {"guide": vars(guide), "weights": packed["weights"], "average": packed}

    return ranks.from_first(make)


def _small_start(experiment: Experiment, attempt: Attempt, random: Random) -> tuple[Barrier, Guide]:
    """Under the quadratic head, W starts as the guide itself: its network's output is 0."""
    geometry, method = experiment.geometry, attempt.warm_start
    cloud = lqr_cloud(geometry, experiment.scales, random) if method in ("auto", "lqr") else None
    if cloud is None and method == "lqr":
        raise InputError(
            "C holds no equilibrium that LQR can stabilise; use auto", "trainer.warm_start"
        )
    if cloud is None and method != "none":
        cloud = experiment.policies.cloud(geometry.points, CLOUD, random)
    shape = make_architecture(geometry, "quadratic", (), attempt.beta, cloud)
    guess = _ellipsoid_around(geometry.points if cloud is None else cloud, shape, geometry)
    anchor = initial_level(geometry) if attempt.head == "paper" else None
    changes: dict[str, Any] = {"head": attempt.head, "hidden": attempt.hidden, "beta": attempt.beta}
    changes |= {"policy": _policy_shape(geometry), "network": experiment.own.network}
    shape = dataclasses.replace(guess.architecture, **changes, anchor=anchor)
    barrier = Barrier(shape, torch.float64)
    barrier.initialise(random)
    if barrier.quadratic is not None:
        for parameter in barrier.layers[-1:].parameters():
            parameter.zero_()
        assert guess.quadratic is not None
        barrier.quadratic.load_state_dict(guess.quadratic.state_dict())
    elif attempt.ends[0] and barrier.layers:
        barrier.layers[-1].bias.fill_(1.0)  # W has no slope in u where u is 0
    return barrier, ellipsoid_guide(guess, geometry, attempt.margin, random)


def _large_guide(
    experiment: Experiment, attempt: Attempt, backups: Rollouts | None, random: Random
) -> Guide:
    geometry, guide = experiment.geometry, None
    wanted = geometry.initial_points, attempt.margin, random
    if given := experiment.own.guide:
        return own_guide(
            geometry.extent, partial(guide_values, given, dtype=experiment.dtype), *wanted
        )
    if backups is not None:
        return backup_guide(backups, *wanted)
    if not needs_policies(experiment, attempt):  # with more states, they are quicker and sharper
        guide = grid_guide(geometry.extent, *wanted, experiment.heading)
    is_nimble = guide is None and experiment.policies.is_nimble
    guide = guide or policy_guide(experiment.policies, *wanted, experiment.heading)
    # In many states, or across a strong control, faults gather along a crease faster than they are
    # found. A vehicle that can stop need not choose a side.
    is_faulty = sizing(experiment.problem).is_sparse or is_nimble
    is_single = attempt.head == "paper" or experiment.own.network
    return guide.in_one_piece() if is_single or is_faulty or experiment.heading else guide


def _guided_barrier(
    experiment: Experiment, attempt: Attempt, guide: Guide, random: Random
) -> Barrier:
    geometry, domain = experiment.geometry, experiment.problem.domain
    shape = make_architecture(geometry, attempt.head, attempt.hidden, attempt.beta, guide.inside)
    if attempt.kind == "steering":  # the backups' features are W's, so it keeps their scales
        places = blank_barrier(geometry.extent).architecture
        shape = dataclasses.replace(shape, center=places.center, scale=places.scale)
    else:
        shape = dataclasses.replace(
            shape,
            pieces=guide.targets.shape[-1],
            saturation=_saturation(geometry, guide),
            policy=_policy_shape(geometry),
            network=experiment.own.network,
        )
    barrier = Barrier(shape, torch.float64)
    barrier.initialise(random)
    if barrier.layers:
        barrier.layers[0].weight.mul_(2)  # so that its units bend within the set
    if barrier.quadratic is not None:  # a slight bowl keeps W down past the walls
        bowl = [0.3 if axis in domain.walls else 0.01 for axis in range(shape.features)]
        barrier.quadratic.weight.copy_(constant(tuple(bowl), barrier.reference).diag())
    elif barrier.layers:
        barrier.layers[-1].bias.fill_(1.0)  # W has no slope in u where u is 0
    return barrier


def _policy_shape(geometry: Geometry) -> tuple[int, ...]:
    return (*_POLICY_LAYERS, len(geometry.problem.controls)) if geometry.problem.loop else ()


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


def _ellipsoid_around(cloud: Tensor, architecture: Architecture, geometry: Geometry) -> Barrier:
    """The quadratic whose set just holds the cloud and C."""
    barrier = Barrier(architecture, torch.float64)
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
