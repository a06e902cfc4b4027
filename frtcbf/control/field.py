"""Closed-loop runs through random fields of obstacles, some of which move."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.control.choice import Choice
from frtcbf.control.constraints import clearance, side_by_side
from frtcbf.control.rollouts import (
    Rollouts,
    SimulationSettings,
    expression_controller,
    is_frame,
    status_summary,
)
from frtcbf.control.safety_filter import SafetyFilter
from frtcbf.control.status import Status
from frtcbf.support.errors import InputError, require_positive
from frtcbf.support.progress_bars import progress_bar
from frtcbf.support.tensors import Random, constant

Controller = Callable[[Tensor, float], Tensor]
_CLEAR = 0.05  # the W that every obstacle leaves the robot at the start
_REDRAWS = 100
_CROSSINGS = 10  # the default duration, in times to cross half of the obstacle's domain


@dataclass(frozen=True)
class Field:
    """One for each rollout. The robot starts on one side, and the origin is the middle."""

    safe: SafetyFilter
    starts: Tensor  # (rollouts, n)
    centers: Tensor  # (rollouts, obstacles, shifted states), at time 0
    velocities: Tensor

    @staticmethod
    def random(
        safe: SafetyFilter, rollouts: int, count: int, size: float | None, speed: float, seed: int
    ) -> "Field":
        """Centres lie within `size` of the origin. Every second one moves straight at `speed`."""
        law, obstacle, random = safe.law, safe.law.obstacle, Random("field", seed)
        assert obstacle is not None
        domain, axes = obstacle.problem.domain, [obstacle.axes[i] for i in obstacle.shifted]
        size = size or max(domain.width[axis] for axis in obstacle.shifted)
        low, high = law.problem.domain.low, law.problem.domain.high
        shape = rollouts, count, len(axes)
        centers = size * (2 * random.uniform(*shape) - 1)
        starts = constant(low, centers).lerp(constant(high, centers), 0.5).repeat(rollouts, 1)
        starts[:, axes] = 0.0
        starts[:, axes[0]] = -size
        for _ in range(_REDRAWS):
            if not (near := obstacle.read(starts, centers).value < _CLEAR).any():
                break
            centers = torch.where(near[..., None], size * (2 * random.uniform(*shape) - 1), centers)
        if (side_by_side(each.value for each in law.read(starts, centers)) < 0).any():
            where = law.problem.domain.describe(starts[0].tolist())
            raise InputError(f"the start ({where}) is not safe; choose another size", "field")
        velocities = random.normal(*shape)
        velocities *= speed / velocities.norm(dim=-1, keepdim=True)
        velocities[:, ::2] = 0.0
        return Field(safe, starts, centers, velocities)

    def at(self, time: float) -> Tensor:
        return self.centers + time * self.velocities

    def hostile(self, x: Tensor, time: float) -> Tensor:
        """Straight at the most pressing obstacle, or at rest if none is in range."""
        reading = self.safe.law.constraints[-1].read(x, self.at(time))
        value, index = reading.value.min(-1)
        own, gradient = (
            part.take_along_dim(index[:, None, None], 1)[:, 0]
            for part in (reading.x, reading.gradient)
        )
        problem = reading.constraint.problem
        u = problem.dynamics.best_control(own, -gradient)
        return u.where(value.isfinite()[:, None], constant(problem.controls.rest, x))

    @torch.no_grad()
    def cross(
        self, controller: Controller, dt: float, steps: int, filtered: bool, progress: bool = False
    ) -> Rollouts:
        """The obstacles' motion is the only disturbance. A rollout stops where it leaves X."""
        law, x, problem = self.safe.law, self.starts, self.safe.law.problem
        choice, d = Choice(problem.controls, law.weights), constant(problem.disturbances.rest, x)
        violated = torch.zeros_like(x[:, 0], dtype=torch.bool)
        unwarned, troubled, lowest, frames = violated, violated, torch.inf, []
        was_ok = slipped = violated
        counts = violated.new_zeros(len(Status), dtype=torch.long)
        label = "with the filter" if filtered else "without the filter"
        for step in progress_bar(label, steps + 1, progress, iterable=range(steps + 1)):
            nominal, centers = controller(x, step * dt), self.at(step * dt)
            if filtered:
                u, status, value, _ = self.safe.decide(x, nominal, centers)
            else:
                u, status = choice.admissible(nominal.nan_to_num()), 0 * violated.long()
                value = side_by_side(each.value for each in law.read(x, centers)).amin(-1)
            lowest, slipped = min(lowest, float(value.min())), slipped | (was_ok & (value < 0))
            was_ok = status <= Status.MODIFIED
            if is_frame(step, steps):
                frames.append((x.new_tensor(step * dt), x, u, value))
            if step == steps:
                break
            counts.index_add_(0, status, (~violated).long())
            troubled = troubled | ~was_ok
            x = torch.where(violated[:, None], x, problem.dynamics.step(x, u, d, dt))
            breaks = ~violated & ~(clearance(law.constraints, x, self.at((step + 1) * dt)) >= 0)
            violated, unwarned = (
                violated | breaks,
                unwarned | (breaks & was_ok),
            )
        summary = {
            "rollouts": len(x),
            "violations": int(violated.sum()),
            "violations_while_ok": int(unwarned.sum()) if filtered else None,
            "left_safe_set_while_ok": int(slipped.sum()) if filtered else None,
            "ever_not_ok": int(troubled.sum()) if filtered else None,
            "lowest_value": min(lowest, torch.finfo(x.dtype).max),
            **status_summary(counts, filtered),
        }
        time, states, controls, values = map(torch.stack, zip(*frames, strict=True))
        return Rollouts(time, states, controls, values, violated, summary)


@dataclass(frozen=True)
class FieldSettings:
    """See docs/obstacles.md."""

    obstacles: int = 20
    obstacle_states: list[str] | None = None
    obstacle_speed: float = 0.0
    field: float | None = None

    def __post_init__(self) -> None:
        require_positive(self.obstacles, "obstacles")
        require_positive(self.obstacle_speed, "obstacle_speed", or_zero=True)
        require_positive(1 if self.field is None else self.field, "field")


class FieldSimulation:
    """As `Simulation`, among obstacles."""

    def __init__(
        self, walls: list[CBF], obstacle: CBF, scene: FieldSettings, settings: SimulationSettings
    ) -> None:
        safe = SafetyFilter(
            walls,
            obstacle=obstacle,
            obstacle_states=scene.obstacle_states,
            dt=settings.dt,
            allow_unverified=settings.allow_unverified,
        )
        self.problem, self.dt = safe.law.problem, settings.dt
        self.field = Field.random(
            safe,
            settings.rollouts,
            scene.obstacles,
            scene.field,
            scene.obstacle_speed,
            settings.seed,
        )
        self.controller: Controller = self.field.hostile
        if settings.controller == "random":
            raise InputError("among obstacles, choose hostile, zero or expressions", "controller")
        if settings.controller != "hostile":
            zero = dict.fromkeys(safe.controls, 0)
            given = zero if settings.controller == "zero" else settings.controller
            self.controller = expression_controller(self.problem, given)
        crossing_time = safe.law.constraints[-1].extent.crossing_time
        self.duration = settings.duration or _CROSSINGS * crossing_time

    def run(self, filtered: bool, progress: bool = False) -> Rollouts:
        steps = max(1, round(self.duration / self.dt))
        return self.field.cross(self.controller, self.dt, steps, filtered, progress)
