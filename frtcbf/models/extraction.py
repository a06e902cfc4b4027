"""From MuJoCo's compiled model to plain numbers."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from frtcbf.models.features import Feature, actuator_features, equality_feature
from frtcbf.models.numbers import Actuator, Body, Joint, Numbers, Range, Site, Tie
from frtcbf.models.urdf import Urdf

NO_MASS = 1e-14  # stands in for a mass or an inertia of 0; MuJoCo wants over 1e-15


def extract(
    mujoco: Any, model: Any, spec: Any, urdf: Urdf | None, label: str
) -> tuple[Numbers, list[Feature], list[int] | None]:
    """The numbers, what they lack, and each actuator's place in MuJoCo's `ctrl`."""
    is_on = _Flags(mujoco, model)
    joints = [_joint(mujoco, model, index, is_on) for index in range(model.njnt)]
    features: list[Feature] = []
    if urdf is None:
        lacking = actuator_features(mujoco, model, spec)
        kept = [index for index in range(len(spec.actuators)) if index not in lacking]
        actuators = list(_actuators(model, kept, joints, is_on))
        features += lacking.values()
        controls = [int(model.actuator_ctrladr[index]) for index in kept]
        ties = _equalities(mujoco, model, features) if is_on("EQUALITY", "CONSTRAINT") else []
    else:
        actuators, controls = list(_efforts(model, urdf, joints)), None
        ties = _mimics(model, urdf, features)
    _tie(joints, ties, features)
    if urdf is not None:  # no motor drives a joint that mimics
        actuators = [each for each in actuators if joints[each.joint].tie is None]
    for index, joint in enumerate(joints):
        if joint.limits and joint.limits[0] >= joint.limits[1]:
            what = f"a lower limit that is not below the upper one, on joint {joint.name}"
            features.append(Feature(what, frozenset([index]), "mend its limits in the file"))
    sites = [site for site in map(model.site, range(model.nsite)) if site.name]
    numbers = Numbers(
        label,
        _floats(model.opt.gravity * is_on("GRAVITY")),
        float(model.opt.timestep),
        int(model.opt.integrator),
        tuple(_body(model, index) for index in range(model.nbody)),
        tuple(joints),
        tuple(actuators),
        tuple(
            Site(identifier(each.name), int(each.bodyid[0]), _floats(each.pos)) for each in sites
        ),
        is_damping_implicit=is_on("EULERDAMP"),
    )
    return numbers, features, controls


class _Flags:
    """Whether the file leaves all of these parts of MuJoCo switched on."""

    def __init__(self, mujoco: Any, model: Any) -> None:
        self.bits, self.off = mujoco.mjtDisableBit, model.opt.disableflags

    def __call__(self, *names: str) -> bool:
        return not any(self.off & getattr(self.bits, f"mjDSBL_{name}").value for name in names)


def identifier(name: str) -> str:
    text = "".join(
        c if f"_{c}".isidentifier() and re.match(r"\w", c) else "_"
        for c in unicodedata.normalize("NFC", name)
    )
    return text if text.isidentifier() else f"_{text}"


def _floats(values: Any) -> Any:
    return tuple(map(float, values))


def _range(is_limited: Any, ends: Any) -> Range:
    return _floats(np.clip(ends, -1e30, 1e30)) if is_limited else None


def _body(model: Any, index: int) -> Body:
    body = model.body(index)
    mass, *inertia = (0.0 if each <= NO_MASS else each for each in (*body.mass, *body.inertia))
    return Body(
        identifier(body.name) if body.name else "",
        int(body.parentid[0]),
        _floats(body.pos),
        _floats(body.quat),
        float(mass),
        _floats(body.ipos),
        _floats(body.iquat),
        _floats(inertia),
        float(model.body_gravcomp[index]),
        bool(model.body_mocapid[body.rootid[0]] >= 0),
    )


def _joint(mujoco: Any, model: Any, k: int, is_on: _Flags) -> Joint:
    is_limited, margin = model.jnt_limited[k], model.jnt_margin[k]
    return Joint(
        identifier(model.joint(k).name or f"joint{k}"),
        int(model.jnt_bodyid[k]),
        bool(model.jnt_type[k] == mujoco.mjtJoint.mjJNT_HINGE.value),
        _floats(model.jnt_pos[k]),
        _floats(model.jnt_axis[k]),
        float(model.qpos0[k]),
        _range(is_limited, model.jnt_range[k] + [margin, -margin]),  # a stop pushes from there on
        None,
        _range(model.jnt_actfrclimited[k], model.jnt_actfrcrange[k]),
        float(model.dof_armature[k]),
        float(model.dof_damping[k]) * is_on("DAMPER"),
        float(model.dof_frictionloss[k]) * is_on("FRICTIONLOSS", "CONSTRAINT"),
        float(model.jnt_stiffness[k]) * is_on("SPRING"),
        float(model.qpos_spring[k]),
        stops=_range(is_limited, model.jnt_range[k] + [margin, -margin]),
        motor_compensates=bool(model.jnt_actgravcomp[k]),
    )


def _efforts(model: Any, urdf: Urdf, joints: list[Joint]) -> Iterator[Actuator]:
    """It gives each joint the limits of the URDF, too."""
    for k, joint in enumerate(joints):
        most = None
        if given := urdf.limits.get(model.joint(k).name):  # a planar joint's three have none
            most = given.effort
            joints[k] = replace(
                joint,
                limits=given.positions,
                stops=given.stops,
                speed_limit=given.speed,
                may_wrap=given.may_wrap,
            )
        limits = (-most, most) if most else None
        yield Actuator(f"{joint.name}_effort", k, 1.0, (1.0, 0, 0), (0.0, 0, 0), limits, None)


def _actuators(
    model: Any, kept: list[int], joints: list[Joint], is_on: _Flags
) -> Iterator[Actuator]:
    """It adds each one's rotor and damping to its joint's, too."""
    taken = {name for joint in joints for name in (joint.name, f"{joint.name}_speed")}
    for k in kept:
        index, place = int(model.actuator_trnid[k, 0]), model.actuator_ctrladr[k]
        joint, out = joints[index], model.actuator_outadr[k]
        name = identifier(model.actuator(k).name or joint.name)
        while name in taken:
            name += "_ctrl"
        taken.add(name)
        gear, group = float(model.actuator_gear[out, 0]), int(model.actuator_group[k])
        joints[index] = replace(
            joint,
            armature=joint.armature + gear**2 * float(model.actuator_armature[k]),
            damping=joint.damping + gear**2 * float(model.actuator_damping[k]) * is_on("DAMPER"),
        )
        is_off = not is_on("ACTUATION") or (group >= 0 and model.opt.disableactuator >> group & 1)
        gain = model.actuator_gainprm[k, :3] * [1, *[model.actuator_gaintype[k]] * 2]
        yield Actuator(
            name,
            index,
            0.0 if is_off else gear,
            _floats(gain),
            _floats(model.actuator_biasprm[k, :3] * model.actuator_biastype[k]),
            _range(model.actuator_ctrllimited[place], model.actuator_ctrlrange[place]),
            _range(model.actuator_forcelimited[k], model.actuator_forcerange[k]),
        )


def _equalities(mujoco: Any, model: Any, features: list[Feature]) -> list[tuple[int, Tie]]:
    """Each joint that follows another. MuJoCo counts both from their references."""
    ties = []
    for index in np.flatnonzero(model.eq_active0).tolist():
        first, second = int(model.eq_obj1id[index]), int(model.eq_obj2id[index])
        constant, slope, *bends = model.eq_data[index, :5].tolist()
        if model.eq_type[index] != mujoco.mjtEq.mjEQ_JOINT.value or (second >= 0 and any(bends)):
            features.append(equality_feature(mujoco, model, index))
            continue
        slope *= second >= 0
        offset = model.qpos0[first] + constant - slope * model.qpos0[second]
        ties.append((first, Tie(second if slope else None, slope, float(offset))))
    return ties


def _mimics(model: Any, urdf: Urdf, features: list[Feature]) -> list[tuple[int, Tie]]:
    """Each joint that follows another. It adds to the features what else the joints have."""
    places, ties = {model.joint(k).name: k for k in range(model.njnt)}, []
    for name, what in urdf.unknown.items():
        if name in urdf.limits:  # it is no fixed joint
            own = frozenset([places[name]]) if name in places else None
            features.append(Feature(what, own, "remove it if it does not matter"))
    for name, (leader, multiplier, offset) in urdf.mimics.items():
        if name in places and leader in places:
            tie = Tie(places[leader] if multiplier else None, multiplier, offset)
            ties.append((places[name], tie))
        else:
            what = f"a joint ({name}) that mimics {leader!r}, which is no hinge or slide"
            features.append(Feature(what, frozenset([places[name]]) if name in places else None))
    return ties


def _tie(joints: list[Joint], ties: list[tuple[int, Tie]], features: list[Feature]) -> None:
    """Give each follower its tie to a joint that follows no other."""

    def resolved(tie: Tie) -> Tie:
        if tie.leader is None or (inner := joints[tie.leader].tie) is None:
            return tie
        return Tie(inner.leader, tie.multiplier * inner.multiplier, tie.at(inner.offset))

    for index, given in ties:
        own, tie = resolved(Tie(index, 1.0, 0.0)), resolved(given)
        if own.leader is None or own.leader == tie.leader:
            both = frozenset(k for k in (index, given.leader) if k is not None)
            features.append(Feature(f"joint {joints[index].name} tied twice over", both))
            continue
        ratio, offset = tie.multiplier / own.multiplier, (tie.offset - own.offset) / own.multiplier
        joints[own.leader] = replace(joints[own.leader], tie=Tie(tie.leader, ratio, offset))
        joints[:] = [replace(each, tie=each.tie and resolved(each.tie)) for each in joints]
