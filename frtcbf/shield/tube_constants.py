"""The constants of a shield with tubes."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from frtcbf.barrier.backups import Backups, Tuning
from frtcbf.barrier.cbf import CBF
from frtcbf.problem import invariants
from frtcbf.problem.computed_torque import torque_program
from frtcbf.problem.estimate import ROUNDOFF
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.shield.constants import plant_model, require_within_range, set_policies
from frtcbf.shield.core.model import LINE, Model
from frtcbf.support.errors import InputError
from frtcbf.symbolic.graph import symbol, total
from frtcbf.symbolic.program import Program

MOST_ROWS, MOST_CALLS = 96, 4000  # the work of a step grows with the cube of the former
_PULL = 0.1  # the share of a sphere's radial error that is lost in one step
# The calls for which a sensor's error keeps its own generators once its control has acted, in a
# plain tube and in a sharp one. An ellipsoid overrates what is quick to decay.
_YOUNG = {False: 1, True: 10}
_LANDING = 4.0  # time constants of the feedback, within which a tube must reach its end
_SLIGHT = {32: 1e-5, 64: 1e-7}  # of X's half-width


def tube_model(
    cbf: CBF, precision: int = 64, ball_axes: Sequence[int] = (), geometry: Geometry | None = None
) -> Model:
    problem, backups, loop = cbf.problem, cbf.backups, cbf.problem.loop
    assert backups is not None and loop is not None
    _require_fitting(problem, backups)
    spheres, ignored = invariants.spheres(problem), invariants.ignored(problem)
    jitters = bool(loop.jitter) * (1 + len(problem.controls))
    f = _settling(problem, backups, spheres, ignored)
    torques = torque_program(problem, backups.accelerations)
    if backups.accelerations and torques is None:
        raise InputError(
            "the stored backups are for a model with a motor on each joint; train again", "system"
        )
    model = plant_model(
        cbf, geometry or Geometry(problem), precision, f, len(spheres), jitters, torques
    )
    model.has_torques = torques is not None
    axes, nothing = range(model.states), [0.0] * len(spheres)
    model.has_jitter, model.spheres = bool(loop.jitter), len(spheres)
    model.push_middle, model.push_half = (
        [*model.push_middle, *nothing],
        [*model.push_half, *nothing],
    )
    model.sphere_of = [next((k for k, each in enumerate(spheres) if i in each), -1) for i in axes]
    model.scale, model.origin = backups.scale, backups.origin
    model.usual_rates = backups.usual_rates
    model.is_ignored = [int(i in ignored) for i in axes]
    model.rows = model.states + model.ages * model.controls
    model.carried, model.lag = model.rows - model.controls, int(loop.least_delay // loop.step)
    model.lead = float((loop.least_delay + loop.most_delay) / 2 - model.lag * loop.step)
    model.refinement = backups.refinement
    model.substeps = [count * backups.refinement for count in model.substeps]
    varying = model.symbols - model.first_push
    model.block = model.states + varying * sum(model.substeps[: model.next_call + 1])
    model.group_of = _groups(model, backups, len(problem.disturbances), _set_basis(model, problem))
    model.groups = 1 + max(model.group_of)
    model.is_sharp = backups.is_sharp
    model.young = (model.ages - 1 + _YOUNG[model.is_sharp]) * model.block
    model.columns = 4 * math.ceil((model.young + model.block) / 4)
    model.set_rounding = (model.columns + 2 * model.rows + 16) * ROUNDOFF[precision]
    model.slight = [_SLIGHT[precision] * half for half in backups.scale]
    model.ball_states, model.ball_axes = len(ball_axes), list(ball_axes) or [0]
    model.ball_scale = min(backups.scale[axis] for axis in model.ball_axes)
    _plans(model, backups)
    set_policies(model, backups.policies)
    require_within_range(model, precision)
    return model


def _set_basis(model: Model, problem: Problem) -> list[int]:
    """It gives the state that each direction moves most."""
    x, half = (
        torch.from_numpy(np.array(model.origin)),
        np.where(model.control_half, model.control_half, 1.0),
    )
    effects = problem.dynamics.control_field(x, torch.from_numpy(half).diag()).numpy() / model.scale
    effects = np.nan_to_num(effects, posinf=0.0, neginf=0.0)
    # Unequal on the diagonal, so that directions of equal strength stay the controls' own.
    gram = effects @ effects.T * (1 + 1e-6 * np.diag(np.arange(len(half))))
    directions = np.linalg.eigh(gram)[1]
    model.basis, model.cobasis = (
        (half[:, None] * directions).ravel().tolist(),
        (directions.T / half).ravel().tolist(),
    )
    return abs(directions.T @ effects).argmax(1).tolist()


def _groups(model: Model, backups: Backups, disturbances: int, steered: list[int]) -> list[int]:
    """The varying symbols are the disturbances, the spheres, the jumps, and the jitter's."""
    groups, spheres = backups.groups, range(model.spheres)
    varying = [*groups[model.states :], *[0] * disturbances][:disturbances]
    varying += [groups[model.sphere_of.index(sphere)] for sphere in spheres]
    varying += [groups[axis] for axis in _tested_states(model)]
    varying += [*(groups[axis] for axis in reversed(steered)), 0] * model.has_jitter
    return [*groups[: model.states], *varying * sum(model.substeps[: model.next_call + 1])]


