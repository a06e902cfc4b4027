"""The cheapest bounds for the hardest windows of some logs, and what held-out ones need."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from frtcbf.logs.bounds import Bounds, finest
from frtcbf.logs.explanation import reference
from frtcbf.logs.fitting import Fit, Unknowns
from frtcbf.logs.flow import ranges
from frtcbf.logs.log import Stretch, usual_step
from frtcbf.logs.margin import Margin, widening_for
from frtcbf.logs.prices import prices
from frtcbf.logs.program import Freedom, cheapest
from frtcbf.logs.smoothing import smooth
from frtcbf.logs.windows import Window, linearised
from frtcbf.logs.working_set import cheapest_for_all
from frtcbf.problem.extent import Extent

_ROUNDS, _FOLDS = 6, 4
STEPS = _ROUNDS + 3 + _FOLDS  # So many times, at most, is progress reported.
_TRUST = 3.0  # In one round, a parameter may move by so many of its standard errors.
_KNOTS, _OVERLAP = 80, 16  # of a window
_MOST_UNKNOWNS = 24_000  # Windows with so many at their knots are tested in about two seconds.
_MOST_ROWS = 10  # Rather than leave windows out, so many rows may share a knot.
_LEAST_PUSH = 1e-3  # of its given range
_LEAST_UNIT = 30  # A program's unit is at least so many of the least bound, to keep it well scaled.
_FIXED, _ALL = np.zeros((2, 0)), slice(None)
_SEEN = 2.0  # A disturbance shows once it has moved a state by so many of its errors.
# A disturbance can hide in a larger error, as half of a known slip did in simulated logs, and then
# nothing covers it when it lasts. So it gets only a share of its price: these, without a truth and
# with one. While the parameters move it gets the root of that, since they would trade with it.
_DISCOUNTS = 0.15, 0.5
_SWAY = 3.0  # The disturbances' prices are multiplied and divided by this, to see what is open.


class Sizing(NamedTuple):
    values: np.ndarray
    margin: Margin  # around the cheapest bounds
    widening: float
    held_out: list[float]  # Each fold needs this factor on the price of the others' bounds.
    spans: np.ndarray  # These are the least and the most of each bound, as the prices sway.
    is_unseen: np.ndarray  # It marks disturbances that would not have shown.


def size(
    unknowns: Unknowns, fitted: Fit, logs: Sequence[Sequence[Stretch]], tick: Callable[[], Any]
) -> Sizing:
    sizer = _Sizer(unknowns, fitted, logs)
    has_truth = all(np.isfinite(each.truth).any() for each in sizer.cuts)
    discount = _DISCOUNTS[has_truth]
    for turn in range(_ROUNDS):
        has_settled = sizer.move_parameters(discount**0.5)
        tick()
        if has_settled and turn:
            break
    windows, options = sizer.windows(False), []
    for sway in (1, _SWAY, 1 / _SWAY):
        options.append(sizer.cheapest(windows, sway * discount))
        tick()
    needs, held_out, folds = [], [], np.unique(sizer.folds)
    for fold in folds if len(folds) > 1 else ():
        margin = sizer.margin(sizer.cheapest(windows, discount, sizer.folds != fold))
        own = compress(windows, sizer.folds == fold)
        needs.append(max(sizer.widening(each, margin) for each in own))
        held_out.append(margin.factor(needs[-1]))
        tick()
    sizes = np.sort([each.sizes for each in options], 0)
    chosen = sizer.margin(options[0]), widening_for(needs)
    return Sizing(sizer.values, *chosen, held_out, sizes[[0, -1]], sizer.is_unseen)


class _Sizer:
    """It has the windows that the programs see, and the best numbers so far."""

    def __init__(self, unknowns: Unknowns, fitted: Fit, logs: Sequence[Sequence[Stretch]]) -> None:
        problem, self.unknowns, self.fitted = unknowns.problem, unknowns, fitted
        self.extent, self.values = Extent(problem), fitted.values.copy()
        self.rows, cuts, folds = _cut(unknowns, logs)
        self.given = given = Bounds.of(problem, cuts)
        count, self.is_varied = len(problem.domain), fitted.errors > 0
        flows = unknowns.flows(fitted.values, cuts)
        needs = np.array([given.usage(f.stretch, smooth(f, fitted.noise)).max(0) for f in flows])
        chosen = foremost(needs, max(_MOST_UNKNOWNS // (_KNOTS * len(given.sizes)), _FOLDS))
        self.cuts, self.folds = [cuts[each] for each in chosen], folds[chosen]
        self.needs = (needs[chosen] / (needs.max(0) + 1e-300)).max(1)  # A first guess will do.
        self.least = finest(problem, [each for log in logs for each in log])
        self.least[count:] = _LEAST_PUSH * ranges(problem)[count:]
        sizes = np.maximum(needs.max(0) * given.sizes, _LEAST_UNIT * self.least)
        groups = np.arange(len(sizes))
        if given.is_round:
            sizes[count:], groups[count:] = (
                given.pushes * (sizes[count:] / given.pushes).max(),
                count,
            )
        self.shapes = sizes[:, None] * (groups[:, None] == np.unique(groups))
        self.units = self.bounds = replace(given, sizes=sizes)

    def windows(self, vary: bool) -> list[Window]:
        values = self.values, *(self.values + np.diag(self.fitted.errors)[self.is_varied & vary])
        every = zip(*(self.unknowns.flows(each, self.cuts) for each in values), strict=True)
        return [
            linearised(flow, reference(flow, self.bounds), self.rows, more) for flow, *more in every
        ]

    def move_parameters(self, discount: float) -> bool:
        """The model is linearised, and priced, at the numbers so far. True if they have settled."""
        windows, units = self.windows(True), self.fitted.errors[self.is_varied]
        self.is_unseen = (_effects(windows, self.bounds, self.given) < _SEEN) | (len(windows) < 2)
        flows = self.unknowns.flows(self.values, self.cuts)
        self.prices = prices(flows, self.extent, self.bounds.sizes)
        limits = (self.unknowns.limits - self.values)[:, self.is_varied] / units
        self.bounds, changes = self._solve(windows, discount, limits.clip(-_TRUST, _TRUST))
        self.values[self.is_varied] += changes * units
        return bool((abs(changes) < _TRUST / 3).all())

    def cheapest(self, windows: Sequence[Window], discount: float, chosen: Any = _ALL) -> Bounds:
        return self._solve(windows, discount, _FIXED, chosen)[0]

    def _solve(
        self, windows: Sequence[Window], discount: float, parameters: np.ndarray, chosen: Any = _ALL
    ) -> tuple[Bounds, np.ndarray]:
        given, count = self.given, len(self.given.errors)
        windows = [windows[each] for each in np.arange(len(windows))[chosen]]
        least = np.r_[_misses(windows), np.where(self.is_unseen, given.pushes, 0)]
        may_move = (given.middle != 0) & ~self.is_unseen
        costs = np.r_[self.prices[:count], discount * self.prices[count:]]
        freedom = Freedom(
            np.fmax(least, self.least), 0 * self.least, self.shapes, may_move, parameters
        )
        bounds, changes, needs = cheapest_for_all(
            windows, self.needs[chosen], self.units, costs, freedom
        )
        self.needs = needs if chosen is _ALL else self.needs
        return bounds, changes

    def margin(self, bounds: Bounds) -> Margin:
        return Margin(bounds, self.prices, self.shapes > 0)

    def widening(self, window: Window, margin: Margin) -> float:
        """The least under which it has a path."""
        windows, middle = [window], margin.cheapest.middle
        least = np.nan_to_num(np.r_[_misses(windows), 0 * middle])
        freedom = Freedom(least, margin.least, margin.unit[:, None], 0 * middle, _FIXED)
        found = cheapest(windows, replace(self.units, middle=middle), self.prices, freedom)[0]
        return float(((found.sizes - margin.least) / margin.unit).max())


def _misses(windows: Sequence[Window]) -> np.ndarray:
    """The most that each measurement is from its truth, or NaN."""
    return np.fmax.reduce(np.concatenate([abs(np.subtract(*each.readings)) for each in windows]))


def foremost(merits: np.ndarray, count: int) -> list[int]:
    """So many rows: first the highest in each column, then the second highest, and so on."""
    return sorted([*dict.fromkeys(np.argsort(-merits, 0, kind="stable").ravel().tolist())][:count])


def _cut(
    unknowns: Unknowns, logs: Sequence[Sequence[Stretch]]
) -> tuple[int, list[Stretch], np.ndarray]:
    """The rows of a knot, the windows, and the fold of each. Given enough logs, none is parted."""
    problem, every = unknowns.problem, [each for log in logs for each in log]
    assert problem.loop is not None
    step = usual_step(max(every, key=len).time)
    crowding = (
        sum(map(len, every)) * len(ranges(problem)) / _MOST_UNKNOWNS * _KNOTS / (_KNOTS - _OVERLAP)
    )
    rows = max(round(2 * problem.loop.dt / step), min(int(crowding) + 1, _MOST_ROWS))
    cuts, owners = [], []
    for number, log in enumerate(logs):
        for each in log:
            for first in range(0, max(len(each) - _OVERLAP * rows, 1), (_KNOTS - _OVERLAP) * rows):
                cuts.append(each[first : first + _KNOTS * rows + 1])
                owners.append(number)
    by_time = np.arange(len(cuts)) * _FOLDS // len(cuts)
    return rows, cuts, np.array(owners) % _FOLDS if len(logs) >= _FOLDS - 1 else by_time


def _effects(windows: Sequence[Window], bounds: Bounds, given: Bounds) -> np.ndarray:
    """The most that each disturbance, as it was given, could do to a state in one window."""
    pushes = slice(len(bounds.errors), len(bounds.sizes))
    sums = np.array([abs(each.maps[:, -1, :, pushes]).sum(0) for each in windows])
    return (sums / bounds.errors[:, None]).max((0, 1)) * given.pushes
