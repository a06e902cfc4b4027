"""The model, linearised along a path, as the data of a linear program.

Its unknowns are changes of the path at the knots. From one knot to the next, which is one row or
several, the inputs are held.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from frtcbf.logs.flow import Flow, Trajectory


class Window(NamedTuple):
    """Row k after a knot changes by maps[knot, k] @ (z, p, 1).

    z is the change of the knot's state and inputs, and p that of any parameters. The last row of
    a knot is the first of the next.
    """

    path: Trajectory  # It has whole knots, and so may stand still for some rows beyond its end.
    maps: np.ndarray
    readings: np.ndarray  # These are the measurements, and then the truth, less the path.

    @property
    def inputs(self) -> np.ndarray:
        return self.path.inputs[:: self.maps.shape[1] - 1]

    def changed(self, changes: np.ndarray) -> Trajectory:
        """The path, after a change z at each knot."""
        knots, steps, count, _ = self.maps[:, 1:].shape
        moves = (self.maps @ np.c_[changes, np.ones(knots)][:, None, :, None])[..., 0]
        states = self.path.states + np.r_[moves[:, :-1].reshape(-1, count), moves[-1, -1:]]
        return Trajectory(states, self.path.inputs + changes[:, count:].repeat(steps, 0))


def linearised(flow: Flow, path: Trajectory, rows: int, varied: Sequence[Flow] = ()) -> Window:
    """With a knot every so many rows. Each of `varied` has one unit more of one parameter."""
    (steps, width), count = path.inputs.shape, path.states.shape[1]
    knots = -(-steps // rows)
    extra = knots * rows - steps

    def by_knot(values: np.ndarray, filler: np.ndarray | float) -> np.ndarray:
        more = np.broadcast_to(filler, (extra, *values.shape[1:]))
        return np.concatenate([values, more]).reshape(knots, rows, *values.shape[1:])

    held, late = by_knot(path.inputs, path.inputs[-1]).mean(1), len(flow.problem.disturbances)
    held[:, late:] = held[:, late:].clip(-1, 1)
    path = Trajectory(path.states, held.repeat(rows, 0)[:steps])
    a, b, defect = flow.slopes(path)
    pushed = np.dstack([b, *(each.defect(path) - defect for each in varied), defect])
    a, pushed = by_knot(a, np.eye(count)), by_knot(pushed, 0)
    maps = np.zeros((knots, rows + 1, count, count + width + len(varied) + 1))
    maps[:, 0, :, :count] = np.eye(count)
    for row in range(rows):
        maps[:, row + 1] = a[:, row] @ maps[:, row]
        maps[:, row + 1, :, count:] += pushed[:, row]
    readings = np.array([flow.stretch.measured, flow.stretch.truth]) - path.states
    return Window(
        Trajectory(np.pad(path.states, ((0, extra), (0, 0)), "edge"), held.repeat(rows, 0)),
        maps,
        np.pad(readings, ((0, 0), (0, extra), (0, 0)), constant_values=np.nan),
    )
