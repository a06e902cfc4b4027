"""URDF files as their makers ship them, against the closed form of a pendulum."""

import math
from pathlib import Path

import pytest
from robots import any_problem

from frtcbf import InputError, Problem

INERTIAL = """<inertial><origin xyz="0.3 0 0" {turn}/><mass value="{mass}"/>
  <inertia ixx="0.02" iyy="0.03" izz="0.04" ixy="0" ixz="0" iyz="0"/></inertial>"""
JOINT = """<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{name}_link"/>
  <axis xyz="0 1 0"/>{limit}{more}</joint><link name="{name}_link">{inertial}</link>"""
LIMIT = '<limit lower="-1" upper="1.5" effort="10" velocity="2"/>'
INERTIA, WEIGHT = 0.03 + 2 * 0.3**2, 2 * 9.81 * 0.3  # about the joint, with the arm level


def joint(name="a", parent="base", kind="revolute", limit=LIMIT, more="", turn="", mass=2):
    inertial = INERTIAL.format(turn=turn, mass=mass) if mass else ""
    return JOINT.format_map(locals())


def urdf(*parts, start='<robot name="r">'):
    (path := Path("r.urdf")).write_text(f'{start}<link name="base"/>{"".join(parts)}</robot>')
    return path


def load(path, model=(), **system):
    return Problem({"system": {"model": {"file": str(path), **dict(model)}, **system}})


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([joint()], (1 + WEIGHT) / INERTIA),
        ([joint(turn=f'rpy="{math.pi / 2} 0 0"')], (1 + WEIGHT) / (INERTIA + 0.01)),
        (
            [joint(turn='quat_xyzw="0.70710678119 0 0 0.70710678119"')],
            (1 + WEIGHT) / (INERTIA + 0.01),
        ),
        ([joint(), '<mujoco><option gravity="0 0 -1"/></mujoco>'], (1 + 2 * 0.3) / INERTIA),
        (
            [joint(), '<gazebo><plugin name="${x}"/></gazebo><!-- a -- b -->'],
            (1 + WEIGHT) / INERTIA,
        ),
    ],
    ids=["plain", "rpy", "quaternion", "mujoco block", "notes"],
)
@pytest.mark.parametrize(
    "start", ['<robot name="r">', '\n<?xml version="1.0"?><robot xmlns="a:b">']
)
def test_the_acceleration_is_that_of_the_file(parts, expected, start):
    assert load(urdf(*parts, start=start)).f([0, 0], [1])[1] == pytest.approx(expected)


def test_a_link_without_mass_may_lie_between_two_joints():
    cross = joint(mass=0).replace('xyz="0 1 0"', 'xyz="0 0 1"')
    rates = load(urdf(cross, joint("b", "a_link"))).f([0, 0, 0, 0], [1, 1])
    assert rates[2:] == pytest.approx([1 / (INERTIA + 0.01), (1 + WEIGHT) / INERTIA])


def test_a_mimic_adds_its_inertia_and_its_limits_to_its_leader():
    path = urdf(joint(), joint("b", more='<mimic joint="a" multiplier="-2" offset="0.5"/>'))
    subject = load(path)
    assert (subject.domain.names, subject.controls.names) == (("a", "a_speed"), ("a_effort",))
    assert (subject.domain.low, subject.domain.high) == ((-0.5, -1), (0.75, 1))
    force = 1 + WEIGHT * (math.cos(0.1) - 2 * math.cos(0.3))
    assert subject.f([0.1, 0], [1])[1] == pytest.approx(force / (5 * INERTIA))
    with pytest.raises(InputError, match="lock a, or neither"):
        load(path, {"lock": {"b": 0}})


