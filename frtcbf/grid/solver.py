"""The paper's four value functions from one equation.

A backward tube is U' = H(grad U) - discount U with U <= h_X. The forward tube is the same with
time reversed, U = -V and the ceiling -h_C.
"""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from frtcbf.grid.flow import Flow
from frtcbf.grid.level_set import LevelSetStep
from frtcbf.grid.mesh import Mesh
from frtcbf.grid.settings import GridSettings
from frtcbf.grid.solution import ValueFunction
from frtcbf.grid.value_iteration import BellmanStep, input_pairs
from frtcbf.problem.problem import Problem
from frtcbf.problem.review import misreadings
from frtcbf.problem.sampling import Level
from frtcbf.support.devices import choose_device, free_memory
from frtcbf.support.errors import InputError, require_choice
from frtcbf.support.progress_bars import progress_bar

# The direction of time, and the discount in units of gamma.
VALUES = {
    "frt": (-1, 1),
    "discounted_brt": (1, 1),
    "cbvf": (1, -1),
    "brt": (1, 0),
    "undiscounted_frt": (-1, 0),
}
_LONGEST_HORIZON = 30  # crossings of the domain
# Point updates times states: what torch does in the time that compiling takes.
_WORTH_COMPILING = {"cpu": 2e7, "cuda": 1.5e9}
_CALL_OVERHEAD = 10_000  # torch's calls for one axis cost as much as this many points


@dataclass(frozen=True)
class Evolution:
    value: Tensor
    horizon: float
    dt: float
    converged: bool
    error_bound: float | None


class Solver:
    """Works on U scaled so that neighbouring points differ by about 1."""

    def __init__(
        self,
        problem: Problem,
        direction: int,
        settings: GridSettings,
        level: Level,
        drifts: Sequence[float] = (),
    ) -> None:
        self.settings, self.direction = settings, direction
        device = choose_device(settings.device, "grid.device")
        shape = settings.shape(len(problem.domain))
        _require_memory(problem, shape, settings, device)
        dtype = torch.float64 if settings.precision == 64 else torch.float32
        self.mesh = Mesh(problem.domain, shape, device, dtype)
        target = level(self.mesh.states())
        if not target.isfinite().all():
            key = "sets.initial" if direction < 0 else "sets.constraint"
            raise InputError("it is undefined on part of the grid; shrink system.states", key)
        self.flow = Flow(problem.dynamics, self.mesh, direction, drifts)
        steps = _local_change(target)
        near = target.abs() <= 2 * steps
        self.scale = float((steps[near] if near.any() else steps).mean()) or 1.0
        self.target = (direction * target / self.scale).to(dtype)

    def stepper(self, discount: float) -> LevelSetStep | BellmanStep:
        # With a discount the value never rises above 0; without, never above the target.
        ceiling = self.target.clamp(max=0) if discount > 0 else self.target
        floor = -1e6 if discount < 0 else -math.inf
        if self.settings.method == "value_iteration":
            return BellmanStep(self.flow, ceiling, floor, discount)
        return LevelSetStep(self.flow, self.settings.scheme, ceiling, floor, discount)

    def evolve(
        self, discount: float, horizon: float | None, start: Tensor | None = None, label: str = ""
    ) -> Evolution:
        """Step to the horizon or, without one, until nothing changes any more."""
        step, settings, crossing = self.stepper(discount), self.settings, self.flow.crossing_time
        dt = settings.dt or min(step.largest_dt, crossing / 8)
        if isinstance(step, LevelSetStep) and dt > step.largest_dt / 0.9:
            raise InputError(f"is unstable above {step.largest_dt:.3g}; lower it", "grid.dt")
        longest = max(_LONGEST_HORIZON * crossing, 30 / discount if discount > 0 else 0)
        steps = math.ceil((horizon or longest) / dt - 1e-9)
        dt = horizon / steps if horizon else dt
        step.prepare(dt)
        value = step.ceiling.clone() if start is None else torch.minimum(start, step.ceiling)
        if isinstance(step, LevelSetStep):
            self._compile_if_worthwhile(step, value, min(steps, 3 * crossing / dt))
        window = max(1, round(min(crossing / 8, 1 / discount if discount > 0 else math.inf) / dt))
        done, quiet, bound, lowest = 0, 0, None, value
        with progress_bar(label, steps if horizon else None, bool(label), unit="step") as bar:
            while done < steps and quiet < 2:
                before, count = value, min(window, steps - done)
                for _ in range(count):
                    value = step(value)
                done += count
                bar.update(count)
                if discount > 0:
                    # The distance to the fixed point of a contraction, from its last move.
                    bound = float((value - before).abs().max()) / math.expm1(discount * dt * count)
                    settled = 2 * (bound <= settings.tolerance * float(-step.ceiling.min()))
                elif not horizon:
                    # From the target, U only falls; what rises again is the scheme's ripple.
                    move = (
                        (lowest - value).clamp(min=0) if start is None else (before - value).abs()
                    )
                    lowest = torch.minimum(lowest, value)
                    settled = (quiet + 1) * _is_still(self.direction * value, move)
                quiet = 0 if horizon else settled
        if not value.isfinite().all():
            raise InputError("the solution blew up; lower grid.dt or use grid.precision=64", "grid")
        error = None if bound is None else bound * self.scale
        return Evolution(value, done * dt, dt, bool(horizon) or quiet >= 2, error)

    def _compile_if_worthwhile(self, step: LevelSetStep, value: Tensor, steps: float) -> None:
        wanted, work = (
            self.settings.compile,
            3 * steps * (value.numel() + _CALL_OVERHEAD) * value.dim(),
        )
        is_worthwhile = wanted is None and work > _WORTH_COMPILING[value.device.type]
        if (wanted or is_worthwhile) and (fault := step.compile()) and wanted:
            warnings.warn(f"the solver runs uncompiled, and slower: {fault}", stacklevel=2)


