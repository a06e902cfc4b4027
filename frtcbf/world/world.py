"""The things around a robot's body. See docs/bodies.md."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from frtcbf.problem.problem import locate
from frtcbf.problem.reading import read_yaml
from frtcbf.support.errors import InputError, require_choice, shorten
from frtcbf.world import solids
from frtcbf.world.maps import read_map
from frtcbf.world.scans import read_scan
from frtcbf.world.scenes import read_scene

MOST_THINGS, FARTHEST = 2_000_000, 1e12
_SORTED = 64  # Fewer things gain nothing by an order.
_UNIT = 0.01  # A quaternion whose length is farther from 1 is likely some other column.


class Kind(IntEnum):
    """A shield takes a table of each. A point is a ball, and a box or a cylinder is a solid."""

    BALLS = 0
    SOLIDS = 1
    UNSEEN = 2  # These are solids too. They are not free, but need not be there.
    PEOPLE = 3


class _Format(NamedTuple):
    kind: Kind
    each: str
    columns: dict[int, str]  # by the dimensions


_ROUND = {2: "x y radius", 3: "x y z radius"}
_FORMATS = {
    "points": _Format(Kind.BALLS, "point", {2: "x y", 3: "x y z"}),
    "balls": _Format(Kind.BALLS, "ball", _ROUND),
    "people": _Format(Kind.PEOPLE, "person", _ROUND),
    "boxes": _Format(
        Kind.SOLIDS,
        "box",
        {2: "x y length width angle", 3: "x y z length width height qw qx qy qz"},
    ),
    "cylinders": _Format(Kind.SOLIDS, "cylinder", {3: "x y z radius length qw qx qy qz"}),
}


class Group(NamedTuple):
    """Things of one source."""

    kind: Kind
    dimensions: int
    rows: np.ndarray  # as a shield takes them
    names: str | Sequence[str]  # of each, or a format of its `number` and its `place`
    is_on_body: bool = False
    link: str = ""  # A planning scene may name the link whose frame it is in.


class Table(NamedTuple):
    """All things of one kind. Row k is thing order[k] of the groups, if there is an order."""

    rows: np.ndarray
    is_on_body: bool
    order: np.ndarray | None = None


class World:
    """Each argument has a row for each thing, in the body's 2 or 3 dimensions. All are copied.

    Args:
        points: a position.
        balls, people: a centre, and then a radius.
        boxes: a centre, the full size, and then an angle or a quaternion (w, x, y, z).
        cylinders: a centre, the radius, the length along its own z, and then a quaternion.
        frame: "world", or "body" for rows that are relative to the robot's true pose.

    `a + b` has the things of both.
    """

    def __init__(
        self,
        points: Any = None,
        balls: Any = None,
        boxes: Any = None,
        cylinders: Any = None,
        people: Any = None,
        *,
        frame: str = "world",
    ) -> None:
        require_choice(frame, ["world", "body"], "frame")
        given = dict(zip(_FORMATS, (points, balls, people, boxes, cylinders), strict=True))
        groups = (_group(key, rows) for key, rows in given.items() if rows is not None)
        self._hold([each._replace(is_on_body=frame == "body") for each in groups])

    def _hold(self, groups: Sequence[Group], is_fixed: bool = False) -> None:
        self.is_fixed = is_fixed  # It serves many calls, so a better order pays.
        self.groups = tuple(each for each in groups if len(each.rows))
        if len(sizes := {each.dimensions for each in self.groups}) > 1:
            raise InputError("some of its things have 2 dimensions, and some 3", "world")
        if len({(each.kind, each.is_on_body) for each in self.groups}) > len(
            {each.kind for each in self.groups}
        ):
            raise InputError("things of one kind must be in one frame", "world")
        if len(self) > MOST_THINGS:
            raise InputError(
                f"it has {len(self):,} things, and at most {MOST_THINGS:,} fit; thin them", "world"
            )
        self.dimensions = next(iter(sizes), None)

    @classmethod
    def of(cls, groups: Sequence[Group], is_fixed: bool = False) -> World:
        world = object.__new__(cls)
        world._hold(groups, is_fixed)
        return world

    @classmethod
    def from_scan(cls, message: Any, pose: Any = (0, 0, 0), unseen: str = "blocked") -> World:
        """From a LaserScan, or any object with its fields. `pose` is the sensor's on the body."""
        require_choice(unseen, ["blocked", "free"], "unseen")
        place = _numbers(pose, "pose")
        if place.shape != (3,) or not np.isfinite(place).all():
            raise InputError(f"expected (x, y, heading), not {shorten(pose)}", "pose")
        scan = read_scan(message, place)
        points = np.c_[scan.points, np.zeros(len(scan.points))]
        groups = [
            Group(Kind.BALLS, 2, points, "the scan's point at {place}", True),
            Group(
                Kind.SOLIDS, 2, scan.too_close, "a thing too close for the laser to measure", True
            ),
            Group(Kind.UNSEEN, 2, scan.unseen, "what the scan could not see, toward {place}", True),
        ]
        return cls.of(groups if unseen == "blocked" else groups[:-1])

    @classmethod
    def from_file(cls, path: str | Path, unseen: str = "blocked") -> World:
        """From the YAML file of a ROS occupancy map, or of a MoveIt planning scene."""
        require_choice(unseen, ["blocked", "free"], "unseen")
        if (path := Path(path).expanduser()).suffix.lower() in (".pgm", ".png"):
            raise InputError(f"{path} is an image; give the map's YAML file, which names it")
        data, lines = read_yaml(path)
        try:
            return cls.of(_groups_of_file(data, path.parent, unseen == "blocked"))
        except InputError as error:
            raise locate(error, path, lines) from None

    def __add__(self, other: World) -> World:
        return World.of(self.groups + other.groups) if isinstance(other, World) else NotImplemented

    def __len__(self) -> int:
        return sum(len(each.rows) for each in self.groups)

    def __bool__(self) -> bool:
        """An empty world says that there is nothing, which is not the same as saying nothing."""
        return True

    def __repr__(self) -> str:
        counts = (f"{len(each.rows)} {kind.name.lower()}" for kind, each in self.tables.items())
        return f"World({', '.join(counts)})"

    @cached_property
    def tables(self) -> dict[Kind, Table]:
        found = {}
        for kind in {each.kind: None for each in self.groups}:
            groups = [each for each in self.groups if each.kind == kind]
            rows = np.concatenate([each.rows for each in groups])
            centers = rows[:, : self.dimensions]
            sort = solids.median_order if self.is_fixed else solids.nearby_order
            order = sort(centers) if _is_scattered(centers) else None
            rows = rows if order is None else rows.take(order, axis=0)
            found[kind] = Table(rows, groups[0].is_on_body, order)
        return found

    def name(self, kind: Kind, row: int) -> str:
        """Of the thing in a row of `tables`."""
        order = self.tables[kind].order
        number = row if order is None else int(order[row])
        for group in (each for each in self.groups if each.kind == kind):
            if number < len(group.rows):
                break
            number -= len(group.rows)
        place = ", ".join(
            f"{each:.3g}" for each in group.rows[number, : self.dimensions].round(3) + 0.0
        )
        names = group.names
        return (
            names.format(number=number, place=f"({place})")
            if isinstance(names, str)
            else names[number]
        )


