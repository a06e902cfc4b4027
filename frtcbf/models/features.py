"""What a model has that frtcbf cannot model, and on which joints it acts.

Each setting of a body, a joint, an actuator and a sensor, and each option, must be on a list here
or else have MuJoCo's default. So one that a later MuJoCo adds is refused by name too.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

_ANY = "name id info signature group "
# The settings that are modelled, and those that change no force or limit.
_KNOWN = {
    "body": _ANY + "childclass pos quat ipos iquat mass inertia fullinertia explicitinertial "
    "gravcomp mocap fuse simple sleep",
    "joint": _ANY + "type pos axis ref range limited margin actfrclimited actfrcrange actgravcomp "
    "armature damping frictionloss stiffness springref springdamper align solimp_friction "
    "solimp_limit solref_friction solref_limit",
    "actuator": _ANY + "type target trntype gear gaintype gainprm biastype biasprm ctrllimited "
    "ctrlrange forcelimited forcerange inheritrange armature damping lengthrange dyntype dynprm "
    "actdim actearly actlimited actrange nsample interp ctrlspec",
    "sensor": _ANY + "type objtype objname reftype refname datatype dim needstage intprm cutoff "
    "noise nsample interp",
    "option": "timestep integrator gravity disableflags enableflags disableactuator wind magnetic "
    "density viscosity solver iterations tolerance jacobian cone impratio fricmix solmix "
    "ls_iterations ls_tolerance noslip_iterations noslip_tolerance ccd_iterations ccd_tolerance "
    "sdf_initpoints sdf_iterations sleep_tolerance o_friction o_margin o_solimp o_solref",
}
_AS_LOOP = "remove it from the file, and count it in loop.delay"


class Feature(NamedTuple):
    """It does nothing while all of its `joints` are locked. None means that it always acts."""

    what: str
    joints: frozenset[int] | None = None
    fix: str = "remove it from the file"


def _settings(element: Any) -> dict[str, Any]:
    found = {name: getattr(element, name) for name in dir(element) if not name.startswith("_")}
    found = {name: getattr(value, "value", value) for name, value in found.items()}
    plain = {k: v for k, v in found.items() if isinstance(v, int | float | str | np.ndarray)}
    return plain | {"plugin": "plugin" in found and found["plugin"].active}


class Defaults:
    def __init__(self, mujoco: Any) -> None:
        spec = mujoco.MjSpec()
        body = spec.worldbody.add_body()
        blanks = body, body.add_joint(), spec.add_actuator(), spec.add_sensor(), spec.option
        self.settings = dict(zip(_KNOWN, map(_settings, blanks), strict=True))

    def strays(self, kind: str, element: Any, joints: Iterable[int] | None) -> Iterator[Feature]:
        """Its settings that are not on the list."""
        known, name = _KNOWN[kind].split(), getattr(element, "name", "")
        for setting, value in _settings(element).items():
            if setting not in known and str(value) != str(self.settings[kind][setting]):
                what = f"the setting {setting} on {kind} {name}".strip()
                feature = Feature(what, None if joints is None else frozenset(joints))
                yield (
                    feature._replace(fix=_AS_LOOP) if setting in ("delay", "interval") else feature
                )


def _carrying(model: Any, body: int) -> frozenset[int]:
    """The joints that move a body."""
    joints: set[int] = set()
    while body:
        joints.update(np.flatnonzero(model.jnt_bodyid == body).tolist())
        body = model.body_parentid[body]
    return frozenset(joints)


def joints_between(model: Any, bodies: Iterable[int]) -> frozenset[int]:
    """Those that move some of these bodies against the others."""
    each = [_carrying(model, body) for body in bodies]
    return frozenset.union(*each) - frozenset.intersection(*each) if each else frozenset()


def _of_tendon(mujoco: Any, model: Any, index: int) -> frozenset[int]:
    kinds, start = mujoco.mjtWrap, model.tendon_adr[index]
    path = slice(start, start + model.tendon_num[index])
    joints, bodies = set(), []
    for kind, target in zip(map(kinds, model.wrap_type[path]), model.wrap_objid[path], strict=True):
        if kind == kinds.mjWRAP_JOINT:
            joints.add(int(target))
        elif kind != kinds.mjWRAP_PULLEY:
            bodies.append(
                (model.site_bodyid if kind == kinds.mjWRAP_SITE else model.geom_bodyid)[target]
            )
    return joints_between(model, bodies) | joints


def _of_actuator(mujoco: Any, model: Any, index: int) -> frozenset[int] | None:
    kinds, (first, second) = mujoco.mjtTrn, model.actuator_trnid[index]
    kind = kinds(model.actuator_trntype[index])
    if kind in (kinds.mjTRN_JOINT, kinds.mjTRN_JOINTINPARENT):
        return frozenset([int(first)])
    if kind == kinds.mjTRN_TENDON:
        return _of_tendon(mujoco, model, first)
    if kind in (kinds.mjTRN_SITE, kinds.mjTRN_SLIDERCRANK):
        other = model.site_bodyid[second] if second >= 0 else 0
        return joints_between(model, [model.site_bodyid[first], other])
    return frozenset() if kind == kinds.mjTRN_BODY else None  # adhesion acts through contacts


def actuator_features(mujoco: Any, model: Any, spec: Any) -> dict[int, Feature]:
    """By the index of each actuator that is no motor or servo on a joint."""
    defaults, found = Defaults(mujoco), {}
    for index, element in enumerate(spec.actuators):
        name, joints = element.name or index, _of_actuator(mujoco, model, index)
        is_affine = model.actuator_gaintype[index] <= 1 and model.actuator_biastype[index] <= 1
        if model.actuator_trntype[index] > mujoco.mjtTrn.mjTRN_JOINTINPARENT.value:
            found[index] = Feature(f"an actuator ({name}) that drives no joint", joints)
        elif model.actuator_dyntype[index] or not is_affine:
            what = f"an actuator ({name}) with dynamics of its own"
            found[index] = Feature(what, joints, "use a motor or a servo")
        elif model.actuator_ctrlnum[index] != 1:
            found[index] = Feature(f"an actuator ({name}) without one plain control", joints)
        elif model.actuator_dampingpoly[index].any():
            found[index] = Feature(f"nonlinear damping in an actuator ({name})", joints)
        elif stray := next(defaults.strays("actuator", element, joints), None):
            found[index] = stray
    return found


def equality_feature(mujoco: Any, model: Any, index: int) -> Feature:
    """Of an equality that is no linear tie between two joints."""
    kinds, ends = mujoco.mjtEq, [model.eq_obj1id[index], model.eq_obj2id[index]]
    kind, given = kinds(model.eq_type[index]), [int(end) for end in ends if end >= 0]
    if kind == kinds.mjEQ_JOINT:
        return Feature("an equality between joints that is not linear", frozenset(given))
    if kind == kinds.mjEQ_TENDON:
        joints = frozenset().union(*(_of_tendon(mujoco, model, each) for each in given))
        return Feature("an equality between tendons", joints)
    if kind in (kinds.mjEQ_CONNECT, kinds.mjEQ_WELD):
        is_site = model.eq_objtype[index] == mujoco.mjtObj.mjOBJ_SITE.value
        bodies = model.site_bodyid[ends] if is_site else ends
        return Feature("a closed chain", joints_between(model, bodies))
    return Feature(f"an equality of the kind {kind.name}")


def other_features(mujoco: Any, model: Any, spec: Any) -> Iterator[Feature]:
    """All but those of sensors, actuators and equalities."""
    defaults, kinds = Defaults(mujoco), mujoco.mjtJoint
    if model.opt.density or model.opt.viscosity:
        yield Feature("fluid forces", fix="set the option's density and viscosity to 0")
    if model.nflex:
        yield Feature("a flexible body")
    yield from defaults.strays("option", spec.option, None)
    for body in spec.bodies[1:]:
        yield from defaults.strays("body", body, None)
    for joint in spec.joints:
        index, body = joint.id, model.jnt_bodyid[joint.id]
        name, own = joint.name or f"of {model.body(body).name}", frozenset([index])
        if kind := {kinds.mjJNT_FREE: "free", kinds.mjJNT_BALL: "ball"}.get(joint.type):
            yield Feature(
                f"a {kind} joint ({name})", fix="fix that body, or give it hinges and slides"
            )
        if model.body_mocapid[model.body_rootid[body]] >= 0:
            yield Feature(f"a joint ({name}) on a mocap body, which is moved from outside", own)
        if model.jnt_stiffnesspoly[index].any():
            yield Feature(f"a nonlinear spring on joint {name}", own)
        if model.dof_dampingpoly[model.jnt_dofadr[index]].any():
            yield Feature(f"nonlinear damping on joint {name}", own)
        yield from defaults.strays("joint", joint, own)
    for index in range(model.ntendon):
        name = model.tendon(index).name or index
        yield Feature(f"a tendon ({name})", _of_tendon(mujoco, model, index))
