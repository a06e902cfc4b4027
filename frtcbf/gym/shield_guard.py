"""From the observations and actions of Gymnasium environments to those of a shield for each."""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from frtcbf.control.status import Status
from frtcbf.gym import environments
from frtcbf.gym.guard import SAME, Reader, require_room, warn
from frtcbf.problem.estimate import sensed_error
from frtcbf.shield.shield import Shield
from frtcbf.support.errors import InputError, shorten


class ShieldGuard:
    """As `Guard`. The given shield is left alone; each environment gets a copy."""

    def __init__(
        self,
        env: Any,
        shield: Shield,
        state: Reader | None,
        obstacles: Reader | None,
        dt: float | None,
    ) -> None:
        if (obstacles is None) == bool(shield.obstacle_states):
            raise InputError(
                "a shield with obstacle_states needs this function of the observation; "
                "no other takes it",
                "obstacles",
            )
        self.obstacles = obstacles
        self.space, self.state = (
            getattr(env, "single_action_space", env.action_space),
            state or np.asarray,
        )
        space, controls, steps = self.space, shield.cbf.problem.controls, set()
        is_real = isinstance(space, Box) and space.dtype in (np.float32, np.float64)
        if not is_real or space.low.size != len(controls):
            raise InputError(
                f"its actions are {shorten(space)}, but a shield's backup may need any control; "
                f"give it a Box of ({', '.join(controls.names)}) in float32 or float64",
                "env",
            )
        for layers in environments.stacks_of(env):
            environments.refuse_distortion(layers, reads_observation=state is None)
            require_room(environments.action_limits(layers), controls)
            steps.add(environments.step_of(layers))
        _require_same_step(shield.dt, steps if dt is None else {environments.Step(dt, dt, 0)})
        self.shields = [shield.copy() for _ in range(getattr(env, "num_envs", 1))]
        self._error, self._has_warned = np.array(sensed_error(shield.cbf.problem)), False

    def begin(self, observations: list[Any], is_reset: Any = True) -> None:
        for x in (np.ravel(self.state(each)) for each in observations):
            if x.dtype.kind == "f" and x.shape == self._error.shape:
                rounding = np.spacing(abs(x)) / 2
                if (is_coarse := rounding > self._error).any():
                    axis = int(is_coarse.argmax())
                    raise InputError(
                        f"a {x.dtype} holds {self.shields[0].states[axis]}={x[axis]:g} only to "
                        f"within {rounding[axis]:.2g}, which is over its loop.error; observe in "
                        "float64, or from a nearer origin",
                        "state",
                    )
        self.ended(is_reset)

    def ended(self, has_ended: Any) -> None:
        for shield, ends in zip(
            self.shields, np.broadcast_to(has_ended, len(self.shields)), strict=True
        ):
            if ends:
                shield.reset(shield.held)

    def __call__(self, observations: list[Any] | None, actions: Any) -> tuple[Any, dict[str, Any]]:
        if observations is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        wanted = np.asarray(actions, dtype=self.space.dtype).reshape(len(self.shields), -1)
        results = [
            shield(
                np.ravel(self.state(observation)).astype(np.float64),
                action.astype(np.float64),
                self.obstacles(observation) if self.obstacles else None,
            )
            for shield, observation, action in zip(self.shields, observations, wanted, strict=True)
        ]
        applied = np.array([result.control for result in results])
        if self.space.dtype == np.float32:
            applied = self.shields[0].in_single_precision(applied)
        status = np.array([int(result.status) for result in results])
        if (status == Status.ASSUMPTION_BROKEN).any() and not self._has_warned:
            self._has_warned = True
            warn(
                "an observation contradicts the shield's model, so its guarantee ended. The "
                "environment itself must have the loop's delay, and one that takes Euler steps "
                "needs a disturbance that covers their error"
            )
        applied = applied.reshape(-1, *self.space.shape)
        values = np.array([result.value for result in results])
        return applied, {
            "safety_status": status,
            "barrier_value": values,
            "applied_action": applied,
        }


def _require_same_step(dt: float, steps: set[environments.Step | None]) -> None:
    for step in map(environments.require_known, steps):
        if not math.isclose(step.longest, dt, rel_tol=SAME):
            raise InputError(
                f"an action of the environment lasts {step.longest:g}, but the shield is proved "
                f"for {dt:g}; train with that loop.dt, or give the true step as dt=",
                "dt",
            )
