"""Real robots' files, from the packages that carry them, and MuJoCo run on those files as a plant.

The MJCF files are Gymnasium's (Farama Foundation, MIT licence). The URDF files are those of
example-robot-data (Gepetto team, LAAS-CNRS; each robot has its own licence there).
"""

from importlib.metadata import distribution
from pathlib import Path
from xml.etree import ElementTree

import gymnasium
import mujoco
import numpy as np

import frtcbf
from frtcbf.barrier.file import read_barrier
from frtcbf.models.reading import compile_model
from frtcbf.models.robot import Robot
from frtcbf.models.urdf import grounded_links
from frtcbf.problem.model import unbounded

MJCF = Path(gymnasium.__file__).parent / "envs/mujoco/assets"
URDF = Path(
    distribution("example-robot-data").locate_file("cmeel.prefix/share/example-robot-data/robots")
)
FILES = {
    path.name: path
    for path in [
        *sorted(MJCF.glob("*.xml")),
        *sorted([*URDF.rglob("*.urdf"), *URDF.rglob("*.xacro")]),
    ]
}
_WRIST = {f"wrist_{k}_joint": 0 for k in (1, 2, 3)}


def _loop(dt, joints, error, speed_factor=10):
    speeds = {f"{name}_speed": speed_factor * error for name in joints}
    return {"dt": dt, "error": dict.fromkeys(joints, error) | speeds}


def _arm(lock):
    joints = ["shoulder_pan_joint", "shoulder_lift_joint", "elbow_joint", *_WRIST]
    return {
        "system": {"model": {"file": str(FILES["ur5_robot.urdf"]), "lock": lock}},
        "sets": {"constraint": "tool0_z >= 0.05"},
        "loop": _loop(0.01, [name for name in joints if name not in lock], 5e-4),
    }


PROBLEMS = {
    "inverted_pendulum": {
        "system": {
            "model": {"file": str(FILES["inverted_pendulum.xml"])},
            "states": {"hinge": [-0.2, 0.2], "slider_speed": [-4, 4], "hinge_speed": [-6, 6]},
        },
        "loop": _loop(0.04, ["slider", "hinge"], 5e-4),
    },
    "double_pendulum": {
        "system": {
            "model": {"file": str(FILES["inverted_double_pendulum.xml"])},
            "states": {"slider": [-0.95, 0.95], "hinge": [-0.7, 0.7], "hinge2": [-1, 1]}
            | {"slider_speed": [-4, 4], "hinge_speed": [-8, 8], "hinge2_speed": [-12, 12]},
        },
        "sets": {"constraint": ["abs(slider) <= 0.9", "tip_z >= 1"]},
        "gamma": 2,
        "loop": _loop(0.01, ["slider", "hinge", "hinge2"], 1e-5, speed_factor=1),
    },
    "reacher": {
        "system": {
            "model": {
                "file": str(FILES["reacher.xml"]),
                "lock": {"target_x": 0.1, "target_y": -0.1},
            },
            "states": {"joint0_speed": [-10, 10], "joint1_speed": [-10, 10]},
        },
        "sets": {"constraint": "fingertip_x <= 0.15"},
        "loop": _loop(0.02, ["joint0", "joint1"], 1e-3),
    },
    "ur5_locked_wrist": _arm(_WRIST),
    "ur5": _arm({}),
}
_CLEARANCES = {
    "inverted_pendulum": lambda data: 1.0,
    "double_pendulum": lambda data: min(0.9 - abs(data.qpos[0]), data.site("tip").xpos[2] - 1),
    "reacher": lambda data: 0.15 - data.body("fingertip").xpos[0],
    "ur5": lambda data: data.body("tool0").xpos[2] - 0.05,
}


def stored_robot(name):
    """A default run on PROBLEMS[name]. Its file is kept without the model, which is not ours."""
    barrier, about = read_barrier(Path(__file__).parents[1] / f"barriers/{name}_tubes.safetensors")
    return frtcbf.CBF(barrier, frtcbf.Problem(PROBLEMS[name]), about["verdict"], about["backups"])


def any_problem(path, **model):
    """With bounds for all that the file has none for."""
    model = {"contacts": "ignore"} | model
    lacking = unbounded(Robot(compile_model(path, "").numbers, model.get("lock", {})))
    bounds = {group: {name: [-2, 2] for name in names} for group, names in lacking.items()}
    return frtcbf.Problem({"system": {"model": {"file": str(path), **model}, **bounds}})


def in_mujoco(path, removed=()):
    """Without contacts, stops, dry friction and mimicry. A removed joint stays at its reference."""
    if path.suffix == ".urdf":
        root = ElementTree.parse(path).getroot()
        for link in grounded_links(root):
            for inertial in link.findall("inertial"):
                link.remove(inertial)
        for parent in root:
            for child in [each for each in parent if each.tag in ("visual", "collision", "mimic")]:
                parent.remove(child)
            if parent.tag == "mujoco":
                parent.clear()
        spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"))
    else:
        spec = mujoco.MjSpec.from_file(str(path))
    spec.compiler.fusestatic = False
    spec.compiler.boundinertia = 1e-14  # or else it refuses a thin rod
    for name in removed:
        spec.delete(spec.joint(name))
    model = spec.compile()
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    return model


def set_state(model, data, x, u):
    data.qpos, data.qvel = np.split(x, 2)
    (data.ctrl if model.nu else data.qfrc_applied)[:] = u


