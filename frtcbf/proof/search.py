"""The search for states that break the claim: dense samples, then descent from the worst."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.barrier.saturation import allowance
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sampling import shoot_rays
from frtcbf.proof.descent import Landscape, settle, spread_of, twins
from frtcbf.proof.loop.condition import LoopCondition
from frtcbf.proof.loop.search import lowest_rates
from frtcbf.support.tensors import Random, constant, in_chunks

INITIAL, CONSTRAINT, BARRIER, LOOP = 1, 2, 3, 4
BREACHES = {
    INITIAL: "a state of C is not in the safe set",
    CONSTRAINT: "the safe set leaves X or touches the domain's edge",
    BARRIER: "no control keeps W from falling too fast",
    LOOP: "in this loop, the backup policy lets the state leave the safe set",
}
_KEPT = 32  # states for each condition
_APART = 0.05  # minima nearer than this share of the set's width are one and the same
_VALLEY_STEPS = 32


def by_leading_piece(
    barrier: Barrier, terms: Callable[[Tensor, Tensor, Tensor], Tensor], is_round: bool
) -> Landscape:
    """Within S, from `terms` of the states, and W and its gradient before any saturation.

    The terms jump at a crease, and are often least right beside it. So a step keeps to the piece
    that leads at its start, with that lead as a constraint, and slides along the crease.
    """
    sharpness, values = barrier.architecture.saturation, partial(barrier.by_piece, saturated=False)

    def near(start: Tensor) -> Landscape:
        leader = values(start, gradient=False)[0].argmax(-1)
        is_leader = leader[:, None] == torch.arange(
            barrier.architecture.pieces, device=start.device
        )

        def of_leader(pieces: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            chosen = is_leader if pieces.dim() == 2 else is_leader[:, None]
            value = torch.where(chosen, pieces, 0).sum(-1)
            lead = value - torch.where(chosen, -torch.inf, pieces).amax(-1)
            return chosen, value, torch.minimum(allowance(value, sharpness), lead)

        def own_terms(x: Tensor) -> Tensor:
            pieces, gradients = values(x)
            chosen, value, room = of_leader(pieces)
            found = terms(x, value, torch.where(chosen[..., None], gradients, 0).sum(-2))
            return torch.cat([found[..., :1], room[..., None], found[..., 2:]], -1)

        return Landscape(own_terms, lambda x: of_leader(values(x, gradient=False)[0])[2], is_round)

    return Landscape(
        lambda x: terms(x, *barrier.value_and_gradient(x, saturated=False)),
        lambda x: allowance(values(x, gradient=False)[0].amax(-1), sharpness),
        is_round,
        near if barrier.layers and barrier.architecture.pieces > 1 else None,
    )


class Landscapes:
    """For each condition, a function that is negative exactly where the condition breaks.

    If `thorough`, the disturbances of a Python function are searched at each state.
    """

    def __init__(self, barrier: Barrier, geometry: Geometry, thorough: bool = False) -> None:
        self.thorough = thorough and geometry.problem.function is not None
        self.barrier, self.geometry, self.problem = barrier, geometry, geometry.problem
        initial = self.problem.initial.level

        def forbidden(x: Tensor) -> Tensor:
            return -geometry.clearance(x)

        self.uncovered = Landscape.of(barrier, initial)
        self.overreach = Landscape.of(geometry.clearance, barrier)
        self.island = Landscape.of(lambda x: -barrier(x), forbidden)
        is_round = self.problem.dynamics.linear_controls.is_round
        self.decay = by_leading_piece(barrier, self._decay_terms, is_round)
        self.valley = by_leading_piece(barrier, self._valley_terms, self.problem.controls.is_round)
        self.by_condition = {
            INITIAL: self.uncovered,
            CONSTRAINT: self.overreach,
            BARRIER: self.decay,
        }

    def _valley_terms(self, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        """Only a likeness of `decay`, which leads a descent to where gridded controls are idle."""
        value = allowance(value, self.barrier.architecture.saturation)
        rate, gains = self.problem.dynamics.valley_terms(x, gradient)
        return torch.cat([torch.stack([rate + self.problem.gamma * value, value], -1), gains], -1)

    def _decay_terms(self, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        dynamics = self.problem.dynamics
        value = allowance(value, self.barrier.architecture.saturation)
        drift, gain, gridded = dynamics.best_terms(x, gradient)
        controls = dynamics.linear_controls
        if self.thorough and dynamics.disturbances:
            u = dynamics.join_control(controls.extreme_point(gain), gridded)
            drift = torch.minimum(drift, dynamics.rate(x, gradient, u) - controls.support(gain))
        drift = drift + (gain * constant(controls.middle, x)).sum(-1) + self.problem.gamma * value
        return torch.cat(
            [drift[..., None], value[..., None], gain * constant(controls.half, x)], -1
        )


@dataclass(frozen=True)
class Findings:
    """By condition: the lowest margin found, and the worst states, the very worst first.

    The margins are W on C, the clearance of X on S, and the left side of condition 3 on S.
    With a loop, the fourth is the rate of W on the boundary under the backup policy.
    Without a C, the first is the highest W, and its states are the highest.
    """

    margins: dict[int, float]
    states: dict[int, Tensor]

    @property
    def broken(self) -> list[int]:
        return [condition for condition, margin in self.margins.items() if margin <= 0]


@dataclass(frozen=True)
class SafeSamples:
    inside: Tensor
    boundary: Tensor
    metric: Tensor


def affordable(count: int, barrier: Barrier) -> int:
    """Fewer samples for a network far larger than the defaults, where no verdict rests on them."""
    weights = sum(parameter.numel() for parameter in barrier.parameters())
    return count // min(8, 1 + weights // 30_000)


@torch.no_grad()
def explore(barrier: Barrier, geometry: Geometry, count: int, random: Random) -> SafeSamples:
    """States of S, from C, from uniform samples and from a walk along random rays."""
    domain = geometry.problem.domain
    starts = geometry.points.to(barrier.reference)
    floor = 1e-6 * constant(domain.width, starts)
    seeds = torch.cat([domain.sample(4 * count, random), random.choice(starts, count // 4)])
    if barrier.architecture.pieces > 1 or not geometry.problem.has_initial:
        # An ellipsoid that does not hold C can be too small for uniform samples to meet.
        centers = domain.clamp(barrier.centers())
        seeds = torch.cat([seeds, centers.repeat(count // 8, 1)])
    seeds = seeds[in_chunks(barrier, seeds) >= 0]
    inside = random.choice(seeds if len(seeds) else starts, count)
    for halvings in (12, 12, 22):
        metric = spread_of(inside, floor)
        directions = random.normal(*inside.shape) @ metric
        ends = shoot_rays(partial(in_chunks, barrier), domain, inside, directions, halvings)
        inside = domain.clamp(torch.lerp(inside, ends, random.uniform(count, 1)))
    return SafeSamples(inside, domain.clamp(ends), metric)


@torch.no_grad()
def search(
    barrier: Barrier,
    geometry: Geometry,
    random: Random,
    samples: int = 4096,
    starts: int = 256,
    steps: int = 25,
    is_final: bool = True,
) -> Findings:
    """Unless it `is_final`, the last before a verdict, it may save on the dearest descents."""
    domain, landscapes = geometry.problem.domain, Landscapes(barrier, geometry, thorough=True)
    found = explore(barrier, geometry, samples, random)
    safe = torch.cat([found.boundary, found.inside])

    def lowest(
        landscape: Landscape, x: Tensor, metric: Tensor, starts: int = starts, steps: int = steps
    ) -> tuple[Tensor, Tensor]:
        # Half of the starts are random: the worst samples alone may share one basin.
        heights = in_chunks(lambda rows: landscape.height(landscape.terms(rows)), x)
        chosen = torch.cat([x[heights.argsort()[: starts // 2]], random.choice(x, starts // 2)])
        ends, heights = settle(landscape, domain, chosen, metric, steps)
        heights, order = heights.sort()
        return heights, ends[order]

    whole = torch.diag(constant(domain.width, safe)) / 2
    outer = domain.clamp(
        domain.sample(samples, random) + 0.2 * random.normal(samples, len(domain)) @ whole
    )
    island_heights, islands = lowest(landscapes.island, outer, whole)
    safe = torch.cat([safe, islands[island_heights <= 0]])
    initial = geometry.points.to(safe)
    if geometry.problem.has_initial:
        heights, x = lowest(
            landscapes.uncovered, initial, spread_of(initial, 1e-9 * whole.diagonal())
        )
        # Rounding can put the samples of a thin piece of C outside it, where no descent starts.
        heights = heights.clamp(max=in_chunks(barrier, initial).min())
    else:
        heights, order = in_chunks(barrier, safe).sort(descending=True)
        x = safe[order]
    results = {INITIAL: (heights, x), CONSTRAINT: lowest(landscapes.overreach, safe, found.metric)}
    dynamics = geometry.problem.dynamics
    if dynamics.gridded_controls and dynamics.is_control_affine:
        # A step in the valleys costs a fraction of one over the whole grid, and finds more.
        _, floors = lowest(
            landscapes.valley, safe, found.metric, 2 * starts, min(steps, _VALLEY_STEPS)
        )
        safe, starts = torch.cat([floors, safe]), starts if is_final else max(2, starts // 4)
    results[BARRIER] = lowest(landscapes.decay, safe, found.metric, starts)
    if geometry.problem.loop and barrier.policy:
        loop = LoopCondition(barrier, geometry.problem, geometry.loop_error, found.metric)
        results[LOOP] = lowest_rates(loop, safe, random, starts, steps)
    margins = {condition: float(heights[0]) for condition, (heights, _) in results.items()}
    width = 2 * found.metric.norm(dim=0)
    return Findings(margins, {key: _distinct(x, width) for key, (_, x) in results.items()})


def _distinct(x: Tensor, width: Tensor) -> Tensor:
    """The first of the states, with repeats of one minimum moved to the back."""
    x = x[: 16 * _KEPT]
    return x[twins(x / width, _APART).int().argsort(stable=True)[:_KEPT]].cpu()
