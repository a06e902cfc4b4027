"""The bounds that a path must keep to, and how much of each it uses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull

from frtcbf.logs.flow import Trajectory, ranges
from frtcbf.logs.log import Stretch
from frtcbf.problem.problem import Problem
from frtcbf.support.errors import InputError

TRUTH_SHARE = 0.1  # A reference is taken to be ten times as good as the sensor that it judges.
_FINEST = 2e-5  # The model's steps are integrated to about this share of a state's span.
_NOTHING = 1e-6  # This stands in for a span or a disturbance of 0, so that a bound can be a unit.
_MOST_ROUND = 3


def finest(problem: Problem, stretches: Sequence[Stretch]) -> np.ndarray:
    """No bound counts as less. It goes by the logs, since a domain may be as good as endless."""
    spans = np.max([np.ptp(each.filled(), axis=0) for each in stretches], 0)
    errors = np.where(spans > 0, _FINEST * np.minimum(spans, problem.domain.width), _NOTHING)
    return np.r_[errors, _NOTHING * ranges(problem)[len(spans) :]]


@dataclass(frozen=True)
class Bounds:
    """`sizes` are the states' errors, and then how far each disturbance is from its `middle`."""

    sizes: np.ndarray
    middle: np.ndarray
    is_round: bool = False

    @classmethod
    def of(cls, problem: Problem, stretches: Sequence[Stretch]) -> Bounds:
        assert problem.loop is not None
        pushes = problem.disturbances
        if pushes.is_round and len(pushes) > _MOST_ROUND:
            raise InputError(
                f"logs take an ellipsoid of at most {_MOST_ROUND} disturbances; make it a box",
                "system.disturbance_set",
            )
        sizes = np.maximum(np.r_[problem.loop.error, pushes.half], finest(problem, stretches))
        return cls(sizes, np.array(pushes.middle), pushes.is_round)

    @property
    def errors(self) -> np.ndarray:
        return self.sizes[: len(self.sizes) - len(self.middle)]

    @property
    def pushes(self) -> np.ndarray:
        return self.sizes[len(self.errors) :]

    @cached_property
    def faces(self) -> np.ndarray:
        """In units of `pushes`, the set has faces @ d <= 1. For a ball, a polytope within it."""
        if not self.is_round:
            return np.r_[np.eye(len(self.middle)), -np.eye(len(self.middle))]
        reach = 3 if len(self.middle) == 2 else 1
        ways = np.array([*itertools.product(range(-reach, reach + 1), repeat=len(self.middle))])
        ways = ways[ways.any(1)]
        planes = ConvexHull(ways / np.linalg.norm(ways, axis=1, keepdims=True)).equations
        return planes[:, :-1] / -planes[:, -1:]

    def usage(self, stretch: Stretch, path: Trajectory) -> np.ndarray:
        """For each row and each bound, the share of it that the path needs."""
        offs = [
            stretch.measured - path.states,
            stretch.measured - stretch.truth,
            (stretch.truth - path.states) / TRUTH_SHARE,
        ]
        pushes = abs(path.inputs[:, : len(self.middle)] - self.middle) / self.pushes
        if self.is_round:  # The largest entry answers for the whole length.
            lengths = np.linalg.norm(pushes, axis=1, keepdims=True)
            pushes = np.where(pushes == pushes.max(1, keepdims=True), lengths, pushes)
        return np.c_[
            np.nan_to_num(np.abs(offs)).max(0) / self.errors, np.r_[pushes, 0 * pushes[:1]]
        ]
