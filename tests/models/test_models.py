"""Dynamics from URDF and MJCF, against MuJoCo and Pinocchio; and what is refused."""

import contextlib
import json
import pickle
import sys
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
import yaml
from helpers import FIXTURES, command
from robots import FILES, any_problem, disagreement, in_mujoco, mujoco_accelerations, set_state

from frtcbf import InputError, Problem
from frtcbf.models.simulator import Simulator

REAL = (
    "inverted_pendulum.xml", "inverted_double_pendulum.xml", "reacher.xml", "pusher_v5.xml",
    "hopper.xml", "walker2d_v5.xml", "half_cheetah.xml", "point.xml", "panda.urdf",
    "ur5_robot.urdf", "ur3_robot.urdf", "ur10_robot.urdf", "kinova.urdf", "z1.urdf", "xarm7.urdf",
    "so101.urdf", "double_pendulum_continuous.urdf", "go1.urdf", "solo12.urdf", "baxter.urdf",
    "finger_edu.urdf",
)  # fmt: skip
ARM = """<mujoco><option {option}/><worldbody><body name="upper arm" pos="0 0 1">
  <joint name="a" axis="0 1 0" range="-90 90" {joint}/><geom size=".1" pos=".3 0 0"/>
  <body name="hand" pos=".5 0 0" {body}><joint name="b" type="{kind}" axis="1 0 1"/>
  <geom size=".05" pos=".1 0 0"/><site name="tip" pos=".2 0 0"/>{inside}</body></body></worldbody>
  {more}<actuator><motor joint="a" ctrlrange="-1 1" gear="50"/>{actuator}</actuator></mujoco>"""


def arm(**parts):
    blank = dict.fromkeys(("option", "joint", "body", "inside", "more", "actuator"), "")
    Path("arm.xml").write_text(ARM.format(**blank | {"kind": "hinge"} | parts))
    return Path("arm.xml")


def random_inputs(subject, count=6):
    random = np.random.default_rng(0)
    spaces = subject.domain, subject.controls, subject.disturbances
    return [random.uniform(each.low, each.high, (count, len(each))) for each in spaces]


@pytest.mark.filterwarnings("ignore:compiler attribute")
@pytest.mark.parametrize("name", REAL)
def test_a_real_model_agrees_with_mujoco_and_pinocchio(name):
    assert max(disagreement(FILES[name])) < 1e-9


def random_tree(random, depth, names):
    def numbers(count, size=1.0):
        return " ".join(map(str, size * random.normal(size=count)))

    parts = []
    for _ in range(random.integers(0 if names else 1, 3)):
        names.append(f"j{len(names)}")
        parts.append(
            f'<joint name="{names[-1]}" type="{random.choice(["hinge", "slide"])}" '
            f'axis="{numbers(3)}" '
            f'pos="{numbers(3, 0.2)}" ref="{numbers(1)}" springref="{numbers(1)}" stiffness="2" '
            'damping="0.3" armature="0.05" frictionloss="0.1" actuatorfrcrange="-6 5"/>'
        )
    parts += [
        random_tree(random, depth - 1, names) for _ in range(random.integers(1, 3) * (depth > 0))
    ]
    shape = f'<geom type="box" size=".1 .2 .05" pos="{numbers(3, 0.2)}" quat="{numbers(4)}"/>'
    return f'<body pos="{numbers(3, 0.4)}" quat="{numbers(4)}">{shape}{"".join(parts)}</body>'


@pytest.mark.parametrize("seed", range(8))
def test_a_random_tree_with_springs_and_servos_agrees_with_mujoco_and_its_own_simulator(seed):
    random, names = np.random.default_rng(seed), []
    bodies = random_tree(random, 2, names)
    kinds = (
        'motor gear="3" forcerange="-1 1.5"',
        'position kp="4" kv="0.5" gear="2"',
        'velocity kv="2"',
    )
    actuators = "".join(
        f'<{random.choice(kinds)} joint="{name}"/>' for name in random.choice(names, 4)
    )
    head = '<compiler angle="radian"/><option gravity="1 -2 -9" integrator="RK4"/>'
    (path := Path("tree.xml")).write_text(
        f"<mujoco>{head}<worldbody>{bodies}</worldbody><actuator>{actuators}</actuator></mujoco>"
    )
    assert max(disagreement(path)) < 1e-9
    subject = any_problem(path)
    x, u, _ = random_inputs(subject)
    rebuilt = Simulator(subject.robot, {}).model
    rebuilt.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    assert mujoco_accelerations(rebuilt, x, u) == pytest.approx(
        subject.f(x, u)[:, len(names) :], rel=1e-5, abs=1e-5
    )


