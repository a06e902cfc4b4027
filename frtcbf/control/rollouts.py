"""Closed-loop rollouts with a held control, with and without the filter."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.control.mujoco_plant import MujocoPlant
from frtcbf.control.safety_filter import SafetyFilter
from frtcbf.control.status import Status
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.loop import ControlLoop, Stretch, read_loop
from frtcbf.problem.problem import Problem
from frtcbf.problem.sampling import shoot_rays
from frtcbf.problem.scales import Scales
from frtcbf.problem.schema import plain, record
from frtcbf.proof.search import explore
from frtcbf.support.devices import choose_device
from frtcbf.support.errors import InputError, require_choice, require_positive
from frtcbf.support.progress_bars import progress_bar
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.graph import symbol
from frtcbf.symbolic.parse import parse_expression
from frtcbf.symbolic.program import Program

Guard = Callable[[Tensor, Tensor], Any]  # from states and nominal controls to controls and statuses
_FRAMES = 200
_NEAR_BOUNDARY = 0.01  # the value of W at which half of the rollouts start


@dataclass(frozen=True)
class SimulationSettings:
    """See docs/deployment.md."""

    rollouts: int = 1000
    dt: float = 0.01
    duration: float | None = None
    controller: str | dict = "hostile"
    disturbance: str = "worst"
    seed: int = 0
    allow_unverified: bool = False
    device: str = "auto"
    delay: float | None = None
    jitter: float | None = None
    error: dict | None = None
    sensor: str = "bias"
    plant: str = "equations"

    def __post_init__(self) -> None:
        require_choice(self.disturbance, ["none", "random", "worst"], "disturbance")
        require_choice(self.sensor, ["exact", "noise", "bias"], "sensor")
        require_choice(self.plant, ["equations", "mujoco", "mujoco_rk4"], "plant")
        for name in ("rollouts", "dt", "duration", "delay", "jitter"):
            if (value := getattr(self, name)) is not None:
                require_positive(value, name, or_zero=name in ("delay", "jitter"))

    def plant_loop(self, problem: Problem) -> ControlLoop:
        """The problem's loop, but for what is set here."""
        own = problem.loop or ControlLoop(Fraction(1), Fraction(0), Fraction(0), ())
        least = own.least_delay if self.delay is None else Fraction(repr(self.delay))
        jitter = (
            own.most_delay - own.least_delay if self.jitter is None else Fraction(repr(self.jitter))
        )
        errors = dict(zip(problem.domain.names, own.error, strict=False)) | (self.error or {})
        given = plain({"dt": self.dt, "delay": [least, least + jitter], "error": errors})
        return read_loop(given, problem.domain, {}, "")


@dataclass(frozen=True)
class Rollouts:
    """Frames are a subset of the steps; `summary` counts every step."""

    time: Tensor  # (frames,)
    states: Tensor  # (frames, rollouts, n); a rollout that leaves the domain stays where it left
    controls: Tensor
    values: Tensor
    violated: Tensor  # (rollouts,)
    summary: dict[str, Any]


