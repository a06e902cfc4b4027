"""The filter around a Gymnasium environment, single or vectorised."""

from collections.abc import Callable
from typing import Any

import numpy as np

from frtcbf.control.assembly import with_time_step
from frtcbf.control.discrete import DiscreteFilter
from frtcbf.control.safety_filter import SafetyFilter
from frtcbf.control.status import Status
from frtcbf.support.errors import InputError, shorten

try:
    import gymnasium
    from gymnasium.spaces import Box, Discrete
    from gymnasium.vector import VectorEnv, VectorWrapper
    from gymnasium.vector.utils import iterate
except ImportError as error:
    raise ImportError("SafetyWrapper needs Gymnasium: pip install 'frtcbf[gym]'") from error

Reader = Callable[[Any], Any]
_STEP_NAMES = ("dt", "tau")  # under which Gymnasium's own environments keep their time step


def _time_step(env: Any) -> float | None:
    env = env.unwrapped
    for name in _STEP_NAMES:
        if isinstance(step := getattr(env, name, None), int | float):
            return step
        if hasattr(env, "get_attr") and env.call("has_wrapper_attr", name)[0]:
            return env.get_attr(name)[0]
    return None


class _Guard:
    """From observations and actions to safe actions, for any number of environments."""

    def __init__(
        self,
        env: Any,
        space: Any,
        safe: SafetyFilter,
        state: Reader | None,
        controls: Any,
        obstacles: Reader | None,
    ) -> None:
        if not isinstance(safe, SafetyFilter):
            raise InputError("expected a frtcbf.SafetyFilter", "safe")
        if (obstacles is None) == bool(safe.obstacle_states):
            raise InputError(
                "a filter for obstacles needs this function of the observation; no other takes it",
                "obstacles",
            )
        self.space, self.state, self.obstacles = space, state or np.asarray, obstacles
        if dt := safe.law.dt or _time_step(env):
            safe = safe.with_law(with_time_step(safe.law, dt, any_integrator=True))
        self.filter: SafetyFilter | DiscreteFilter = safe
        if isinstance(space, Discrete):
            if controls is None or len(controls) != space.n:
                raise InputError(f"give one control for each of the {space.n} actions", "controls")
            self.filter = DiscreteFilter(safe, controls)
            return
        if controls is not None:
            raise InputError("a table serves only discrete actions; leave it out", "controls")
        if not isinstance(space, Box) or space.low.size != len(safe.controls):
            raise InputError(
                f"its actions are {shorten(space)}; expected Discrete, or a Box of "
                f"({', '.join(safe.controls)})",
                "env",
            )
        inputs, room = safe.law.problem.controls, 1e-6 * (space.high - space.low).ravel()
        if (space.low.ravel() - room > inputs.low).any() or (
            space.high.ravel() + room < inputs.high
        ).any():
            raise InputError(
                f"it takes actions from {space.low} to {space.high}, but the barrier counts on "
                f"{inputs.low} to {inputs.high}; rescale outside this wrapper, or train again",
                "env",
            )

    def __call__(self, observations: list[Any] | None, actions: Any) -> tuple[Any, dict[str, Any]]:
        if observations is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        x = np.array([np.ravel(self.state(each)) for each in observations], dtype=np.float64)
        centers = None if self.obstacles is None else _padded(map(self.obstacles, observations))
        if isinstance(self.filter, DiscreteFilter):
            result = self.filter(x, np.asarray(actions).reshape(-1) - self.space.start, centers)
            applied = (result.control + self.space.start).astype(self.space.dtype)
        else:
            # In the action's own precision, so that the filter rounds to the safe side.
            precision = np.float32 if self.space.dtype == np.float32 else np.float64
            wanted = np.asarray(actions, dtype=precision).reshape(len(x), -1)
            result = self.filter(x.astype(precision), wanted, centers)
            applied = result.control.reshape(-1, *self.space.shape).astype(self.space.dtype)
        info = {"safety_status": result.status, "barrier_value": result.value}
        return applied, info | {"applied_action": applied}


def _padded(fields: Any) -> np.ndarray:
    """Each environment may see another number of obstacles; the rest are out of range."""
    centers = [np.atleast_2d(np.asarray(field, dtype=np.float64)) for field in fields]
    width = max(each.shape[1] for each in centers)
    centers = [each.reshape(-1, width) if width else each for each in centers]
    result = np.full((len(centers), max(map(len, centers)), width), np.inf)
    for row, each in zip(result, centers, strict=True):
        row[: len(each)] = each
    return result if width else np.zeros(0)


class SafetyWrapper(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment gets it; see docs/reinforcement-learning.md.

    `state` and `obstacles` map one observation to the barrier's states and to the centres.
    `controls` holds the control of each discrete action. A vector environment gives a
    `VectorSafetyWrapper`.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorSafetyWrapper(env, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gymnasium.Env,
        safe: SafetyFilter,
        state: Reader | None = None,
        controls: Any = None,
        obstacles: Reader | None = None,
    ) -> None:
        options = {"safe": safe, "state": state, "controls": controls, "obstacles": obstacles}
        gymnasium.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gymnasium.Wrapper.__init__(self, env)
        self._guard = _Guard(env, env.action_space, safe, state, controls, obstacles)
        self._observations: list[Any] | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observations = [observation]
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        applied, about = self._guard(self._observations, action)
        observation, reward, terminated, truncated, info = self.env.step(applied[0])
        self._observations = [observation]
        info = info | {name: rows[0] for name, rows in about.items()}
        info["safety_status"] = Status(int(info["safety_status"]))
        return observation, reward, terminated, truncated, info


class VectorSafetyWrapper(VectorWrapper):
    def __init__(
        self,
        env: VectorEnv,
        safe: SafetyFilter,
        state: Reader | None = None,
        controls: Any = None,
        obstacles: Reader | None = None,
    ) -> None:
        super().__init__(env)
        self._guard = _Guard(env, env.single_action_space, safe, state, controls, obstacles)
        self._observations: list[Any] | None = None

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        self._observations = list(iterate(self.observation_space, observations))
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        applied, about = self._guard(self._observations, actions)
        observations, rewards, terminated, truncated, info = self.env.step(applied)
        self._observations = list(iterate(self.observation_space, observations))
        # By Gymnasium's convention, _name says which environments have an entry.
        masks = {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in about}
        return observations, rewards, terminated, truncated, info | about | masks
