"""Samples from a set given by a level function, however small a part of the domain it is."""

from collections.abc import Callable

import torch
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.problem.inputs import Point
from frtcbf.problem.sets import StateSet
from frtcbf.support.tensors import Random, constant

Level = Callable[[Tensor], Tensor]
_KEPT = 0.2
THIN = 1e-12  # a level this near to 0 counts as in a set that has no volume


@torch.no_grad()
def sample_level_set(
    level: Level, low: Point, high: Point, count: int, random: Random
) -> tuple[Tensor, float]:
    """Near-uniform states with level >= 0, and their share of the box, by subset simulation.

    Each round keeps the highest fifth and lets it wander above its own threshold. An empty set
    gives no rows.
    """
    x = random.between(low, high, count)
    share, before = 1.0, -torch.inf
    for _ in range(80):
        values = level(x).nan_to_num(nan=-torch.inf)
        threshold = float(values.topk(int(_KEPT * count)).values[-1].clamp(max=0))
        if before > -torch.inf and values.max() - before < -1e-3 * before:
            break  # the rounds have closed in on a peak below 0
        kept, before = x[values >= threshold], threshold
        share *= len(kept) / count
        x = random.choice(kept, count)
        for step in range(12):
            # Differences of members have the shape and the size of the set.
            stride = 2.0 ** -(step % 3) / len(low) ** 0.5
            moved = x + stride * (random.choice(x, count) - random.choice(x, count))
            inside = ((moved >= constant(low, x)) & (moved <= constant(high, x))).all(-1)
            x = torch.where((inside & (level(moved) >= threshold))[:, None], moved, x)
        if threshold == 0:
            return x, share
    return x[:0], 0.0


def sample_piece(piece: StateSet, count: int, random: Random) -> Tensor:
    """States of a set that is in one piece; of several pieces, all but one could be missed."""
    low, high = piece.bounds()
    if any(start > end for start, end in zip(low, high, strict=True)):
        return piece.domain.sample(0, random)
    found = sample_level_set(piece.level, low, high, count, random)[0]
    if len(found):
        return found
    return sample_level_set(lambda x: piece.level(x) + THIN, low, high, count, random)[0]


def last_inside(level: Level, inside: Tensor, outside: Tensor, halvings: int) -> Tensor:
    """Bisect each segment for a state just within the set. If `outside` is within, it is near."""
    step = outside - inside
    for _ in range(halvings):
        step = step / 2
        ahead = inside + step
        inside = torch.where((level(ahead) >= 0)[..., None], ahead, inside)
    return inside


def ray_ends(domain: Domain, starts: Tensor, directions: Tensor) -> Tensor:
    """Where rays meet the domain's edge, or have gone half way round a periodic state."""
    edge = torch.where(directions > 0, constant(domain.high, starts), constant(domain.low, starts))
    periodic = constant(domain.periodic, starts) > 0
    room = torch.where(periodic, constant(domain.width, starts) / 2, (edge - starts).abs())
    length = (room / directions.abs()).nan_to_num(nan=torch.inf).amin(-1, keepdim=True)
    return starts + length.clamp(max=1e30) * directions


@torch.no_grad()
def shoot_rays(
    level: Level, domain: Domain, starts: Tensor, directions: Tensor, halvings: int = 16
) -> Tensor:
    """From states in a set to its boundary, or to the domain's edge. The ends are not wrapped."""
    return last_inside(level, starts, ray_ends(domain, starts, directions), halvings)
