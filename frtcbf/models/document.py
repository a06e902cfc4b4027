"""A model's file as a tree of XML elements, within the limits on its size."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from frtcbf.models.library import FILE_KEY
from frtcbf.support.errors import InputError

LARGEST_FILE, DEEPEST_NESTING, MOST_BODIES = 10_000_000, 200, 1000
_XACRO = "it is a xacro file; expand it first, as with: xacro robot.xacro > robot.urdf"
# A macro does no harm in a URDF's notes for other programs.
_NOTES = ("gazebo", "transmission", "ros2_control")


def read_document(path: Path) -> Element:
    """Its root, which is <robot> or <mujoco>."""
    try:
        with path.open("rb") as file:
            text = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; check the path", FILE_KEY
        ) from error
    if len(text) > LARGEST_FILE:
        raise InputError(f"{path} is over {LARGEST_FILE} bytes; is it a URDF or MJCF?", FILE_KEY)
    try:
        root = _parse(text)
    except (expat.ExpatError, ValueError, LookupError) as error:
        is_xacro = path.suffix == ".xacro" or b"<xacro:" in text
        cause = _XACRO if is_xacro else f"{path} is no XML ({error}); give URDF or MJCF"
        raise InputError(cause, FILE_KEY) from error
    described = (each for child in root if child.tag not in _NOTES for each in child.iter())
    if any("xacro" in each.tag or "${" in "".join(each.attrib.values()) for each in described):
        raise InputError(_XACRO, FILE_KEY)
    if root.tag not in ("robot", "mujoco"):
        raise InputError(
            f"{path} has neither <robot> nor <mujoco> at its top; give URDF or MJCF", FILE_KEY
        )
    require_few_bodies(_count_bodies(root, 0))
    return root


def _parse(text: bytes) -> Element:
    """As leniently as ROS and MuJoCo do: they ignore namespaces, and whatever a comment holds."""
    text = re.sub(rb"(?s)<!--.*?(-->|\Z)", lambda match: b"\n" * match[0].count(b"\n"), text)
    parser, tree = expat.ParserCreate(), TreeBuilder()
    parser.StartElementHandler, parser.EndElementHandler = tree.start, tree.end
    parser.CharacterDataHandler = tree.data
    parser.Parse(text.lstrip(), True)
    return tree.close()


def _count_bodies(element: Element, depth: int) -> int:
    """With those that <replicate> would make."""
    if depth > DEEPEST_NESTING:
        raise InputError(f"it is nested over {DEEPEST_NESTING} deep; flatten it", FILE_KEY)
    count = element.get("count", "").strip()[:18]
    copies = int(count) if element.tag == "replicate" and count.isdecimal() else 1
    inner = sum(_count_bodies(child, depth + 1) for child in element)
    return copies * max(inner + (element.tag in ("body", "link")), copies > MOST_BODIES)


def require_few_bodies(count: int) -> None:
    if count > MOST_BODIES:
        raise InputError(f"it has over {MOST_BODIES} bodies; give the robot alone", FILE_KEY)
