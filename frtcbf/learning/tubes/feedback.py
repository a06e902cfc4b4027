"""The search for a feedback whose terminal set is proved, and narrow."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from cmaes import CMA
from torch import Tensor

from frtcbf.barrier.backups import Tuning
from frtcbf.learning.tubes.ends import usual_rates
from frtcbf.learning.tubes.tuning import FASTEST, LEAST_SPARE, SLOWEST, first_guess
from frtcbf.problem.extent import Extent
from frtcbf.shield.constants.tubes import tuning_table
from frtcbf.shield.engines import Compiled, Engine
from frtcbf.support.tensors import Random

_RATES = (1.5, 3.0, 0.75, 6.0, SLOWEST)  # times that at which states cross X
_QUICK_RATES = (0.04, 0.1)  # for each call; an arm is held far more stiffly than it moves
_EFFORTS = (1.0, 10.0, 0.1, 100.0)
# Bryson's rule weighs a state by the width of X, or by how far it goes in so many crossing times.
_HORIZONS = (math.inf, 0.15, 0.03)
_NARROW = 0.2  # the width of an end that needs no search for a narrower one
_PROBES, _PROBED_PASSES = 2500, 400_000  # the most of one search
_SEARCHES, _PROGRESS = 3, 0.97  # another follows if there is no end yet, but a width so much less
_STRIDE = 0.5  # the first step of a search, in the logarithms of the knobs
_MOST_BALANCE = 1e3  # the largest factor on a group, since one may have next to no errors
# A rest leaves some weights free that matter on the way to it. So straying has this price.
_RESTRAINT = 0.002
_LOST_END = 0.3  # a further steady state without an end counts as a width of 1 less up to this
_WORST = 1e3  # the width of a probe that gives no number


class Probe:
    """The widths of a tuning's terminal sets at some steady states. Below 1 there is one."""

    def __init__(self, engine: Engine, x: Tensor, u: Tensor) -> None:
        self.engine, self.steady, self.passes = (
            engine,
            list(zip(x.numpy(), u.numpy(), strict=True)),
            0.0,
        )

    def width(self, tuning: Tuning, row: int) -> float:
        engine = self.engine
        engine.state.planner.tuning[:] = tuning_table(tuning, engine.model.timing.dt)
        found = engine.probe(*self.steady[row])
        self.passes += engine.state.planner.tube.calls * engine.model.work
        return found if found < _WORST else _WORST

    def __call__(self, tuning: Tuning) -> float:
        """Their mean, which is below 1 if the first has one."""
        if (first := self.width(tuning, 0)) >= 1:
            return first
        others = (self.width(tuning, row) for row in range(1, len(self.steady)))
        total = first + sum(each if each < 1 else 1 - _LOST_END / each for each in others)
        return total / len(self.steady)

    def spread(self, tuning: Tuning) -> tuple[float, ...]:
        """How far the first one's reaches along each state."""
        self.width(tuning, 0)
        return self.last_spread()

    def last_spread(self) -> tuple[float, ...]:
        terminal = self.engine.state.planner.plan.terminal
        return tuple(terminal.states.radius[: self.engine.model.states])


def balanced(probe: Probe, tuning: Tuning, steered: list[int]) -> Tuning:
    """With the weights of each group scaled, so that its share of the terminal set costs the same.

    At a rest the groups are apart, so the search leaves those factors to chance. On the way there,
    the feedback would then give up a cheap group for the others.
    """
    probe.width(tuning, 0)
    model = probe.engine.model
    terminal, n = probe.engine.state.planner.plan.terminal, model.states
    groups, sizes = np.array(model.row_groups[:n]), np.array(terminal.states.radius[:n])
    costs = np.bincount(groups, np.array(terminal.metric).diagonal()[:n] * sizes**2)
    factors = (np.median(costs) / costs.clip(costs.max() / _MOST_BALANCE))[
        [*groups, *groups[steered]]
    ]
    trial = tuning._replace(weights=tuple((tuning.weights * factors).tolist()))
    return trial if probe.width(trial, 0) < 1 else tuning


