"""What each bound costs: the room that the best linear regulator still loses to it.

Under bounded errors and disturbances, a regulator holds each state and control within a reach that
is a sum of impulse responses. The loss is the length of those reaches, in shares of X and of the
control set, and a bound's price is the slope of that loss.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from cmaes import SepCMA
from scipy.linalg import expm, solve_discrete_are

from frtcbf.logs.flow import Flow, jacobians
from frtcbf.problem.extent import Extent

_POINTS = 7  # The median over so many rows passes over a car at rest, or a motor at its limit.
_OCTAVES, _SAMPLES = 9, 12  # A response is summed in so many steps of dt, then of 2 dt, and so on.
_GENERATIONS = 60
_LEAK = 0.999  # What no control can move is let fade over a thousand calls.


def prices(flows: Sequence[Flow], extent: Extent, sizes: np.ndarray) -> np.ndarray:
    """Of a unit more of each error and each disturbance, beyond these sizes."""
    slopes = [
        each @ sizes @ each / np.linalg.norm(each @ sizes)
        for each in _at_points(flows, extent, sizes)
    ]
    return np.median(slopes, 0) if slopes else 1 / sizes


def _at_points(flows: Sequence[Flow], extent: Extent, sizes: np.ndarray) -> Iterator[np.ndarray]:
    """What a unit of each bound adds to each reach, wherever the model has a regulator."""
    problem, half = flows[0].problem, extent.half.numpy()
    assert problem.loop is not None
    count, controls, pushes = len(half), problem.controls.half, np.ones(len(problem.disturbances))
    units = np.r_[half, pushes]
    points = np.concatenate([jacobians(problem, each.stretch, _POINTS + 2)[1:-1] for each in flows])
    for slopes in points[np.linspace(0, len(points) - 1, _POINTS).astype(int)]:
        scaled = slopes * np.r_[half, controls, pushes] / half[:, None]
        motion = expm(problem.loop.dt * np.pad(scaled, ((0, scaled.shape[1] - count), (0, 0))))
        a, b, e = np.split(motion[:count], [count, count + len(controls)], 1)
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            yield _best_reaches(_LEAK * a, b, e, sizes / units) / units


def _best_reaches(a: np.ndarray, b: np.ndarray, e: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The search scales each entry of LQR's gain."""
    identity = np.eye(b.shape[1])
    cost = solve_discrete_are(a, b, np.eye(len(a)), identity)
    first = np.linalg.solve(identity + b.T @ cost @ b, b.T @ cost @ a)
    search = SepCMA(np.ones(max(first.size, 2)), 0.3, seed=0)
    best = _reaches(a, b, e, first[None])[0]
    for _ in range(_GENERATIONS):
        trials = np.array([search.ask() for _ in range(search.population_size)])
        reaches = _reaches(a, b, e, first * trials[:, : first.size].reshape(-1, *first.shape))
        losses = np.linalg.norm(reaches @ sizes, axis=1)
        search.tell(list(zip(trials, losses, strict=True)))
        best = reaches[losses.argmin()] if losses.min() < np.linalg.norm(best @ sizes) else best
    return best


def _reaches(a: np.ndarray, b: np.ndarray, e: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """(gains, states and controls, bounds). An error also hides its state, and moves u."""
    outputs = np.concatenate([np.tile(np.eye(len(a)), (len(gains), 1, 1)), gains], 1)
    response = np.concatenate([b @ gains, np.tile(e, (len(gains), 1, 1))], 2)
    found, step = np.pad(abs(outputs), ((0, 0), (0, 0), (0, e.shape[1]))), a - b @ gains
    with np.errstate(all="ignore"):
        for octave in range(_OCTAVES):
            for _ in range(_SAMPLES):
                found += 2**octave * abs(outputs @ response)
                response = step @ response
            step = step @ step
    return np.nan_to_num(found, nan=np.inf).clip(max=1e100)
