"""Many first calls of a shield with tubes, for tuning it and for measuring its room."""

import copy
from typing import NamedTuple

import numpy as np
from torch import Tensor

from frtcbf.barrier.backups import Tuning
from frtcbf.codegen.compiler import in_threads
from frtcbf.shield.engines import NO_BALLS, Compiled, Engine
from frtcbf.shield.tube_constants import knobs
from frtcbf.support import signals


class FirstCalls(NamedTuple):
    """A row for each measurement."""

    is_ok: np.ndarray
    passes: np.ndarray  # the steps of tubes that it took
    calls: np.ndarray  # of the plan's stem
    end: np.ndarray  # (rows, 2, n): the box around the start of its lap


def first_calls(engine: Engine, x: Tensor, tuning: Tuning | None = None) -> FirstCalls:
    """Whether one is ok does not depend on the nominal control, so none is given."""
    model, rows, count = engine.model, x.detach().cpu().double().numpy(), len(x)
    middle = np.array(model.control_middle)
    found = FirstCalls(
        np.zeros(count, bool), np.zeros(count), np.zeros(count), np.zeros((count, 2, model.states))
    )

    def work(start: int, end: int) -> None:
        own = copy.deepcopy(engine)
        for row in range(start, end):
            signals.stop_if_received()
            own.reset(middle)
            if tuning:
                own.state.tuning[:] = knobs(tuning, model.dt)
            own.decide(rows[row], middle * np.nan, NO_BALLS)
            found.is_ok[row], found.passes[row] = own.state.memory.is_guaranteed, own.state.passes
            if found.is_ok[row]:
                plan = own.state.plans[own.state.stored]
                found.calls[row] = plan.length
                found.end[row] = list(plan.lap[0].low), list(plan.lap[0].high)

    in_threads(work, count, 8 if isinstance(engine, Compiled) else count + 1)
    return found