def narrowest_end(
    probe: Probe,
    extent: Extent,
    start: Tuning | None,
    random: Random,
    goes_on: Callable[[], bool],
    is_dogged: bool = True,
) -> tuple[Tuning, float]:
    """With its width. It tries a coarse grid and `start`, and goes on from the best by CMA-ES.

    Unless `is_dogged`, it goes on only if that has an end.
    """
    dt, is_native = probe.engine.model.timing.dt, isinstance(probe.engine, Compiled)
    best, least = first_guess(extent, dt), math.inf
    for trial in itertools.chain([start] if start else [], _grid(extent, best, dt)):
        if (found := probe(trial)) < least:
            best, least = trial, found
        if least < 1 and not is_native:
            break
    for _ in range(_SEARCHES * (is_native and (is_dogged or least < 1))):
        before = least
        best, least = evolve(probe, probe, best, random, goes_on, _NARROW)
        if least < 1 or least > _PROGRESS * before or not goes_on():
            break
    return best, least


def evolve(
    probe: Probe,
    cost: Callable[[Tuning], float],
    origin: Tuning,
    random: Random,
    goes_on: Callable[[], bool],
    enough: float = 0.0,
) -> tuple[Tuning, float]:
    """The cheapest tuning that CMA-ES finds within a budget of the probe's work, with its cost."""
    best, least, probe.passes = origin, cost(origin), 0
    knobs = np.zeros(4 + len(origin.weights) + len(origin.trust))
    search = CMA(knobs, _STRIDE, seed=int(random.uniform(1) * 2**31))
    for _ in range(_PROBES // search.population_size):
        if least < enough or probe.passes > _PROBED_PASSES or search.should_stop() or not goes_on():
            break
        asked = [search.ask() for _ in range(search.population_size)]
        trials = [_moved(origin, each, probe.engine.model.timing.dt) for each in asked]
        costs = list(map(cost, trials))
        restrained = np.log(costs) + _RESTRAINT * np.square(asked).sum(1)
        search.tell(list(zip(asked, restrained, strict=True)))
        if min(costs) < least:
            best, least = trials[np.argmin(costs)], min(costs)
    return best, least


def _grid(extent: Extent, first: Tuning, dt: float) -> list[Tuning]:
    rates = usual_rates(extent) * extent.crossing_time / extent.half
    usual = [min(factor / extent.crossing_time, FASTEST / dt) for factor in _RATES]
    quick = [share / dt for share in _QUICK_RATES if share / dt > max(usual)]
    return [
        first._replace(
            rate=rate,
            effort=effort,
            weights=(
                *(horizon * rates).clamp(max=1).pow(-2).tolist(),
                *first.weights[len(rates) :],
            ),
        )
        for horizon, rate, effort in itertools.product(_HORIZONS, usual + quick, _EFFORTS)
    ]


def _moved(tuning: Tuning, knobs: np.ndarray, dt: float) -> Tuning:
    """A weight acts by its root, so it moves twice as far. A trust may come near to 0."""
    (rate, leak, spare, smooth), weights, trust = np.split(
        knobs.clip(-8, 8), [4, 4 + len(tuning.weights)]
    )
    return tuning._replace(
        rate=min(tuning.rate * math.exp(rate / 2), FASTEST / dt),
        leak=min(tuning.leak * math.exp(leak / 2), 8.0),
        spare=1 + min(max((tuning.spare - 1) * math.exp(spare), LEAST_SPARE), 2.0),
        smooth=min(tuning.smooth * math.exp(smooth), 1e4),
        weights=tuple((tuning.weights * np.exp(2 * weights)).clip(1e-6, 1e6).tolist()),
        trust=tuple((tuning.trust + trust / 3).clip(0, 2).tolist()),
    )