def test_a_locked_joint_is_rigid_and_places_are_mujocos():
    lock = {
        "panda_joint3": 0.7,
        "panda_joint6": 1.1,
        "panda_finger_joint1": 0.02,
        "panda_finger_joint2": 0,
    }
    subject, model = any_problem(FILES["panda.urdf"], lock=lock), in_mujoco(FILES["panda.urdf"])
    names, data = [model.joint(k).name for k in range(model.nv)], mujoco.MjData(model)
    free, ((x, *_), (u, *_), _) = (
        np.array([name not in lock for name in names]),
        random_inputs(subject),
    )
    whole = np.array([[lock.get(name, 0.0) for name in names], [0.0] * model.nv])
    whole[:, free] = x.reshape(2, -1)
    set_state(model, data, whole.ravel(), 0)
    mujoco.mj_forward(model, data)
    data.qacc[:] = 0
    data.qacc[free] = subject.f(x, u)[free.sum() :]
    mujoco.mj_inverse(model, data)
    assert data.qfrc_inverse[free] == pytest.approx(u, abs=1e-9)
    data = subject.to_dict() | {"sets": {"constraint": "panda_leftfinger_y >= 0"}}, data
    level = Problem(data[0]).constraint.level(torch.from_numpy(x))
    assert float(level) == pytest.approx(data[1].body("panda_leftfinger").xpos[1], abs=1e-12)


def test_a_payload_and_a_push_are_disturbances():
    subject = any_problem(arm(), payload={"tip": [0, 2]}, push=0.3)
    assert subject.disturbances.names == ("a_push", "b_push", "tip_payload")
    x, u, d = random_inputs(subject, 1)
    load = f'<inertial pos="0 0 0" mass="{d[0, 2]}" diaginertia="1e-13 1e-13 1e-13"/>'
    load = f'<body pos=".2 0 0">{load}</body>'
    model = in_mujoco(arm(inside=load))
    set_state(model, data := mujoco.MjData(model), x[0], u[0])
    data.qfrc_applied = d[0, :2]
    mujoco.mj_forward(model, data)
    assert subject.f(x, u, d)[0, 2:] == pytest.approx(data.qacc, rel=1e-9)


def test_the_files_limits_are_the_bounds_and_what_the_user_writes_wins():
    states = {"elbow_joint_speed": [-1, 1]}
    subject = Problem(
        {"system": {"model": {"file": str(FILES["ur5_robot.urdf"])}, "states": states}}
    )
    high = dict(zip(subject.domain.names, subject.domain.high, strict=True))
    assert list(high)[2::6] == ["elbow_joint", "elbow_joint_speed"]
    assert (
        high["elbow_joint"],
        high["elbow_joint_speed"],
        high["wrist_1_joint_speed"],
    ) == pytest.approx((np.pi, 1, 3.2))
    assert subject.controls.high == (150, 150, 150, 28, 28, 28)
    assert any_problem(arm()).domain.periodic == (False, True, False, False)
    assert "upper_arm_z" in any_problem(arm()).names


def test_its_data_need_neither_the_file_nor_mujoco(monkeypatch):
    Path("robots").mkdir()
    arm().rename("robots/arm.xml")
    Path("robots/p.yaml").write_text(
        "system: {model: {file: arm.xml}, states: {a_speed: [-1, 1], b_speed: [-1, 1]}}"
    )
    subject = Problem.from_file("robots/p.yaml")
    x, u, _ = random_inputs(subject)
    Path("copy.yaml").write_text(subject.to_yaml())
    Path("robots/arm.xml").unlink()
    monkeypatch.setitem(sys.modules, "mujoco", None)
    for other in (
        Problem.from_file("copy.yaml"),
        Problem(yaml.safe_load(yaml.safe_dump(json.loads(json.dumps(subject.to_dict()))))),
        pickle.loads(pickle.dumps(subject)),
    ):
        assert np.array_equal(other.f(x, u), subject.f(x, u))
        assert not other.differences(subject)
    with pytest.raises(InputError, match=r"pip install \"\.\[models\]"):
        Problem({"system": {"model": {"file": "other.xml"}}})