def _tied(accelerations, mass, ties):
    """Gauss's principle: of the accelerations that keep the ties, the nearest to the free ones."""
    if ties is None or ties.shape[0] == ties.shape[1]:
        return accelerations
    return np.linalg.solve(ties.T @ mass @ ties, ties.T @ mass @ accelerations)


def mujoco_accelerations(model, x, u, ties=None):
    data, found, mass = mujoco.MjData(model), [], np.zeros((model.nv, model.nv))
    for state, control in zip(x, u, strict=True):
        data.qfrc_applied[:] = 0
        set_state(model, data, state, control)
        data.qfrc_applied[:] -= model.dof_frictionloss * np.sign(data.qvel)
        mujoco.mj_forward(model, data)
        mujoco.mj_fullM(model, data, mass)
        found.append(_tied(data.qacc.copy(), mass, ties))
    return np.array(found)


def pinocchio_accelerations(path, model, x, u, ties=None):
    import pinocchio

    robot, found = pinocchio.buildModelFromUrdf(str(path)), []
    order = [robot.joints[robot.getJointId(model.joint(k).name)].idx_v for k in range(model.nv)]
    for state, control in zip(x, u, strict=True):
        q, v, force = np.zeros((3, model.nv))
        (q[order], v[order]), force[order] = np.split(state, 2), control
        force -= robot.damping * v + robot.friction * np.sign(v)
        q = pinocchio.integrate(robot, pinocchio.neutral(robot), q)
        mass = pinocchio.crba(robot, robot.createData(), q)[np.ix_(order, order)]
        found.append(
            _tied(pinocchio.aba(robot, robot.createData(), q, v, force)[order], mass, ties)
        )
    return np.array(found)


def disagreement(path):
    """With MuJoCo, and for URDF with Pinocchio: the most, over 1 plus the largest acceleration."""
    subject, model, random = any_problem(path), in_mujoco(path), np.random.default_rng(0)
    x, u = (
        random.uniform(each.low, each.high, (8, len(each)))
        for each in (subject.domain, subject.controls)
    )
    (ties, rest), (positions, speeds) = subject.robot.expansion(), np.split(x, 2, axis=1)
    whole, forces = np.c_[positions @ ties.T + rest, speeds @ ties.T], u
    if path.suffix == ".urdf":
        forces = u @ np.eye(model.nv)[[each.joint for each in subject.robot.actuators]]
    peers = [mujoco_accelerations(model, whole, forces, ties)]
    if path.suffix == ".urdf":
        peers.append(pinocchio_accelerations(path, model, whole, forces, ties))
    our_speeds, ours = np.split(subject.f(x, u), 2, axis=1)
    assert np.array_equal(our_speeds, speeds)
    return [float((abs(ours - each).max(1) / (1 + abs(each).max(1))).max()) for each in peers]


def hostile_rollouts(name, shield, count, steps):
    """From states where a first call is barely ok, in MuJoCo with Runge-Kutta steps.

    It gives how many leave X, and how many have a call that is not ok. Half of the controls are the
    worst for W, and the others extremes that change at random. Half of the sensor's error is
    left for the integrator.
    """
    given, subject, random = (
        PROBLEMS[name]["system"]["model"],
        shield.cbf.problem,
        np.random.default_rng(0),
    )
    model, domain, controls = (
        in_mujoco(Path(given["file"]), given.get("lock", ())),
        subject.domain,
        subject.controls,
    )
    model.opt.integrator, data, error = (
        mujoco.mjtIntegrator.mjINT_RK4,
        mujoco.MjData(model),
        np.array(subject.loop.error),
    )
    far, clearance = (
        np.where(domain.periodic, np.inf, 0),
        _CLEARANCES[name.removesuffix("_locked_wrist")],
    )

    def is_ok(x):
        shield.reset()
        return shield(x, np.array(controls.middle)).ok

    left = lapsed = 0
    for rollout in range(count):
        while not is_ok(near := random.uniform(domain.low, domain.high)):
            pass
        beyond = near + random.choice([-1, 1], len(near)) * domain.width
        for _ in range(10):
            middle = (near + beyond) / 2
            near, beyond = (middle, beyond) if is_ok(middle) else (near, middle)
        shield.reset()
        measured, has_left, has_lapsed = near, False, False
        set_state(model, data, near + error / 2 * random.choice([-1, 1], len(near)), 0)
        for call in range(steps):
            if rollout % 2:
                toward = (
                    subject.f(measured, np.eye(len(controls)))
                    - subject.f(measured, 0 * np.eye(len(controls)))
                ) @ shield.cbf.gradient(measured)
            elif call % 15 == 0:
                toward = random.normal(size=len(controls))
            result = shield(measured, np.where(toward > 0, controls.low, controls.high))
            has_lapsed |= not result.ok
            (data.ctrl if model.nu else data.qfrc_applied)[:] = result.control
            for _ in range(round(shield.dt / model.opt.timestep)):
                mujoco.mj_step(model, data)
                mujoco.mj_kinematics(model, data)
                x = np.r_[data.qpos, data.qvel]
                has_left |= (
                    clearance(data) < 0
                    or (x < domain.low - far).any()
                    or (x > domain.high + far).any()
                )
            measured = x + error / 2 * random.choice([-1, 1], len(x))
        left, lapsed = left + has_left, lapsed + has_lapsed
    return left, lapsed
