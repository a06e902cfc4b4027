"""Solids as a shield takes them: a centre, three segments, a disc's two half-axes, and a radius.

A solid is the sum of those, where each segment reaches as far either way from 0. In 2 dimensions a
row has 13 numbers, and in 3 it has 19.
"""

import numpy as np
from scipy.spatial.transform import Rotation

VECTORS = 6
# Each number up to 1023, with two zeros between its bits.
_SPREAD = np.array([int("00".join(f"{each:b}"), 2) for each in range(1024)], np.int32)


def solids(centers: np.ndarray, *vectors: np.ndarray) -> np.ndarray:
    """Those vectors that are not given are 0, and so is the radius."""
    given = np.hstack([centers, *vectors])
    rows = np.zeros((len(given), VECTORS * centers.shape[1] + 1))
    rows[:, : given.shape[1]] = given
    return rows


def of_boxes(rows: np.ndarray) -> np.ndarray:
    """From a centre, the full size, and an angle or a quaternion (w, x, y, z)."""
    if rows.shape[1] == 5:
        ahead = np.c_[np.cos(rows[:, 4]), np.sin(rows[:, 4])] / 2
        return solids(rows[:, :2], ahead * rows[:, 2:3], ahead[:, ::-1] * [-1, 1] * rows[:, 3:4])
    return solids(rows[:, :3], *(_axes(rows[:, 6:]) * rows.T[3:6, :, None] / 2))


def of_cylinders(rows: np.ndarray) -> np.ndarray:
    """From a centre, the radius, the length, and a quaternion."""
    (x, y, z), radius = _axes(rows[:, 5:]), rows[:, 3:4]
    return solids(rows[:, :3], z * rows[:, 4:5] / 2, 0 * z, 0 * z, x * radius, y * radius)


def farthest(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For each ball or solid and each unit direction, the point that lies farthest along it."""
    vectors = rows[:, :-1].reshape(len(rows), -1, directions.shape[1])
    along = directions @ vectors[:, 1:].mT
    shares = np.sign(along)
    shares[..., 3:] = along[..., 3:] / np.linalg.norm(along[..., 3:], axis=-1, keepdims=True).clip(
        1e-300
    )
    return vectors[:, :1] + shares @ vectors[:, 1:] + rows[:, -1:, None] * directions


def _axes(quaternions: np.ndarray) -> np.ndarray:
    return Rotation.from_quat(np.roll(quaternions, -1, 1)).as_matrix().transpose(2, 0, 1)


def median_order(centers: np.ndarray) -> np.ndarray:
    """That of a k-d tree. It takes ten times as long as `nearby_order`, and halves a search."""
    order = np.arange(len(centers))
    for level in range((len(centers) - 1).bit_length(), 1, -1):
        places, groups = centers[order], np.arange(len(order)) >> level
        starts = np.arange(0, len(order), 2**level)
        widths = np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)
        along = np.take_along_axis(places, widths.argmax(1)[groups, None], 1)
        order = order[np.lexsort((along[:, 0], groups))]
    return order


def nearby_order(centers: np.ndarray) -> np.ndarray:
    """Along Morton's curve, so that neighbours in a list are near in space. Any order is sound."""
    columns = np.ascontiguousarray(centers.T)
    columns = columns - columns.min(1, keepdims=True)
    cells = (columns * (1023 / max(columns.max(), 1e-300))).astype(np.intp)
    return np.bitwise_or.reduce(
        [_SPREAD[each] << axis for axis, each in enumerate(cells)]
    ).argsort()
