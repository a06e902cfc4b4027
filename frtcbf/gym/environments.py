"""What the safety wrapper must know of a Gymnasium environment: its step, and its real limits."""

import contextlib
import itertools
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import ActionWrapper, ObservationWrapper, Wrapper
from gymnasium.spaces import Box
from gymnasium.vector import (
    AsyncVectorEnv,
    SyncVectorEnv,
    VectorActionWrapper,
    VectorObservationWrapper,
    VectorWrapper,
)

from frtcbf.support.errors import InputError

# The first that an environment has counts: those of a whole action come before those of a substep.
STEP_NAMES = (
    "control_dt", "control_timestep", "ctrl_dt", "CTRL_TIMESTEP", "step_dt", "dt", "_dt", "DT",
    "timestep", "time_step", "timeStep", "delta_t", "step_size", "Ts", "sample_time", "tau",
)  # fmt: skip
_COUNTERS = ("timestep", "time_step", "timeStep")  # a whole number there counts steps
_SUBSTEP_NAMES = ("frame_skip", "frameskip", "substeps", "n_substeps", "action_repeat")
_REPEAT_NAMES = ("num_repeats", "_skip", "skip", "repeat", "_repeat", "action_repeat", "frame_skip")
_MUJOCO_RUNGE_KUTTA = 1  # mjINT_RK4; its other integrators are of first order
# No `state=` can undo these, and a function that picks some entries out would hide them.
_DISTORTING = {
    "StickyAction": "replaces the action after it was filtered",
    "DelayObservation": "shows the filter an old state",
    "NormalizeObservation": "hides the state's units",
    "RescaleObservation": "changes the state's units",
}
_KEEP_UNITS = ("ClipAction", "FlattenObservation", "ReshapeObservation", "DtypeObservation")


class Step(NamedTuple):
    """How long one action lasts, at least and at most."""

    shortest: float
    longest: float
    euler_steps: int  # that the plant may take for it; 0 if it integrates well


def _layers(env: Any) -> list[Any]:
    """From the outermost wrapper to the environment itself."""
    return [env, *_layers(env.env)] if isinstance(env, Wrapper | VectorWrapper) else [env]


def stacks_of(env: Any) -> Iterator[list[Any]]:
    """The layers that an action passes, for each environment of a vector."""
    layers = _layers(env)
    if isinstance(layers[-1], SyncVectorEnv):
        yield from (layers + _layers(each) for each in layers[-1].envs)
    elif isinstance(layers[-1], AsyncVectorEnv):
        # Its own are in other processes. Gymnasium reads their spaces off a copy too.
        for make in dict.fromkeys(layers[-1].env_fns):
            with contextlib.closing(make()) as copy:
                yield layers + _layers(copy)
    else:
        yield layers


def _number(layer: Any, name: str) -> Any:
    """The attribute, if it is one finite number above 0."""
    if isinstance(layer, Wrapper) and name not in dir(layer):  # it may forward to what it wraps
        return None
    value: Any = getattr(layer, name, None)
    if name == "control_timestep" and callable(value):  # as dm_control has it
        value = value()
    if isinstance(value, np.floating):
        value = float(str(value))  # 0.1, and not the double that a float32 of 0.1 equals
    elif getattr(value, "shape", None) in ((), (1,)):
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return value if is_number and 0 < value < math.inf else None


def _count(layer: Any, names: tuple[str, ...]) -> int:
    counts = (_number(layer, name) for name in names)
    return next((int(count) for count in counts if isinstance(count, numbers.Integral)), 1)


def _stated_step(layer: Any) -> float | None:
    for name in STEP_NAMES:
        value = _number(layer, name)
        if value and not (name in _COUNTERS and isinstance(value, numbers.Integral)):
            return float(value)
    return None


def step_of(layers: list[Any]) -> Step | None:
    """None if no layer states one. The outermost that does counts, times the repeats around it."""
    *wrappers, plant = layers
    repeats = [_count(layer, _REPEAT_NAMES) for layer in wrappers]
    substeps = _count(plant, _SUBSTEP_NAMES)
    euler_steps = math.prod(repeats)
    options = getattr(getattr(plant, "model", None), "opt", None)
    if is_mujoco := hasattr(options, "integrator"):
        euler_steps *= 0 if getattr(options, "integrator", 0) == _MUJOCO_RUNGE_KUTTA else substeps
    for place, layer in enumerate(layers):
        if step := _stated_step(layer):
            step *= math.prod(repeats[:place])
            # Only MuJoCo's `dt` is known to include its substeps.
            doubt = 1 if is_mujoco else substeps if layer is plant else repeats[place]
            return Step(step, step * doubt, euler_steps)
    return None


def require_known(step: Step | None) -> Step:
    """A guess that is too short would let a held action leave X."""
    if step is None:
        raise InputError(
            "no time step was found in the environment; give SafetyWrapper the seconds that an "
            "action lasts",
            "dt",
        )
    if step.shortest != step.longest:
        raise InputError(
            f"the environment's attributes leave open whether an action lasts {step.shortest:g} "
            f"or {step.longest:g}; give SafetyWrapper the true step",
            "dt",
        )
    return step


def action_limits(layers: list[Any]) -> Box:
    """`ClipAction` shows no bounds, but cuts to those of what it wraps."""
    spaces = [getattr(layer, "single_action_space", layer.action_space) for layer in layers]
    alike = [each for each in spaces if isinstance(each, Box) and each.shape == spaces[0].shape]
    bounded = (each for each in alike if np.isfinite([each.low, each.high]).any())
    return next(bounded, spaces[0])


def refuse_distortion(layers: list[Any], reads_observation: bool) -> None:
    """The environment must get the action that was found safe, and show the state as it is."""
    for layer, inner in itertools.pairwise(layers):
        kinds = [kind.__name__ for kind in type(layer).__mro__]
        name, fix = kinds[0], "put it outside this wrapper"
        if cause := next((_DISTORTING[kind] for kind in kinds if kind in _DISTORTING), None):
            raise InputError(f"{name} {cause}; {fix}", "env")
        if name in _KEEP_UNITS or not isinstance(layer, Wrapper | VectorWrapper):
            continue
        if isinstance(layer, ActionWrapper | VectorActionWrapper) or (
            layer.action_space != inner.action_space
        ):
            raise InputError(
                f"{name} changes the action after it was filtered; {fix}, and write the problem "
                "in the environment's own controls",
                "env",
            )
        if reads_observation and (
            isinstance(layer, ObservationWrapper | VectorObservationWrapper)
            or layer.observation_space != inner.observation_space
        ):
            raise InputError(
                f"{name} changes the observation; {fix}, or say by state= how to read the state",
                "env",
            )
