"""What sampling tells of a problem's sets: points of C, and the scales that remove its units."""

from functools import cached_property

import torch
from torch import Tensor

from frtcbf.errors import InputError
from frtcbf.problem.problem import Problem
from frtcbf.problem.sampling import sample_set, shoot_rays
from frtcbf.problem.sets import Atom, Shape
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.program import Program
from frtcbf.tensors import Random, constant

_SAMPLES = 4096


class Geometry:
    """The same for every seed and rank. Its tensors are float64, on the CPU."""

    def __init__(self, problem: Problem) -> None:
        self.problem, domain = problem, problem.domain
        random = Random("geometry")
        self.interior = sample_set(problem.initial, _SAMPLES, random)
        if not len(self.interior):
            raise InputError(
                "no state of the domain was found in it; enlarge it, move it into the domain, or "
                "write a thin set as a box",
                "sets.initial",
            )
        starts = self.interior
        directions = random.normal(*starts.shape) * starts.std(0)
        self.surface = domain.clamp(
            shoot_rays(problem.initial.level, domain, starts, directions, 40)
        )
        self.points = torch.cat([self.interior, self.surface, self._corners(random)])
        self._clearance = Program(domain.names, [problem.allowed.combine(self._normalised)])

    def _corners(self, random: Random) -> Tensor:
        """Corners of C's bounding box that lie in C; rays never hit a corner."""
        low, high = self.problem.initial.bounds()
        upper = random.uniform(_SAMPLES // 4, len(low)) < 0.5
        corners = torch.where(upper, constant(high, self.interior), constant(low, self.interior))
        return corners[self.problem.initial.level(corners) >= -1e-12]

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

    def escaped_state(self) -> list[float] | None:
        """A state that a ball, an ellipsoid or a box puts in C but beyond the domain."""
        initial = self.problem.initial
        for part in initial.subsets():
            shapes = [atom for atom in part.subsets() if isinstance(atom, Shape)]
            middle = self.interior[0].clone()
            for shape in shapes:
                middle[list(shape.axes)] = constant(shape.center, middle)
            tips = [middle]
            for shape in shapes:
                for axis, radius in zip(shape.axes, shape.radii, strict=True):
                    for side in (-1, 1):
                        tips.append(middle.clone())
                        tips[-1][axis] += side * radius * (1 - 1e-9)
            x = torch.stack(tips)
            escaped = x[(initial.level(x) >= 0) & ~initial.domain.contains(x)]
            if len(escaped):
                return escaped[0].tolist()
        return None

    def require_well_posed(self) -> None:
        """Refuse a problem that has no barrier whatever the dynamics do."""
        problem, domain = self.problem, self.problem.domain
        worst = self._least_clear_state()
        if float(problem.constraint.level(worst).nan_to_num(nan=-1.0)) <= 0:
            raise InputError(
                "it is not strictly inside sets.constraint, as at "
                f"({domain.describe(worst.tolist())}); shrink or move it, or widen the constraint",
                "sets.initial",
            )
        state = worst.tolist() if float(self.clearance(worst)) <= 1e-9 else self.escaped_state()
        if state is not None:
            raise InputError(
                "it reaches the edge of the domain or of sets.constraint at "
                f"({domain.describe(state)}); shrink it, widen system.states, or list a state "
                "that is free under may_leave",
                "sets.initial",
            )
        random = Random("dynamics")
        x = self.points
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
