"""The search for an end that a feedback provably holds. It needs no trained backup."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch

from frtcbf.barrier.backups import Backups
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


class Held(NamedTuple):
    trims: ends.Trims
    backups: Backups  # with policies that are not trained
    width: float

    @property
    def is_proved(self) -> bool:
        return self.width < 1


def hold_end(geometry: Geometry, random: Random, goes_on: Callable[[], bool]) -> Held | None:
    """The first that is narrow, or else the narrowest. None if there is no steady motion at all."""
    extent, best = geometry.extent, None
    for trims in ends.find_trims(extent):
        rows = (torch.tensor(_PROBED) * len(trims.states[0])).long().unique()
        steady, plain = (trims.states[0][rows], trims.controls[0][rows]), None
        for is_sharp in (False, True):
            backups = dataclasses.replace(
                BackupTraining(extent, trims, random).backups(), is_sharp=is_sharp
            )
            cbf = CBF(blank_value(extent), geometry.problem, backups=backups)
            engine = start_engine(tube_model(cbf, geometry=geometry))
            tuned, width = tuning.narrowest_end(engine, extent, *steady, plain, random, goes_on)
            if best is None or width < best.width * (_WORTH_SHARPNESS if best.is_proved else 1):
                best = Held(trims, dataclasses.replace(backups, tuning=tuned), width)
            if best.width < _WIDE or not goes_on():
                return best
            plain = tuned
        if best and best.is_proved:
            break
    return best
