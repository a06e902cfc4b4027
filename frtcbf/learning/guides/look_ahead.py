"""For a vehicle that can stop but not move sideways: the direction in which it drives.

At rest beside a wall, its value function is the same whichever way it turns or accelerates, so no
control raises W, and a repair only moves that fault along the wall. The value of a point a little
ahead of the vehicle does rise when it turns away. If the speed is a state, that point moves further
out with it, so that a vehicle that faces the wall gains by backing off.
"""

import itertools
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from frtcbf.learning.guides.equilibria import Linearisation
from frtcbf.problem.extent import Extent
from frtcbf.problem.sampling import Level
from frtcbf.support.tensors import constant, unit

Heading = Callable[[Tensor], Tensor]
_STARTS = 64  # of the search for states of rest
_NEGLIGIBLE = 1e-3  # in halves of X, and crossing times
_LEAST_TURNING = 0.05  # the mean square of one state's heading along another's blocked direction
# Where the speed is a state: the point's distance at rest, and what top speed adds to it or takes
# from it. W must show both slopes above its own ripples, and the point must never pass behind.
_AT_REST, _AT_TOP_SPEED = 1.4, 0.7


def _driven(extent: Extent, control: int, is_speed: bool, x: Tensor) -> Tensor:
    """How a control moves the state: at once if it is a speed, else through the drift."""
    dynamics, controls, half = extent.problem.dynamics, extent.problem.controls, extent.half.to(x)
    motion = dynamics.control_field(x, constant(controls.half, x).diag()[control])
    if not is_speed:
        nudged, u = x + 0.01 * half * unit(motion / half), constant(controls.middle, x)
        motion = (dynamics.undisturbed(nudged, u) - dynamics.undisturbed(x, u)) / 0.01
    motion = (motion / half * extent.crossing_time).nan_to_num(0.0, 0.0, 0.0)
    return motion / motion.norm(dim=-1, keepdim=True).clamp(min=100 * _NEGLIGIBLE)


def heading(extent: Extent) -> Heading | None:
    """For each state, a vector of about unit length in halves of X. None for other systems."""
    problem, count = extent.problem, len(extent.problem.domain)
    if len(problem.controls) < 2:
        return None
    linearisation = Linearisation(problem, extent.half, 1 / extent.crossing_time)
    points = linearisation.equilibria(extent.samples[:_STARTS])
    points = points[extent.distance(points[:, :count] * extent.half) > 0]
    if len(points) < _STARTS // 8:
        return None
    # Brockett's test: near rest, f cannot point in every direction.
    directions, strengths, _ = torch.linalg.svd(linearisation(points)[1].nan_to_num(0.0, 0.0, 0.0))
    if strengths[:, -1].median() > _NEGLIGIBLE:
        return None
    # Unlike that of a conserved quantity, the blocked direction opens up when the system turns.
    blocked, rests = directions[..., -1], points[:, :count] * extent.half
    for is_speed, control in itertools.product((True, False), range(len(problem.controls))):
        driven = partial(_driven, extent, control, is_speed)
        if (driven(rests) @ blocked.T).square().mean() > _LEAST_TURNING:
            return driven if is_speed else _with_speed(extent, driven)
    return None


def _with_speed(extent: Extent, driven: Heading) -> Heading:
    def speed(x: Tensor) -> Tensor:
        drift = extent.problem.dynamics.undisturbed(x, constant(extent.problem.controls.middle, x))
        return (drift / extent.half.to(x) * driven(x)).sum(-1, keepdim=True).nan_to_num()

    top = float(speed(extent.samples).abs().max())
    return lambda x: driven(x) * (_AT_REST + _AT_TOP_SPEED * (speed(x) / top).clamp(-1, 1))


def looking_ahead(extent: Extent, ahead: Heading | None, reach: float, value: Level) -> Level:
    """The value at a point `reach` ahead, less that much, so that it still keeps within X."""
    if ahead is None:
        return value
    clamp, furthest = extent.problem.domain.clamp, reach * ahead(extent.samples).norm(dim=-1).max()
    return lambda x: value(clamp(x + reach * extent.half * ahead(x))) - furthest
