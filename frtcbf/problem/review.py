"""What in a problem is legal, but probably not what its author meant.

A mistake would make a verdict misleading, so training refuses it. A warning is only said: the
verdict then holds for the problem as written, and for any likely reading of it.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from frtcbf.problem import update_rules
from frtcbf.problem.magnitudes import oversized, widths_of
from frtcbf.problem.membership import state_beyond, state_within
from frtcbf.problem.order import ORDER
from frtcbf.problem.pieces import pieces
from frtcbf.problem.problem import Problem
from frtcbf.problem.sampling import sample_level_set
from frtcbf.problem.set_parsing import BOX, LIST
from frtcbf.problem.sets import Combination, Complement, Inequality, StateSet
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.advice import UNCERTAIN_PARAMETER
from frtcbf.symbolic.graph import in_order, substitute, symbol
from frtcbf.symbolic.program import Program

_SAMPLES = 2**14
_DEPTH = 1e-9  # a part removes a state only if its level is below 0 by this much
_JUMP = 1e-4  # of a derivative's typical size; 3.1416 will do for pi


class ProblemWarning(UserWarning):
    """The problem may not say what was meant."""


@dataclass(frozen=True)
class Remark:
    key: str
    text: str

    def __str__(self) -> str:
        return f"{self.key}: {self.text}"


@dataclass
class Review:
    mistakes: list[Remark] = field(default_factory=list)
    warnings: list[Remark] = field(default_factory=list)
    removed: list[dict[str, Any]] = field(default_factory=list)  # by each part of X


def review(problem: Problem, initial_states: Tensor) -> Review:
    found = Review([Remark(fault.key, fault.text) for fault in problem.faults])
    for region in (problem.constraint, problem.initial):
        _review_complements(region, found)
    explained = {remark.key for remark in found.mistakes}
    for part, cut in _cuts(problem.constraint):
        if not part.key:  # X is the domain
            continue
        share = _share(cut)
        found.removed.append({"key": part.key, "set": part.label, "share_of_domain": share})
        if not share and part.key not in explained:
            if isinstance(part, Combination) and part.operation == "max":
                found.mistakes.append(Remark(part.key, _IDLE_UNION))
            else:  # the walls of the domain keep to it, so it holds as written
                text = "it cuts nothing from the domain; check its numbers, and their units"
                found.warnings.append(Remark(part.key, text))
    if problem.has_initial:
        _review_initial(problem.initial, found)
    found.mistakes += [*_seams(problem, initial_states), *_tolerances(problem)]
    found.mistakes += [*_unused(problem, "disturbances"), *misreadings(problem)]
    found.warnings += _unused(problem, "controls")
    x = initial_states[:16]
    widths = widths_of(problem.constraint.level, problem, x)
    found.warnings += [Remark(*pair) for pair in oversized(problem, x, widths, "X")]
    return found


def _interior(region: StateSet) -> StateSet:
    """Without its boundary, so that a set which only touches another does not meet it."""
    if isinstance(region, Combination):
        return Combination(region.domain, region.operation, tuple(map(_interior, region.parts)))
    shrunk = Inequality(region.domain, region.expression - _DEPTH)
    return Combination(region.domain, "min", (region, shrunk))


def _review_complements(region: StateSet, found: Review) -> None:
    """A complement of a list removes only what all of the list have in common."""
    for written in (part for part in region.subsets() if part.key):
        own = [part for part in written.subsets() if part is written or not part.key]
        for hole in (part.part for part in own if isinstance(part, Complement)):
            for common in _intersections(hole):
                key, inner = common.key or written.key, _interior(common)
                if state_within(inner):
                    if common.label == LIST:
                        found.mistakes.append(Remark(key, _OVERLAP))
                elif any(map(state_within, common.parts)) and not state_beyond(inner):
                    found.mistakes.append(Remark(key, _DISJOINT))
    found.mistakes = list(dict.fromkeys(found.mistakes))


_FIX = "to remove each, write {type: union, of: [...]}, or list them under sets.obstacles"
_DISJOINT = f"it removes nothing, being the intersection of sets that do not meet; {_FIX}"
_OVERLAP = (
    f"a list is an intersection, so only the overlap of these sets is removed; {_FIX}. If the "
    "overlap is meant, write {type: intersection, of: [...]}"
)
_IDLE_UNION = (
    "it cuts nothing from the domain, since a union keeps every state of each member; if all of "
    "them must hold, write a list, and otherwise check their numbers or delete it"
)


def _intersections(hole: StateSet) -> Iterator[Combination]:
    if isinstance(hole, Combination) and hole.label != BOX:
        if hole.operation == "min":
            yield hole
        else:
            for part in hole.parts:
                yield from _intersections(part)


def _cuts(region: StateSet) -> Iterator[tuple[StateSet, StateSet]]:
    """Each written part of X, and the states that it takes out."""

    def listed(whole: StateSet, operation: str) -> tuple[StateSet, ...]:
        is_list = isinstance(whole, Combination) and whole.operation == operation
        parts = whole.parts if isinstance(whole, Combination) and is_list else ()
        return tuple(part for part in parts if part.key)

    if parts := listed(region, "min"):
        for part in parts:
            yield from _cuts(part)
    elif isinstance(region, Complement) and region.part.key:
        yield from ((part, part) for part in listed(region.part, "max") or [region.part])
    else:
        yield region, Complement(region.domain, region)


def _share(cut: StateSet) -> float:
    """Of the domain; above 0 however small the set is, if a state of it can be found."""
    domain, random = cut.domain, Random("share")
    hits = int((cut.level(domain.sample(_SAMPLES, random)) > 0).sum())
    if hits >= 200:
        return hits / _SAMPLES
    share = 0.0
    for piece in filter(state_within, map(_interior, pieces(cut))):
        low, high = piece.bounds()
        box = math.prod(
            (b - a) / width for a, b, width in zip(low, high, domain.width, strict=True)
        )
        share += max(box * sample_level_set(piece.level, low, high, 2048, random)[1], 1e-300)
    return share


def _review_initial(initial: StateSet, found: Review) -> None:
    domain = initial.domain
    unions = (p for p in initial.subsets() if isinstance(p, Combination) and p.operation == "max")
    for member in (part for union in unions for part in union.parts if part.key):
        if state_within(member) is None:
            text = (
                "it holds no state of the domain, so no start in it is covered; move or delete it"
            )
            found.mistakes.append(Remark(member.key, text))
    is_cut = any(isinstance(part, Inequality) for part in initial.subsets())
    if is_cut and (state := state_beyond(initial, domain.walls, [3])):
        text = (
            f"its inequalities also hold beyond the domain, as at ({domain.describe(state)}); "
            "only the part within is covered"
        )
        found.warnings.append(Remark("sets.initial", text))


def _seams(problem: Problem, initial_states: Tensor) -> Iterator[Remark]:
    domain, dynamics, random = problem.domain, problem.dynamics, Random("seam")
    axes = [axis for axis in domain.seams if domain.names[axis] not in problem.may_jump]
    if not axes:
        return
    x = torch.cat([domain.sample(2048, random), initial_states[:2048]])
    u, d = (inputs.sample(len(x), random) for inputs in (problem.controls, problem.disturbances))
    tolerance = _JUMP * dynamics(x, u, d).nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    for axis in axes:
        name, low, high = domain.names[axis], domain.low[axis], domain.high[axis]
        along = constant(tuple(other == name for other in domain.names), x) > 0
        # A hair inside each end, which is the side that counts if f switches just there.
        ends = [x.masked_fill(along, low + share * (high - low)) for share in (1e-12, 1 - 1e-12)]
        first, last = (dynamics(end, u, d) for end in ends)
        jumps = ((first - last).abs() > tolerance).nonzero()
        fix = (
            "correct the period (sin and cos take radians; write 30 deg, or angle*deg), or, if "
            f"this is meant, list {name} under system.may_jump"
        )
        if len(jumps):
            row, column = jumps[0].tolist()
            yield Remark(
                "system.periodic",
                f"the derivative of {domain.names[column]} jumps from {last[row, column]:.4g} to "
                f"{first[row, column]:.4g} where {name} wraps from {high:.6g} to {low:.6g}; {fix}",
            )
        elif _is_out_of_step(problem, axis, torch.cat([x, u, d], dim=-1), tolerance):
            text = f"the dynamics have a wave in {name} that {high - low:.6g} is no period of"
            yield Remark("system.periodic", f"{text}; {fix}")


def _is_out_of_step(problem: Problem, axis: int, at: Tensor, tolerance: Tensor) -> bool:
    """Whether a period more in every sine and cosine changes f. cos(a) on [-180, 180] has no jump.

    A row of `at` holds a state, a control and a disturbance.
    """
    dynamics, domain = problem.dynamics, problem.domain
    if not isinstance(dynamics, SymbolicDynamics):
        return False
    state = symbol(domain.names[axis])
    waves = {
        node: substitute(node, {state: state + domain.width[axis]})
        for node in in_order(dynamics.expressions)
        if node.operation in ("sin", "cos")
    }
    names = [*domain.names, *problem.controls.names, *problem.disturbances.names]
    change = Program(names, [substitute(f, waves) - f for f in dynamics.expressions])
    return bool((change.stacked(at.unbind(-1)).abs() > 2 * tolerance).any())


def _tolerances(problem: Problem) -> Iterator[Remark]:
    for name, source in (problem.as_written()["system"].get("parameters") or {}).items():
        if re.fullmatch(r"\s*-?[0-9.eE]+\s*\+-\s*[0-9.eE-]+\s*", str(source)):
            text = f"{source} is read as a difference; {UNCERTAIN_PARAMETER}"
            yield Remark(f"system.parameters.{name}", text)


def _unused(problem: Problem, group: str) -> Iterator[Remark]:
    """A proof without a disturbance is about a calmer plant. An idle control is harmless."""
    if isinstance(problem.dynamics, SymbolicDynamics):
        used = frozenset().union(*(f.symbols for f in problem.dynamics.expressions))
        for name in (name for name in getattr(problem, group).names if name not in used):
            yield Remark(f"system.{group}.{name}", "the dynamics never use it; add or delete it")


def misreadings(problem: Problem) -> Iterator[Remark]:
    """Where the dynamics, or the order of the vectors, may not be what their author thinks."""
    if update_rules.looks_like_update(problem):
        yield Remark("system.dynamics", update_rules.ADVICE)
    for group in problem.reordered:
        text = f"their order is not that of system.{ORDER}; restore it, or delete that key"
        yield Remark(f"system.{group}", text)
