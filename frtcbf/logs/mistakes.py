"""Columns that likely have the wrong unit or sign: the model fits far better with another."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from frtcbf.logs.flow import rates
from frtcbf.logs.log import Log, Stretch, usual_step
from frtcbf.problem.problem import Problem

_FIXES = {
    -1.0: "the opposite sign",
    math.pi / 180: "degrees in place of radians",
    -math.pi / 180: "degrees in place of radians, and the opposite sign",
    180 / math.pi: "radians in place of degrees",
    1e-2: "a unit that is 100 times too small",
    1e-3: "a unit that is 1,000 times too small",
    1e3: "a unit that is 1,000 times too large",
}
_ROWS = 3000
_SPAN = 10  # Over so many steps of the loop, or rows, a state's motion stands out from its noise.
_MOST_PAIRS = 200
_CLEAR = 0.45  # A state's misfit is between 0 and 1, and a rough guess alone moves it by less.
_TIE = 0.05
_FAR, _OFTEN = 1.5, 0.2  # A column is out of place if it is so many half ranges off, so often.
_TINY = 0.03  # A column that stays within this share of its half range may be in too large a unit.


def likely_mistake(problem: Problem, log: Log) -> str | None:
    stretch = max(log.parts, key=len)
    middle = max(len(stretch) - _ROWS, 0) // 2
    table = _Table(problem, stretch[middle : middle + _ROWS])
    if (fix := table.best_fix()) is not None:
        return f"{log.name}: {fix}. Mend that in a `columns` file, or else the model's guesses"
    for column, name in enumerate(table.names):
        if table.is_out_of_place(column, 1.0):
            values = table.values[:, column]
            return (
                f"{log.name}: {name} runs from {values.min():.4g} to {values.max():.4g}, which "
                "does not suit its bounds. Its unit is wrong, or they are too narrow, or its "
                "sensor diverged; `keep` can leave such rows out"
            )
    return None


class _Table:
    """Its columns are the states, the controls, and the truths."""

    def __init__(self, problem: Problem, stretch: Stretch) -> None:
        assert problem.loop is not None
        self.problem, self.time, domain = problem, stretch.time, problem.domain
        self.judged = np.flatnonzero(np.isfinite(stretch.truth).any(0))
        truth = Stretch(self.time, stretch.truth, stretch.truth, stretch.commands).filled()
        sent = stretch.sent(self.time - problem.loop.delay[0])
        self.values = np.c_[stretch.filled(), sent, truth[:, self.judged]]
        self.names = [*domain.names, *problem.controls.names]
        self.names += [f"the truth of {domain.names[axis]}" for axis in self.judged]
        low, high = (
            np.r_[states, controls, np.array(states)[self.judged]]
            for states, controls in (
                (domain.low, problem.controls.low),
                (domain.high, problem.controls.high),
            )
        )
        self.middle, self.half = (low + high) / 2, (high - low) / 2
        rows = _SPAN * max(1, round(problem.loop.dt / usual_step(self.time)))
        self.span = min(rows, len(stretch) // 4)

    def is_out_of_place(self, column: int, factor: float) -> bool:
        domain, values = self.problem.domain, factor * self.values[:, column]
        if column in domain.seams:  # It may wind up, but not by a quarter of a turn in each row.
            return np.mean(abs(np.diff(values)) > self.half[column] / 2) > _OFTEN
        may_leave = column < len(domain) and domain.may_leave[column]
        is_far = abs(values - self.middle[column]) > _FAR * self.half[column]
        return not may_leave and is_far.mean() > _OFTEN

    def misfit(self, columns: tuple[int, ...] = (), factor: float = 1.0) -> float:
        """The sum over the states, of how little their motion has in common with the model's."""
        problem, values = self.problem, self.values.copy()
        values[:, columns] *= factor
        states, controls, truth = np.split(
            values.T, np.cumsum([len(problem.domain), len(problem.controls)])
        )
        pushes = np.outer(problem.disturbances.middle, np.ones(len(self.time)))
        f = np.nan_to_num(rates(problem, states, np.r_[controls, pushes]), False, 0, 0, 0)
        moves = (f[:, :-1] * np.diff(self.time)).cumsum(1)
        seen, modelled = (
            each[:, self.span :] - each[:, : -self.span] for each in (states[:, 1:], moves)
        )
        pairs = (seen, modelled), (states[self.judged], truth)
        return sum(
            (abs(a - b).sum(1) / (abs(a).sum(1) + abs(b).sum(1) + 1e-300)).sum() for a, b in pairs
        )

    def _candidates(self) -> Iterator[tuple[tuple[int, ...], float]]:
        """Columns often go wrong together, as an angle and its command do."""
        for factor in _FIXES:
            columns = [each for each in range(len(self.names)) if self._may_need(each, factor)]
            yield from (((each,), factor) for each in columns)
            pairs = itertools.islice(itertools.combinations(columns, 2), _MOST_PAIRS)
            yield from ((pair, factor) for pair in pairs)
            yield from [(tuple(columns), factor)] * (len(columns) > 2)

    def _may_need(self, column: int, factor: float) -> bool:
        if self.is_out_of_place(column, factor):
            return False
        if abs(factor) > 1:
            return abs(self.values[:, column]).max() < _TINY * self.half[column]
        return (
            factor == -1 or column in self.problem.domain.seams or self.is_out_of_place(column, 1)
        )

    def best_fix(self) -> str | None:
        misfits = {each: self.misfit(*each) for each in self._candidates()}
        if not misfits or (least := min(misfits.values())) > self.misfit() - _CLEAR:
            return None
        ties = sorted(
            (each for each in misfits if misfits[each] < least + _TIE),
            key=lambda each: len(each[0]),
        )
        fewest = [
            columns
            for columns, factor in ties
            if (len(columns), factor) == (len(ties[0][0]), ties[0][1])
        ]
        names = ", or else for ".join(
            ", ".join(self.names[each] for each in columns) for columns in fewest
        )
        return (
            f"it likely has {_FIXES[ties[0][1]]} for {names}; the model fits far better otherwise"
        )