def _tested_states(model: Model) -> list[int]:
    """For each jump, a state on which its test depends; for dry friction, the joint's speed."""
    source, tested = {axis: axis for axis in range(model.states)}, []
    for line in range(model.constraint_start):
        out, first = model.lines[LINE * line + 1 : LINE * line + 3]
        source[out] = source.get(first, 0)
        if line in model.jump_lines[: model.jumps]:
            tested.append(source[out])
    return tested


def knobs(tuning: Tuning, dt: float) -> list[float]:
    *scalars, weights = tuning._replace(rate=tuning.rate * dt)
    return [*scalars, *weights]


def _plans(model: Model, backups: Backups) -> None:
    ends, dt = backups.ends, model.dt
    model.backups, model.tuning = len(ends.turns), knobs(backups.tuning, dt)
    model.lap = min(max(1, round(ends.lap_seconds / dt)), MOST_CALLS)
    model.is_steady = list(map(int, ends.is_steady))
    model.steady_rates = [
        count * period / (model.lap * dt)
        for turns in ends.turns
        for count, period in zip(turns, model.period, strict=True)
    ]
    rollout, landing = (
        min(math.ceil(seconds / dt), MOST_CALLS)
        for seconds in (backups.seconds, _LANDING / backups.tuning.rate)
    )
    model.longest_rollout = rollout + model.lag + 2
    laps = math.ceil(landing / model.lap)
    model.longest_stem = model.longest_rollout + laps * model.lap + model.ages + 1


def _settling(
    problem: Problem, backups: Backups, spheres: list[tuple[int, ...]], ignored: list[int]
) -> Program:
    """Dynamics that have the plant's solutions, and in which every deviation can decay.

    A sphere is pulled toward the squared length that it has anyway, which is a further input.
    An ignored state gives way to one that returns to the middle.
    """
    assert problem.loop is not None
    names, f, rate = (
        problem.domain.names,
        invariants.expressions_of(problem),
        _PULL / problem.loop.dt,
    )
    lengths = [f"@{index}" for index in range(len(spheres))]
    for length, group in zip(lengths, spheres, strict=True):
        lack = symbol(length) - total(symbol(names[axis]) ** 2 for axis in group)
        usual = sum(backups.origin[axis] ** 2 + backups.scale[axis] ** 2 for axis in group)
        for axis in group:
            f[axis] += lack * (rate / usual) * symbol(names[axis])
    for axis in ignored:
        f[axis] = (backups.origin[axis] - symbol(names[axis])) * rate
    return Program([*names, *problem.controls.names, *problem.disturbances.names, *lengths], f)


def require_short_queue(problem: Problem) -> None:
    assert problem.loop is not None
    ages = 1 + problem.loop.stretches[0].oldest
    if (rows := len(problem.domain) + ages * len(problem.controls)) > MOST_ROWS:
        raise InputError(
            f"with the controls on their way, a tube would have {rows} states, and at most "
            f"{MOST_ROWS} can be tracked; shorten the delay, or call the controller less often",
            "loop.delay",
        )


def _require_fitting(problem: Problem, backups: Backups) -> None:
    require_short_queue(problem)
    domain, feedback = problem.domain, backups.policies[0].feedback
    shape = len(problem.controls), len(domain) + len(domain.seams)
    sizes = len(domain), len(domain) + len(problem.controls)
    if feedback.weight.shape != shape or (len(backups.scale), len(backups.tuning.weights)) != sizes:
        raise InputError(
            "the stored backups are for other controls or periodic states; train again", "system"
        )
