"""Telling an update rule, x[k+1] = F(x[k], u[k]), that was written where a derivative is due."""

import re

import torch
from torch import Tensor

from frtcbf.problem.problem import Problem
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.advice import UPDATE_RULE
from frtcbf.symbolic.parse import names_in

_STEP_NAME = re.compile(r"(d|delta|Δ|δ)_?t|t_?s|h|(time|sample|sampling)_?(step|time)", re.I)
_NEAR_ONE = 0.5  # a step seldom changes a mode by more than this share
_MOST = 0.9  # of the states tried
_NUDGE = 1e-3  # of the domain's width

ADVICE = (
    f"these look like the next state; {UPDATE_RULE}. If they are derivatives already, add "
    "system.time: continuous"
)


def looks_like_update(problem: Problem) -> bool:
    """A step changes the state little, so the Jacobian of an update rule is near the identity.

    As a derivative, that would mean that the modes all grow at a rate of 1. Eigenvalues are
    compared, since they do not depend on the states' units.
    """
    if problem.is_surely_continuous:
        return False
    jacobians = _jacobians(problem)
    if not len(jacobians) or _is_unstable_plant(problem, jacobians):
        return False
    modes = torch.linalg.eigvals(jacobians)
    is_slow = (modes - 1).abs() <= _NEAR_ONE
    # A fast mode or a stored input has an eigenvalue between 0 and 1.
    is_fast = (modes.abs() <= 1) & (modes.real > -_NUDGE)
    is_update = (is_slow | is_fast).all(-1) & (is_slow.double().mean(-1) >= 0.5)
    keeps_itself = (jacobians.diagonal(dim1=-2, dim2=-1) - 1).abs() <= _NEAR_ONE
    # One line such as `v: v + dt*u` among true derivatives shows only by its name for the step.
    is_update |= keeps_itself[:, _name_a_step(problem)].any(-1)
    return float(is_update.double().mean()) >= _MOST


def _is_unstable_plant(problem: Problem, jacobians: Tensor) -> bool:
    """Whether f is x plus an input, in a loop whose step plainly did not scale that input.

    As an update rule, it would be an integrator that one call can drive across all of X.
    """
    if problem.loop is None or not torch.allclose(
        jacobians, torch.eye(len(problem.domain)).to(jacobians)
    ):
        return False
    random = Random("update")
    x, u = problem.domain.sample(64, random), problem.controls.sample(64, random)
    steps = problem.dynamics(x, u, constant(problem.disturbances.rest, x)) - x
    low, high = (constant(ends, x) for ends in problem.allowed.bounds())
    return bool((steps.amax(0) - steps.amin(0) > high - low).all())


def _jacobians(problem: Problem) -> Tensor:
    """By differences, which a Python function allows too; only where they are defined."""
    domain = problem.domain
    x = domain.sample(64, Random("update"))[:, None]
    u, d = (constant(inputs.rest, x) for inputs in (problem.controls, problem.disturbances))
    steps = _NUDGE * constant(domain.width, x)
    ahead, behind = (problem.dynamics(x + side * steps.diag(), u, d) for side in (1, -1))
    jacobians = (ahead - behind) / (2 * steps)  # a similar matrix, in widths of the domain
    return jacobians[jacobians.isfinite().flatten(1).all(-1)]


def _name_a_step(problem: Problem) -> list[int]:
    """The states whose formula uses a parameter that is named like a time step."""
    system = problem.as_written()["system"]
    steps = set(filter(_STEP_NAME.fullmatch, system.get("parameters") or {}))
    formulas = system["dynamics"] if isinstance(system.get("dynamics"), dict) else {}
    names = problem.domain.names
    return [axis for axis, name in enumerate(names) if steps & names_in(formulas.get(name, ""))]
