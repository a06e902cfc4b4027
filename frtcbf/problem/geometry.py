"""What sampling tells of a problem's sets: points of C, and the scales that remove its units."""

from functools import cached_property

import torch
from torch import Tensor

from frtcbf.problem.estimate import allowed_error
from frtcbf.problem.extent import Extent
from frtcbf.problem.membership import Found, escape
from frtcbf.problem.pieces import pieces
from frtcbf.problem.problem import Problem
from frtcbf.problem.review import Review, review
from frtcbf.problem.sampling import THIN, sample_piece, shoot_rays
from frtcbf.problem.sets import Atom, Inequality, StateSet, intersection
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.program import Program

_SAMPLES = 4096


class Geometry:
    """The same for every seed and rank. Its tensors are float64, on the CPU.

    Without a C, the states that lie deepest in X stand in for its samples.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, domain = problem, problem.domain
        random = Random("geometry")
        parts = pieces(problem.initial) if problem.has_initial else [self._core()]
        samples = {piece: sample_piece(piece, _SAMPLES, random) for piece in parts}
        samples = {piece: x for piece, x in samples.items() if len(x)}
        if not samples:
            raise InputError(
                "no state of the domain was found in it; enlarge it, move it into the domain, or "
                "write a thin set as a box",
                "sets.initial",
            )
        # Each piece gets the same share of the samples, however small it is.
        share = max(_SAMPLES // len(samples), 16)
        interiors, surfaces, corners = [], [], []
        for piece, x in samples.items():
            directions = random.normal(share, len(domain)) * x.std(0)
            interiors.append(x[:share])
            surfaces.append(
                domain.clamp(shoot_rays(piece.level, domain, x[:share], directions, 40))
            )
            corners.append(_corners(piece, share // 4, random))
        self.interior, self.surface = (
            torch.stack(x, 1).flatten(0, 1) for x in (interiors, surfaces)
        )
        self.points = torch.cat([self.interior, self.surface, *corners])
        self._clearance = Program(domain.names, [problem.allowed.combine(self._normalised)])

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.problem)

    @cached_property
    def loop_error(self) -> Tensor:
        """How wrong the state can be that a backup policy acts on."""
        return allowed_error(self.problem)

    @property
    def initial_points(self) -> Tensor:
        """`points`, or none if there is no C."""
        return self.points if self.problem.has_initial else self.points[:0]

    def _core(self) -> StateSet:
        """The states of X that are at least half as deep as the deepest."""
        extent, allowed = self.extent, self.problem.allowed
        deep = extent.depth.slack - float(extent.distance(extent.samples).max()) / 2
        return intersection(allowed.domain, [allowed, Inequality(allowed.domain, deep)])

    def _normalised(self, atom: Atom) -> Expression:
        """The level in units of its mean size over C."""
        scale = float(atom.level(self.interior).abs().nanmean())
        return atom.formula() / scale if 0 < scale < float("inf") else atom.formula()

    def clearance(self, x: Tensor) -> Tensor:
        """A level function of X within the walls, without units: about 1 on C."""
        columns = self.problem.domain.wrap(x).unbind(-1)
        return self._clearance.stacked(columns)[..., 0].nan_to_num(nan=-1.0)

    @cached_property
    def least_clearance(self) -> float:
        return float(self.clearance(self.points).min())

    @cached_property
    def escape(self) -> Found:
        """A state of C beyond the domain."""
        return escape(self.problem.initial)

    @cached_property
    def review(self) -> Review:
        return review(self.problem, self.interior)

    def require_well_posed(self) -> None:
        """Refuse a problem that has no barrier whatever the dynamics do."""
        problem, domain = self.problem, self.problem.domain
        if not problem.has_initial:
            return
        if self.escape.state is not None:
            raise InputError(
                f"it passes the edge of the domain, as at ({domain.describe(self.escape.state)}); "
                "move or shrink it, or widen system.states",
                "sets.initial",
            )
        worst = self._least_clear_state()
        if float(problem.constraint.level(worst).nan_to_num(nan=-1.0)) <= 0:
            raise InputError(
                "it is not strictly inside sets.constraint, as at "
                f"({domain.describe(worst.tolist())}); shrink or move it, or widen the constraint",
                "sets.initial",
            )
        if float(self.clearance(worst)) <= 1e-9:
            raise InputError(
                "it reaches the edge of the domain or of sets.constraint at "
                f"({domain.describe(worst.tolist())}); shrink it, widen system.states, or list a "
                "state that is free under may_leave",
                "sets.initial",
            )
        self.require_defined(self.points)

    def require_defined(self, x: Tensor) -> None:
        """Refuse dynamics that are undefined at one of these states of C."""
        problem, domain, random = self.problem, self.problem.domain, Random("dynamics")
        u, d = (
            inputs.sample(len(x), random) for inputs in (problem.controls, problem.disturbances)
        )
        undefined = (~problem.dynamics(x, u, d).isfinite()).nonzero()
        if len(undefined):
            row, column = undefined[0].tolist()
            raise InputError(
                f"it is undefined in sets.initial, at ({domain.describe(x[row].tolist())}); check "
                "its divisions, roots and logarithms",
                f"system.dynamics.{domain.names[column]}",
            )

    def _least_clear_state(self) -> Tensor:
        """Random local search within C, from the worst samples."""
        problem, random = self.problem, Random("inclusion")
        x = self.points[self.clearance(self.points).argsort()[:512]]
        spread = self.interior.std(0)
        for step in range(120):
            moved = problem.domain.clamp(x + spread * 0.95**step * random.normal(*x.shape) / 2)
            better = (problem.initial.level(moved) >= 0) & (
                self.clearance(moved) < self.clearance(x)
            )
            x = torch.where(better[:, None], moved, x)
        return x[self.clearance(x).argmin()]


def _corners(piece: StateSet, count: int, random: Random) -> Tensor:
    """Corners of the bounding box that lie in the set; rays never hit a corner."""
    low, high = piece.bounds()
    draws = random.uniform(count, len(low))
    corners = torch.where(draws < 0.5, constant(high, draws), constant(low, draws))
    return corners[piece.level(corners) >= -THIN]
