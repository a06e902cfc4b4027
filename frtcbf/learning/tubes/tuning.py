"""Tuning a shield's tubes by trial: for the most room, and then for the least work."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from frtcbf.barrier.backups import Tuning
from frtcbf.problem.extent import Extent
from frtcbf.shield.core.tubes.enclosure import SIZES, SMALLER
from frtcbf.shield.engines import Compiled, Engine
from frtcbf.shield.first_calls import first_calls
from frtcbf.support.tensors import Random

_RATES = (1.5, 3.0, 0.75, 6.0, 0.4, 12.0)  # times that at which states cross X
_EFFORTS = (1.0, 0.1, 10.0, 0.01, 100.0)
_LEAKS = (1.0, 0.5)
_FASTEST = 0.25  # of a rate times dt; no feedback in a loop does better
# Compiled or not: the trials that go on from the best of the grid, and the states in each.
_TRIALS, _STATES = {True: 70, False: 0}, {True: 192, False: 4}
_MOST_PASSES = 25_000  # of one trial, which has fewer states if they are dear
_PRICE = 0.04  # the share of the room that a halving of the work is worth
_BERTHS = (0.02, 0.2)


def first_guess(extent: Extent, dt: float) -> Tuning:
    rate = min(min(_RATES) / extent.crossing_time, _FASTEST / dt)
    return Tuning(0.9, rate, 1.0, 1.0, 0.03, 0.2, 0.05)


def holding(engine: Engine, extent: Extent, rests: Tensor) -> Iterator[Tuning]:
    """Those of a coarse grid with which a first call is ok at one of these states."""
    dt = engine.model.dt
    for leak, factor, effort in itertools.product(_LEAKS, _RATES, _EFFORTS):
        rate = min(factor / extent.crossing_time, _FASTEST / dt)
        trial = first_guess(extent, dt)._replace(rate=rate, effort=effort, leak=leak)
        if first_calls(engine, rests, trial).is_ok.any():
            yield trial


def tune(
    engine: Engine,
    extent: Extent,
    rests: Tensor,
    x: Tensor,
    random: Random,
    goes_on: Callable[[], bool],
) -> Tuning | None:
    """`rests` are states in an end, and `x` those that a backup saves. None if no end is proved."""
    dt, is_native = engine.model.dt, isinstance(engine, Compiled)
    passing = list(itertools.islice(holding(engine, extent, rests[:2]), None if is_native else 2))
    if not passing:
        return None
    found = first_calls(engine, x[: _STATES[is_native] // 4], passing[0])
    x = x[: min(_STATES[is_native], math.ceil(_MOST_PASSES / max(found.passes.mean(), 1)))]
    # A robot spends its time near rest, where few samples of X lie.
    x = torch.cat([x, rests[: 1 + len(x) // 5]])
    x = x[random.uniform(len(x)).argsort()]

    def worth(tuning: Tuning, count: int = len(x)) -> float:
        found = first_calls(engine, x[:count], tuning)
        work = found.passes[found.is_ok].mean() if found.is_ok.any() else 1.0
        return float(found.is_ok.mean() * work ** (math.log2(1 - _PRICE)))

    best = max(passing, key=lambda tuning: worth(tuning, 4 + len(x) // 6))
    highest = worth(best)
    for trial_index in range(_TRIALS[is_native]):
        trial = _varied(best, 1 - 0.7 * trial_index / _TRIALS[is_native], dt, random)
        if (found_worth := worth(trial)) > highest:
            best, highest = trial, found_worth
        if not goes_on():
            break
    return best._replace(berth=_berth(engine, extent, x, best, random))


def _varied(tuning: Tuning, stride: float, dt: float, random: Random) -> Tuning:
    """About half of the knobs move, by factors."""
    moves = stride * random.normal(6) * (random.uniform(6) < 0.5)
    reserve, rate, effort, leak, size, calm = moves.exp().tolist()
    return tuning._replace(
        authority=1 - min(max((1 - tuning.authority) * reserve**0.7, 0.03), 0.6),
        rate=min(tuning.rate * rate**0.5, _FASTEST / dt),
        effort=tuning.effort * effort**1.2,
        leak=min(tuning.leak * leak**0.4, 4.0),
        size=min(tuning.size * size, 0.3),
        calm=min(tuning.calm * calm**0.7, 1.0),
    )


def _berth(engine: Engine, extent: Extent, x: Tensor, tuning: Tuning, random: Random) -> float:
    """How much nearer to X's edge the smallest end's corners are than its middle, where that is near."""
    found = first_calls(engine, x, tuning._replace(size=tuning.size * SMALLER ** (SIZES - 1)))
    if not found.is_ok.any():
        return tuning.berth
    low, high = torch.from_numpy(found.end[found.is_ok]).unbind(1)
    corners = torch.where(random.uniform(64, *low.shape) < 0.5, low, high)
    depth = extent.distance((low + high) / 2)
    lost = (depth - extent.distance(corners).amin(0))[depth <= depth.quantile(0.25)]
    return float(np.clip(lost.median(), *_BERTHS))
