"""From the observations and actions of Gymnasium environments to safe actions."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Discrete

from frtcbf.control.assembly import with_time_step
from frtcbf.control.cautions import FilterWarning
from frtcbf.control.constraints import system_of
from frtcbf.control.discrete import DiscreteFilter
from frtcbf.control.safety_filter import SafetyFilter
from frtcbf.control.status import FilterResult, Status
from frtcbf.gym import environments
from frtcbf.gym.environments import Step
from frtcbf.problem.inputs import InputSet
from frtcbf.support.errors import InputError, shorten

Reader = Callable[[Any], Any]
_MOST_WHOLE_ACTIONS = 1024  # each is tried at every step
SAME = 1e-6  # as a share: steps or bounds that differ only as a float32 does from a float64
_COARSEST_STATE = 1e-4  # of the safe set's size: the rounding of a state that the margin absorbs


def warn(text: str) -> None:
    warnings.warn(text, FilterWarning, stacklevel=5)


class Guard:
    """It serves any number of environments at once. The options are those of `SafetyWrapper`."""

    def __init__(
        self,
        env: Any,
        safe: SafetyFilter,
        state: Reader | None,
        controls: Any,
        obstacles: Reader | None,
        dt: float | None,
        integrator: str,
    ) -> None:
        if not isinstance(safe, SafetyFilter):
            raise InputError("expected a frtcbf.SafetyFilter or a frtcbf.Shield", "safe")
        if (obstacles is None) == bool(safe.obstacle_states):
            raise InputError(
                "a filter for obstacles needs this function of the observation; no other takes it",
                "obstacles",
            )
        self.space = getattr(env, "single_action_space", env.action_space)
        self.state, self.obstacles, steps = state or np.asarray, obstacles, set()
        table = _table(self.space, safe, controls)
        for layers in environments.stacks_of(env):
            environments.refuse_distortion(layers, reads_observation=state is None)
            steps.add(environments.step_of(layers))
            if isinstance(self.space, Box):
                require_room(environments.action_limits(layers), safe.law.problem.controls)
        if step := _settled(steps, safe.law.dt, dt, integrator):
            law = with_time_step(safe.law, step.longest, step.euler_steps, step.shortest)
            safe = safe.with_law(law)
        self.safe, self.table = safe, table
        self.discrete = None if table is None else DiscreteFilter(safe, table)
        self._was_ok: Any = False
        self._has_warned = False

    def begin(self, observations: list[Any], is_reset: Any = True) -> None:
        """At a reset. It refuses states that the environment itself has rounded too coarsely."""
        system = system_of(self.safe.law.constraints)
        self.ended(is_reset)
        sizes = np.array(system.cbf.barrier.architecture.scale)[system.robot_axes]
        for x in (np.ravel(self.state(each)) for each in observations):
            if x.dtype.kind != "f" or x.shape != sizes.shape:
                continue
            if (is_coarse := np.spacing(abs(x)) > _COARSEST_STATE * sizes).any() and x.itemsize < 8:
                axis = int(is_coarse.argmax())
                raise InputError(
                    f"a {x.dtype} holds {self.safe.states[axis]}={x[axis]:g} only to within "
                    f"{np.spacing(abs(x[axis])):.2g}; observe in float64, or from a nearer origin",
                    "state",
                )

    def __call__(self, observations: list[Any] | None, actions: Any) -> tuple[Any, dict[str, Any]]:
        if observations is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        x = np.array([np.ravel(self.state(each)) for each in observations], dtype=np.float64)
        near = None if self.obstacles is None else _padded(map(self.obstacles, observations))
        if self.discrete is None:
            wanted = np.asarray(actions, dtype=self.space.dtype).reshape(len(x), -1)
            # The control is rounded to the safe side in the action's own precision.
            dtype = getattr(torch, self.space.dtype.name, torch.float64)
            result = self.safe.in_precision(dtype, x, wanted, near)
            applied = result.control
        elif isinstance(self.space, Discrete):
            result = self.discrete(x, np.asarray(actions).reshape(-1) - self.space.start, near)
            applied = result.control + self.space.start
        else:
            gaps = np.square(self.table - np.reshape(actions, (len(x), 1, -1))).sum(-1)
            result = self.discrete(x, gaps.argmin(-1), near)
            applied = self.table[result.control]
            is_moved = (result.status == Status.UNCHANGED) & (gaps.min(-1) != 0)
            result.status[is_moved] = Status.MODIFIED
            result.status[~np.isfinite(gaps[:, 0])] = Status.INVALID_INPUT
        self._watch(result)
        applied = applied.reshape(-1, *self.space.shape).astype(self.space.dtype)
        info = {"safety_status": result.status, "barrier_value": result.value}
        return applied, info | {"applied_action": applied}

    def ended(self, has_ended: Any) -> None:
        """The next state of these environments does not follow from the last action."""
        self._was_ok = self._was_ok & ~np.asarray(has_ended, dtype=bool)

    def _watch(self, result: FilterResult) -> None:
        """An obstacle may appear anywhere, so among obstacles a fall out of S shows no fault."""
        has_slipped = self._was_ok & (result.status == Status.OUTSIDE_SAFE_SET)
        if has_slipped.any() and self.obstacles is None and not self._has_warned:
            self._has_warned = True
            warn(
                "the state left the safe set in a step that was ok, so the environment is not the "
                "problem's system; check its time step, its units and its integrator"
            )
        self._was_ok = result.ok


def _table(space: Any, safe: SafetyFilter, controls: Any) -> Any:
    """The control of each action, if there are finitely many."""
    if isinstance(space, Discrete):
        if controls is None or len(controls) != space.n:
            raise InputError(f"give one control for each of the {space.n} actions", "controls")
        return controls
    if controls is not None:
        raise InputError("a table serves only discrete actions; leave it out", "controls")
    if not isinstance(space, Box) or space.low.size != len(safe.controls):
        raise InputError(
            f"its actions are {shorten(space)}; expected Discrete, or a Box of "
            f"({', '.join(safe.controls)})",
            "env",
        )
    if space.dtype is None or space.dtype.kind == "f":
        return None
    inputs = safe.law.problem.controls
    ranges = [
        range(math.ceil(low), math.floor(high) + 1)
        for low, high in zip(inputs.low, inputs.high, strict=True)
    ]
    if (
        not 0
        < (count := math.prod(each.stop - each.start for each in ranges))
        <= _MOST_WHOLE_ACTIONS
    ):
        raise InputError(
            f"its actions are whole numbers, and {count} lie within the barrier's bounds; 1 to "
            f"{_MOST_WHOLE_ACTIONS} can be filtered. Give it a Box of floats",
            "env",
        )
    points = itertools.product(*ranges)
    return np.array([point for point in points if inputs.gauge(point) <= 1], dtype=np.float64)


def require_room(space: Box, inputs: InputSet) -> None:
    low, high = space.low.ravel(), space.high.ravel()
    room = SAME * np.subtract(inputs.high, inputs.low)
    if (low - room > inputs.low).any() or (high + room < inputs.high).any():
        raise InputError(
            f"it takes actions from {low} to {high}, but the barrier counts on {inputs.low} to "
            f"{inputs.high}; rescale outside this wrapper, or train again",
            "env",
        )


def _settled(
    found: set[Step | None], of_filter: float | None, given: float | None, integrator: str
) -> Step | None:
    """The members of a vector may each have their own step, and this one covers them all."""
    steps = [step for step in found if step is not None]
    counts = [step.euler_steps for step in steps if step.euler_steps]
    euler_steps = min(counts, default=int(not steps or integrator == "euler"))
    euler_steps *= integrator != "exact"
    if given is not None:
        return Step(float(given), float(given), euler_steps)
    if of_filter == 0 and not steps:
        return None
    stand_in = Step(of_filter, of_filter, 0) if of_filter else None
    lengths = [environments.require_known(step or stand_in).longest for step in found]
    shortest, longest = min(lengths), max(lengths)
    if of_filter and not math.isclose(of_filter, longest, rel_tol=SAME):
        raise InputError(
            f"the filter's is {of_filter:g}, but an action of the environment seems to last "
            f"{longest:g}; give SafetyWrapper the true step",
            "dt",
        )
    if longest <= shortest * (1 + SAME):
        return Step(longest, longest, euler_steps)
    return Step(shortest, longest, min(euler_steps, 1))


def _padded(fields: Any) -> np.ndarray:
    """Each environment may see another number of obstacles; the rest are out of range."""
    centers = [np.atleast_2d(np.asarray(field, dtype=np.float64)) for field in fields]
    width = max(each.shape[1] for each in centers)
    centers = [each.reshape(-1, width) if width else each for each in centers]
    result = np.full((len(centers), max(map(len, centers)), width), np.inf)
    for row, each in zip(result, centers, strict=True):
        row[: len(each)] = each
    return result if width else np.zeros(0)
