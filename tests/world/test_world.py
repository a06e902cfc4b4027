"""Worlds from arrays, scans, maps and planning scenes, with the traps of each format."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from scipy.spatial.transform import Rotation

from frtcbf import InputError, World
from frtcbf.world import solids
from frtcbf.world.world import Kind

AROUND = np.exp(2j * np.pi * np.arange(720) / 720).view(float).reshape(-1, 2)


def holds(world, kind, points):
    """In the plane, a point is in a sum of segments if it is so across each of them."""
    if kind not in world.tables:
        return np.zeros(len(points), bool)
    rows = world.tables[kind].rows
    segments = rows[:, 2:8].reshape(-1, 3, 2)
    normals = np.concatenate([segments[..., ::-1] * [1, -1], segments], 1)
    offsets = np.einsum("pri,rni->prn", np.array(points)[:, None] - rows[:, :2], normals)
    return (abs(offsets) <= abs(normals @ segments.mT).sum(-1) + 1e-12).all(-1).any(-1)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"points": [[1, 2, 3, 4]]}, r"points: expected rows of \(x, y\)"),
        ({"points": [[1, 2], [3]]}, "differ in length"),
        ({"points": [["1", "2"]]}, "array of numbers"),
        ({"points": [[0, 0], [1, np.nan]]}, "row 1"),
        ({"balls": [[0, 0, -1]]}, "negative size"),
        ({"boxes": [[0, 0, 1, -1, 0]]}, "negative size"),
        ({"boxes": [[0, 0, 0, 1, 1, 1, 0, 0, 0, 0]]}, "unit quaternion"),
        ({"cylinders": [[0, 0, 1, 1, 0]]}, "cylinders: expected"),
        ({"points": [[1, 2]], "balls": [[1, 2, 3, 4]]}, "2 dimensions"),
        ({"points": np.zeros((2_000_001, 2))}, "at most 2,000,000"),
        ({"frame": "base_link"}, "frame"),
    ],
)
def test_rows_that_make_no_sense_are_refused(given, words):
    with pytest.raises(InputError, match=words):
        World(**given)


@pytest.mark.parametrize("is_fixed", [False, True])
def test_rows_keep_their_numbers_when_they_are_sorted(is_fixed):
    points = np.random.default_rng(0).uniform(-9, 9, (500, 3)).round(1)
    world = World(points=torch.tensor(points), people=[], balls=np.zeros((0, 4))) + World(
        balls=[1, 2, 3, 4]
    )
    world = World.of(world.groups, is_fixed)
    rows = world.tables[Kind.BALLS].rows
    assert abs(np.diff(rows[:, :3], axis=0)).mean() < abs(np.diff(points, axis=0)).mean() / 3
    for number in (0, 77, 499):
        (row,) = (rows[:, :3] == points[number]).all(1).nonzero()[0]
        assert world.name(Kind.BALLS, row).startswith(f"point {number} at ")
    assert world.name(Kind.BALLS, rows[:, 3].argmax()) == "ball 0 at (1, 2, 3)"


def scan(ranges, first=-np.pi, step=None, **fields):
    step = step or 2 * np.pi / len(ranges)
    return SimpleNamespace(
        **{
            "angle_min": first,
            "angle_increment": step,
            "range_min": 0.1,
            "range_max": 5.0,
            "ranges": ranges,
        }
        | fields
    )


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("view", [2 * np.pi * 71 / 72, 1.5 * np.pi, 1.0])
def test_just_what_a_scan_saw_is_free(way, view):
    random, pose = np.random.default_rng(0), (0.3, -0.1, 0.5)
    ranges = np.repeat(random.choice([1.0, 2.5, np.inf, np.nan, 0.0, 7.0], 12), 6)
    world = World.from_scan(scan(ranges, 1.0, step := way * view / 71), pose)
    seen = np.where(ranges == np.inf, 5, np.where(ranges < 5, ranges, 0))
    turns, depths = random.uniform(0, 2 * np.pi / abs(step), 3000), random.uniform(0.01, 6, 3000)
    places = complex(*pose[:2]) + depths * np.exp(1j * (1.5 + step * turns))
    both = np.pad(seen, (0, 500), "wrap" if view > 6 else "constant")[
        turns.astype(int) + np.array([[0], [1]])
    ]
    both *= (turns < 71) | (view > 6)
    is_unseen = holds(world, Kind.UNSEEN, np.c_[places.real, places.imag])
    assert is_unseen[(depths > both.max(0)) & (depths < 4.5 + both.min(0))].all()
    assert not is_unseen[depths < 0.99 * both.min(0)].any()
    assert len(world.tables[Kind.BALLS].rows) == ((ranges > 0) & (ranges < 5)).sum()


def test_a_lone_ray_that_says_nothing_leaves_no_gap_and_one_too_close_is_a_thing():
    ranges = np.full(360, 3.0)
    ranges[[180, 269, 270]] = np.nan
    assert holds(World.from_scan(scan(ranges)), Kind.UNSEEN, [[1, 0], [0, 1]]).tolist() == [
        False,
        True,
    ]
    ranges[180] = -np.inf
    free = World.from_scan(vars(scan(ranges)), unseen="free")
    assert holds(free, Kind.SOLIDS, [[0.05, 0], [0.2, 0]]).tolist() == [True, False]
    assert Kind.UNSEEN not in free.tables


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (object(), "no angle_min"),
        (scan([1.0] * 360, step=1.0), "radians"),
        (scan([1.0] * 360, angle_max=0.5), "angle_max"),
        (scan([1.0] * 360, range_max=np.inf), "range_max"),
        (scan([[1.0] * 9] * 9), "shape"),
    ],
)
def test_a_scan_that_makes_no_sense_is_refused(message, words):
    with pytest.raises(InputError, match=words):
        World.from_scan(message)


def saved_map(pixels, name="my map.pgm", **entries):
    Path("maps").mkdir(exist_ok=True)
    Image.fromarray(pixels).save(f"maps/{name}")
    about = {
        "image": name,
        "resolution": 0.5,
        "origin": [1, 2, 0.4],
        "occupied_thresh": 0.65,
        "free_thresh": 0.25,
    }
    Path("maps/map.yaml").write_text(yaml.safe_dump(about | entries))
    return "maps/map.yaml"


CELLS = np.random.default_rng(0).choice(3, (9, 14), p=[0.5, 0.3, 0.2])  # free, occupied, unknown


def painted(*colors, dtype=np.uint8):
    return np.array(colors, dtype)[CELLS]


@pytest.mark.parametrize(
    ("pixels", "entries"),
    [
        (painted(254, 0, 205), {}),
        (painted(254, 0, 128), {"mode": "Trinary", "negate": False}),
        (painted(1, 255, 50), {"negate": 1}),
        (painted(65535, 0, 205 * 257, dtype=np.uint16), {"name": "deep.png"}),
        (painted([255] * 3, [90, 0, 0], [205] * 3), {"name": "colour.png"}),
        (painted([230, 255], [128, 255], [255, 0]), {"name": "alpha.png", "mode": "scale"}),
        (painted(0, 100, 255), {"mode": "raw"}),
    ],
)
def test_a_map_has_its_cells_where_ros_puts_them(pixels, entries):
    world, (down, across) = (
        World.from_file(path := saved_map(pixels, **entries)),
        np.indices(CELLS.shape).reshape(2, -1),
    )
    for corner in (0.02 + 0.02j, 0.98 + 0.98j):
        places = 1 + 2j + 0.5 * (across + 1j * (8 - down) + corner) * np.exp(0.4j)
        for kind, value in ((Kind.SOLIDS, 1), (Kind.UNSEEN, 2)):
            assert (
                holds(world, kind, np.c_[places.real, places.imag]) == (CELLS.ravel() == value)
            ).all()
    assert holds(
        world, Kind.UNSEEN, np.concatenate([AROUND[::20] * far for far in (12, 300, 1e6)])
    ).all()
    assert list(World.from_file(path, unseen="free").tables) == [Kind.SOLIDS]


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"image": "other.pgm"}, "cannot read maps.other.pgm"),
        ({"image": "map.yaml"}, "cannot read"),
        ({"resolution": 0}, "resolution"),
        ({"origin": [0, 0]}, "origin"),
        ({"free_thresh": 25}, "free_thresh"),
        ({"mode": "binary"}, "mode"),
    ],
)
def test_a_map_that_makes_no_sense_is_refused(entries, words):
    with pytest.raises(InputError, match=f"map.yaml, line .*{words}"):
        World.from_file(saved_map(painted(254, 0, 205), **entries))


def test_a_map_past_its_limit_is_refused_before_it_is_read():
    path = saved_map(painted(254, 0, 205))
    Path("maps/my map.pgm").write_bytes(b"P5 9000 9000 255\n")
    with pytest.raises(InputError, match="64,000,000 cells"):
        World.from_file(path)


QUARTER = Rotation.from_euler("x", 90, degrees=True).as_quat().tolist()
CAN = {
    "id": "can",
    "pose": {"position": [1, 0, 0], "orientation": QUARTER},
    "primitives": [{"type": "cylinder", "dimensions": [0.4, 0.05]}],
    "primitive_poses": [
        {"position": {"x": 0, "y": 0, "z": 1}, "orientation": {"x": 0, "y": 0, "z": 0, "w": 1}}
    ],
}


def scene(*objects, **entries):
    Path("scene.yaml").write_text(
        yaml.safe_dump({"world": {"collision_objects": list(objects)}} | entries)
    )
    return World.from_file("scene.yaml")


def test_a_scene_has_its_objects_where_moveit_puts_them():
    shelf = {
        "transform": {"translation": [0, 0, 2], "rotation": [0, 0, 0, 1]},
        "child_frame_id": "shelf",
    }
    box = CAN | {
        "header": {"frame_id": "shelf"},
        "primitives": [{"type": 1, "dimensions": [1, 2, 4]}],
    }
    world = scene(CAN, box, fixed_frame_transforms=[shelf])
    reach = solids.farthest(world.tables[Kind.SOLIDS].rows, np.eye(3)).diagonal(axis1=1, axis2=2)
    assert reach == pytest.approx(np.array([[1.05, -0.8, 0.05], [1.5, 1, 3]]))
    assert world.name(Kind.SOLIDS, 0) == "the object 'can'"
    assert len(scene()) == 0


@pytest.mark.parametrize(
    ("objects", "entries", "words"),
    [
        ([CAN | {"meshes": [{"vertices": []}]}], {}, "meshes"),
        ([CAN | {"primitives": [{"type": "torus"}]}], {}, "type"),
        ([CAN | {"primitives": [{"type": "box", "dimensions": [1, 1, -1]}]}], {}, "dimensions"),
        ([CAN | {"primitives": CAN["primitives"] * 2}], {}, "2 primitives and 1"),
        ([CAN | {"pose": {"positon": [1, 0, 0]}}], {}, "positon"),
        ([CAN, CAN | {"header": {"frame_id": "camera"}}], {}, "camera, world"),
        ([CAN], {"is_diff": True}, "whole one"),
        ([CAN], {"robot_state": {"attached_collision_objects": [CAN]}}, "carries"),
        (
            [],
            {"world": {"collision_objects": [], "octomap": {"octomap": {"data": [1]}}}},
            "octomap",
        ),
        ([], {"world": 3}, "expected a map"),
    ],
)
def test_what_a_scene_has_is_refused_rather_than_left_out(objects, entries, words):
    with pytest.raises(InputError, match=words):
        scene(*objects, **entries)
