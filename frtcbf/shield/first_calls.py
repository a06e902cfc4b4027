"""Many first calls of a shield with tubes, for tuning it and for measuring its room."""

import copy
from typing import NamedTuple

import numpy as np
from torch import Tensor

from frtcbf.barrier.backups import Tuning
from frtcbf.codegen.compiler import in_threads
from frtcbf.shield.constants.tubes import tuning_table
from frtcbf.shield.engines import Compiled, Engine
from frtcbf.support import signals


class FirstCalls(NamedTuple):
    """A row for each measurement."""

    is_ok: np.ndarray
    passes: np.ndarray  # the steps of tubes that it took
    calls: np.ndarray  # of the plan's prefix
    end: np.ndarray  # (rows, 2, n): the box around the start of its period


def first_calls(engine: Engine, x: Tensor, tuning: Tuning | None = None) -> FirstCalls:
    """Whether one is ok does not depend on the nominal control, so none is given."""
    model, rows, count = engine.model, x.detach().cpu().double().numpy(), len(x)
    middle = np.array(model.plant.controls.middle[: model.outputs])
    found = FirstCalls(
        np.zeros(count, bool), np.zeros(count), np.zeros(count), np.zeros((count, 2, model.states))
    )

    def work(start: int, end: int) -> None:
        own = copy.deepcopy(engine)
        for row in range(start, end):
            signals.stop_if_received()
            own.reset(middle)
            if tuning:
                own.state.planner.tuning[:] = tuning_table(tuning, model.timing.dt)
            own.decide(rows[row], middle * np.nan)
            monitor = own.state.monitor
            found.is_ok[row] = monitor.memory.is_safe
            found.passes[row] = monitor.tube.calls + own.state.planner.tube.calls
            if found.is_ok[row]:
                plan = monitor.plans[monitor.stored]
                box, found.calls[row] = plan.sections[plan.length].box, plan.length
                found.end[row] = box.low[: model.states], box.high[: model.states]

    in_threads(work, count, 8 if isinstance(engine, Compiled) else count + 1)
    return found


def hover_at(engine: Engine, rest: Tensor, tuning: Tuning | None = None) -> np.ndarray | None:
    """Half the width of the terminal set of a first call there, if that is ok."""
    found = first_calls(engine, rest[None], tuning)
    return np.diff(found.end[0], axis=0)[0] / 2 if found.is_ok[0] else None
