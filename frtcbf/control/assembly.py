"""From a user's barriers and options to a law, with all that can be checked before it runs."""

import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.control.cautions import FilterWarning, jump_caution, obstacle_cautions, step_caution
from frtcbf.control.constraints import Constraint, system_of
from frtcbf.control.control_law import ControlLaw
from frtcbf.control.obstacles import parameter_axes, shifted_axes
from frtcbf.control.prediction import hold_margin
from frtcbf.control.recovery import Recovery
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.proof.search import SafeSamples, explore
from frtcbf.proof.verdict import check
from frtcbf.support.errors import InputError, require_choice, require_positive, shorten
from frtcbf.support.tensors import Random, as_tensor, constant

FALLBACKS = ("recover", "nominal")
_SAME = 1e-6  # two barriers' dynamics may differ by this share


def require_valid(cbf: CBF, allow_unverified: bool) -> None:
    if cbf.is_steering_only and not allow_unverified:
        raise InputError(
            "this run's proof is that of its shield's tubes, and its W only steers, so a filter "
            "on W may not keep the system safe; use frtcbf.Shield, or set allow_unverified"
        )
    if cbf.verdict not in VALID_VERDICTS and not allow_unverified:
        raise InputError(
            f"the barrier's verdict is {cbf.verdict!r}, so it may not keep the system safe; train "
            "until it is proved, or set allow_unverified to use it anyway"
        )


def make_law(
    cbf: CBF | Sequence[CBF] | None,
    weights: Sequence[float] | None = None,
    dt: float | None = None,
    *,
    obstacle: CBF | None = None,
    obstacle_states: Sequence[str] | None = None,
    obstacle_parameters: Sequence[str] | None = None,
    gamma: float | None = None,
    fallback: str = "recover",
    allow_unverified: bool = False,
) -> ControlLaw:
    """The options are those of `SafetyFilter`."""
    require_choice(fallback, FALLBACKS, "fallback")
    for key, number in (("dt", dt), ("gamma", gamma)):
        if number is not None:
            if not isinstance(number, numbers.Real):
                raise InputError(f"expected a number, not {shorten(number)}", key)
            require_positive(float(number), key, or_zero=key == "dt")
    constraints = _constraints(
        cbf, obstacle, obstacle_states, obstacle_parameters, allow_unverified
    )
    for constraint in constraints:
        require_valid(constraint.cbf, allow_unverified)
        _warn(jump_caution(constraint))
        if gamma is not None and gamma < constraint.gamma and not allow_unverified:
            _require_valid_at(constraint, float(gamma))
    dt = _time_step([each.problem for each in constraints], dt, allow_unverified)
    if gamma is not None:
        constraints = tuple(dataclasses.replace(each, gamma=float(gamma)) for each in constraints)
    recovery = Recovery.of(constraints) if fallback == "recover" else None
    law = ControlLaw(constraints, _weights(weights, system_of(constraints).problem), None, recovery)
    if law.obstacle is not None:
        _warn(*obstacle_cautions(law, law.obstacle, safe_samples(law.obstacle.cbf)))
    return with_time_step(law, float(dt)) if dt else dataclasses.replace(law, dt=dt)


def ignores_loop(problem: Problem, dt: float | None, allow_unverified: bool) -> bool:
    """Whether a filter would drop a delay or an error that the problem states, unasked."""
    loop = problem.loop
    return bool(loop and (loop.most_delay or any(loop.error)) and dt != 0 and not allow_unverified)


def _time_step(problems: list[Problem], dt: float | None, allow_unverified: bool) -> float | None:
    """The user's, or else that of the problems' loops. None is for a wrapper to fill in."""
    for problem in problems:
        if ignores_loop(problem, dt, allow_unverified):
            raise InputError(
                f"{problem.name!r} has a delay or a sensor's error, and a filter allows for "
                "neither; use frtcbf.Shield, or export this run alone as C for its shield. To "
                "filter in spite of them, set allow_unverified",
                "loop",
            )
    steps = {problem.loop.dt for problem in problems if problem.loop}
    if dt is None and len(steps) > 1:
        raise InputError("the barriers' loops have different steps; give the true one", "dt")
    return next(iter(steps), None) if dt is None else dt


def require_time_step(law: ControlLaw) -> None:
    if law.dt is None:
        raise InputError(
            "is missing, and a control that is held for an unknown time can leave X; give the "
            "seconds between calls, as in dt=0.01, or dt=0 for a continuous controller",
            "dt",
        )


def safe_samples(cbf: CBF) -> SafeSamples:
    return explore(cbf.barrier, Geometry(cbf.problem), 4096, Random("hold"))


def with_time_step(
    law: ControlLaw, dt: float, euler_steps: int = 0, shortest: float | None = None
) -> ControlLaw:
    """The last two are as for `hold_margin`."""
    constraints = []
    for constraint in law.constraints:
        samples = safe_samples(constraint.cbf)
        margin = hold_margin(constraint, dt, samples.boundary, euler_steps, shortest)
        constraints.append(dataclasses.replace(constraint, margin=margin))
        if caution := step_caution(constraints[-1], dt, samples):
            hint = ", or integrator='exact' if the environment does better than Euler steps"
            _warn(caution + hint * bool(euler_steps))
    return dataclasses.replace(law, constraints=tuple(constraints), dt=dt)