@pytest.mark.parametrize(
    "parts",
    [
        {"body": 'gravcomp="0.7"'},
        {"body": 'gravcomp="1"', "joint": 'actuatorgravcomp="true" actuatorfrcrange="-9 9"'},
        {"actuator": '<motor joint="b" gear="3" armature=".01" damping=".1"/>'},
        {"joint": 'stiffness="3"', "more": '<option><flag spring="disable"/></option>'},
        {"option": 'actuatorgroupdisable="1"', "actuator": '<motor joint="b" group="1"/>'},
        {"more": '<equality><joint joint1="b" joint2="a" polycoef="0.2 -1.5"/></equality>'},
    ],
    ids=str,
)
def test_a_linear_feature_of_mjcf_agrees_with_mujoco(parts):
    assert max(disagreement(arm(**parts))) < 1e-9


def test_mujoco_as_the_plant_keeps_a_tie_and_the_files_own_flags():
    tie = '<equality><joint joint1="b" joint2="a" polycoef="0.2 -1.5"/></equality>'
    subject = any_problem(arm(more=f'{tie}<option><flag eulerdamp="disable"/></option>'))
    plant, (x, u, _) = Simulator(subject.robot, {}), random_inputs(subject)
    assert plant.model.opt.disableflags & mujoco.mjtDisableBit.mjDSBL_EULERDAMP.value
    rates = (plant.step(x, u, np.zeros((len(x), 0)), 1e-6) - x) / 1e-6
    assert rates == pytest.approx(subject.f(x, u), rel=1e-2, abs=1e-3)


def test_a_locked_gripper_is_dead_weight_whatever_drives_it():
    tendon = '<tendon><fixed name="grip"><joint joint="b" coef="1"/></fixed></tendon>'
    bare = any_problem(arm(), lock={"b": 0.3})
    path = arm(more=tendon, actuator='<general tendon="grip" dyntype="filter"/>')
    with pytest.raises(InputError, match=r"tendon \(grip\).*lock b under"):
        any_problem(path)
    assert not any_problem(path, lock={"b": 0.3}).differences(bare)
    data = any_problem(path, lock={"b": 0.3}).to_dict()
    del data["system"]["model"]["lock"]
    with pytest.raises(InputError, match="tendon"):  # the stored numbers lack it
        Problem(data)
    command("new", "robot.yaml", f"model={path}")
    assert "b: TODO" in Path("robot.yaml").read_text()


@pytest.mark.parametrize(("height", "touches"), [(0.9, True), (0.895, True), (0.5, False)])
def test_a_model_that_rests_on_a_floor_is_refused_unless_that_is_meant(height, touches):
    floor = (
        f'<worldbody><geom name="floor" type="plane" size="2 2 1" pos="0 0 {height}"/></worldbody>'
    )
    path = arm(more=floor)
    assert len(any_problem(path).domain) == 4
    refused = pytest.raises(InputError, match=r"floor and upper arm .*contacts to ignore")
    with refused if touches else contextlib.nullcontext():
        any_problem(path, contacts=None)


def test_a_joints_margin_narrows_its_range():
    assert any_problem(arm(joint='margin="0.1"')).domain.high[0] == pytest.approx(np.pi / 2 - 0.1)


@pytest.mark.parametrize(
    ("parts", "place", "words"),
    [
        ({"inside": '<site name="hand" pos="1 0 0"/>'}, "hand", "two bodies or sites"),
        ({"more": '<worldbody><body name="ball" mocap="true"/></worldbody>'}, "ball", "mocap"),
    ],
)
def test_a_place_that_is_in_doubt_is_refused_where_a_set_uses_it(parts, place, words):
    data = any_problem(arm(**parts)).to_dict()
    with pytest.raises(InputError, match=words):
        Problem(data | {"sets": {"constraint": f"tip_x <= {place}_x + 1"}})


