"""The control that the shield would like to give: the CBF filter's, on the loop's enclosures.

Passing all that is safe would run the robot up to the edge of S, and then slam between the nominal
control and the backup's. So W may fall only by a share of itself in each hold, and the estimate
that steers is smoothed. No guarantee rests on anything here.
"""

from frtcbf.codegen.portable import Reals, Table, isfinite, reals
from frtcbf.shield.core.backup import admit
from frtcbf.shield.core.flow import start_in
from frtcbf.shield.core.forms import Form
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import enclose
from frtcbf.shield.core.trial import Trial, tangent_at, try_control
from frtcbf.shield.core.zonotopes import Zonotope, effect_on, least

_HALVINGS = 24


def _tangent_on(model: Model, trial: Trial, states: Zonotope, tangent: Form) -> float:
    outlook, values = trial.pieces[trial.piece], trial.step.values
    start_in(model, values, states)
    enclose(model, model.features_start, model.features_end, values, states)
    tangent_at(model, tangent, outlook.bound, outlook.center, values)
    return least(model, tangent, states)


def _surplus(model: Model, trial: Trial, effect: Reals) -> float:
    """Of the last control tried over the CBF condition, and the control's effect on that.

    It aims so far inside S that no error of a measurement matters.
    """
    tangent = Form(model)
    before, aim = _tangent_on(model, trial, trial.start, tangent), model.berth
    for i in range(model.states):
        aim += abs(tangent.slope[i]) * model.error[i]
    after = _tangent_on(model, trial, trial.end, tangent)
    for j in range(model.controls):
        effect[j] = effect_on(model, tangent, trial.end, j, 0.0)
    return min(
        trial.level - model.decay * model.berth, after - before + model.decay * (before - aim)
    )


def project(model: Model, effect: Table, shortfall: float, nominal: Table, control: Reals) -> None:
    """The filter's QP, by bisection on its multiplier: the nearest control that gains as much."""
    square, low, high = model.tiny, 0.0, 0.999
    for j in range(model.controls):
        square += effect[j] * effect[j]
    for halving in range(_HALVINGS + 1):
        share = (low + high) / 2 if halving < _HALVINGS else high
        multiplier, gain = max(shortfall, 0.0) / square * share / (1 - share), 0.0
        for j in range(model.controls):
            control[j] = nominal[j] + multiplier * effect[j]
        admit(model, control)
        for j in range(model.controls):
            gain += effect[j] * (control[j] - nominal[j])
        if gain < shortfall:
            low = share
        else:
            high = share


def propose(
    model: Model, trial: Trial, queue: Reals, last: Table, nominal: Table, control: Reals
) -> None:
    """It starts from the last control, since under jitter a change of control has its own cost."""
    effect = reals(model.controls)
    try_control(model, trial, queue, last)
    surplus, level = _surplus(model, trial, effect), trial.level
    shortfall, is_same = -surplus, True
    for j in range(model.controls):
        shortfall += effect[j] * (last[j] - nominal[j])
        is_same = is_same and nominal[j] == last[j]
        control[j] = nominal[j]
    if not isfinite(shortfall):
        return
    if shortfall > 0:
        project(model, effect, shortfall, nominal, control)
    if is_same or (shortfall > 0 and surplus < 0):
        return
    try_control(model, trial, queue, control)
    left = surplus + trial.level - level
    if left < 0:  # W bends away from its tangent, so go only part of the way
        for j in range(model.controls):
            control[j] = last[j] + (control[j] - last[j]) * max(surplus, 0.0) / (
                max(surplus, 0.0) - left
            )
        admit(model, control)