def test_a_mimic_stands_where_its_locked_leader_puts_it():
    fingers = joint("b", "a_link"), joint("c", "a_link", more='<mimic joint="b" multiplier="-1"/>')
    subject = load(urdf(joint(), *fingers), {"lock": {"b": 0.5}})
    force = 1 + WEIGHT * (math.cos(0.2) + math.cos(0.7) + math.cos(-0.3))
    assert subject.f([0.2, 0], [1])[1] == pytest.approx(force / (3 * INERTIA))


@pytest.mark.parametrize(
    ("parts", "bounds"),
    [
        ({"limit": LIMIT.replace('lower="-1" ', "")}, (0, 1.5)),
        (
            {"more": '<safety_controller soft_lower_limit="-0.8" soft_upper_limit="2"/>'},
            (-0.8, 1.5),
        ),
        ({"kind": "continuous"}, (-math.pi, math.pi)),
    ],
)
def test_the_tightest_limits_are_the_domain(parts, bounds):
    domain = load(urdf(joint(**parts))).domain
    assert (domain.low[0], domain.high[0]) == pytest.approx(bounds)
    assert domain.periodic[0] == ("kind" in parts)


@pytest.mark.parametrize("none", ["inf", "1e16", "0"])
def test_a_limit_that_stands_for_none_is_asked_for(none):
    path = urdf(joint(limit=LIMIT.replace('velocity="2"', f'velocity="{none}"')))
    with pytest.raises(InputError, match="no bounds for a_speed"):
        load(path)
    assert load(path, states={"a_speed": [-3, 3]}).domain.high == (1.5, 3)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ([joint(limit=LIMIT.replace('"-1"', '"2"'))], "lower limit that is not below"),
        ([joint(limit=LIMIT.replace('"2"', '"2,5"'))], "velocity='2,5'.*decimal comma"),
        ([joint(more='<origin xyz="inf 0 0"/>')], "3 finite numbers"),
        ([joint(more='<dynamics spring_stiffness="5"/>')], "spring_stiffness"),
        ([joint(more=LIMIT)], "<limit> 2 times"),
        ([joint(more='<mimic joint="nobody"/>')], "mimics 'nobody'"),
        ([joint(), "<loop_joint/>"], "<loop_joint>"),
        ([joint(mass=-1)], "below 0"),
        ([joint().replace('ixx="0.02" iyy="0.03"', 'ixx="-0.02" iyy="0.04"')], "inertia"),
        ([joint().replace('ixy="0"', 'ixy="0.5"')], "inertia"),
        ([joint().replace('ixx="0.02"', 'ixx="0.2"')], "balanceinertia"),
        ([joint(mass=0)], "a moves no mass"),
        ([joint(), "<a>" * 5000, "</a>" * 5000], "nested over"),
        ([joint(), " " * 10_000_000], "over 10000000 bytes"),
        ([joint(f"j{k}") for k in range(200)], "200 moving joints"),
        ([joint(f"j{k}") for k in range(1001)], "over 1000 bodies"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_wrong_or_not_understood_is_refused_by_name(parts, words):
    with pytest.raises(InputError, match=words):
        load(urdf(*parts))


@pytest.mark.parametrize(
    ("model", "system", "key"),
    [
        ({"lock": {"b": 90}}, {}, "system.model.lock.b"),
        ({}, {"states": {"a": [-45, 45]}}, "system.states.a"),
        ({}, {"states": {"a_speed": [-3, 3]}}, "system.states.a_speed"),
        ({}, {"controls": {"a_effort": [-11, 10]}}, "system.controls.a_effort"),
    ],
)
def test_a_number_beyond_the_files_limits_is_refused(model, system, key):
    with pytest.raises(InputError) as refusal:
        load(urdf(joint(), joint("b")), model, **system)
    assert refusal.value.key == key


def test_an_old_mujoco_is_refused_since_it_drops_the_rotation_of_an_inertia(monkeypatch):
    monkeypatch.setattr("mujoco.__version__", "3.13.0")
    with pytest.raises(InputError, match="MuJoCo 4 or later"):
        any_problem(urdf(joint()))
