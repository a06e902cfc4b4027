"""A stiffer feedback for a robot whose hover would take up much of its space.

The search for an end spreads the errors evenly over all states and controls. But a speed or a
control need only fit, while each metre of hover is lost beside every wall and obstacle.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from frtcbf.barrier.backups import MOST_REFINEMENT, Backups, Tuning
from frtcbf.learning.tubes.ends import Trims
from frtcbf.learning.tubes.feedback import Probe, evolve
from frtcbf.learning.tubes.tuning import affordable, worth_of
from frtcbf.shield.engines import Compiled, Engine
from frtcbf.shield.first_calls import first_calls, hover_at
from frtcbf.support.tensors import Random

_SMALL = 0.1  # of half of X; a hover within that is left as it is
_PRICE = 0.5  # the share of the room that it is worth to be rid of a hover as wide as X
# The powers of what the end has to spare, by which a hover is divided. Tubes arrive in that spare.
_CAUTIONS = (0.2, 0.04)
_SIZES = (1.0, 0.5, 0.25)  # factors on `Tuning.size`, which widens the hover too
_NO_END = 10.0  # times its width, this cost is above that of any end
# A step of a plain tube takes about so many seconds for each square of its rows, on a PC. Finer
# tubes take up to three times as long, so they are tried only if a call takes this share of dt.
_STEP_SECONDS, _IDLE = 7e-8, 0.1


class Hover:
    """At the deepest rest, along the axes `places`."""

    def __init__(
        self, trims: Trims, places: list[int], random: Random, goes_on: Callable[[], bool]
    ) -> None:
        self.rest, self.control = trims.states[0][:1], trims.controls[0][:1]
        self.places, self.random, self.goes_on = places, random, goes_on

    def _share(self, engine: Engine, reach: np.ndarray) -> float:
        """Of X; it is a soft maximum over the places."""
        return float(np.mean((reach / engine.model.scale)[self.places] ** 4) ** 0.25)

    def of(self, engine: Engine, tuning: Tuning) -> float:
        reach = hover_at(engine, self.rest[0], tuning)
        return 1.0 if reach is None else self._share(engine, reach)

    def _stiffer(self, engine: Engine, backups: Backups) -> Iterator[Backups]:
        probe, tuning = Probe(engine, self.rest, self.control), backups.tuning

        def cost(caution: float, trial: Tuning) -> float:
            if (width := probe(trial)) >= 1:
                return _NO_END * width
            return self._share(engine, np.array(probe.last_spread())) / (1 - width) ** caution

        for caution in _CAUTIONS:
            tuning = evolve(probe, partial(cost, caution), tuning, self.random, self.goes_on)[0]
            for each in (tuning._replace(size=tuning.size * factor) for factor in _SIZES):
                if probe(each) < 1:
                    yield replace(backups, tuning=each, spread=probe.last_spread())

    def tightened(
        self, engine: Engine, backups: Backups, x: Tensor, start: Callable[[Backups], Engine]
    ) -> Backups:
        """The same backups, unless others pay. `x` are states that they save."""
        is_held = self.places and not (backups.ends.is_stop or backups.ends.lap_seconds)
        if (
            not (is_held and isinstance(engine, Compiled))
            or self.of(engine, backups.tuning) < _SMALL
        ):
            return backups
        x = torch.cat([self.rest, x[: 3 * affordable(engine, backups.tuning, self.rest, x)]])
        options: list[tuple[Engine, Backups]] = [(engine, backups)]
        options += [(engine, each) for each in self._stiffer(engine, backups)]
        if (
            _has_time(engine, backups.tuning, x)
            and (finer := _finer(options[-1][1]))
            and self.goes_on()
        ):
            other = start(finer)
            options += [(other, each) for each in self._stiffer(other, finer)]
        merits = [
            worth_of(own, each.tuning, x) * (1 - _PRICE * self.of(own, each.tuning))
            for own, each in options
        ]
        return options[np.argmax(merits)][1]


def _has_time(engine: Engine, tuning: Tuning, x: Tensor) -> bool:
    """By counting, and not by a clock, so that a run repeats."""
    model, passes = engine.model, first_calls(engine, x, tuning).passes.mean()
    return bool(passes * model.work * model.rows**2 * _STEP_SECONDS < _IDLE * model.timing.dt)


def _finer(backups: Backups) -> Backups | None:
    """Tubes with smaller remainders, at two or three times the work."""
    if not backups.is_sharp:
        return replace(backups, is_sharp=True, refinement=max(backups.refinement // 2, 1))
    steps = 2 * backups.refinement
    return replace(backups, refinement=steps) if steps <= MOST_REFINEMENT else None