def _is_scattered(centers: np.ndarray) -> bool:
    """A scan is in a good order already: neighbours in it are far nearer than any two things."""
    if len(centers) < _SORTED:
        return False
    near, far = (abs(centers[k:] - centers[:-k]).mean() for k in (1, len(centers) // 2))
    return len(centers) > _SORTED**2 or bool(8 * near > far)


def _numbers(values: Any, key: str) -> np.ndarray:
    values = values.detach().cpu() if hasattr(values, "detach") else values
    try:
        found = np.asarray(values)
    except ValueError as error:
        raise InputError("its rows differ in length", key) from error
    if found.dtype.kind not in "iuf" and found.size:
        raise InputError(f"expected an array of numbers, not {shorten(values)}", key)
    return found.astype(float)


def _group(key: str, values: Any) -> Group:
    (kind, each, formats), rows = _FORMATS[key], np.atleast_2d(_numbers(values, key))
    if not rows.size:
        return Group(kind, 0, np.zeros((0, 0)), "")
    sizes = [size for size, text in formats.items() if rows.shape[1:] == (len(text.split()),)]
    if not sizes:
        wanted = " or ".join(f"({text.replace(' ', ', ')})" for text in formats.values())
        raise InputError(f"expected rows of {wanted}, not shape {rows.shape}", key)
    columns = np.array(formats[size := sizes[0]].split())

    def require(holds: np.ndarray, fault: str) -> None:
        if not holds.all():
            row = holds.reshape(len(rows), -1).all(1).argmin()
            raise InputError(f"row {row}, {rows[row].tolist()}, {fault}", key)

    require(abs(rows) <= FARTHEST, f"is not finite, or is beyond {FARTHEST:g}")
    require(
        rows[:, np.isin(columns, ["radius", "length", "width", "height"])] >= 0,
        "has a negative size",
    )
    if "qw" in columns:
        require(
            abs(np.linalg.norm(rows[:, -4:], axis=1) - 1) < _UNIT,
            "does not end in a unit quaternion",
        )
    if kind == Kind.SOLIDS:
        rows = solids.of_boxes(rows) if key == "boxes" else solids.of_cylinders(rows)
    rows = np.c_[rows, np.zeros(len(rows))] if key == "points" else rows
    return Group(kind, size, rows, f"{each} {{number}} at {{place}}")


def _groups_of_file(data: Any, folder: Path, heeds_unseen: bool) -> list[Group]:
    if isinstance(data, dict) and "image" in data:
        occupied, unknown = map(solids.of_boxes, read_map(data, folder))
        groups = [
            Group(Kind.SOLIDS, 2, occupied, "the map's obstacle around {place}"),
            Group(Kind.UNSEEN, 2, unknown, "what the map does not know, around {place}"),
        ]
        return groups if heeds_unseen else groups[:-1]
    inner = data.get("world", data) if isinstance(data, dict) else None
    if not (isinstance(inner, dict) and "collision_objects" in inner):
        raise InputError(
            "expected a map's `image`, or a planning scene's `world.collision_objects`"
        )
    rows, names, link = read_scene(data)
    return [
        _group(key, rows[key])._replace(names=names[key], is_on_body=bool(link), link=link)
        for key in rows
    ]