def is_frame(step: int, steps: int) -> bool:
    return step % -(-steps // _FRAMES) == 0 or step == steps


def status_summary(counts: Tensor, filtered: bool) -> dict[str, Any]:
    statuses = dict(zip(map(str, Status), counts.tolist(), strict=True))
    share = 1 - int(counts[Status.UNCHANGED]) / max(int(counts.sum()), 1)
    return {"share_filtered": share, "statuses": statuses if filtered else None}


def expression_controller(
    problem: Problem, given: Any, states: tuple[str, ...] = ()
) -> Callable[[Tensor, float], Tensor]:
    """It sees `states`, or else all of the problem's."""
    names, states = problem.controls.names, states or problem.domain.names
    if isinstance(given, str) and ":" in given:
        # Split by hand, since YAML would cut at the comma of max(a, b).
        _, *parts = re.split(r"(?:^|,)\s*([^\s,:]+)\s*:", given.strip().strip("{}"))
        given = {
            name: text.strip(" '\"") for name, text in zip(parts[::2], parts[1::2], strict=True)
        }
    if not isinstance(given, Mapping):
        if len(names) != 1:
            raise InputError(
                "expected zero, random, hostile, or {control: expression, ...}", "controller"
            )
        given = {names[0]: given}
    entries = record(plain(given), "controller", names)
    clock = "t" if "t" not in problem.names else "time"
    known = {clock: symbol("@time")} | {
        name: value for name, value in problem.names.items() if value.symbols <= set(states)
    }
    outputs = [parse_expression(entries[name], known, f"controller.{name}") for name in names]
    program = Program([*states, "@time"], outputs)
    return lambda x, time: program.stacked([*x.unbind(-1), torch.full_like(x[:, 0], time)])


class Simulation:
    def __init__(self, cbf: CBF, settings: SimulationSettings) -> None:
        is_allowed = settings.allow_unverified or bool(cbf.problem.loop)  # to compare a shield with
        self.filter = SafetyFilter(cbf, dt=settings.dt, allow_unverified=is_allowed)
        self.problem, self.settings, self.loop = (
            cbf.problem,
            settings,
            settings.plant_loop(cbf.problem),
        )
        self.device = choose_device(settings.device, "device")
        self.barrier = cbf.on(self.device)
        self.expressions = None
        if settings.controller not in ("zero", "random", "hostile"):
            self.expressions = expression_controller(self.problem, settings.controller)
        geometry = Geometry(self.problem)
        scales = Scales(geometry)
        self.duration = settings.duration or max(3 / scales.rate, 10 / self.problem.gamma)
        self.steps = max(1, round(self.duration / settings.dt))
        if not settings.duration and self.steps > 200_000:
            raise InputError(
                f"this system is slow, and {self.duration:.3g} s would take {self.steps} steps; "
                "raise dt, or set duration",
                "dt",
            )
        self.substeps = max(
            1, min(100, round(2 * settings.dt * max(scales.stiffness, scales.rate) + 0.5))
        )
        self.mujoco = (
            None
            if settings.plant == "equations"
            else MujocoPlant(self.problem, settings.plant == "mujoco_rk4")
        )
        self.starts = self._starts(geometry)

    def _starts(self, geometry: Geometry) -> Tensor:
        """The first half in C, or in S if there is none; the rest just inside the boundary of S."""
        count, random = (
            self.settings.rollouts,
            Random("starts", self.settings.seed, device=self.device),
        )
        initial = random.choice(geometry.points.to(self.device), count - count // 2)
        safe = explore(self.barrier, geometry, 2048, random)
        if not self.problem.has_initial:
            initial = random.choice(safe.inside[self.barrier(safe.inside) >= 0], len(initial))
        deep = torch.cat([safe.inside[self.barrier(safe.inside) >= _NEAR_BOUNDARY], initial[:1]])
        anchors = random.choice(deep, count // 2)
        directions = random.normal(*anchors.shape) @ safe.metric
        near = shoot_rays(
            lambda x: self.barrier(x) - _NEAR_BOUNDARY, self.problem.domain, anchors, directions, 24
        )
        return torch.cat([initial, self.problem.domain.clamp(near)])

    def _nominal(self, x: Tensor, gradient: Tensor, time: float, noise: Tensor) -> Tensor:
        if self.expressions is not None:
            return self.expressions(x, time)
        if self.settings.controller == "hostile":
            return self.problem.dynamics.best_control(x, -gradient)
        return noise if self.settings.controller == "random" else torch.zeros_like(noise)

    def _disturbance(self, x: Tensor, gradient: Tensor, u: Tensor, noise: Tensor) -> Tensor:
        inputs = self.problem.disturbances
        if self.settings.disturbance == "worst" and inputs:
            return self.problem.dynamics.worst_disturbance(x, gradient, u)
        if self.settings.disturbance == "random":
            return noise
        return constant(inputs.rest, x).expand_as(noise)

    def _saturated(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        """What the plant applies without a filter."""
        controls = self.problem.controls
        u = controls.from_unit(controls.to_unit(nominal.nan_to_num(0.0, 1e100, -1e100)))
        return u, u.new_zeros(len(u), dtype=torch.long)

    def sense(self, x: Tensor, gradient: Tensor, random: Random) -> Tensor:
        """The worst bias makes the state look safer than it is."""
        if self.settings.sensor == "exact" or not any(self.loop.error):
            return x
        is_noisy = self.settings.sensor == "noise"
        shares = 2 * random.uniform(*x.shape) - 1 if is_noisy else gradient.nan_to_num().sign()
        return x + shares * constant(self.loop.error, x)

    def run(self, filtered: bool, progress: bool = False) -> Rollouts:
        label = "with the filter" if filtered else "without the filter"
        return self.roll(self.filter if filtered else None, label, progress)

    def _acting(self, queue: Tensor, is_late: Tensor, stretch: Stretch) -> Tensor:
        """The latest control that has arrived; the queue is (ages, rollouts, controls)."""
        u = queue[stretch.oldest]
        for age in reversed(range(stretch.newest, stretch.oldest)):
            u = torch.where(is_late[age], u, queue[age])
        return u

    @torch.no_grad()
    def roll(self, guard: Guard | None, label: str, progress: bool = False) -> Rollouts:
        """Each control takes the least delay or the most, at random."""
        problem, domain, dt, x = self.problem, self.problem.domain, self.settings.dt, self.starts
        random, loop_random = (
            Random(key, self.settings.seed, device=self.device) for key in ("inputs", "loop")
        )
        active = torch.ones_like(x[:, 0], dtype=torch.bool)
        violated, lowest = ~active, torch.full_like(x[:, 0], torch.inf)
        was_ok, broken_promises, lapses = ~active, ~active, ~active
        counts, frames = active.new_zeros(len(Status), dtype=torch.long), []
        step_plant = self.mujoco.step if self.mujoco else problem.dynamics.step
        walls = constant(domain.may_leave, x) == 0
        stretches = [each for each in self.loop.stretches if each.end <= self.loop.step]
        queue = constant(problem.controls.middle, x).expand(1 + stretches[0].oldest, len(x), -1)
        is_late = active.new_zeros(len(queue), len(x), 1)
        for step in progress_bar(label, self.steps + 1, progress, iterable=range(self.steps + 1)):
            if step % max(1, self.steps // 40) == 0:  # white noise would average to nothing
                noises = [
                    inputs.sample(len(x), random)
                    for inputs in (problem.controls, problem.disturbances)
                ]
            value, gradient = self.barrier.value_and_gradient(x)
            lowest = torch.where(active, torch.fmin(lowest, value), lowest)
            seen = self.sense(x, gradient, loop_random)
            nominal = self._nominal(seen, gradient, step * dt, noises[0])
            u, status = guard(seen, nominal) if guard else self._saturated(nominal)
            if is_frame(step, self.steps):
                frames.append((x.new_tensor(step * dt), x, u, value))
            if step == self.steps:
                break
            counts.index_add_(0, status, active.long())
            lapses |= active & was_ok & (status > Status.MODIFIED)
            was_ok = was_ok | (active & ~violated & (status <= Status.MODIFIED))
            queue = torch.cat([u[None], queue[:-1]])
            is_late = torch.cat([loop_random.uniform(1, len(x), 1) < 0.5, is_late[:-1]])
            for stretch in stretches:
                u = self._acting(queue, is_late, stretch)
                d = self._disturbance(x, gradient, u, noises[1])
                substeps = self.mujoco.substeps(stretch.seconds) if self.mujoco else self.substeps
                for _ in range(substeps):
                    moved = step_plant(x, u, d, stretch.seconds / substeps)
                    beyond = ~(
                        (moved >= constant(domain.low, x)) & (moved <= constant(domain.high, x))
                    )
                    released = (beyond & ~walls).any(-1) & moved.isfinite().all(-1)
                    broke = (beyond & walls).any(-1) | ~(problem.constraint.level(moved) >= 0)
                    violated |= active & broke & ~released
                    broken_promises |= was_ok & active & broke & ~released
                    x = torch.where((active & moved.isfinite().all(-1))[:, None], moved, x)
                    active = active & ~beyond.any(-1)
        summary = {
            "rollouts": len(x),
            "violations": int(violated.sum()),
            "violations_after_ok": int(broken_promises.sum()) if guard else None,
            "not_ok_after_ok": int(lapses.sum()) if guard else None,
            "left_domain": int((~active).sum()),
            "lowest_value": float(lowest.min()),
            **status_summary(counts, guard is not None),
        }
        time, states, controls, values = (
            torch.stack(column).cpu() for column in zip(*frames, strict=True)
        )
        return Rollouts(time, states, controls, values, violated.cpu(), summary)
