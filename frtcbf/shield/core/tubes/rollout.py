"""The path of a plan if nothing were uncertain: one given control, and then the backup's."""

import math

from frtcbf.codegen.portable import Reals, Table, cos, isfinite, reals, sin, sqrt, tanh
from frtcbf.shield.core.backup import admit, policy_output
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import compute
from frtcbf.shield.core.tubes.plans import Knob, Plan, ball_distance
from frtcbf.shield.core.zonotopes import wrapped

_PI = math.pi
STRENGTH = 0.95  # the share of the control's range that a backup is trained with
LAP_POINTS = 16  # at which an orbit's distance from the edge is judged
_LOST = -0.25  # a distance at which a rollout is given up
# Calm within the berth for this share of the longest rollout, a backup shows whether it moves
# inward. The rollout goes on only if the rest of it would add that share to the distance.
_WATCHED, _WORTH_WAITING = 0.15, 0.5


def _as_torques(model: Model, x: Table, shares: Reals) -> None:
    values = reals(model.registers)
    for i in range(model.first_push):
        values[i] = x[i] if i < model.states else shares[i - model.states]
    for j in range(model.disturbances):
        values[model.first_push + j] = model.push_middle[j]
    compute(model, model.distance_end, model.torques_end, values)
    for j in range(model.controls):
        shares[j] = (values[model.torques[j]] - model.control_middle[j]) / model.control_half[j]


def backup_at(model: Model, tuning: Table, backup: int, x: Table, control: Reals) -> None:
    z = reals(2 * model.states)
    sines = model.states
    for i in range(model.states):
        z[i] = (x[i] - model.origin[i]) / model.scale[i]
        if model.period[i] > 0:
            z[sines] = sin(_PI * z[i])
            z[i], sines = cos(_PI * z[i]), sines + 1
    policy_output(model, backup, z, control)
    square, most = 0.0, tuning[Knob.AUTHORITY]
    for j in range(model.controls):
        control[j] = STRENGTH * tanh(control[j])
    if model.has_torques:
        _as_torques(model, x, control)
    for j in range(model.controls):
        share = control[j] if abs(control[j]) < model.largest else 0.0
        control[j] = min(max(share, -most), most)
        square += control[j] * control[j]
    factor = most / max(sqrt(square), most) if model.has_round_controls else 1.0
    for j in range(model.controls):
        control[j] = model.control_middle[j] + model.control_half[j] * factor * control[j]
    admit(model, control)


def acting_control(model: Model, out: Reals, rows: Table, stretch: int) -> None:
    """`rows` are those after a call."""
    for j in range(model.controls):
        new = rows[model.states + model.newest[stretch] * model.controls + j]
        out[j] = (new + rows[model.states + model.oldest[stretch] * model.controls + j]) / 2


def _rates(model: Model, plan: Plan, x: Table, control: Table, out: Reals) -> None:
    values = reals(model.registers)
    for i in range(model.states):
        values[i] = x[i]
    for j in range(model.controls):
        values[model.states + j] = control[j]
    for j in range(model.disturbances):
        values[model.first_push + j] = plan.push[j]
    compute(model, 0, model.constraint_start, values)
    for i in range(model.states):
        out[i] = values[model.derivatives[i]]


def drift(model: Model, plan: Plan, rows: Reals, rates: Reals) -> None:
    """From a call to the next, by the midpoint rule. It leaves the last rates."""
    control, halfway = reals(model.controls), reals(model.states)
    for stretch in range(model.next_call + 1):
        acting_control(model, control, rows, stretch)
        seconds = model.seconds[stretch] / model.substeps[stretch]
        for _ in range(model.substeps[stretch]):
            _rates(model, plan, rows, control, rates)
            for i in range(model.states):
                halfway[i] = rows[i] + seconds / 2 * rates[i]
            _rates(model, plan, halfway, control, rates)
            for i in range(model.states):
                rows[i] = wrapped(model, i, rows[i] + seconds * rates[i])


def _depth(model: Model, x: Table) -> float:
    values = reals(model.registers)
    for i in range(model.states):
        values[i] = x[i]
    compute(model, model.features_end, model.distance_end, values)
    return min(values[model.distance], 1.0)


