"""The search for an end that a feedback provably holds. It needs no trained backup."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from frtcbf.barrier.backups import MOST_REFINEMENT, Backups, Tuning
from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.learning.tubes import ends
from frtcbf.learning.tubes.backups import BackupRollouts
from frtcbf.learning.tubes.feedback import Probe, balanced, narrowest_end
from frtcbf.problem.extent import Extent
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.inversion import invert
from frtcbf.shield.constants.layout import steered_axes
from frtcbf.shield.constants.tubes import tube_model
from frtcbf.shield.engines import Compiled, Engine, start_engine
from frtcbf.shield.first_calls import first_calls
from frtcbf.support.tensors import Random, constant

_PROBED = (0.0, 0.3, 0.6)  # the ranks of the steady states that are tried, by their depth in X
_WIDE = 0.5  # an end of that width leaves a stem little room, so other kinds are tried too
_WORTH_WORK = 0.7  # the width of an end that takes more work, over that of the one before
_CRAMPED = 0.9  # one of that width hardly fits, so shorter steps are tried as if there were none
_CHECKED = 8  # further rests, of which most must have an end too


class _Kind(NamedTuple):
    """Of tubes, as in `Backups`."""

    is_sharp: bool
    refinement: int = 1
    inverts: bool = False


# Without an end, shorter steps are tried, plain or sharp, from the least work on. They help a stiff
# or very unstable plant, and one with dry friction.
_FINER = [_Kind(is_sharp, steps) for is_sharp in (False, True) for steps in (2, MOST_REFINEMENT)]
_TRIED, _TOO_FEW = 48, 0.25  # saved states, and the share of them accepted that calls for that too


class Held(NamedTuple):
    trims: ends.Trims
    backups: Backups  # with policies that are not trained
    width: float

    @property
    def is_proved(self) -> bool:
        return self.width < 1

    def repays(self, cheaper: "Held") -> bool:
        """Its end is far narrower, or leaves far more to spare."""
        if not cheaper.is_proved:
            return self.width < cheaper.width
        has_spare = (1 - self.width) * _WORTH_WORK**2 > 1 - cheaper.width
        return has_spare or self.width < _WORTH_WORK * cheaper.width


def blank_barrier(extent: Extent) -> Barrier:
    """A W that is 1 everywhere, for a shield that has yet to get one to steer by."""
    domain = extent.problem.domain
    scale = torch.where(
        constant(domain.periodic, extent.half) > 0, extent.half / math.pi, extent.half
    )
    places = tuple(extent.center.tolist()), tuple(scale.tolist())
    shape = Architecture(domain.names, *places, domain.periodic, "quadratic", (), 1.0)
    return Barrier(shape, torch.float64)


def hold_end(geometry: Geometry, random: Random, goes_on: Callable[[], bool]) -> Held | None:
    """The first that is narrow, or else the narrowest. None if there is no steady motion at all."""
    best = None
    for trims in ends.find_trims(geometry.extent):
        if trims.ends.is_stop:  # it needs no feedback, and is proved already
            return Held(trims, BackupRollouts(geometry.extent, trims, random).backups(), 0.0)
        start = None
        for kind in _kinds(geometry.extent, trims):
            held = _search(geometry, trims, kind, start, random, goes_on)
            if best is None or held.repays(best):
                best = held
            if best.width < _WIDE or not goes_on():
                return best
            start = held.backups.tuning
        if best and best.is_proved:
            break
    for kind in _FINER:
        if best is None or best.width < _CRAMPED or not goes_on():
            break
        held = _search(geometry, best.trims, kind, best.backups.tuning, random, goes_on)
        best = held if held.is_proved and held.repays(best) else best
    return best


def _kinds(extent: Extent, trims: ends.Trims) -> list[_Kind]:
    """From the least work on."""
    inversion = invert(extent.problem, extent.center.tolist(), extent.half.tolist())
    inverts = bool(inversion) and not trims.ends.lap_seconds
    return [_Kind(False), _Kind(True), *[_Kind(True, inverts=True)] * inverts]


def engine_of(cbf: CBF, geometry: Geometry, backups: Backups) -> Engine:
    shield = CBF(cbf.barrier, cbf.problem, backups=backups)
    return start_engine(tube_model(shield, geometry=geometry))


def with_enough_steps(cbf: CBF, geometry: Geometry, saved: Tensor) -> tuple[Backups, Engine]:
    """Steps that hold an end may be too long for the way there. `saved` are by the backups."""

    def accepted(backups: Backups) -> tuple[float, Backups, Engine]:
        engine = engine_of(cbf, geometry, backups)
        if not (isinstance(engine, Compiled) and len(saved)):
            return 1.0, backups, engine
        return first_calls(engine, saved[:_TRIED], backups.tuning).is_ok.mean(), backups, engine

    assert cbf.backups is not None
    share, backups, engine = accepted(cbf.backups)
    while share < _TOO_FEW and backups.refinement < MOST_REFINEMENT:
        finer = accepted(dataclasses.replace(backups, refinement=2 * backups.refinement))
        if finer[0] <= 2 * share:  # it would not repay twice the work
            break
        share, backups, engine = finer
    return backups, engine


def _search(
    geometry: Geometry,
    trims: ends.Trims,
    kind: _Kind,
    start: Tuning | None,
    random: Random,
    goes_on: Callable[[], bool],
) -> Held:
    extent = geometry.extent
    rows = (torch.tensor(_PROBED) * len(trims.states[0])).long().unique()
    backups = BackupRollouts(extent, trims, random).backups()
    backups = dataclasses.replace(backups, **kind._asdict())
    cbf = CBF(blank_barrier(extent), geometry.problem, backups=backups)
    engine = start_engine(tube_model(cbf, geometry=geometry))
    x, u = trims.states[0], trims.controls[0]
    probe, is_dogged = Probe(engine, x[rows], u[rows]), kind.refinement == 1
    tuned, width = narrowest_end(probe, extent, start, random, goes_on, is_dogged)
    # A quadrotor's errors may fit its axes at one heading, and be too much at the others.
    others = Probe(engine, x[1 : 1 + _CHECKED], u[1 : 1 + _CHECKED])
    lost = sum(others.width(tuned, row) >= 1 for row in range(len(others.steady)))
    if width < 1 and not trims.ends.lap_seconds and 2 * lost > len(others.steady):
        trims, probe = ends.pinned(extent, trims), Probe(engine, x[:1], u[:1])
        tuned, width = narrowest_end(probe, extent, tuned, random, goes_on)
    if width < 1 and kind.is_sharp:
        tuned = balanced(probe, tuned, steered_axes(geometry.problem, backups))
    spread = probe.spread(tuned) if width < 1 else ()
    return Held(
        trims, dataclasses.replace(backups, ends=trims.ends, tuning=tuned, spread=spread), width
    )
