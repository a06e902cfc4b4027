"""What every shield remembers from call to call, and how it begins and ends a call."""

from frtcbf.codegen.portable import Reals, Table, isfinite, reals
from frtcbf.control.status import Status
from frtcbf.shield.core.backup import admit
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.zonotopes import gap, wrapped

_TRUST = 0.02  # of the smoothed estimate in each new measurement
_TOLERANCE = 0.1  # of a slight change: by that a measurement may miss, as a simulator's may


class Memory:
    def __init__(self, model: Model) -> None:
        self.queue = reals(model.ages * model.controls)  # the latest control first
        self.last = reals(model.controls)  # the latest, within the control set
        self.idle = reals(model.controls)  # for when nothing is known of the state
        self.center, self.radius = reals(model.states), reals(model.states)  # at the next call
        self.estimate = reals(model.states)  # smoothed; it only steers proposals
        self.level = 0.0  # the `value` of the last call; NaN if there is none
        self.is_expecting, self.is_guaranteed = False, False
        self.piece = 0  # of W that holds the true state, or the backup that the plan follows
        self.waiting = 0  # calls until a control from outside the set has surely ended


def reset(model: Model, state: Memory, held: Table) -> None:
    state.is_expecting, state.is_guaranteed, state.piece, state.waiting = False, False, 0, 0
    for j in range(model.controls):
        state.idle[j] = held[j] if abs(held[j]) < model.largest else model.control_middle[j]
        for age in range(model.ages):
            state.queue[age * model.controls + j] = state.idle[j]
    admit(model, state.idle)
    for j in range(model.controls):
        if not abs(state.idle[j] - held[j]) <= model.actuation[j]:
            state.waiting = model.ages - 1


def _contradicts(model: Model, state: Memory, x: Table) -> bool:
    for i in range(model.states):
        allowed = state.radius[i] + model.error[i] + _TOLERANCE * model.slight[i]
        allowed += model.rounding * (abs(x[i]) + model.period[i])
        if abs(gap(model, i, x[i], state.center[i])) > allowed:
            return True
    return False


def _has_left(model: Model, x: Table) -> bool:
    for i in range(model.states):
        beyond = max(model.low[i] - x[i], x[i] - model.high[i])
        if model.may_leave[i] == 1 and beyond > model.error[i]:
            return True
    return False


def locate(model: Model, state: Memory, measured: Table, x: Reals, radius: Reals) -> int:
    """The box that the state is in. It gives what is wrong with the measurement, if anything."""
    for i in range(model.states):
        x[i], radius[i] = state.center[i], state.radius[i]
    for i in range(model.states):
        if not abs(measured[i]) <= model.farthest[i]:
            return Status.INVALID_INPUT
    for i in range(model.states):
        x[i] = wrapped(model, i, measured[i])
        radius[i] = model.error[i] + model.rounding * (abs(measured[i]) + model.period[i])
        lag = (1 - _TRUST) * gap(model, i, state.estimate[i], x[i]) if state.is_expecting else 0.0
        state.estimate[i] = x[i] + min(max(lag, -model.error[i]), model.error[i])
    if _has_left(model, x):
        return Status.OUTSIDE_DOMAIN
    return Status.ASSUMPTION_BROKEN if state.is_expecting and _contradicts(model, state, x) else 0


def open_call(model: Model, state: Memory, wanted: Table, nominal: Reals) -> bool:
    """Make room in the queue. It gives whether there is a nominal control, and admits that."""
    count, has_nominal = (model.ages - 1) * model.controls, True
    for j in range(model.controls):
        has_nominal = has_nominal and abs(wanted[j]) < model.largest
        nominal[j], state.last[j] = wanted[j], state.queue[j]
    admit(model, nominal)
    admit(model, state.last)
    for back in range(count):
        state.queue[count + model.controls - 1 - back] = state.queue[count - 1 - back]
    for j in range(model.controls):
        state.queue[j] = state.idle[j]
    return has_nominal


def expect(model: Model, state: Memory, center: Table, radius: Table, x: Table) -> None:
    """The box that the state, now near x, will be in at the next call."""
    total = 0.0
    for i in range(model.states):
        state.center[i], state.radius[i] = center[i], radius[i]
        total += abs(state.center[i]) + state.radius[i]
    state.is_expecting = isfinite(total)
    for i in range(model.states):
        state.estimate[i] = state.center[i] + gap(model, i, state.estimate[i], x[i])


def close_call(
    model: Model, state: Memory, fault: int, is_safe: bool, wanted: Table, control: Reals
) -> int:
    """Hand over the control at the head of the queue, and give the status."""
    state.waiting = max(state.waiting - 1, 0)
    is_afresh = fault == Status.ASSUMPTION_BROKEN or fault == Status.OUTSIDE_DOMAIN
    state.is_guaranteed = is_safe and not is_afresh
    state.is_expecting = state.is_expecting and not is_afresh
    is_changed = False
    for j in range(model.controls):
        is_changed = is_changed or state.queue[j] != wanted[j]
        control[j] = state.queue[j]
    if fault != 0:
        return fault
    if not is_safe:
        return Status.OUTSIDE_SAFE_SET
    return Status.MODIFIED if is_changed else Status.UNCHANGED
