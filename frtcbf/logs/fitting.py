"""Parameters and the delay, by the prediction-error method.

The misfit of each step is whitened twice: by a Kalman filter, since noisy readings would bias a
plain regression, and by an autoregression, since a gust that lasts would in a closed loop.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import least_squares

from frtcbf.logs.bounds import finest
from frtcbf.logs.flow import Flow, Trajectory, ranges
from frtcbf.logs.log import Stretch
from frtcbf.logs.smoothing import Noise
from frtcbf.problem.loop import LONGEST_DELAY
from frtcbf.problem.problem import Problem
from frtcbf.support.errors import InputError
from frtcbf.symbolic.program import constant_value

_SCANS = 2  # The delay is scanned with the guesses, and again with fitted parameters.
_DELAYS = 25
_NOISE_ROUNDS = 8
_LAGS = 10
# Noise counts as at least this share of a state's usual step. With none, the misfit has a narrow
# dip at each delay of whole rows, and the search stays in the first.
_SMOOTH = 0.1
_PRIOR = 10.0  # A guess is taken to be right to so many times its size, which settles ties alone.
_SHIFT = 100.0  # SciPy's differences are relative, so its variables are kept this far from 0.


class Unknowns:
    """The named parameters, and last the middle of the delay. Any jitter stays as it is."""

    def __init__(self, problem: Problem, names: Sequence[str], seconds: float) -> None:
        """`seconds` is the length of the longest stretch."""
        assert problem.loop is not None
        self.problem, self.names, loop = problem, names, problem.loop
        self.jitter = loop.jitter
        self.guesses = np.array(
            [*(constant_value(problem.names[n]) for n in names), np.mean(loop.delay)]
        )
        longest = min(max(1.0, 2 * loop.delay[1]), (LONGEST_DELAY - 1) * loop.dt, seconds / 4)
        self.longest_delay = max(longest, loop.delay[1] + loop.dt)
        free = np.full(len(names), np.inf)
        self.limits = np.array([np.r_[-free, 0], np.r_[free, self.longest_delay - self.jitter / 2]])
        self.scales = np.r_[np.where(self.guesses[:-1], abs(self.guesses[:-1]), 1.0), loop.dt]

    def delay(self, values: np.ndarray) -> tuple[float, float]:
        return max(values[-1] - self.jitter / 2, 0.0), values[-1] + self.jitter / 2

    def flows(self, values: np.ndarray, stretches: Sequence[Stretch]) -> list[Flow]:
        data = self.problem.as_written()
        for name, value in zip(self.names, values.tolist(), strict=False):
            data["system"]["parameters"][name] = value
        problem = self.problem.variant(data) if self.names else self.problem
        return [Flow(problem, each, self.delay(values)) for each in stretches]


class Fit(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # These are standard errors, and 0 for what keeps its guess.
    noise: np.ndarray  # White noise of these sizes on the states and disturbances suits the logs.


def fit(unknowns: Unknowns, stretches: Sequence[Stretch]) -> Fit:
    """What the logs leave open keeps its guess. Of two that only count together, that is one."""
    is_free = np.ones(len(unknowns.guesses), bool)
    while True:
        found = _Regression(unknowns, stretches, is_free).fit()
        doubts = found.errors / np.maximum(unknowns.scales, abs(found.values))
        if doubts.max() < 1:
            return found
        is_free[doubts.argmax()] = False


class _Regression:
    def __init__(
        self, unknowns: Unknowns, stretches: Sequence[Stretch], is_free: np.ndarray
    ) -> None:
        self.unknowns, self.stretches, self.is_free = unknowns, stretches, is_free
        self.noises: list[Noise] = []
        self.colour = np.zeros((0, len(unknowns.problem.domain)))

    def fit(self) -> Fit:
        unknowns = self.unknowns
        values, sizes = unknowns.guesses.copy(), ranges(unknowns.problem)
        sizes[: len(unknowns.problem.domain)] /= 100
        for _ in range(_SCANS):
            sizes = self._learn_noise(values, sizes)
            if self.is_free[-1]:
                delays = np.r_[values[-1], unknowns.limits[1, -1] * np.linspace(0, 1, _DELAYS) ** 2]
                costs = [np.square(self._residuals(np.r_[values[:-1], d])).sum() for d in delays]
                values[-1] = delays[np.argmin(costs)]
            values = self._descend(values)[0]
        sizes = self._learn_noise(values, sizes)
        past = sliding_window_view(
            self._innovations(values), min(_LAGS, len(self.stretches[0]) // 4) + 1, axis=0
        )[..., ::-1]
        self.colour = np.array(
            [np.linalg.lstsq(each[:, 1:], each[:, 0])[0] for each in past.swapaxes(0, 1)]
        ).T
        return Fit(*self._descend(values), sizes)

    def _descend(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_free, scales, errors = self.is_free, self.unknowns.scales[self.is_free], 0 * start

        def values(shifted: np.ndarray) -> np.ndarray:
            found = start.copy()
            found[is_free] = (shifted - _SHIFT) * scales
            return found

        if not is_free.any():
            return start, errors
        limits = self.unknowns.limits[:, is_free] / scales + _SHIFT
        found = least_squares(
            lambda shifted: self._residuals(values(shifted)),
            (start[is_free] / scales + _SHIFT).clip(*limits),
            bounds=limits,
            method="dogbox",
            diff_step=1e-5,
            xtol=1e-6,
            ftol=1e-6,
            max_nfev=20,
        )
        errors[is_free] = np.linalg.norm(np.linalg.pinv(found.jac), axis=1) * scales
        return values(found.x), errors

    def _innovations(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self.unknowns.flows(values, self.stretches), self.noises, strict=True)
        return np.concatenate(
            [noise.innovations(flow.defect(flow.first_guess())) for flow, noise in pairs]
        )

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        prior = (values - self.unknowns.guesses) / self.unknowns.scales / _PRIOR
        try:
            found = self._innovations(values)
        except InputError:  # The model has no meaning with these values, so the step is shortened.
            return np.full(
                sum(each.slopes.defect.size for each in self.noises) + len(prior), np.inf
            )
        white = found.copy()
        for lag, shares in enumerate(self.colour, 1):
            white[lag:] -= shares * found[:-lag]
        return np.r_[white.ravel(), prior]

    def _learn_noise(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Each size is scaled until the logs need as much of that noise as made-up ones do."""
        problem, random = self.unknowns.problem, np.random.default_rng(0)
        flows = self.unknowns.flows(values, self.stretches)
        pairs = [(flow, flow.slopes(flow.first_guess())) for flow in flows]
        steps = np.concatenate([np.diff(each.filled(), axis=0) for each in self.stretches])
        least = np.r_[_SMOOTH * abs(steps).mean(0), np.zeros(len(problem.disturbances))]
        least = np.maximum(least, finest(problem, self.stretches))
        for _ in range(_NOISE_ROUNDS):
            squares = np.full((2, len(sizes)), 1e-300)
            for flow, slopes in pairs:
                noise, is_known = Noise(flow, slopes, sizes), np.isfinite(flow.stretch.measured)
                drawn = (
                    each * random.normal(size=each.shape) for each in (noise.errors, noise.inputs)
                )
                for total, misfit in zip(
                    squares, (slopes.defect, noise.misfit(Trajectory(*drawn))), strict=True
                ):
                    states, inputs = noise.causes(misfit)
                    total += np.r_[(states**2 * is_known).sum(0), (inputs**2).sum(0)][: len(sizes)]
            sizes = sizes * np.sqrt(squares[0] / squares[1]).clip(0.1, 10)
            sizes = np.maximum(sizes, least)
        self.noises = [Noise(*each, sizes) for each in pairs]
        return sizes
