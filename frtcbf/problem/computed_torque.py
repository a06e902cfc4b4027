"""For a robot with a motor on each joint: a backup that asks for accelerations, and not for forces.

It then need not learn gravity, or that a wrist is a thousand times lighter than a shoulder.
"""

import functools
from collections.abc import Sequence

import torch

from frtcbf.problem.extent import Extent
from frtcbf.problem.problem import Problem
from frtcbf.support.tensors import constant
from frtcbf.symbolic.graph import ZERO, Expression, apply, symbol
from frtcbf.symbolic.program import Program

_STRONGEST = 0.9  # of a force; an acceleration that would take more is scaled down as a whole
_QUICKEST = 3.0  # calls, in which a joint may be asked to stop from full speed


def _program(problem: Problem, outputs: Sequence[Expression]) -> Program:
    return Program(
        [*problem.domain.names, *problem.controls.names, *problem.disturbances.names], outputs
    )


def torque_program(problem: Problem, accelerations: Sequence[float]) -> Program | None:
    """It takes the inputs of f, with shares of those accelerations in the controls' place."""
    controls = problem.controls
    if problem.robot is None or len(accelerations) != len(controls) or controls.is_round:
        return None
    asked = [most * symbol(name) for most, name in zip(accelerations, controls.names, strict=True)]
    whole, holding = map(problem.robot.computed_torque, (asked, [ZERO] * len(asked)))
    if whole is None or holding is None or not all(controls.half):
        return None
    loads = []
    for full, held, middle, half in zip(
        whole, holding, controls.middle, controls.half, strict=True
    ):
        more = full - held
        left = _STRONGEST * half - apply("sign", more) * (held - middle)
        loads.append(apply("abs", more) / apply("max", left, (1 - _STRONGEST) * half))
    load = functools.reduce(functools.partial(apply, "max"), loads, ZERO + 1)
    return _program(
        problem, [held + (full - held) / load for full, held in zip(whole, holding, strict=True)]
    )


def usual_accelerations(extent: Extent) -> tuple[float, ...]:
    """The most that a backup asks of each joint. None of them, unless each has its own motor."""
    problem, count = extent.problem, len(extent.problem.controls)
    if (
        problem.robot is None
        or problem.loop is None
        or torque_program(problem, [1.0] * count) is None
    ):
        return ()
    forces = problem.robot.computed_torque(list(map(symbol, problem.controls.names))) or []
    x = extent.samples[:256, None]
    asked, d = (
        torch.cat([x.new_zeros(1, count), torch.eye(count).to(x)]),
        constant(problem.disturbances.middle, x),
    )
    found = _program(problem, forces).stacked([*x.unbind(-1), *asked.unbind(-1), *d.unbind(-1)])
    found = found.expand(len(x), -1, -1)
    most = (
        (constant(problem.controls.half, x) / (found[:, 1:] - found[:, :1]).abs())
        .amin(-1)
        .quantile(0.75, dim=0)
    )
    return tuple(torch.minimum(most, extent.half[count:] / (_QUICKEST * problem.loop.dt)).tolist())
