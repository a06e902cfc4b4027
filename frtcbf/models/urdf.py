"""URDF: what may stand in one, and what MuJoCo's reader would drop or misread.

That reader passes over all that it does not know. So each element and attribute is first held
against a list, and the limits and the mimics are read here.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from scipy.spatial.transform import Rotation

from frtcbf.models.library import FILE_KEY
from frtcbf.models.numbers import UNLIMITED, Range, overlap
from frtcbf.support.errors import InputError, shorten


class _Rule(NamedTuple):
    """Of one element. Its notes are attributes and children that change no motion or limit."""

    children: str = ""
    texts: str = ""
    numbers: str = ""
    notes: str = ""


_RULES = {
    "robot": _Rule("link joint mujoco", notes="material gazebo transmission ros2_control sensor"),
    "link": _Rule(
        "inertial",
        "name",
        notes="type visual collision collision_checking contact material origin self_filter "
        "surface",
    ),
    "inertial": _Rule("origin mass inertia"),
    "origin": _Rule(numbers="xyz rpy quat_xyzw"),
    "mass": _Rule(numbers="value"),
    "inertia": _Rule(numbers="ixx ixy ixz iyy iyz izz"),
    "joint": _Rule(
        "origin parent child axis limit dynamics mimic safety_controller",
        "name type",
        notes="calibration dont_collapse",
    ),
    "parent": _Rule(texts="link"),
    "child": _Rule(texts="link"),
    "axis": _Rule(numbers="xyz"),
    "limit": _Rule(numbers="lower upper effort velocity"),
    # Franka's files carry the gains of its Gazebo plugin here.
    "dynamics": _Rule(numbers="damping friction", notes="D K mu_coulomb mu_viscous"),
    "mimic": _Rule(texts="joint", numbers="multiplier offset"),
    "safety_controller": _Rule(
        numbers="soft_lower_limit soft_upper_limit", notes="k_position k_velocity"
    ),
    # MuJoCo checks what these hold, and its options are then read as those of an MJCF file.
    "mujoco": _Rule("compiler option", notes="size visual statistic"),
    "compiler": _Rule(
        texts="balanceinertia inertiafromgeom",
        numbers="boundmass boundinertia settotalmass",
        notes="angle assetdir autolimits discardvisual fitaabb fusestatic meshdir strippath "
        "texturedir usethread",
    ),
}
_COUNTS = {"xyz": 3, "rpy": 3, "quat_xyzw": 4}
# Gazebo's switches on a link, with the values that they have anyway.
_SWITCHES = {"gravity": ("1", "true"), "kinematic": ("0", "false")}


class Limits(NamedTuple):
    """Of a joint. An end of a range is UNLIMITED where the file has none."""

    stops: Range
    positions: Range  # within the stops, and within any soft limits
    speed: float | None
    effort: float | None
    may_wrap: bool


class Mimic(NamedTuple):
    leader: str
    multiplier: float
    offset: float


class Urdf(NamedTuple):
    """By the joints' names in the file."""

    spec: Any
    limits: dict[str, Limits]
    mimics: dict[str, Mimic]
    unknown: dict[str, str]  # what a joint has that is not understood


def read_urdf(mujoco: Any, root: Element) -> Urdf:
    """It takes the tree apart."""
    root.attrib = {"name": root.get("name", "robot")}
    for what in _strays(root, "robot", is_deep=False):
        raise _refusal(what)
    unknown: dict[str, str] = {}
    for element in root:
        name = element.get("name", "")
        for what in list(_strays(element, f"{element.tag} {shorten(name)}" if name else "robot")):
            if element.tag != "joint":
                raise _refusal(what)
            unknown.setdefault(name, what)
    if root.find("mujoco/compiler[@inertiafromgeom='true']") is not None:
        raise _refusal("inertiafromgeom in <mujoco>")
    joints = {each.get("name", ""): each for each in root.findall("joint")}
    moving = {name: each for name, each in joints.items() if each.get("type") != "fixed"}
    limits = {name: _limits(each) for name, each in moving.items()}
    mimics = {
        name: Mimic(tie.get("joint", ""), _number(tie, "multiplier", 1), _number(tie, "offset", 0))
        for name, each in moving.items()
        for tie in each.findall("mimic")
    }
    for joint in joints.values():
        joint[:] = [each for each in joint if each.tag not in ("limit", "mimic")]
    for link in grounded_links(root):  # its inertia is often a placeholder that MuJoCo would refuse
        link[:] = []
    for origin in root.iter("origin"):
        _as_angles(origin)
    spec = mujoco.MjSpec.from_string(ElementTree.tostring(root, encoding="unicode"))
    return Urdf(spec, limits, mimics, unknown)


