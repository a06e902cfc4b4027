"""The viability kernel of X on a grid that is fitted to it, to a fixed budget of steps."""

import contextlib
import math
import warnings

import torch
from torch import Tensor

from frtcbf.grid.settings import MOST_STATES, GridSettings
from frtcbf.grid.solution import ValueFunction
from frtcbf.grid.solver import Solver
from frtcbf.problem.extent import Extent
from frtcbf.problem.problem import Problem
from frtcbf.support.errors import InputError

_SURVEY_POINTS = {1: 101, 2: 41, 3: 21, 4: 13}
_POINTS = {1: 501, 2: 141, 3: 55, 4: 25}
_MOST_STEPS = 1500
_CASES_A_STEP = 8  # of gridded inputs, that cost about as much as the rest of a step
_ROUNDS = 12
_PADDING = 0.12  # of half the width, around the states that matter
_SPAN = 1 / 3  # of the time to cross half of X
_SETTLED = 0.003  # the share of the set that may still go in one span
_DEPTH_THAT_COUNTS = 0.1


@torch.no_grad()
def fitted_kernel(extent: Extent, slack: float = 0.0, inset: float = 0.0) -> ValueFunction | None:
    """Its level is the least `extent.distance`, less `inset`, that the control can hold to.

    With `slack`, the control is weaker by that share, and a disturbance of that share of its usual
    speed acts on each state. None where a grid does not apply.
    """
    count, x = len(extent.half), extent.samples
    if count > MOST_STATES:
        return None
    survey = _solved(extent, x, _SURVEY_POINTS[count], 0.0, 0.0)
    if survey is None or (count == MOST_STATES and falls_short(survey, extent)):
        return None  # a finer grid would take a minute to see still less far
    near = x[survey.level_at(x) >= -2 / _SURVEY_POINTS[count]]
    return _solved(extent, near if len(near) > 100 else x, _POINTS[count], slack, inset)


def falls_short(kernel: ValueFunction, extent: Extent) -> bool:
    """Whether its steps, which a strong control makes tiny, ran out long before it settled."""
    return not kernel.converged and kernel.horizon < _SPAN * extent.crossing_time


def _solved(
    extent: Extent, x: Tensor, points: int, slack: float, inset: float
) -> ValueFunction | None:
    drifts = (slack * extent.speeds(x, steered=False)).tolist() if slack else ()
    settings = GridSettings(points=points, device="cpu", compile=True)
    for past_walls in (True, False):  # f may be undefined there
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the solver runs uncompiled")
            problem = _around(extent.problem, x, slack, past_walls)
            solver = Solver(problem, 1, settings, lambda x: extent.distance(x) - inset, drifts)
            return _settled(solver, _SPAN * extent.crossing_time)
    return None


def _around(problem: Problem, x: Tensor, slack: float, past_walls: bool) -> Problem:
    data, domain, controls = problem.with_all_bounds(), problem.domain, problem.controls
    for axis, (low, high) in enumerate(zip(x.amin(0).tolist(), x.amax(0).tolist(), strict=True)):
        low, high = low - _PADDING * (high - low) / 2, high + _PADDING * (high - low) / 2
        if not (past_walls and axis in domain.walls):
            low, high = max(low, domain.low[axis]), min(high, domain.high[axis])
        if not domain.periodic[axis]:
            data["system"]["states"][domain.names[axis]] = [low, high]
    for name, middle, half in zip(controls.names, controls.middle, controls.half, strict=True):
        data["system"]["controls"][name] = [middle + side * half * (1 - slack) for side in (-1, 1)]
    return problem.variant(data)


def _settled(solver: Solver, usual_span: float) -> ValueFunction:
    def bulk(value: Tensor) -> float:
        return float((value * solver.scale).clamp(0, _DEPTH_THAT_COUNTS).sum())

    flow, value, horizon = solver.flow, solver.target, 0.0
    steps = _MOST_STEPS / max(1, len(flow.cases) * len(flow.cases[0]) / _CASES_A_STEP)
    longest = steps / flow.fastest if flow.fastest else math.inf
    span = min(usual_span, longest / 4)
    tolerated = _SETTLED * span / usual_span  # in a short span, little can go
    for _ in range(_ROUNDS):
        before, evolution = bulk(value), solver.evolve(0.0, span, value)
        value, horizon = evolution.value, horizon + span
        if (settled := before - bulk(value) <= tolerated * before) or horizon >= longest:
            break
    level = (value.double() * solver.scale).numpy()
    return ValueFunction(
        "brt", solver.mesh.domain, level, level, horizon, evolution.dt, settled, None, 0.0
    )
