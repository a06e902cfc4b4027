"""A stiffer feedback for a robot whose hover would take up much of its space.

The search for an end spreads the errors evenly over all states and controls. But a speed or a
control need only fit, while each metre of hover is lost beside every wall and obstacle.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from frtcbf.barrier.backups import Backups, Tuning
from frtcbf.learning.tubes.ends import Trims
from frtcbf.learning.tubes.feedback import Probe, evolve
from frtcbf.learning.tubes.tuning import affordable, worth_of
from frtcbf.shield.engines import Compiled, Engine
from frtcbf.shield.first_calls import first_calls
from frtcbf.support.tensors import Random

_SMALL = 0.1  # of half of X; a hover within that is left as it is
_PRICE = 0.4  # the share of the room that it is worth to be rid of a hover as wide as X
# The powers of what the end has to spare, by which a hover is divided. Tubes arrive in that spare.
_CAUTIONS = (0.05, 0.2)
_SIZES = (1.0, 0.5, 0.25)  # factors on `Tuning.size`, which widens the hover too
_NO_END = 10.0  # times its width, this cost is above that of any end


def with_tight_hover(
    engine: Engine,
    backups: Backups,
    trims: Trims,
    places: list[int],
    x: Tensor,
    random: Random,
    goes_on: Callable[[], bool],
) -> Backups:
    """The same backups, unless that pays. `places` are axes, and `x` are states that they save."""
    if backups.ends.is_stop or backups.ends.lap_seconds or not isinstance(engine, Compiled):
        return backups
    rests, scale = trims.states[0], np.array(backups.scale)
    probe = Probe(engine, rests[:1], trims.controls[0][:1])

    def hover(tuning: Tuning) -> float:
        found = first_calls(engine, rests[:1], tuning)
        return share(np.diff(found.end[0], axis=0)[0] / 2) if found.is_ok[0] else 1.0

    def share(reach: np.ndarray) -> float:
        return float(np.linalg.norm((reach / scale)[places], 4) / len(places) ** 0.25)

    def cost(caution: float, tuning: Tuning) -> float:
        if (width := probe(tuning)) >= 1:
            return _NO_END * width
        return share(np.array(probe.last_spread())) / math.pow(1 - width, caution)

    if not places or hover(backups.tuning) < _SMALL:
        return backups
    options = [backups.tuning]
    for caution in _CAUTIONS:
        found = evolve(probe, partial(cost, caution), backups.tuning, random, goes_on)[0]
        options += [found._replace(size=found.size * factor) for factor in _SIZES]
    x = torch.cat([rests[:1], x[: 3 * affordable(engine, backups.tuning, rests, x)]])
    best = max(options, key=lambda each: worth_of(engine, each, x) * (1 - _PRICE * hover(each)))
    if best is backups.tuning or probe(best) >= 1:
        return backups
    return dataclasses.replace(backups, tuning=best, spread=probe.last_spread())