def _refusal(what: str) -> InputError:
    return InputError(
        f"it has {what}, which frtcbf does not read; if it does not matter, remove it", FILE_KEY
    )


def _strays(element: Element, owner: str, is_deep: bool = True) -> Iterator[str]:
    """All that is not on the list. It is taken out of the tree, and so are the notes."""
    if element.tag == "option":
        return
    children, texts, numbers, notes = map(str.split, _RULES[element.tag])
    for name in list(element.attrib) if is_deep else ():
        if name in numbers:
            _require_numbers(element, name, owner)
        elif name not in texts:
            del element.attrib[name]
            if name not in notes and not name.startswith("xmlns"):
                yield f"{shorten(name)} in <{element.tag}> of {owner}"
    for child in element:
        is_idle = (child.text or "").strip() in _SWITCHES.get(child.tag, ())
        if child.tag not in (*children, *notes) and not is_idle:
            yield f"<{child.tag[:60]}> in <{element.tag}> of {owner}"
    element[:] = [child for child in element if child.tag in children]
    for tag, count in Counter(child.tag for child in element).items():
        if count > 1 and tag not in ("link", "joint"):
            raise InputError(f"{owner} has <{tag}> {count} times; keep one", FILE_KEY)
    for child in element if is_deep else ():
        yield from _strays(child, owner)


def _require_numbers(element: Element, name: str, owner: str) -> None:
    text, count = element.attrib[name], _COUNTS.get(name, 1)
    try:
        values = [float(word) for word in text.split()]
    except ValueError:
        values = []
    is_limit = element.tag in ("limit", "safety_controller")
    if len(values) != count or not all(
        math.isfinite(value) or (is_limit and math.isinf(value)) for value in values
    ):
        wanted = f"{count} finite numbers" if count > 1 else "a finite number"
        fix = "write a point for a decimal comma" if "," in text else f"give {wanted}"
        raise InputError(f"{owner} has {name}={shorten(text)} in <{element.tag}>; {fix}", FILE_KEY)
    if element.tag in ("mass", "dynamics") and values[0] < 0:
        raise InputError(f"{owner} has {name}={text} in <{element.tag}>, below 0", FILE_KEY)


def _number(element: Element | None, name: str, default: float) -> float:
    """SDF's converters write 1e16 for no limit, and others inf."""
    value = float(default if element is None else element.get(name, default))
    return math.copysign(UNLIMITED, value) if abs(value) >= 1e15 else value


def _limits(joint: Element) -> Limits:
    """Exporters fill in 0 for what their user left out, so a range of no width is none."""
    limit, safety = joint.find("limit"), joint.find("safety_controller")
    rates = (_number(limit, name, 0) for name in ("velocity", "effort"))
    speed, effort = (value if 0 < value < UNLIMITED else None for value in rates)
    stops = _number(limit, "lower", 0), _number(limit, "upper", 0)
    soft = tuple(
        _number(safety, f"soft_{end}_limit", sign * UNLIMITED)
        for end, sign in (("lower", -1), ("upper", 1))
    )
    if joint.get("type") == "continuous":
        return Limits(None, None, speed, effort, True)
    hard = stops if stops[0] != stops[1] else None
    positions = overlap(hard, (soft[0], soft[1]) if soft[0] != soft[1] else None)
    return Limits(hard, positions, speed, effort, False)


def _as_angles(origin: Element) -> None:
    """URDF 1.1 has a quaternion in place of the angles."""
    if (text := origin.attrib.pop("quat_xyzw", None)) is None:
        return
    quaternion = [float(word) for word in text.split()]
    if "rpy" in origin.attrib or not any(quaternion):
        raise InputError(
            f"an <origin> has quat_xyzw={shorten(text)}; give a unit quaternion or rpy, not both",
            FILE_KEY,
        )
    origin.set("rpy", " ".join(map(repr, Rotation.from_quat(quaternion).as_euler("xyz").tolist())))


def grounded_links(root: Element) -> list[Element]:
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
