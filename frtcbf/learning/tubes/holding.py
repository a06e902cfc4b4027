"""The search for an end that a feedback provably holds. It needs no trained backup."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch

from frtcbf.barrier.backups import MOST_REFINEMENT, Backups, Tuning
from frtcbf.barrier.cbf import CBF
from frtcbf.learning.tubes import ends, tuning
from frtcbf.learning.tubes.policies import BackupTraining
from frtcbf.learning.tubes.value import blank_value
from frtcbf.problem.geometry import Geometry
from frtcbf.shield.engines import start_engine
from frtcbf.shield.tube_constants import tube_model
from frtcbf.support.tensors import Random

_PROBED = (0.0, 0.3, 0.6)  # the ranks of the steady states that are tried, by their depth in X
_WIDE = 0.5  # an end of that width leaves a stem little room, so other kinds are tried too
_WORTH_SHARPNESS = 0.7  # the width of a sharp end over that of a plain one
# Without an end, shorter steps are tried, plain or sharp, from the least work on. They help a stiff
# or very unstable plant, and one with dry friction.
_FINER = ((False, 2), (False, MOST_REFINEMENT), (True, 2), (True, MOST_REFINEMENT))


class Held(NamedTuple):
    trims: ends.Trims
    backups: Backups  # with policies that are not trained
    width: float

    @property
    def is_proved(self) -> bool:
        return self.width < 1


def hold_end(geometry: Geometry, random: Random, goes_on: Callable[[], bool]) -> Held | None:
    """The first that is narrow, or else the narrowest. None if there is no steady motion at all."""
    best = None
    for trims in ends.find_trims(geometry.extent):
        start = None
        for is_sharp in (False, True):
            held = _search(geometry, trims, (is_sharp, 1), start, random, goes_on)
            if best is None or held.width < best.width * (_WORTH_SHARPNESS**best.is_proved):
                best = held
            if best.width < _WIDE or not goes_on():
                return best
            start = held.backups.tuning
        if best and best.is_proved:
            return best
    for kind in _FINER:
        if best is None or best.is_proved or not goes_on():
            break
        held = _search(geometry, best.trims, kind, best.backups.tuning, random, goes_on)
        best = held if held.is_proved else best
    return best


def _search(
    geometry: Geometry,
    trims: ends.Trims,
    kind: tuple[bool, int],
    start: Tuning | None,
    random: Random,
    goes_on: Callable[[], bool],
) -> Held:
    """`kind` is `is_sharp` and `refinement`."""
    extent, (is_sharp, refinement) = geometry.extent, kind
    rows = (torch.tensor(_PROBED) * len(trims.states[0])).long().unique()
    backups = BackupTraining(extent, trims, random).backups()
    backups = dataclasses.replace(backups, is_sharp=is_sharp, refinement=refinement)
    cbf = CBF(blank_value(extent), geometry.problem, backups=backups)
    engine = start_engine(tube_model(cbf, geometry=geometry))
    steady = trims.states[0][rows], trims.controls[0][rows]
    tuned, width = tuning.narrowest_end(
        engine, extent, steady, start, random, goes_on, is_dogged=refinement == 1
    )
    return Held(trims, dataclasses.replace(backups, tuning=tuned), width)