def test_a_missing_mesh_matters_only_where_an_inertia_comes_from_it():
    asset, geom = '<asset><mesh name="m" file="gone.stl"/></asset>', '<geom type="mesh" mesh="m"/>'
    given = '<inertial pos="0 0 0" mass="1" diaginertia=".1 .1 .1"/>'
    assert len(any_problem(arm(more=asset, inside=geom + given)).domain) == 4
    with pytest.raises(InputError, match=r"gone\.stl"):
        any_problem(arm(more=asset, inside=geom))


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"kind": "ball"}, r"ball joint \(b\)"),
        ({"more": '<equality><connect body1="hand" anchor="0 0 0"/></equality>'}, "closed chain"),
        ({"more": '<tendon><fixed><joint joint="a" coef="1"/></fixed></tendon>'}, "tendon"),
        ({"option": 'viscosity="0.1"'}, "fluid"),
        ({"more": '<sensor><jointpos joint="a" nsample="9" delay=".05"/></sensor>'}, "loop.delay"),
        ({"joint": 'damping="0 0.5 0"'}, "nonlinear damping on joint a"),
        (
            {"more": '<equality><joint joint1="a" joint2="b" polycoef="0 1 1"/></equality>'},
            "not linear",
        ),
        ({"actuator": '<motor site="tip" name="jet"/>'}, r"\(jet\) that drives no joint"),
        ({"actuator": '<general joint="b" dyntype="filter"/>'}, "dynamics of its own"),
        ({"joint": 'stiffness="1 0 5"'}, "nonlinear spring on joint a"),
        ({"joint": 'nonsense="1"'}, "cannot compile"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(parts, words):
    with pytest.raises(InputError, match=words):
        any_problem(arm(**parts))


@pytest.mark.parametrize(
    ("system", "words"),
    [
        ({"model": {"file": str(FILES["ant.xml"])}}, "free joint"),
        ({"model": {"file": str(FILES["quadrotor_base.urdf.xacro"])}}, "xacro"),
        ({"model": {"file": "nowhere.urdf"}}, "check the path"),
        ({"model": {"file": __file__}}, "no XML"),
        ({"model": {"file": "arm.xml"}}, "no bounds for a_speed, b_speed"),
        ({"model": {"file": "arm.xml", "lock": {"c": 0}}}, "lock.c"),
        ({"model": {"file": "arm.xml", "lock": {"a": 0, "b": 0}}}, "all joints"),
        ({"model": {"file": "arm.xml", "payload": {"tip": 1}}}, r"\[least, most\]"),
        (
            {"model": {"file": "arm.xml", "numbers": {"format_version": 1, "file": "arm.xml"}}},
            "delete",
        ),
        ({"model": {"file": "arm.xml"}, "states": {"a_sped": [0, 1]}}, "a_speed"),
        ({"model": {"file": "arm.xml"}, "dynamics": {"a": 1}}, "one of the two"),
    ],
)
def test_a_wrong_entry_is_named(system, words):
    arm()
    with pytest.raises(InputError, match=words):
        Problem({"system": system})


def test_new_lists_the_model_and_writes_a_file_that_loads_once_it_is_filled_in():
    Path("plans").mkdir()
    said = command("new", "plans/robot.yaml", f"model={arm()}").out
    assert all(
        part in said
        for part in ("a: a hinge, -1.571 to 1.571", "upper_arm, hand, tip", "a_speed, b_speed")
    )
    path = Path("plans/robot.yaml")
    with pytest.raises(InputError, match="TODO"):
        Problem.from_file(path)
    path.write_text(
        path.read_text()
        .replace("TODO, TODO", "-1, 1")
        .replace("    # p", "    p")
        .replace("# sets:\n#", "sets:\n")
    )
    assert len(Problem.from_file(path).disturbances) == 3


@pytest.mark.parametrize("path", ["version_3/arm.yaml", "version_4/arm.yaml"])
def test_the_numbers_of_each_format_open_as_they_were_written(path):
    stored, fresh = Problem.from_file(FIXTURES / path), any_problem(arm())
    x, u, _ = random_inputs(fresh)
    assert stored.f(x, u) == pytest.approx(fresh.f(x, u), rel=1e-9)


@pytest.mark.parametrize(("flag", "size"), [("contact", 2), ("frictionloss", 0), ("constraint", 0)])
def test_dry_friction_that_the_file_switches_off_is_left_out(flag, size):
    path = arm(joint='frictionloss="2"', more=f'<option><flag {flag}="disable"/></option>')
    assert any_problem(path).robot.joints[0].friction == size
