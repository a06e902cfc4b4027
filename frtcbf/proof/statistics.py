"""The statistical bound behind the verdict `sampled`, and the size of the safe set."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.problem.function_dynamics import FunctionDynamics
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.problem.sampling import sample_level_set, shoot_rays
from frtcbf.proof.descent import spread_of
from frtcbf.proof.search import BARRIER, Landscapes, affordable, explore
from frtcbf.proof.settings import ProofSettings
from frtcbf.support import ranks, signals
from frtcbf.support.tensors import Random, constant, in_chunks

_CHUNK = 8192
DISTRIBUTIONS = {
    "boundary": "where a ray meets W = 0 or the domain's edge, to 2^-18 of its length; it starts "
    "at one of 4,096 fixed states of S, in a normal direction with their covariance",
    "inside": "a uniform share of the way along such a ray, given that it is in S",
    "initial": "a uniform share of the way along a like ray in C, given that it is in C",
    "domain": "uniform over the domain",
}


@dataclass(frozen=True)
class Survey:
    summary: dict[str, Any]
    violations: dict[int, Tensor]  # by condition
    complete: bool


def samples_needed(share: float, risk: float) -> int:
    """With no violation in this many, a larger share would show up with probability 1 - risk."""
    return math.ceil(math.log(risk) / math.log1p(-share))


@torch.no_grad()
def survey(
    barrier: Barrier, geometry: Geometry, settings: ProofSettings, key: object, trial: int
) -> Survey:
    """Independent samples from each of DISTRIBUTIONS, until the bound holds or one violates.

    The risk is split between the distributions and halved for each `trial` of a run, so the
    confidence holds for all of them together however often training tries.
    """
    problem, domain, like = geometry.problem, geometry.problem.domain, barrier.reference
    risk = (1 - settings.confidence) / len(DISTRIBUTIONS) / 2 ** (trial + 1)
    needed = math.ceil(samples_needed(settings.violation_share, risk) / ranks.count())
    safe = explore(barrier, geometry, 4096, Random("anchors", key, device=like.device))
    random = Random("survey", key, trial, ranks.rank(), device=like.device)
    initial, landscapes = geometry.interior.to(like), Landscapes(barrier, geometry)
    initial_metric = spread_of(initial, torch.full_like(initial[0], 1e-300))

    def ray(level: Any, anchors: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
        starts = random.choice(anchors, _CHUNK)
        ends = shoot_rays(level, domain, starts, random.normal(*starts.shape) @ metric, 18)
        between = domain.clamp(torch.lerp(starts, ends, random.uniform(_CHUNK, 1)))
        return domain.clamp(ends), between[level(between) >= 0]

    counts = {name: 0 for name in DISTRIBUTIONS if problem.has_initial or name != "initial"}
    violations: dict[int, Tensor] = {}
    for _ in range(20 + 20 * needed // _CHUNK):
        if min(counts.values()) >= needed or violations or signals.received():
            break
        boundary, inside = ray(barrier, safe.inside, safe.metric)
        drawn = {"boundary": boundary, "inside": inside}
        if problem.has_initial:
            drawn["initial"] = ray(problem.initial.level, initial, initial_metric)[1]
        for name, x in (drawn | {"domain": domain.sample(_CHUNK, random)}).items():
            counts[name] += len(x)
            for condition, landscape in landscapes.by_condition.items():
                broken = x[landscape.height(landscape.terms(x)) <= 0]
                if condition == BARRIER and not len(broken):
                    broken = _pushed_over(barrier, problem, x, random)
                if len(broken):
                    violations[condition] = broken[:16].cpu()
    gathered = ranks.gather((counts, violations))
    totals = {name: sum(part[name] for part, _ in gathered) for name in counts}
    summary = {
        name: {
            "samples": count,
            "share_at_most": -math.expm1(math.log(risk) / max(count, 1)),
            "distribution": DISTRIBUTIONS[name],
        }
        for name, count in totals.items()
    }
    return Survey(
        {"confidence": settings.confidence, **summary},
        {condition: x for _, part in gathered for condition, x in part.items()},
        min(totals.values()) >= needed * ranks.count(),
    )


def _pushed_over(barrier: Barrier, problem: Problem, x: Tensor, random: Random) -> Tensor:
    """For a Python function: the states at which a random disturbance beats the chosen control."""
    dynamics = problem.dynamics
    if not (isinstance(dynamics, FunctionDynamics) and problem.disturbances):
        return x[:0]
    x = x[barrier(x) >= 0]
    value, gradient = barrier.value_and_gradient(x)
    u, d = dynamics.best_control(x, gradient), problem.disturbances.sample(len(x), random)
    return x[~(dynamics.rate_under(x, gradient, u, d) + problem.gamma * value > 0)]


@torch.no_grad()
def safe_set_size(barrier: Barrier, geometry: Geometry) -> dict[str, float]:
    """Monte Carlo estimates of the volume of S, and of its share of X within the domain."""
    problem, like = geometry.problem, barrier.reference
    random, count = Random("volume", device=like.device), affordable(2**17, barrier)

    def volume(level: Any, low: tuple[float, ...], high: tuple[float, ...]) -> float:
        box = math.prod(end - start for start, end in zip(low, high, strict=True))
        hits = int((in_chunks(level, random.between(low, high, count)) >= 0).sum())
        if hits >= 1000:
            return box * hits / count
        return box * sample_level_set(level, low, high, 8192, random)[1]

    # Sampling a box around S resolves a set that is small beside the domain.
    found = explore(barrier, geometry, affordable(2048, barrier), random)
    low, high = found.boundary.amin(0), found.boundary.amax(0)
    bounds = [constant(bound, like) for bound in (problem.domain.low, problem.domain.high)]
    around = [
        (edge + side * (high - low) / 2).clamp(*bounds) for edge, side in ((low, -1), (high, 1))
    ]
    size = volume(barrier, *(tuple(corner.tolist()) for corner in around))
    room = volume(problem.constraint.level, *problem.constraint.bounds())
    return {"volume": size, "share_of_constraint": size / room if room > 0 else math.nan}
