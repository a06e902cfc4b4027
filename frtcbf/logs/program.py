"""The linear programs: for a path that obeys the model, and for the bounds that it needs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from frtcbf.logs.bounds import TRUTH_SHARE, Bounds
from frtcbf.logs.windows import Window
from frtcbf.support.errors import FrtcbfError

_SEAM = (
    0.002  # A given start is kept to this share of the errors, or an unstable plant has no path.
)
_FARTHEST = 100  # With no limit on a change, the simplex method strays through singular bases.
# Devex is a third quicker. Now and then a method meets a singular basis that the next does not.
_METHODS = ("highs-ds", "devex"), ("highs-ds", "steepest"), ("highs-ipm", None)


class _Rows(NamedTuple):
    """own @ z + shared @ s is at most, or equal to, `limit`. All are in units of some bounds.

    z has the changes at the knots. s has the sizes, the moves of the middles, and the parameters.
    """

    knot: np.ndarray
    own: np.ndarray  # These are the entries under that knot's unknowns.
    shared: np.ndarray
    limit: np.ndarray

    def matrix(self, knots: int) -> Any:
        shape = len(self.knot), knots * self.own.shape[1]
        found = sparse.bsr_array((self.own[:, None], self.knot, np.arange(shape[0] + 1)), shape)
        (found := found.tocsr()).eliminate_zeros()
        return found


class _Block:
    """One window's part of a program. Of a knot's readings, `most` are kept on each side."""

    def __init__(self, window: Window, bounds: Bounds, most: float = np.inf) -> None:
        knots, count, pushes = len(window.maps), len(bounds.errors), len(bounds.middle)
        late = window.inputs[:, pushes:]
        self.units = np.r_[bounds.sizes, np.ones(late.shape[1])]
        self._maps = window.maps / bounds.errors[:, None]
        self._maps[..., : len(self.units)] *= self.units
        self._first = len(bounds.sizes) + pushes  # of the parameters, among the shared unknowns
        knot, axis = np.divmod(np.arange((knots - 1) * count), count)
        self.steps = self._change(knot, -1, axis, -1)
        arrivals = self.steps._replace(knot=knot + 1, own=np.eye(len(self.units))[axis])
        self.motion = arrivals.matrix(knots) + self.steps.matrix(knots)
        parts = self._readings(window.readings / bounds.errors, most)
        parts += [self._pushes(window, bounds)] if pushes else []
        self.bounded = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
        self.uses = self.bounded.matrix(knots)
        limits = np.array([-np.inf, np.inf])[:, None, None] * np.ones((knots, len(self.units)))
        limits[..., len(bounds.sizes) :] = -1 - late, 1 - late
        self.limits = limits.reshape(2, -1)

    def _change(self, knot: np.ndarray, row: Any, axis: np.ndarray, sign: int) -> _Rows:
        """That of a state at some rows, times the sign, against 0."""
        own, varied, rest = np.split(sign * self._maps[knot, row, axis], [len(self.units), -1], 1)
        return _Rows(knot, own, np.pad(varied, ((0, 0), (self._first, 0))), -rest[:, 0])

    def _readings(self, readings: np.ndarray, most: float) -> list[_Rows]:
        offs = np.full((2, *self._maps.shape[:3]), np.nan)
        offs[:, :, :-1] = readings[:, :-1].reshape(offs[:, :, :-1].shape)
        offs[:, -1, -1], parts = readings[:, -1], []
        for share, off in zip((1, TRUTH_SHARE), offs, strict=True):
            for sign in (1, -1):
                ranks = (sign * (off - self._maps[..., -1])).argsort(1).argsort(1)
                knot, row, axis = np.nonzero(np.isfinite(off) & (ranks < most))
                parts.append(rows := self._change(knot, row, axis, sign))
                rows.shared[np.arange(len(axis)), axis] = -share
                rows.limit[:] += sign * off[knot, row, axis]
        return parts

    def _pushes(self, window: Window, bounds: Bounds) -> _Rows:
        count, sizes = len(bounds.errors), len(bounds.sizes)
        knot, face = np.divmod(np.arange(len(window.maps) * len(bounds.faces)), len(bounds.faces))
        faces, shared = bounds.faces[face], np.zeros((len(knot), self.steps.shared.shape[1]))
        shared[np.arange(len(knot)), count + abs(faces).argmax(1)] = -1
        shared[:, sizes : self._first] = -faces
        offs = (bounds.middle - window.inputs[knot, : len(bounds.middle)]) / bounds.pushes
        own = np.pad(faces, ((0, 0), (count, len(self.units) - sizes)))
        return _Rows(knot, own, shared, (faces * offs).sum(1))


def _solve(costs: np.ndarray, uses: Any, room: Any, motion: Any, defects: Any, limits: Any) -> Any:
    """Presolve is off, since it would multiply the steps of a fast mode out."""
    for method, pricing in _METHODS:
        options = {"presolve": False, "simplex_dual_edge_weight_strategy": pricing}
        found = linprog(costs, uses, room, motion, defects, limits.T, method, options=options)
        if found.success:
            return found
    raise FrtcbfError(
        f"the linear program has no solution: {found.message}. Check the model and the logs' units"
    )


class Freedom(NamedTuple):
    """What `cheapest` may choose."""

    least: np.ndarray  # of the sizes
    base: np.ndarray
    shapes: np.ndarray  # The sizes add multiples of these columns to it. They do not overlap.
    may_move: np.ndarray  # It says which disturbances' middles may.
    parameters: np.ndarray  # These are the least changes, and then the most.


def cheapest(
    windows: Sequence[Window], like: Bounds, prices: np.ndarray, freedom: Freedom
) -> tuple[Bounds, np.ndarray]:
    """The bounds under which each window has a path, and the change of the parameters.

    It heeds a knot's most extreme readings alone. That is five times as quick, and within 1%.
    """
    blocks, count = [_Block(each, like, 1) for each in windows], len(like.sizes)
    members = freedom.shapes / like.sizes[:, None]
    moves = np.where(freedom.may_move, _FARTHEST, 0)
    ties = sparse.block_diag([members, np.eye(len(moves) + freedom.parameters.shape[1])])
    lack = (freedom.least - freedom.base).clip(0)
    least = (lack[:, None] / np.where(members, freedom.shapes, np.inf)).max(0)
    limits = [each.limits.clip(-_FARTHEST, _FARTHEST) for each in blocks]
    limits += [np.array([least, least + np.inf]), np.array([-moves, moves]), freedom.parameters]
    costs = np.zeros(sum(each.shape[1] for each in limits))
    costs[-ties.shape[1] :][: len(least)] = prices * like.sizes @ members / (prices @ like.sizes)

    def joined(own: list[Any], rows: list[_Rows]) -> tuple[Any, np.ndarray]:
        shared = np.concatenate([each.shared for each in rows])
        granted = shared[:, :count] @ (freedom.base / like.sizes)
        limit = np.concatenate([each.limit for each in rows]) - granted
        return sparse.hstack([sparse.block_diag(own), sparse.csr_array(shared) @ ties]), limit

    found = _solve(
        costs,
        *joined([each.uses for each in blocks], [each.bounded for each in blocks]),
        *joined([each.motion for each in blocks], [each.steps for each in blocks]),
        np.concatenate(limits, 1),
    )
    sizes, moves, changes = np.split(ties @ found.x[-ties.shape[1] :], [count, count + len(moves)])
    middle = like.middle + moves * like.pushes
    return Bounds(freedom.base + sizes * like.sizes, middle, like.is_round), changes


class Nearest(NamedTuple):
    factor: float
    changes: np.ndarray
    blame: np.ndarray  # These multipliers say which knots and bounds call for that factor.


def nearest(window: Window, bounds: Bounds, least: float, start: np.ndarray | None) -> Nearest:
    """The least factor on the bounds, from `least` up, and the least changes that keep to them."""
    block, errors = _Block(window, bounds), bounds.errors
    limits, grants = block.limits, block.bounded.shared[:, : len(bounds.sizes)]
    if start is not None:
        limits[:, : len(errors)] = (start - window.path.states[0]) / errors + [[-_SEAM], [_SEAM]]
    # A change is a rise less a fall, each at a cost. The factor outweighs them all.
    found = _solve(
        np.r_[np.full(2 * limits.shape[1], 1 / limits.shape[1]), _FARTHEST],
        sparse.hstack([block.uses, -block.uses, sparse.csr_array(grants.sum(1)[:, None])]),
        block.bounded.limit,
        sparse.hstack([block.motion, -block.motion, sparse.csr_array((block.motion.shape[0], 1))]),
        block.steps.limit,
        np.c_[limits.clip(0), -limits[::-1].clip(max=0), [least, np.inf]],
    )
    blame = np.zeros((len(window.maps), len(bounds.sizes)))
    np.add.at(blame, block.bounded.knot, grants * found.ineqlin.marginals[:, None])
    changes = np.subtract(*np.split(found.x[:-1], 2)).reshape(len(blame), -1) * block.units
    return Nearest(found.x[-1], changes, blame)