def _lap_distance(model: Model, plan: Plan, x: Table, control: Table) -> float:
    """Of the orbit from x, along which only the heading and the place change."""
    point, rates = reals(model.states), reals(model.states)
    seconds, nearest = model.lap * model.dt / LAP_POINTS, 1.0
    for i in range(model.states):
        point[i] = x[i]
    for turn in range(LAP_POINTS):
        for i in range(model.states):  # the heading is kept half a step ahead
            turned = seconds * model.steady_rates[plan.backup * model.states + i]
            point[i] = wrapped(model, i, point[i] + (turned if turn > 0 else turned / 2))
        _rates(model, plan, point, control, rates)
        for i in range(model.states):
            point[i] += (1 - model.is_steady[i]) * seconds * rates[i]
        nearest = min(_depth(model, point), nearest)
    return nearest


def _is_calm(model: Model, tuning: Table, backup: int, rates: Table) -> bool:
    square = 0.0
    for i in range(model.states):
        off = (rates[i] - model.steady_rates[backup * model.states + i]) / model.usual_rates[i]
        square += model.is_steady[i] * off * off
    return square < tuning[Knob.CALM] * tuning[Knob.CALM]


def _on_arrival(model: Model, plan: Plan, x: Table, last: Table, out: Reals) -> None:
    """The state after the part of the mean delay beyond `lag`, under the last control."""
    rates = reals(model.states)
    if model.lead > 0:
        _rates(model, plan, x, last, rates)
    for i in range(model.states):
        out[i] = x[i] + model.lead * rates[i]


def _place(model: Model, plan: Plan, call: int, control: Table) -> None:
    """Make it the control of a call, and enter it in the queues of those that follow."""
    for j in range(model.controls):
        plan.stem[call].control[j] = control[j]
        for age in range(1, model.ages):
            plan.stem[call + age].reference[model.states + (age - 1) * model.controls + j] = (
                control[j]
            )


def after_call(model: Model, out: Reals, reference: Table, control: Table) -> None:
    for i in range(model.carried):
        out[i if i < model.states else i + model.controls] = reference[i]
    for j in range(model.controls):
        out[model.states + j] = control[j]


def roll_out(
    model: Model, tuning: Table, plan: Plan, start: Table, first: Table, balls: Table, count: int
) -> float:
    """Lay the stem's references and controls, until it is calm with room for its lap.

    The backup sees the state at which its control arrives. Without a `first` control, which is
    NaN, it gives that too. The result is the least distance from X's edge and from the balls.
    """
    rows, rates, control = reals(model.rows), reals(model.states), reals(model.controls)
    nearest, has_first = 1.0, isfinite(first[0])
    calm_calls, before = 0, 0.0
    for i in range(model.carried):
        plan.stem[0].reference[i] = start[i]
    for j in range(model.controls):
        control[j] = first[j] if has_first else start[model.states + j]
    for call in range(1, model.ages):
        for i in range(model.states, model.carried - call * model.controls):
            plan.stem[call].reference[i + call * model.controls] = start[i]
    for call in range(model.longest_rollout):
        node, later = plan.stem[call], plan.stem[call + 1]
        if call == model.lag and has_first:
            _place(model, plan, 0, first)
        elif call >= model.lag:
            _on_arrival(model, plan, node.reference, control, rows)
            backup_at(model, tuning, plan.backup, rows, control)
            _place(model, plan, call - model.lag, control)
        after_call(model, rows, node.reference, node.control)
        drift(model, plan, rows, rates)
        for i in range(model.states):
            later.reference[i] = rows[i]
        plan.rollout = call + 1
        if call >= model.lag:
            distance = _depth(model, rows)
            nearest = min(distance, nearest)
            nearest = min(
                nearest, ball_distance(model, rows, rows, balls, count) / model.ball_scale
            )
            if not nearest > _LOST:
                nearest = _LOST
                break
            is_calm = call > model.lag and _is_calm(model, tuning, plan.backup, rates)
            calm_calls = calm_calls + 1 if is_calm else 0
            if is_calm and model.lap > 1:
                distance = _lap_distance(model, plan, rows, control)
            if is_calm and distance > tuning[Knob.BERTH]:
                break
            hoped = abs(distance - before) * (model.longest_rollout - call)
            if calm_calls > _WATCHED * model.longest_rollout and hoped < _WORTH_WAITING * distance:
                break
            before = distance
    for call in range(max(plan.rollout - model.lag, 1), plan.rollout + 1):
        _place(model, plan, call, control)
    return nearest
