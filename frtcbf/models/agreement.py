"""Holding a robot against MuJoCo's model of its file, so that nothing is dropped in silence."""

import numpy as np
import torch

from frtcbf.models.features import joints_between
from frtcbf.models.library import FILE_KEY, import_mujoco, quietly
from frtcbf.models.reading import Compiled, refusal
from frtcbf.models.robot import KEY, Robot
from frtcbf.support.errors import InputError
from frtcbf.symbolic.program import Program

_STATES = 6
_TOLERANCE = 1e-7  # of the forces on a joint; the two agree to 1e-11 as a rule
_LEAST_INERTIA = 1e-11  # in SI units; below it, a joint moves only what stands in for no mass
_SETTLING = 0.05  # seconds, in which a body that starts a centimetre above its floor lands on it


def require_modelled(compiled: Compiled, robot: Robot) -> None:
    """What cannot be modelled must act only on joints that are held."""
    names = [joint.name for joint in compiled.numbers.joints]
    for feature in compiled.features:
        moving = [names[k] for k in sorted(feature.joints or ()) if names[k] not in robot.held]
        if feature.joints is None or moving:
            raise refusal(feature, moving)


def require_no_contact(compiled: Compiled, robot: Robot) -> None:
    """From the start pose. Parts that no free joint moves against each other may touch."""
    if (model := compiled.shaped) is None:
        return
    mujoco, (ties, rest) = import_mujoco(), robot.expansion()
    data, is_held = mujoco.MjData(model), np.count_nonzero(ties, axis=1) == 0
    data.qpos = rest + ties @ [joint.reference for joint in robot.joints]
    for _ in range(1 + min(round(_SETTLING / model.opt.timestep), 500)):
        data.qpos[is_held], data.qvel[is_held] = rest[is_held], 0
        with quietly(mujoco):
            mujoco.mj_step(model, data)
        for pair in data.contact.geom:
            bodies = model.geom_bodyid[pair]
            if not is_held[list(joints_between(model, bodies))].all():
                first, second = (
                    model.geom(shape).name or model.body(body).name or "a shape"
                    for shape, body in zip(pair, bodies, strict=True)
                )
                raise InputError(
                    f"{first} and {second} are in contact in the start pose, and frtcbf models "
                    f"no contact forces; if the robot moves as if free of them, set "
                    f"{KEY}.contacts to ignore",
                    FILE_KEY,
                )


def require_agreement(compiled: Compiled, robot: Robot) -> None:
    """Our accelerations must balance MuJoCo's forces on each joint, however light it is.

    Dry friction is left out, since MuJoCo treats it as a constraint.
    """
    mujoco, model, (ties, rest) = import_mujoco(), compiled.model, robot.expansion()
    count, data = len(robot.joints), mujoco.MjData(model)
    limits = [*robot.state_limits().values(), *(each.limits for each in robot.actuators)]
    low, high = np.array([each or (-2, 2) for each in limits]).T
    rows = np.random.default_rng(0).uniform(low, high, (_STATES, len(limits)))
    inputs = [*robot.states, *(each.name for each in robot.actuators)]
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4  # another adds its step to the forces
    places = [compiled.numbers.actuators.index(each) for each in robot.actuators]
    program, mass = None, np.zeros((model.nv, model.nv))
    for row in rows:
        positions, speeds, control = np.split(row, [count, 2 * count])
        data.qpos, data.qvel = rest + ties @ positions, ties @ speeds
        if compiled.controls is None:
            data.qfrc_applied[[each.joint for each in robot.actuators]] = control
        else:
            data.ctrl[[compiled.controls[place] for place in places]] = control
        with quietly(mujoco):
            mujoco.mj_forward(model, data)
        mujoco.mj_fullM(model, data, mass)
        _require_inertia(robot, ties.T @ mass @ ties)
        program = program or Program(inputs, robot.dynamics(has_friction=False))
        ours = ties @ program.stacked(torch.from_numpy(row).unbind()).numpy()[count:]
        forces = data.qfrc_bias, data.qfrc_passive, data.qfrc_actuator, data.qfrc_applied
        sizes = abs(ties.T) @ (abs(mass) @ abs(ours) + abs(np.array(forces)).sum(0))
        is_met = abs(ties.T @ (mass @ ours - data.qfrc_smooth)) <= _TOLERANCE * sizes + 1e-10
        if not is_met.all():
            raise InputError(
                f"MuJoCo accelerates {robot.joints[is_met.argmin()].name} by a force that frtcbf "
                "does not model; remove it from the file, or lock that joint",
                FILE_KEY,
            )


def _require_inertia(robot: Robot, mass: np.ndarray) -> None:
    if not np.isfinite(mass).all():
        raise InputError("its masses or lengths are not finite; mend the file", FILE_KEY)
    inertias, motions = np.linalg.eigh(mass)
    if inertias[0] < max(_LEAST_INERTIA, 1e-14 * inertias[-1]):
        name = robot.joints[abs(motions[:, 0]).argmax()].name
        raise InputError(f"{name} moves no mass; give its link an inertia, or lock it", FILE_KEY)