def _warn(*cautions: str | None) -> None:
    for caution in filter(None, cautions):
        warnings.warn(caution, FilterWarning, stacklevel=4)


def _weights(weights: Any, problem: Problem) -> tuple[float, ...]:
    names = problem.controls.names
    chosen = (
        [1.0] * len(names) if weights is None else as_tensor(weights, names, "weights").tolist()
    )
    if np.ndim(chosen) != 1:
        raise InputError("expected one number for each control", "weights")
    for weight in chosen:
        require_positive(weight, "weights")
    return tuple(chosen)


def _constraints(
    cbf: Any, obstacle: Any, obstacle_states: Any, obstacle_parameters: Any, may_differ: bool
) -> tuple[Constraint, ...]:
    fixed = [] if cbf is None else list(cbf) if isinstance(cbf, list | tuple) else [cbf]
    barriers = fixed if obstacle is None else [*fixed, obstacle]
    if not barriers or not all(isinstance(each, CBF) for each in barriers):
        key = "cbf" if obstacle is None or isinstance(obstacle, CBF) else "obstacle"
        raise InputError("expected a barrier, as from frtcbf.load(path) or run.cbf", key)
    if obstacle is None and (obstacle_states is not None or obstacle_parameters):
        raise InputError(
            "is missing; obstacle_states and obstacle_parameters name its states", "obstacle"
        )
    labels, unplaced = [each.problem.name for each in fixed], []
    for index, (barrier, label) in enumerate(zip(fixed, labels, strict=True)):
        name = f"{label} {index}" if labels.count(label) > 1 else label
        unplaced.append(_alone(name, barrier))
    if obstacle is not None:
        shifted = shifted_axes(obstacle.problem, obstacle_states)
        parameters = parameter_axes(obstacle.problem, obstacle_parameters, shifted)
        alone = _alone(obstacle.problem.name, obstacle)
        unplaced.append(dataclasses.replace(alone, shifted=shifted, parameters=parameters))
        owned = {obstacle.problem.domain.names[axis] for axis in parameters}
        for barrier in fixed:
            if shared := sorted(owned & set(barrier.problem.domain.names)):
                raise InputError(
                    f"{shared[0]!r} is also a state of {barrier.problem.name!r}, so it is the "
                    "robot's; leave it out, or give the obstacle's own another name",
                    "obstacle_parameters",
                )
    system = system_of(unplaced)
    return tuple(
        dataclasses.replace(each, axes=_axes(each, system, may_differ)) for each in unplaced
    )


def _alone(name: str, cbf: CBF) -> Constraint:
    return Constraint(name, cbf, cbf.problem.gamma, tuple(range(len(cbf.problem.domain))))


def _axes(constraint: Constraint, system: Constraint, may_differ: bool) -> tuple[int, ...]:
    """Where a barrier's states are among the system's, if both are about one robot."""
    problem, whole = constraint.problem, system.problem
    names = [whole.domain.names[axis] for axis in system.robot_axes]
    own = [problem.domain.names[axis] for axis in constraint.robot_axes]
    pair = f"{problem.name!r} and {whole.name!r}"
    if extra := [name for name in own if name not in names]:
        raise InputError(
            f"{pair} have different states, such as {extra[0]!r}; one barrier must have them all",
            "cbf",
        )
    if problem.controls != whole.controls:
        raise InputError(f"{pair} differ in their controls; give both the same ones", "cbf")
    if problem.dynamics.linear_controls != whole.dynamics.linear_controls:
        raise InputError(f"in {pair} the controls enter differently; use one model for both", "cbf")
    if problem is not whole and not may_differ:
        random, places = Random("same"), list(map(whole.domain.names.index, own))
        x, u = whole.domain.sample(256, random), whole.controls.sample(256, random)
        y = problem.domain.sample(256, random)
        y[:, constraint.robot_axes] = x[:, places]
        y = problem.domain.clamp(y)
        x[:, places] = y[:, constraint.robot_axes]
        half = constant(whole.controls.middle, x) - u
        effect = problem.dynamics.control_field(y, half)[:, constraint.robot_axes]
        other = whole.dynamics.control_field(x, half)[:, places]
        if not torch.allclose(effect, other, _SAME, _SAME * float(effect.nanmean().abs()), True):
            raise InputError(
                f"in {pair} the controls have different effects, so one is about another robot; "
                "use one model for both, or set allow_unverified",
                "cbf",
            )
    return tuple(names.index(name) if name in own else -1 for name in problem.domain.names)


def _require_valid_at(constraint: Constraint, gamma: float) -> None:
    """A larger gamma only adds to condition 3 on S; a smaller one needs the verdict again."""
    cbf, problem = constraint.cbf, constraint.problem
    found = check(cbf, problem.variant(problem.as_written() | {"gamma": gamma}))
    if found.verdict not in ("proved", cbf.verdict):
        raise InputError(
            f"{constraint.name!r} is {cbf.verdict} for {problem.gamma:g}, but at {gamma:g} it is "
            f"{found.verdict} ({found.reason}); use {problem.gamma:g} or more, or train with it",
            "gamma",
        )
