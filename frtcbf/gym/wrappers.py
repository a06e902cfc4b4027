"""The filter around a Gymnasium environment, single or vectorised."""

import copy
import numbers
from typing import Any

import numpy as np

from frtcbf.control.safety_filter import SafetyFilter
from frtcbf.control.status import Status
from frtcbf.shield.shield import Shield
from frtcbf.support.errors import InputError, require_choice, require_positive, shorten

try:
    import gymnasium
    from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
    from gymnasium.vector.utils import iterate
except ImportError as error:
    raise ImportError("SafetyWrapper needs Gymnasium: pip install 'frtcbf[gym]'") from error

from frtcbf.gym.guard import Guard, Reader
from frtcbf.gym.shield_guard import ShieldGuard


class SafetyWrapper(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment gets it; see docs/reinforcement-learning.md.

    `state` and `obstacles` map one observation to the barrier's states and to the obstacles.
    `controls` holds the control of each discrete action. `dt` is how long an action lasts, and
    `integrator` is auto, euler or exact. A vector environment gives a `VectorSafetyWrapper`.
    Of a `Shield`, each environment gets its own copy, which is reset with each episode.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorSafetyWrapper(env, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gymnasium.Env,
        safe: SafetyFilter | Shield,
        state: Reader | None = None,
        controls: Any = None,
        obstacles: Reader | None = None,
        *,
        dt: float | None = None,
        integrator: str = "auto",
    ) -> None:
        _require_gymnasium(env)
        options: dict[str, Any] = {"safe": safe, "state": state, "controls": controls}
        options |= {"obstacles": obstacles, "dt": dt, "integrator": integrator}
        gymnasium.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **options)
        gymnasium.Wrapper.__init__(self, env)
        self._guard = _guard_for(env, **options)
        self._observations: list[Any] | None = None
        self._has_ended, self._resets_itself = False, env.has_wrapper_attr("autoreset")

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        # A copy, since a wrapper further out may change an observation in place.
        self._observations, self._has_ended = [copy.deepcopy(observation)], False
        self._guard.begin(self._observations)
        return observation, info

    def step(self, action: Any) -> Any:
        applied, about = self._guard(self._observations, action)
        is_ignored = self._has_ended and self._resets_itself
        # Safety-Gymnasium has a cost after the reward.
        observation, *figures, terminated, truncated, info = self.env.step(applied[0])
        self._guard.ended(self._has_ended or terminated or truncated)
        self._observations = [copy.deepcopy(observation)]
        self._has_ended = bool(terminated or truncated)
        if not is_ignored:
            info = info | {name: rows[0] for name, rows in about.items()}
            info["safety_status"] = Status(int(info["safety_status"]))
        return observation, *figures, terminated, truncated, info


def _guard_for(
    env: Any,
    safe: SafetyFilter | Shield,
    state: Reader | None,
    controls: Any,
    obstacles: Reader | None,
    dt: float | None,
    integrator: str,
) -> Guard | ShieldGuard:
    require_choice(integrator, ["auto", "euler", "exact"], "integrator")
    if dt is not None and not isinstance(dt, numbers.Real):
        raise InputError(f"expected a number, not {shorten(dt)}", "dt")
    require_positive(1.0 if dt is None else dt, "dt")
    if not isinstance(safe, Shield):
        return Guard(env, safe, state, controls, obstacles, dt, integrator)
    guard = ShieldGuard(env, safe, state, obstacles, dt)
    for key, is_given in (
        ("controls", controls is not None),
        ("integrator", integrator == "euler"),
    ):
        if is_given:
            raise InputError("it serves a SafetyFilter, and no shield; leave it out", key)
    return guard


def _require_gymnasium(env: Any) -> None:
    if isinstance(env, gymnasium.Env):
        return
    if hasattr(env, "step_async") and hasattr(env, "num_envs"):
        raise InputError(
            "a VecEnv of Stable-Baselines3 is no Gymnasium environment; wrap each of its members, "
            "as in make_vec_env(name, wrapper_class=SafetyWrapper, wrapper_kwargs={'safe': safe})",
            "env",
        )
    raise InputError(f"expected a Gymnasium environment, not {shorten(env)}", "env")


class VectorSafetyWrapper(VectorWrapper):
    def __init__(
        self,
        env: VectorEnv,
        safe: SafetyFilter | Shield,
        state: Reader | None = None,
        controls: Any = None,
        obstacles: Reader | None = None,
        *,
        dt: float | None = None,
        integrator: str = "auto",
    ) -> None:
        super().__init__(env)
        self._guard = _guard_for(env, safe, state, controls, obstacles, dt, integrator)
        self._observations: list[Any] | None = None
        self._has_ended = np.zeros(self.num_envs, dtype=bool)
        mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._resets_next = mode is AutoresetMode.NEXT_STEP

    def _copies(self, observations: Any) -> list[Any]:
        """A wrapper further out may change them in place."""
        return list(iterate(self.observation_space, copy.deepcopy(observations)))

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        is_reset = (options or {}).get("reset_mask", True)  # the environment takes it out
        observations, info = self.env.reset(seed=seed, options=options)
        self._observations = self._copies(observations)
        self._has_ended &= ~np.asarray(is_reset)
        self._guard.begin(self._observations, is_reset)
        return observations, info

    def step(self, actions: Any) -> Any:
        applied, about = self._guard(self._observations, actions)
        is_ignored = self._has_ended & self._resets_next
        observations, *figures, terminated, truncated, info = self.env.step(applied)
        self._observations = self._copies(observations)
        self._has_ended = np.logical_or(terminated, truncated)
        self._guard.ended(self._has_ended | is_ignored)
        # By Gymnasium's convention, _name says which environments have an entry.
        masks = {f"_{name}": ~is_ignored for name in about}
        return observations, *figures, terminated, truncated, info | about | masks
