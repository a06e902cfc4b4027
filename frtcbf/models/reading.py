"""From a URDF or MJCF file to its numbers, through MuJoCo's compiler."""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from frtcbf.models.numbers import Actuator, Body, Joint, Numbers, Range, Site
from frtcbf.support.errors import InputError

KEY = "system.model.file"
_XACRO = "it is a xacro file; expand it first, as with: xacro robot.xacro > robot.urdf"


class Compiled(NamedTuple):
    numbers: Numbers
    model: Any  # MuJoCo's, to check our dynamics against
    is_urdf: bool


def import_mujoco(key: str = KEY) -> Any:
    try:
        import mujoco
    except ImportError as error:
        raise InputError(
            'it needs MuJoCo; in the checkout, run: pip install ".[models]"', key
        ) from error
    return mujoco


@contextlib.contextmanager
def quietly(mujoco: Any) -> Iterator[None]:
    """Or else MuJoCo would leave a log file in the current folder, and talk of the file's style."""
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda text: None)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        mujoco.set_mju_user_warning(before)


def compile_model(path: Path, label: str) -> Compiled:
    mujoco = import_mujoco()
    try:
        root = ElementTree.fromstring(text := path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path", KEY) from error
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        is_xacro = path.suffix == ".xacro" or b"<xacro:" in text
        raise InputError(
            _XACRO if is_xacro else f"{path} is no XML ({error}); give URDF or MJCF", KEY
        ) from error
    if any(
        "xacro" in each.tag or "${" in "".join(each.attrib.values()) for each in _described(root)
    ):
        raise InputError(_XACRO, KEY)
    if root.tag not in ("robot", "mujoco"):
        raise InputError(
            f"{path} has neither <robot> nor <mujoco> at its top; give URDF or MJCF", KEY
        )
    joints = (
        {each.get("name"): each for each in root.findall("joint")} if root.tag == "robot" else None
    )
    mimics = {name for name, each in (joints or {}).items() if each.find("mimic") is not None}
    try:
        with quietly(mujoco):
            spec = _mjcf_spec(mujoco, path) if joints is None else _urdf_spec(mujoco, root)
            spec.compiler.fusestatic = False  # so that every body keeps its name
            model = spec.compile()
    except ValueError as error:
        cause = " ".join(str(error).split()).removeprefix("Error: ")[:300]
        raise InputError(
            f"MuJoCo cannot compile {path.name}: {cause}; mend the file", KEY
        ) from error
    _refuse_what_is_not_modelled(mujoco, model)
    return Compiled(_numbers(mujoco, model, label, joints, mimics), model, joints is not None)


def _described(root: ElementTree.Element) -> Iterator[ElementTree.Element]:
    """All but a URDF's notes for other programs, in which a macro does no harm."""
    for child in root:
        if child.tag not in ("gazebo", "transmission", "ros2_control"):
            yield from child.iter()


def _grounded(root: ElementTree.Element) -> list[ElementTree.Element]:
    """The links that no joint moves."""
    carriers = {
        child.get("link"): (parent.get("link"), joint.get("type") == "fixed")
        for joint in root.findall("joint")
        for child, parent in zip(joint.findall("child"), joint.findall("parent"), strict=False)
    }

    def is_grounded(name: str | None) -> bool:
        for _ in range(len(carriers) + 1):  # a file may have a cycle
            if name not in carriers:
                return True
            name, is_fixed = carriers[name]
            if not is_fixed:
                break
        return False

    return [link for link in root.findall("link") if is_grounded(link.get("name"))]


def _urdf_spec(mujoco: Any, root: ElementTree.Element) -> Any:
    """Without its shapes: in URDF they give no mass, and contacts are ignored."""
    for link in _grounded(root):  # its inertia is often a placeholder that MuJoCo would refuse
        for inertial in link.findall("inertial"):
            link.remove(inertial)
    unwanted = {"link": ("visual", "collision"), "joint": ("mimic",)}
    for parent in list(root):
        if parent.tag not in unwanted:
            root.remove(parent)
        for child in [each for each in parent if each.tag in unwanted.get(parent.tag, ())]:
            parent.remove(child)
    return mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"))


def _mjcf_spec(mujoco: Any, path: Path) -> Any:
    """Without the meshes that no inertia comes from, and without textures."""
    spec, needed = mujoco.MjSpec.from_file(str(path.resolve())), set()
    is_forced = spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
    for element in [*spec.pairs, *spec.sensors, *spec.skins]:
        spec.delete(element)
    for body in spec.bodies:
        is_given = body == spec.worldbody or (body.explicitinertial and not is_forced)
        for geom in list(body.geoms):
            if (geom.meshname or geom.hfieldname) and (
                is_given or geom.mass == 0 or geom.density == 0
            ):
                spec.delete(geom)
            else:
                needed |= {geom.meshname, geom.hfieldname}
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for asset in [*spec.meshes, *spec.hfields, *spec.textures]:
        if not (asset.name and asset.name in needed) and (asset.name or not needed - {""}):
            spec.delete(asset)
    return spec


def _refuse_what_is_not_modelled(mujoco: Any, model: Any) -> None:
    def refuse(what: str, fix: str = "remove it from the file") -> None:
        raise InputError(f"it has {what}, which frtcbf cannot model; {fix}", KEY)

    for index in range(model.njnt):
        kind = {mujoco.mjtJoint.mjJNT_FREE: "free", mujoco.mjtJoint.mjJNT_BALL: "ball"}.get(
            mujoco.mjtJoint(model.jnt_type[index])
        )
        if kind:
            name = model.joint(index).name or f"of {model.body(model.jnt_bodyid[index]).name}"
            refuse(f"a {kind} joint ({name})", "fix that body, or give it hinges and slides")
    if model.neq:
        refuse("a closed chain or another equality constraint")
    if model.ntendon:
        refuse("a tendon")
    if model.opt.density or model.opt.viscosity:
        refuse("fluid forces", "set the option's density and viscosity to 0")
    if model.nflex:
        refuse("a flexible body")
    if model.body_gravcomp.any():
        refuse("gravity compensation (gravcomp)")
    for field, what in (
        ("actuator_delay", "an actuator's delay"),
        ("jnt_springyield", "a spring that yields"),
    ):
        if np.any(np.nan_to_num(getattr(model, field, 0), posinf=0) > 0):
            refuse(what)
    for index in range(len(model.actuator_trntype)):
        name = model.actuator(index).name or index
        if model.actuator_trntype[index] > mujoco.mjtTrn.mjTRN_JOINTINPARENT.value:
            refuse(f"an actuator ({name}) that drives no joint")
        is_affine = model.actuator_gaintype[index] <= 1 and model.actuator_biastype[index] <= 1
        if model.actuator_dyntype[index] or not is_affine:
            refuse(f"an actuator ({name}) with dynamics of its own", "use a motor or a servo")
    if not model.njnt:
        raise InputError("it has no joint that moves; give a model that does", KEY)


def identifier(name: str) -> str:
    text = "".join(
        c if f"_{c}".isidentifier() and re.match(r"\w", c) else "_"
        for c in unicodedata.normalize("NFC", name)
    )
    return text if text.isidentifier() else f"_{text}"


def _floats(values: Any) -> Any:
    return tuple(map(float, values))


def _range(is_limited: Any, ends: Any) -> Range:
    return _floats(ends) if is_limited else None


def _speed_limit(joint: ElementTree.Element | None) -> float | None:
    """MuJoCo drops it."""
    limit = None if joint is None else joint.find("limit")
    with contextlib.suppress(ValueError):
        if limit is not None and 0 < (speed := float(limit.get("velocity", "0"))) < 1e30:
            return speed
    return None


def _numbers(
    mujoco: Any, model: Any, label: str, urdf: dict[Any, Any] | None, mimics: set[Any]
) -> Numbers:
    off, bits = model.opt.disableflags, mujoco.mjtDisableBit
    has_gravity = not off & bits.mjDSBL_GRAVITY.value
    has_friction = not off & (bits.mjDSBL_FRICTIONLOSS.value | bits.mjDSBL_CONSTRAINT.value)
    bodies = tuple(
        Body(
            identifier(body.name) if body.name else "",
            int(body.parentid[0]),
            _floats(body.pos),
            _floats(body.quat),
            float(body.mass[0]),
            _floats(body.ipos),
            _floats(body.iquat),
            _floats(body.inertia),
        )
        for body in map(model.body, range(model.nbody))
    )
    joints = tuple(
        Joint(
            identifier((name := model.joint(k).name) or f"joint{k}"),
            int(model.jnt_bodyid[k]),
            bool(model.jnt_type[k] == mujoco.mjtJoint.mjJNT_HINGE.value),
            _floats(model.jnt_pos[k]),
            _floats(model.jnt_axis[k]),
            float(model.qpos0[k]),
            _range(model.jnt_limited[k], model.jnt_range[k]),
            _speed_limit((urdf or {}).get(name)),
            _range(model.jnt_actfrclimited[k] and urdf is None, model.jnt_actfrcrange[k]),
            float(model.dof_armature[k]),
            float(model.dof_damping[k]),
            float(model.dof_frictionloss[k]) * has_friction,
            float(model.jnt_stiffness[k]),
            float(model.qpos_spring[k]),
            name in mimics,
        )
        for k in range(model.njnt)
    )
    actuators = tuple(_actuators(model, joints) if urdf is None else _efforts(model, joints))
    sites = tuple(
        Site(identifier(site.name), int(site.bodyid[0]), _floats(site.pos))
        for site in map(model.site, range(model.nsite))
        if site.name
    )
    options = (
        _floats(model.opt.gravity * has_gravity),
        float(model.opt.timestep),
        int(model.opt.integrator),
    )
    return Numbers(label, *options, bodies, joints, actuators, sites)


def _efforts(model: Any, joints: tuple[Joint, ...]) -> Iterator[Actuator]:
    for k, joint in enumerate(joints):
        limits = _range(model.jnt_actfrclimited[k], model.jnt_actfrcrange[k])
        yield Actuator(
            f"{joint.name}_effort", k, 1.0, (1.0, 0.0, 0.0), (0.0, 0.0, 0.0), limits, None
        )


def _actuators(model: Any, joints: tuple[Joint, ...]) -> Iterator[Actuator]:
    taken = {name for joint in joints for name in (joint.name, f"{joint.name}_speed")}
    for k in range(len(model.actuator_trntype)):
        joint = int(model.actuator_trnid[k, 0])
        name = identifier(model.actuator(k).name or joints[joint].name)
        while name in taken:
            name += "_ctrl"
        taken.add(name)
        yield Actuator(
            name,
            joint,
            float(model.actuator_gear[k, 0]),
            _floats(model.actuator_gainprm[k, :3] * [1, *[model.actuator_gaintype[k]] * 2]),
            _floats(model.actuator_biasprm[k, :3] * model.actuator_biastype[k]),
            _range(model.actuator_ctrllimited[k], model.actuator_ctrlrange[k]),
            _range(model.actuator_forcelimited[k], model.actuator_forcerange[k]),
        )
