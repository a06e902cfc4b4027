"""One path through a whole stretch, found window by window, and what it needs of the bounds.

A linear program only proposes the path. What it needs is measured on the model itself.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from frtcbf.logs.bounds import Bounds
from frtcbf.logs.flow import Flow, Trajectory
from frtcbf.logs.log import Stretch, usual_step
from frtcbf.logs.program import nearest
from frtcbf.logs.smoothing import smooth
from frtcbf.logs.windows import linearised
from frtcbf.problem.problem import Problem

TOLERANCE = 1.01  # A disturbance may change between rows, and a path's cannot.
_KNOTS, _AHEAD = 120, 40  # A window has so many, and its last are left to the next one.
_COARSE = 5  # A program with a knot every so many rows is eight times as quick, and mostly enough.
_MOST_KNOTS = 2400  # Beyond that, a program's time grows much faster than its size.
_MOST_BACK = 16  # windows
_TRIES = 4
_GUSTY = 3.0  # A disturbance that lasts moves the state as white noise of some times its size does.


class Failure(NamedTuple):
    """Around that time, no path was found unless all bounds are `factor` times as large."""

    time: float
    factor: float
    blame: np.ndarray  # Each bound has its weight.


class Explanation(NamedTuple):
    stretch: Stretch
    path: Trajectory
    usage: np.ndarray  # For each row and bound, it has the share that the path needs.
    failures: list[Failure]


class _Piece(NamedTuple):
    first: int
    path: Trajectory
    usage: np.ndarray
    need: Failure


def reference(flow: Flow, bounds: Bounds) -> Trajectory:
    return smooth(flow, np.r_[bounds.errors, _GUSTY * bounds.pushes])


class Explainer:
    """If it `grows`, a failure raises the factor that is allowed, and the path goes on."""

    def __init__(
        self, problem: Problem, bounds: Bounds, tick: Callable[[int], Any], grows: bool = False
    ) -> None:
        assert problem.loop is not None
        self.problem, self.loop, self.bounds, self.tick = problem, problem.loop, bounds, tick
        self.grows, self.allowed, self.least = grows, TOLERANCE, 0.0

    def __call__(self, stretch: Stretch) -> Explanation:
        self.stretch = stretch
        self.rows = max(_COARSE, round(self.loop.dt / usual_step(stretch.time)))
        self.path = Flow(self.problem, stretch, self.loop.delay).first_guess()
        usage, failures = np.zeros((len(stretch), len(self.bounds.sizes))), list[Failure]()
        start = anchor = 0  # The path is in one piece from the anchor on.
        while start < len(stretch) - 1:
            end = start + _KNOTS * self.rows
            end = end if end + _AHEAD * self.rows < len(stretch) else len(stretch)
            piece = self._joined(anchor, start, end)
            self.path.states[piece.first : end] = piece.path.states
            self.path.inputs[piece.first : end - 1] = piece.path.inputs
            usage[piece.first : end] = piece.usage
            following = end - (_AHEAD * self.rows if end < len(stretch) else 1)
            self.least = min(max(self.least, piece.need.factor), self.allowed / TOLERANCE**2)
            if piece.need.factor > self.allowed and self.grows:
                self.allowed = piece.need.factor * TOLERANCE
            elif piece.need.factor > self.allowed:
                failures.append(piece.need)
                anchor = following
            self.tick(following - start)
            start = following
        return Explanation(stretch, self.path, usage, failures)

    def _joined(self, anchor: int, start: int, end: int) -> _Piece:
        """Where only the path so far is in the way, ever more of that is found again."""
        piece = self._best(start, end, start > anchor)
        if piece.need.factor <= self.allowed or start == anchor:
            return piece
        alone = self._best(start, end, False)
        if alone.need.factor > self.allowed and not self.grows:
            return alone
        enough, back = max(self.allowed, alone.need.factor * TOLERANCE), 1
        while piece.need.factor > enough and piece.first > anchor and back <= _MOST_BACK:
            first = max(anchor, start - back * _KNOTS * self.rows)
            piece, back = self._best(first, end, first > anchor), 2 * back
        return piece

    def _best(self, first: int, end: int, is_joined: bool) -> _Piece:
        flow = Flow(self.problem, self.stretch[first:end], self.loop.delay)
        start, path = self.path.states[first] if is_joined else None, reference(flow, self.bounds)
        fine, pieces = max(self.rows // _COARSE, -(-(end - first) // _MOST_KNOTS)), []
        for rows in sorted({max(self.rows, fine), fine}, reverse=True):
            for found in self._search(flow, path, rows, start):
                pieces.append(_Piece(first, *found))
                if pieces[-1].need.factor <= self.allowed:
                    return pieces[-1]
        return min(pieces, key=lambda each: each.need.factor)

    def _search(
        self, flow: Flow, path: Trajectory, rows: int, start: np.ndarray | None
    ) -> Iterator[tuple[Trajectory, np.ndarray, Failure]]:
        """The model is linearised again until it agrees with the program."""
        stretch, errors = flow.stretch, self.bounds.errors
        for _ in range(_TRIES):
            window = linearised(flow, path, rows)
            found = nearest(window, self.bounds, self.least, start)
            path = window.changed(found.changes).cut(0, len(stretch))
            usage = self.bounds.usage(stretch, path)
            blame, time = found.blame, stretch.time[:-1:rows]
            if usage.max() > found.factor * TOLERANCE:  # Then a sensor is far from its truth.
                blame, time = usage == usage.max(), stretch.time
            # What the path strays from the model, and from the path before it, counts as error.
            jump = 0 * errors if start is None else start - path.states[0]
            strays = abs(np.r_[[jump], flow.defect(path)].cumsum(0)) / errors
            usage[:, : len(errors)] += strays
            weights = blame.sum(1).cumsum()
            moment = time[weights.searchsorted(weights[-1] / 2)]
            yield path, usage, Failure(moment, usage.max(), blame.sum(0))
            if strays.max() < (TOLERANCE - 1) / 2 * usage.max():
                return