def _local_change(value: Tensor) -> Tensor:
    return torch.stack(torch.gradient(value)).norm(dim=0)


def _is_still(value: Tensor, move: Tensor) -> bool:
    """Whether the zero level moved by under a fiftieth of a cell, and the values in the set too."""
    change = _local_change(value).clamp(min=1)
    return bool(((move <= 0.02 * change) | (value < -change - move)).all())


def _require_memory(
    problem: Problem, shape: tuple[int, ...], settings: GridSettings, device: torch.device
) -> None:
    dynamics, states, size = problem.dynamics, len(shape), settings.precision // 8
    cases = len(dynamics.control_candidates) * len(dynamics.disturbance_nodes)
    each = size * (40 + states * (4 + cases)) + 32 * states
    if settings.method == "value_iteration":
        each += math.prod(map(len, input_pairs(dynamics))) * (8 + size * states) + 100 * states
    needed, free = each * math.prod(shape), free_memory(device)
    if needed > 0.8 * free:
        fits = int((0.8 * free / each) ** (1 / states))
        raise InputError(
            f"{' x '.join(map(str, shape))} points need about {needed / 1e9:,.1f} GB and "
            f"{free / 1e9:.1f} GB is free; grid.points={fits} would fit",
            "grid.points",
        )


@torch.no_grad()
def solve(
    problem: Problem,
    value: str = "frt",
    settings: GridSettings | None = None,
    *,
    start: np.ndarray | None = None,
    level: Level | None = None,
    progress: bool = False,
) -> ValueFunction:
    """Solve one of VALUES. `start` is a first guess; `level` stands in for h_C or h_X."""
    require_choice(value, VALUES, "value")
    for mistake in () if problem.is_stored else misreadings(problem):
        raise InputError(mistake.text, mistake.key)
    began, settings = time.monotonic(), settings or GridSettings()
    direction, discount = VALUES[value][0], VALUES[value][1] * problem.gamma
    if direction < 0 and not (level or problem.has_initial):
        raise InputError("a forward tube starts from it; add it, or use value=brt", "sets.initial")
    level = level or (problem.initial if direction < 0 else problem.constraint).level
    solver = Solver(problem, direction, settings, level)
    guess = None
    if start is not None:
        if np.shape(start) != solver.mesh.shape:
            raise InputError(f"expected the grid's shape {solver.mesh.shape}", "start")
        guess = solver.target.new_tensor(np.asarray(start)) * direction / solver.scale
    # A discounted value is 0 on one side of the boundary, so the set comes from one that is not.
    signed = result = solver.evolve(
        0.0, settings.horizon, None if discount else guess, "set" * progress
    )
    if discount:
        horizon = settings.horizon or (signed.horizon if discount < 0 else None)
        result = solver.evolve(discount, horizon, guess, value * progress)
        if discount > 0 and (start is None or not settings.horizon):
            # The scheme smears the kink at the boundary, beyond which the value is exactly 0.
            result.value.masked_fill_(signed.value >= 0, 0.0)

    def unscaled(evolution: Evolution) -> np.ndarray:
        return (evolution.value.double() * direction * solver.scale).cpu().numpy() + 0.0

    solution = ValueFunction(
        value,
        problem.domain,
        unscaled(result),
        unscaled(signed),
        result.horizon,
        result.dt,
        result.converged and signed.converged,
        result.error_bound,
        time.monotonic() - began,
    )
    for message in solution.warnings():
        warnings.warn(message, GridWarning, stacklevel=3)
    return solution


class GridWarning(UserWarning):
    """The solution may not be the one that was asked for."""
