"""The model's motion from each row of a stretch to the next, and its slopes."""

from typing import NamedTuple

import numpy as np
import torch

from frtcbf.logs.log import Stretch
from frtcbf.logs.ramps import Ramps, on_first_side
from frtcbf.problem.problem import Problem
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.support.errors import InputError
from frtcbf.symbolic.program import Backend, on_tensors

_NUDGE = 1e-6  # This share of a variable's range gives a slope to about six digits.
_TURN = 0.25  # A Runge-Kutta step that turns the fastest mode by so much is off by 1e-5 of it.
_MOST_CUTS = 64
_TURNS = 2  # A step may see two controls arrive, so they take turns at two latenesses.


class Trajectory(NamedTuple):
    """A state for each row. A step has the disturbances, then latenesses and the ramps' shifts."""

    states: np.ndarray
    inputs: np.ndarray

    def cut(self, start: int, end: int) -> "Trajectory":
        return Trajectory(self.states[start:end], self.inputs[start : end - 1])


class Slopes(NamedTuple):
    """A path that is changed by (x, w) obeys the model if x[k+1] = a x[k] + b w[k] + defect."""

    a: np.ndarray
    b: np.ndarray
    defect: np.ndarray


def rates(
    problem: Problem, states: np.ndarray, inputs: np.ndarray, backend: Backend = on_tensors
) -> np.ndarray:
    """f, with the variables along the first axis. `inputs` are controls, then disturbances."""
    assert isinstance(problem.dynamics, SymbolicDynamics)
    found = problem.dynamics.program(
        [*torch.from_numpy(states), *torch.from_numpy(inputs)], backend
    )
    return np.stack([np.broadcast_to(np.asarray(each), states.shape[1:]) for each in found])


def _points(problem: Problem, stretch: Stretch) -> np.ndarray:
    middle = np.tile(problem.disturbances.middle, (len(stretch), 1))
    return np.c_[stretch.filled(), stretch.sent(stretch.time), middle]


def jacobians(problem: Problem, stretch: Stretch, count: int) -> np.ndarray:
    """Of f at so many rows, with respect to the states, the controls and the disturbances."""
    points = _points(problem, stretch)[np.linspace(0, len(stretch) - 1, count).astype(int)]
    nudges = _NUDGE * np.insert(
        ranges(problem), len(problem.domain), 1 + np.array(problem.controls.half)
    )
    probes = points.T[:, None] + np.c_[0 * nudges, np.diag(nudges)][..., None]
    states, inputs = np.split(probes, [len(problem.domain)])
    found = rates(problem, states, inputs, on_first_side)
    return np.nan_to_num((found[:, 1:] - found[:, :1]).transpose(2, 0, 1) / nudges, False, 0, 0, 0)


def ranges(problem: Problem) -> np.ndarray:
    """Half of those of the states and the disturbances, and 1 for one that has none."""
    half = np.r_[np.array(problem.domain.width) / 2, problem.disturbances.half]
    return np.where(half > 0, half, 1.0)


class Flow:
    """A step is cut wherever a control may arrive, so that a delay need not be whole rows."""

    def __init__(self, problem: Problem, stretch: Stretch, delay: tuple[float, float]) -> None:
        self.problem, self.stretch, time = problem, stretch, stretch.time
        first, last = stretch.commands.time.searchsorted([time[0] - delay[1], time[-1]], "right")
        earliest, latest, values = (each[max(first - 1, 0) : last + 1] for each in stretch.commands)
        arrivals = np.array([earliest + delay[0], latest + delay[1]]).round(9)
        edges = np.union1d(time, arrivals[(arrivals > time[0]) & (arrivals < time[-1])])
        newest, oldest = ((each.searchsorted(edges[:-1], "right") - 1).clip(0) for each in arrivals)
        self._controls = np.array(
            [values[each].T for each in (newest, oldest)[: 1 + (newest != oldest).any()]]
        )
        self._turns = (oldest + max(first - 1, 0)) % _TURNS
        self._seconds, self._firsts = np.diff(edges), edges.searchsorted(time)
        slopes = jacobians(problem, stretch, 32)[..., : len(problem.domain)]
        seconds = float(np.quantile(self._seconds, 0.9))
        turn = abs(np.linalg.eigvals(slopes)).max() * seconds
        self._cuts = int(np.clip(np.ceil(turn / _TURN), 1, _MOST_CUTS))
        assert isinstance(problem.dynamics, SymbolicDynamics)
        self._ramps = Ramps(problem.dynamics, torch.from_numpy(_points(problem, stretch)), seconds)
        self.choices = _TURNS + len(self._ramps)  # So many inputs follow the disturbances.

    def first_guess(self) -> Trajectory:
        middle = np.r_[self.problem.disturbances.middle, np.zeros(self.choices)]
        return Trajectory(self.stretch.filled(), np.tile(middle, (len(self.stretch) - 1, 1)))

    def defect(self, path: Trajectory) -> np.ndarray:
        """Where the model goes in each step, less where the path does."""
        ends = self._advance(path.states[:-1].T[:, None], path.inputs.T[:, None])
        return ends[:, 0].T - path.states[1:]

    def slopes(self, path: Trajectory) -> Slopes:
        count, nudges = (
            len(self.problem.domain),
            _NUDGE * np.r_[ranges(self.problem), np.ones(self.choices)],
        )
        points = np.c_[path.states[:-1], path.inputs].T[:, None]
        probes = points + np.c_[0 * nudges, np.diag(nudges)][..., None]
        ends = self._advance(probes[:count], probes[count:])
        found = (ends[:, 1:] - ends[:, :1]).transpose(2, 0, 1) / nudges
        return Slopes(found[..., :count], found[..., count:], ends[:, 0].T - path.states[1:])

    def _advance(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Each is (variables, probes, steps)."""
        states, counts = states.copy(), np.diff(self._firsts)
        for piece in range(counts.max()):
            steps = np.flatnonzero(counts > piece)
            with np.errstate(all="ignore"):
                states[..., steps] = self._through(
                    self._firsts[steps] + piece, states.take(steps, 2), inputs.take(steps, 2)
                )
        if not (is_defined := np.isfinite(states).all((0, 1))).all():
            row = is_defined.argmin()
            raise InputError(
                f"the dynamics have no value near {self.stretch.time[row]:.6g} s of a log, at "
                f"{self.problem.domain.describe(self.stretch.filled()[row].tolist())}; leave such "
                "rows out by `keep`"
            )
        return states

    def _through(self, pieces: np.ndarray, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Where either of two controls may act, f is a blend of its values under each."""
        pushes, turns, shifts = np.split(inputs, len(self.problem.disturbances) + np.r_[0, _TURNS])
        h, backend = self._seconds[pieces] / self._cuts, self._ramps.shifted(torch.tensor(shifts))
        late = (1 + np.take_along_axis(turns, self._turns[None, None, pieces], 0)) / 2
        options = [
            np.r_[each[:, None, pieces].repeat(x.shape[1], 1), pushes] for each in self._controls
        ]

        def f(x: np.ndarray) -> np.ndarray:
            found, *other = (rates(self.problem, x, each, backend) for each in options)
            return found + late * (other[0] - found) if other else found

        for _ in range(self._cuts):
            second = f(x + h / 2 * (first := f(x)))
            third = f(x + h / 2 * second)
            x = x + h / 6 * (first + 2 * (second + third) + f(x + h * third))
        return x
