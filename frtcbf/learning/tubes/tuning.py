"""Tuning a shield's tubes by trial: for room, and for little work."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from frtcbf.barrier.backups import Tuning
from frtcbf.problem.extent import Extent
from frtcbf.shield.engines import Compiled, Engine
from frtcbf.shield.first_calls import first_calls
from frtcbf.support.tensors import Random

SLOWEST = 0.4  # of a feedback, in rates at which states cross X
FASTEST = 0.25  # of a rate times dt; no feedback in a loop does better
LEAST_SPARE = 0.08  # with less, a terminal set takes too many rounds to close
# Compiled or not: the trials for the room, and the states in each.
_TRIALS, _STATES = {True: 120, False: 0}, {True: 160, False: 4}
_MOST_PASSES = 16_000  # of one such trial, which has fewer states if they are dear
# The narrowest end is small and slow, so these are tried first.
_FIRST_MOVES = (("size", 2.5), ("rate", 1.7), ("effort", 0.3)) * 3 + (("calm", 0.5), ("calm", 1.5))
_PRICE = 0.04  # the share of the room that a halving of the work is worth
# The same for a body, and also for a halving of how far its end keeps it from things.
_BODY_PRICE = 0.1
_CALMER = 0.7  # a backup that runs until it is so much calmer leaves its end less to do
_BERTH = 0.02  # of half of X; the next tube may be so much wider than the last


def first_guess(extent: Extent, dt: float) -> Tuning:
    rate, rows = SLOWEST / extent.crossing_time, len(extent.half) + len(extent.problem.controls)
    return Tuning(
        0.9,
        min(rate, FASTEST / dt),
        1.0,
        1.0,
        0.01,
        0.2,
        _BERTH,
        1.3,
        10.0,
        (1.0,) * rows,
        (1.0,) * len(extent.half),
    )


def affordable(engine: Engine, tuning: Tuning, rests: Tensor, x: Tensor) -> int:
    """How many states one trial may have."""
    most = _STATES[isinstance(engine, Compiled)]
    passes = first_calls(engine, torch.cat([rests[:1], x[: most // 8]]), tuning).passes
    return min(most, math.ceil(_MOST_PASSES / max(passes.mean() * engine.model.work, 1)))


def worth_of(engine: Engine, tuning: Tuning, x: Tensor) -> float:
    """The share of these states that it accepts, less the price of its work."""
    found = first_calls(engine, x, tuning)
    work = engine.model.work * found.passes[found.is_ok].mean() if found.is_ok.any() else 1.0
    if engine.model.body.is_point or not found.is_ok.any():
        return float(found.is_ok.mean() * work ** math.log2(1 - _PRICE))
    stand_off = np.diff(found.end[found.is_ok], axis=1).mean((0, 1)) @ engine.model.manners.levers
    return float(found.is_ok.mean() * (work * stand_off) ** math.log2(1 - _BODY_PRICE))


def most_room(
    engine: Engine,
    best: Tuning,
    rests: Tensor,
    x: Tensor,
    random: Random,
    goes_on: Callable[[], bool],
) -> Tuning:
    """From a tuning that has an end. `rests` are in one, and `x` are states that a backup saves."""
    dt, is_native = engine.model.timing.dt, isinstance(engine, Compiled)
    count, worth = affordable(engine, best, rests, x), partial(worth_of, engine)
    x, unseen = x[:count], x[count : 3 * count]
    # A robot spends its time near rest, where few samples of X lie.
    x = torch.cat([x, rests[: 1 + len(x) // 5]])
    x = x[random.uniform(len(x)).argsort()]
    few = x[: 1 + len(x) // 6]
    highest, of_few = worth(best, x), worth(best, few)
    for index in range(_TRIALS[is_native]):
        trial = _varied(best, 1 - 0.7 * index / _TRIALS[is_native], dt, random, 0.15)
        if index < len(_FIRST_MOVES):
            name, factor = _FIRST_MOVES[index]
            trial = best._replace(**{name: getattr(best, name) * factor})
        if (first := worth(trial, few)) >= 0.98 * of_few and (found := worth(trial, x)) > highest:
            best, highest, of_few = trial, found, first
        if not goes_on():
            break
    # The trials stop the backup as early as their own states allow, which is too early for others.
    if is_native and len(unseen) and goes_on():
        calmer = (best._replace(calm=best.calm * _CALMER**times) for times in range(3))
        best = max(calmer, key=lambda tuning: worth(tuning, unseen))
    return best


def for_all_starts(
    engine: Engine, best: Tuning, starts: Tensor, random: Random, goes_on: Callable[[], bool]
) -> Tuning:
    """`most_room` may trade a few starts for less work, but one refused start refutes a shield."""

    def refused_of(x: Tensor, tuning: Tuning) -> Tensor:
        return x[~torch.from_numpy(first_calls(engine, x, tuning).is_ok)]

    if not (trials := _TRIALS[isinstance(engine, Compiled)] // 2):
        return best
    refused = refused_of(starts, best)
    for index in range(trials):
        if not (len(refused) and goes_on()):
            break
        trial = _varied(best, 0.5, engine.model.timing.dt, random) if index % 4 else best
        trial = trial._replace(calm=_CALMER * best.calm)
        few = refused[: _STATES[True] // 8]
        is_promising = 2 * len(refused_of(few, trial)) <= len(few)
        if is_promising and len(left := refused_of(starts, trial)) < len(refused):
            best, refused = trial, left
    return best


def _varied(tuning: Tuning, stride: float, dt: float, random: Random, share: float = 0.3) -> Tuning:
    """Some of the knobs move, and that share of the weights, by factors."""

    def factors(count: int, moving: float) -> list[float]:
        return (stride * random.normal(count) * (random.uniform(count) < moving)).exp().tolist()

    reserve, rate, effort, leak, size, calm, spare, smooth = factors(8, 0.4)
    weights = zip(tuning.weights, factors(len(tuning.weights), share), strict=True)
    return tuning._replace(
        authority=1 - min(max((1 - tuning.authority) * reserve**0.7, 0.03), 0.6),
        rate=min(tuning.rate * rate**0.5, FASTEST / dt),
        effort=tuning.effort * effort**1.2,
        leak=min(tuning.leak * leak**0.4, 8.0),
        size=min(tuning.size * size**1.2, 0.3),
        calm=min(tuning.calm * calm**0.7, 1.0),
        spare=1 + min(max((tuning.spare - 1) * spare**0.5, LEAST_SPARE), 2.0),
        smooth=min(tuning.smooth * smooth**1.2, 1e4),
        weights=tuple(min(max(weight * factor**1.5, 1e-6), 1e6) for weight, factor in weights),
    )
