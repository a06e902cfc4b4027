"""From a user's barriers and options to a law, with all that can be checked before it runs."""

import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.control.cautions import FilterWarning, obstacle_cautions, step_caution
from frtcbf.control.constraints import Constraint, system_of
from frtcbf.control.control_law import ControlLaw
from frtcbf.control.recovery import Recovery
from frtcbf.control.zero_order_hold import hold_margin
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.proof.search import SafeSamples, explore
from frtcbf.proof.verdict import check
from frtcbf.support.errors import InputError, require_choice, require_positive, shorten
from frtcbf.support.tensors import Random, as_tensor, constant

FALLBACKS = ("recover", "nominal")
_SAME = 1e-6  # two barriers' dynamics may differ by this share


def require_valid(cbf: CBF, allow_unverified: bool) -> None:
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
    constraints = _constraints(cbf, obstacle, obstacle_states)
    for constraint in constraints:
        require_valid(constraint.cbf, allow_unverified)
        if gamma is not None and gamma < constraint.gamma and not allow_unverified:
            _require_valid_at(constraint, float(gamma))
    if gamma is not None:
        constraints = tuple(dataclasses.replace(each, gamma=float(gamma)) for each in constraints)
    recovery = Recovery.of(constraints) if fallback == "recover" else None
    law = ControlLaw(constraints, _weights(weights, system_of(constraints).problem), None, recovery)
    if law.obstacle is not None:
        _warn(*obstacle_cautions(law, law.obstacle, safe_samples(law.obstacle.cbf)))
    return with_time_step(law, float(dt)) if dt else law


def safe_samples(cbf: CBF) -> SafeSamples:
    return explore(cbf.barrier, Geometry(cbf.problem), 4096, Random("hold"))


def with_time_step(law: ControlLaw, dt: float, any_integrator: bool = False) -> ControlLaw:
    constraints = []
    for constraint in law.constraints:
        samples = safe_samples(constraint.cbf)
        margin = hold_margin(constraint.cbf, dt, samples.boundary, any_integrator)
        constraints.append(dataclasses.replace(constraint, margin=margin))
        _warn(step_caution(constraints[-1], dt, samples))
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


def _constraints(cbf: Any, obstacle: Any, obstacle_states: Any) -> tuple[Constraint, ...]:
    fixed = [] if cbf is None else list(cbf) if isinstance(cbf, list | tuple) else [cbf]
    barriers = fixed if obstacle is None else [*fixed, obstacle]
    if not barriers or not all(isinstance(each, CBF) for each in barriers):
        key = "cbf" if obstacle is None or isinstance(obstacle, CBF) else "obstacle"
        raise InputError("expected a barrier, as from frtcbf.load(path) or run.cbf", key)
    if obstacle is None and obstacle_states is not None:
        raise InputError(
            "is missing; obstacle_states needs the barrier that they shift", "obstacle"
        )
    system = max(barriers, key=lambda each: len(each.problem.domain)).problem
    labels, constraints = [each.problem.name for each in fixed], []
    for index, barrier in enumerate(barriers):
        problem, is_fixed = barrier.problem, index < len(fixed)
        shifted = () if is_fixed else _shifted(problem, obstacle_states)
        name = (
            f"{problem.name} {index}"
            if is_fixed and labels.count(problem.name) > 1
            else problem.name
        )
        constraints.append(
            Constraint(name, barrier, problem.gamma, _axes(problem, system), shifted)
        )
    return tuple(constraints)


def _axes(problem: Problem, system: Problem) -> tuple[int, ...]:
    """Where a barrier's states are among the system's, if both are about one robot."""
    names, pair = system.domain.names, f"{problem.name!r} and {system.name!r}"
    if extra := [name for name in problem.domain.names if name not in names]:
        raise InputError(
            f"{pair} have different states, such as {extra[0]!r}; one barrier must have them all",
            "cbf",
        )
    if problem.controls != system.controls:
        raise InputError(f"{pair} differ in their controls; give both the same ones", "cbf")
    if problem.dynamics.linear_controls != system.dynamics.linear_controls:
        raise InputError(f"in {pair} the controls enter differently; use one model for both", "cbf")
    axes = tuple(map(names.index, problem.domain.names))
    if problem is not system:
        random, domain = Random("same"), problem.domain
        x, u = system.domain.sample(256, random), system.controls.sample(256, random)
        x[:, axes] = domain.clamp(x[:, axes])
        half = constant(system.controls.middle, x) - u
        own = problem.dynamics.control_field(x[:, axes], half)
        other = system.dynamics.control_field(x, half)[:, axes]
        if not torch.allclose(own, other, _SAME, _SAME * float(own.nanmean().abs()), True):
            _warn(f"in {pair} the controls have different effects; are they about one robot?")
    return axes


def _shifted(problem: Problem, states: Any) -> tuple[int, ...]:
    """The barrier of an obstacle holds at any centre only if f is the same everywhere."""
    names, key = problem.domain.names, "obstacle_states"
    states = [states] if isinstance(states, str) else states
    if not isinstance(states, list | tuple) or not states:
        raise InputError(f"name the states that a centre gives, from: {', '.join(names)}", key)
    for state in states:
        require_choice(state, names, key)
    if len(set(states)) < len(states):
        raise InputError("names a state twice; give each once", key)
    if not isinstance(problem.dynamics, SymbolicDynamics):
        raise InputError(
            "a Python function cannot be checked to be the same wherever the obstacle is; write "
            "the dynamics as expressions",
            "obstacle",
        )
    for name, expression in zip(names, problem.dynamics.expressions, strict=True):
        if used := [state for state in states if state in expression.symbols]:
            raise InputError(
                f"the derivative of {name!r} depends on {used[0]!r}, so the barrier does not hold "
                "for a shifted obstacle; declare that effect as a disturbance, and train again",
                key,
            )
    return tuple(map(names.index, states))


def _require_valid_at(constraint: Constraint, gamma: float) -> None:
    """A larger gamma only adds to condition 3 on S; a smaller one needs the verdict again."""
    cbf, problem = constraint.cbf, constraint.problem
    found = check(cbf, Problem(problem.to_dict() | {"gamma": gamma}, problem.function))
    if found.verdict not in ("proved", cbf.verdict):
        raise InputError(
            f"{constraint.name!r} is {cbf.verdict} for {problem.gamma:g}, but at {gamma:g} it is "
            f"{found.verdict} ({found.reason}); use {problem.gamma:g} or more, or train with it",
            "gamma",
        )
