"""Telling early that C is not inside the viability kernel of X.

A coarse grid blurs the kernel inward, so it only names suspects. A suspect counts once every
trajectory from it, simulated without any grid, has clearly left X.
"""

import warnings

import torch
from torch import Tensor

from frtcbf.grid.flow import Flow
from frtcbf.grid.mesh import Mesh
from frtcbf.grid.settings import GridSettings
from frtcbf.grid.solution import ValueFunction
from frtcbf.grid.solver import solve
from frtcbf.grid.value_iteration import input_pairs
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.problem.sampling import Level
from frtcbf.problem.scales import Scales
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import CPU, Random, constant

MOST_STATES = 3
_POINTS = {1: 201, 2: 61, 3: 25}
_MOST_STEPS = 300
_CLEARLY = 0.03  # of the clearance, which is about 1 on C
_MOST_BRANCHES = 300_000


def coarse_solution(
    problem: Problem, value: str, level: Level | None = None
) -> ValueFunction | None:
    """A solution within a second or two, or None where a grid does not apply."""
    count = len(problem.domain)
    if count > MOST_STATES:
        return None
    points = _POINTS[count]
    try:
        problem = _cropped(problem)
        flow = Flow(
            problem.dynamics, Mesh(problem.domain, (points,) * count, CPU, torch.float32), 1
        )
        steps = _MOST_STEPS / max(1, len(flow.cases) * len(flow.cases[0]) / 8)
        horizon = min(
            4 * flow.crossing_time,
            steps / (flow.fastest + 10 * problem.gamma * (value == "frt") + 1e-30),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the edge, the horizon or a missing compiler
            settings = GridSettings(points=points, horizon=horizon, device="cpu", compile=True)
            return solve(problem, value, settings, level=level)
    except InputError:
        return None


def _cropped(problem: Problem) -> Problem:
    """Spend the few points on X, where the domain is much larger."""
    data, domain = problem.with_all_bounds(), problem.domain
    for axis, (low, high) in enumerate(zip(*problem.constraint.bounds(), strict=True)):
        if not domain.periodic[axis] and 0 < high - low < 0.7 * domain.width[axis]:
            pad = (high - low) / 10
            bounds = [max(low - pad, domain.low[axis]), min(high + pad, domain.high[axis])]
            data["system"]["states"][domain.names[axis]] = bounds
    return problem.variant(data)


def coarse_kernel(geometry: Geometry) -> ValueFunction | None:
    return coarse_solution(geometry.problem, "brt", geometry.clearance)


def doomed_by_grid(geometry: Geometry, scales: Scales, kernel: ValueFunction) -> list[float] | None:
    values = kernel.level_at(geometry.points).nan_to_num()
    order = values.argsort()[:64]
    suspects = geometry.points[order[values[order] < -_CLEARLY]]
    return doomed_state(geometry, scales, suspects, exhaustive=True) if len(suspects) else None


@torch.no_grad()
def doomed_state(
    geometry: Geometry, scales: Scales, suspects: Tensor, *, exhaustive: bool = False
) -> list[float] | None:
    """A suspect that some constant disturbance drives out of X whatever the control does.

    Unless `exhaustive`, a tree that grows too wide is thinned, and the answer is only likely.
    """
    controls, disturbances = input_pairs(geometry.problem.dynamics)
    pushes = constant(disturbances, suspects)
    # The strongest first, judged by what they do: an angle's extremes may do nothing.
    dynamics, first = geometry.problem.dynamics, suspects[0]
    u = constant(dynamics.controls.middle, first)
    effects = (dynamics(first, u, pushes) - dynamics.undisturbed(first, u)) / scales.size
    extremes = dynamics.disturbances.to_unit(pushes).norm(dim=-1)
    pushes = pushes[(effects.norm(dim=-1) + 1e-9 * extremes).argsort(descending=True)]
    for state in suspects[:: max(1, len(suspects) // 2)]:
        for push in pushes[:8]:
            if _tree_dies(geometry, scales, state, constant(controls, state), push, exhaustive):
                return state.tolist()
    return None


def _tree_dies(
    geometry: Geometry,
    scales: Scales,
    state: Tensor,
    controls: Tensor,
    push: Tensor,
    exhaustive: bool,
) -> bool:
    """Follow every sequence of controls, merging states that all but coincide."""
    problem, random = geometry.problem, Random("tree")
    dt, x = min(0.04 / scales.rate, 0.3 / scales.stiffness), state[None]
    leaves = constant(problem.domain.may_leave, x) > 0
    hashing = random.indices(2**40, len(state))
    for _ in range(200):
        x = problem.dynamics.step(x[:, None], controls, push, dt).flatten(0, 1)
        beyond = (x < constant(problem.domain.low, x)) | (x > constant(problem.domain.high, x))
        clearance = geometry.clearance(x)
        kept = clearance >= -_CLEARLY
        if not x.isfinite().all() or ((beyond & leaves).any(-1) & kept).any():
            return False
        x = x[kept]
        if not len(x):
            return True
        # Cells shrink with the bundle, so the last survivors are told apart the most finely.
        # A random survivor of each cell goes on, which favours no direction.
        x = x[random.uniform(len(x)).argsort()]
        cell = (x.amax(0) - x.amin(0)) / (100 if len(state) <= 2 else 30) + 1e-9 * scales.size
        keys = (((x - state) / cell).floor().long() * hashing).sum(-1)
        keys, order = keys.sort(stable=True)
        x = x[order[torch.cat([torch.ones_like(keys[:1]), keys.diff()]) != 0]]
        widest = (_MOST_BRANCHES if exhaustive else _MOST_BRANCHES // 10) // len(controls)
        if len(x) > widest:
            if exhaustive:
                return False
            x = random.choice(x, widest)
    return False
