"""A robot model as plain data, which problems and barrier files keep. Units are SI."""

import dataclasses
import math
import typing
from dataclasses import dataclass
from typing import Any

from frtcbf.support.errors import InputError, shorten

FORMAT_VERSION = 2  # version 1 lacks the fields that have a default
KEY = "system.model.numbers"

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
Range = tuple[float, float] | None
UNLIMITED = 1e30  # an end of a range that has none


def overlap(first: Range, second: Range) -> Range:
    if first is None or second is None:
        return first or second
    return max(first[0], second[0]), min(first[1], second[1])


def if_bounded(limits: Range) -> Range:
    """None unless it has both ends."""
    return limits if limits and max(map(abs, limits)) < UNLIMITED / 1e9 else None


@dataclass(frozen=True)
class Body:
    """Its place is in its parent's frame, and that of its inertia in its own."""

    name: str
    parent: int  # 0 is the world, which is the first body
    position: Vector
    orientation: Quaternion
    mass: float
    center: Vector
    principal_axes: Quaternion
    inertia: Vector
    gravcomp: float = 0.0  # the share of its weight that is compensated
    is_mocap: bool = False  # it is moved from outside, or is carried by one that is


@dataclass(frozen=True)
class Tie:
    """A joint's position as a linear function of another's, which follows none."""

    leader: int | None  # without one, the joint stands still
    multiplier: float
    offset: float

    def at(self, position: float) -> float:
        return self.offset + self.multiplier * position


@dataclass(frozen=True)
class Joint:
    name: str
    body: int
    is_hinge: bool  # or else a slide
    anchor: Vector
    axis: Vector
    reference: float  # its position when the body is as stated
    limits: Range  # within the stops
    speed_limit: float | None
    force_limits: Range  # of all its actuators together
    armature: float
    damping: float
    friction: float
    stiffness: float
    spring_rest: float
    stops: Range = None
    may_wrap: bool = True  # if it is a hinge without limits
    motor_compensates: bool = False  # so that gravity compensation counts against force_limits
    tie: Tie | None = None
    mimics: bool = False  # only in version 1, which did not keep whom it follows


@dataclass(frozen=True)
class Actuator:
    """Its force is gain * control + bias. Each is affine in 1, gear * position and gear * speed."""

    name: str
    joint: int
    gear: float
    gain: Vector
    bias: Vector
    limits: Range
    force_limits: Range


@dataclass(frozen=True)
class Site:
    name: str
    body: int
    position: Vector


@dataclass(frozen=True)
class Numbers:
    file: str  # as the problem named it when they were read
    gravity: Vector
    timestep: float
    integrator: int  # as MuJoCo counts them
    bodies: tuple[Body, ...]
    joints: tuple[Joint, ...]
    actuators: tuple[Actuator, ...]
    sites: tuple[Site, ...]
    is_damping_implicit: bool = True  # in MuJoCo's Euler steps
    locked: tuple[str, ...] = ()  # while they were checked; they may lack what acts on these

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **_plain(dataclasses.asdict(self))}

    @classmethod
    def from_dict(cls, data: Any) -> "Numbers":
        if not isinstance(data, dict) or str(data.get("format_version")) not in ("1", "2"):
            raise InputError(f"this release reads up to format {FORMAT_VERSION}; upgrade it", KEY)
        found = _typed(cls, {k: v for k, v in data.items() if k != "format_version"}, KEY)
        bodies, carriers = range(len(found.bodies)), [joint.body for joint in found.joints]
        leaders = [None, *(k for k, joint in enumerate(found.joints) if joint.tie is None)]
        if not (
            bodies
            and all(joint.tie.leader in leaders for joint in found.joints if joint.tie)
            and all(0 <= body.parent < index for index, body in enumerate(found.bodies) if index)
            and all(body in bodies[1:] for body in carriers)
            and carriers == sorted(carriers)
            and all(any(joint.axis) for joint in found.joints)
            and all(any(body.orientation) and any(body.principal_axes) for body in found.bodies)
            and all(site.body in bodies for site in found.sites)
            and all(0 <= each.joint < len(carriers) for each in found.actuators)
            and found.timestep > 0
        ):
            raise InputError("they are no tree of bodies; delete them to read the file again", KEY)
        return found


def _plain(value: Any) -> Any:
    """A missing limit is left out, since a problem file has no word for it."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return int(value) if isinstance(value, bool) else value


def _typed(kind: Any, value: Any, key: str) -> Any:
    """By the annotations above. A problem file gives its numbers as text."""
    parts = typing.get_args(kind)
    if type(None) in parts:
        return None if value is None else _typed(parts[0], value, key)
    try:
        if dataclasses.is_dataclass(kind):
            fields = dataclasses.fields(kind)
            if value.keys() - {field.name for field in fields}:
                raise ValueError
            given = (f for f in fields if f.name in value or f.default is dataclasses.MISSING)
            return kind(  # type: ignore[operator]
                **{f.name: _typed(f.type, value.get(f.name), f"{key}.{f.name}") for f in given}
            )
        if parts and isinstance(value, list):
            kinds = parts[:1] * len(value) if parts[-1] is ... else parts
            return tuple(
                _typed(k, v, f"{key}.{i}")
                for i, (k, v) in enumerate(zip(kinds, value, strict=True))
            )
        if kind is str and isinstance(value, str | int | float):
            return str(value)
        if kind in (int, bool):
            return kind(int(value))
        if kind is float and math.isfinite(float(value)):
            return float(value)
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, OverflowError):
        pass
    raise InputError(
        f"{shorten(value)} does not fit there; delete `numbers` to read the file again", key
    )
