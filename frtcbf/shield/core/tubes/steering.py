"""The control that the shield would like to give. No guarantee rests on anything here.

Passing all that can be proved would run the robot up to the edge, and then slam between the
nominal control and the stored plan's. So the least distance along the rollout serves as a
barrier: it may fall only by a share of itself at each call.
"""

from frtcbf.codegen.portable import NAN, Reals, Table, reals
from frtcbf.shield.core import forms
from frtcbf.shield.core.barrier import Bound, bound_piece
from frtcbf.shield.core.forms import Form
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import enclose
from frtcbf.shield.core.proposal import project
from frtcbf.shield.core.trial import tangent_at
from frtcbf.shield.core.tubes.closure import Work
from frtcbf.shield.core.tubes.plans import Knob, Plan
from frtcbf.shield.core.tubes.regulator import differentiate
from frtcbf.shield.core.tubes.rollout import roll_out

ROLLOUTS = 5  # the most that one proposal takes, and among balls one more for each control
_NUDGE = 0.02  # of a control's half-range
_NEAR = 0.1  # beyond the berth; farther out, nothing is asked of a control
_CREEP = 1e-3  # what may always be given up, or a robot within the berth could never move again


def _effect(model: Model, work: Work, plan: Plan, effect: Reals) -> None:
    """Of each control on the rate of W, where it arrives."""
    z, flat = reals(model.features), reals(model.features)
    bound, tangent, values = Bound(model), Form(model), work.step.values
    x, highest = plan.stem[model.lag + 1].reference, -model.largest
    for i in range(model.states):
        forms.variable(model, values[i], i, x[i], 0.0, 0.0)
    enclose(model, model.features_start, model.features_end, values, work.point)
    for k in range(model.features):
        z[k] = values[model.feature_registers[k]].value
    for piece in range(model.pieces):
        bound_piece(model, bound, piece, z, flat)
        if bound.value > highest:
            highest = bound.value
            tangent_at(model, tangent, bound, z, values)
    differentiate(model, work.step, work.point, plan, x, plan.stem[0].control)
    for j in range(model.controls):
        for i in range(model.states):
            effect[j] += tangent.slope[i] * values[model.derivatives[i]].slope[model.states + j]


def steer(
    model: Model,
    tuning: Table,
    work: Work,
    plan: Plan,
    rows: Table,
    nominal: Table,
    before: float,
    balls: Table,
    count: int,
) -> float:
    """Leave the proposal rolled out, and give its distance. `before` is the stored plan's."""
    safe, near, effect = reals(model.controls), reals(model.controls), reals(model.controls)
    wanted = _lowered(model, tuning, before)
    distance = roll_out(model, tuning, plan, rows, nominal, balls, count)
    if distance >= wanted:
        return distance
    safe[0] = NAN
    best = roll_out(model, tuning, plan, rows, safe, balls, count)
    wanted = min(wanted, best - model.decay * _CREEP)
    if distance >= wanted:
        return roll_out(model, tuning, plan, rows, nominal, balls, count)
    # The CBF filter's control: the nearest that does as much for W as the backup's.
    for j in range(model.controls):
        safe[j] = plan.stem[0].control[j]
    if count == 0:
        _effect(model, work, plan, effect)
    else:  # W knows nothing of the balls, so the distance itself is differenced
        for j in range(model.controls):
            for k in range(model.controls):
                near[k] = nominal[k]
            nudge = (
                _NUDGE * model.control_half[j] * (1 if nominal[j] < model.control_middle[j] else -1)
            )
            near[j] += nudge
            change = roll_out(model, tuning, plan, rows, near, balls, count) - distance
            effect[j] = change / nudge if nudge != 0 else 0.0
    gain = 0.0
    for j in range(model.controls):
        gain += effect[j] * (safe[j] - nominal[j])
    if gain > 0 and model.controls > 1:
        project(model, effect, gain, nominal, near)
        filtered = roll_out(model, tuning, plan, rows, near, balls, count)
        if filtered >= wanted:
            best = filtered
            for j in range(model.controls):
                safe[j] = near[j]
    share = (best - wanted) / (best - distance)
    for j in range(model.controls):
        near[j] = safe[j] + share * (nominal[j] - safe[j])
    distance = roll_out(model, tuning, plan, rows, near, balls, count)
    if distance >= wanted - model.decay * _CREEP:
        return distance
    return roll_out(model, tuning, plan, rows, safe, balls, count)


def _lowered(model: Model, tuning: Table, distance: float) -> float:
    spare = min(distance - tuning[Knob.BERTH], _NEAR)
    return tuning[Knob.BERTH] + spare - model.decay * max(spare, _CREEP)
