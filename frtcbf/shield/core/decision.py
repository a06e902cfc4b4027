"""One call: the nominal control if it is safe, else a near one that is, else the backup's."""

from frtcbf.codegen.portable import NAN, Reals, Table, isfinite, reals
from frtcbf.control.status import Status
from frtcbf.shield.core.backup import backup_control, predict
from frtcbf.shield.core.memory import Memory, close_call, expect, locate, open_call
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.proposal import propose
from frtcbf.shield.core.trial import Trial, begin, try_control


def _fall_back(model: Model, state: Memory, trial: Trial, x: Table) -> bool:
    """Leave a backup's control in the queue. It is safe by the guarantee, or if it is found so."""
    z, control = reals(model.features), reals(model.controls)
    predict(model, x, state.queue, z)
    best, level = state.piece, -model.largest
    for turn in range(model.pieces + 1):
        piece = (state.piece + turn) % model.pieces if turn < model.pieces else best
        if not backup_control(model, piece, z, control):
            try_control(model, trial, state.queue, state.idle)
            return False
        is_safe = try_control(model, trial, state.queue, control)
        if is_safe or state.is_guaranteed or model.pieces == 1:
            state.piece = trial.piece if is_safe else piece
            return is_safe or state.is_guaranteed
        if trial.pieces[piece].level > level:
            best, level = piece, trial.pieces[piece].level
    state.piece = best
    return False


def _follow(model: Model, state: Memory, trial: Trial, radius: Table, nominal: Table) -> bool:
    """Leave the proposed control in the queue, and give whether it is safe."""
    steering = Trial(model)
    control = reals(model.controls)
    begin(model, steering, state.estimate, radius, state.queue, False)
    steering.is_clear = False  # which spares it the tests of X
    propose(model, steering, state.queue, state.last, nominal, control)
    total = 0.0
    for j in range(model.controls):
        total += control[j]
    if not (isfinite(total) and try_control(model, trial, state.queue, control)):
        return False
    state.piece = trial.piece
    return True


def decide(model: Model, state: Memory, measured: Table, wanted: Table, control: Reals) -> int:
    """`control` may be `wanted`."""
    trial, nominal = Trial(model), reals(model.controls)
    x, radius = reals(model.states), reals(model.states)
    has_nominal = open_call(model, state, wanted, nominal)
    fault = locate(model, state, measured, x, radius)
    state.is_guaranteed = state.is_guaranteed and fault == 0
    is_safe, state.level = False, NAN
    if fault != Status.INVALID_INPUT or state.is_expecting:
        begin(model, trial, x, radius, state.queue, not state.is_guaranteed)
        trial.is_clear = trial.is_clear and state.waiting == 0
        # So that whether a guarantee begins never hangs on the nominal control.
        is_safe = state.is_guaranteed or _fall_back(model, state, trial, x)
        if is_safe and not (
            fault == 0 and has_nominal and _follow(model, state, trial, radius, nominal)
        ):
            is_safe = _fall_back(model, state, trial, x)
        state.level = trial.level
        expect(model, state, trial.next_center, trial.next_radius, x)
    fault = Status.INVALID_INPUT if fault == 0 and not has_nominal else fault
    return close_call(model, state, fault, is_safe, wanted, control)
