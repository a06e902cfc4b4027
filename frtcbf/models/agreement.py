"""Holding our dynamics against MuJoCo's, so that no unknown feature is ever dropped."""

import numpy as np
import torch

from frtcbf.models.reading import KEY, Compiled, import_mujoco, quietly
from frtcbf.models.robot import Robot
from frtcbf.support.errors import InputError
from frtcbf.symbolic.program import Program

_STATES, _TOLERANCE = 6, 1e-6


def require_agreement(compiled: Compiled) -> None:
    """With all joints free, and without dry friction, which MuJoCo treats as a constraint."""
    mujoco, model, robot = import_mujoco(), compiled.model, Robot(compiled.numbers, {})
    random, data = np.random.default_rng(0), mujoco.MjData(model)
    limits = [
        *(each.limits for each in robot.joints),
        *[None] * model.nv,
        *(each.limits for each in robot.actuators),
    ]
    low, high = np.array([each or (-2, 2) for each in limits]).T
    rows = random.uniform(low, high, (_STATES, len(limits)))
    program = Program(
        [*robot.states, *(each.name for each in robot.actuators)], robot.dynamics(False)
    )
    ours = program.stacked(torch.from_numpy(rows).unbind(-1)).numpy()[:, model.nv :]
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    for row, own in zip(rows, ours, strict=True):
        data.qpos, data.qvel, control = np.split(row, [model.nv, 2 * model.nv])
        (data.qfrc_applied if compiled.is_urdf else data.ctrl)[:] = control
        with quietly(mujoco):
            mujoco.mj_forward(model, data)
        if not (misses := abs(own - data.qacc)).max() <= _TOLERANCE * (1 + abs(data.qacc).max()):
            raise InputError(
                f"MuJoCo accelerates {robot.joints[misses.argmax()].name} by a force that frtcbf "
                "does not model, such as a nonlinear spring's; remove it from the file",
                KEY,
            )
