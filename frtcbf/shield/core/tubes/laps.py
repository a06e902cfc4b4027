"""Choosing a plan's end: a rest or an orbit near where its rollout stops, and its feedback."""

from frtcbf.codegen.portable import Reals, Table, exp, reals, scratch
from frtcbf.shield.core.backup import admit
from frtcbf.shield.core.flow import Step
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes.matrices import (
    Sparse,
    apply,
    assign_matrix,
    cholesky,
    diagonal,
    gather,
    sandwich,
    solve,
    times,
)
from frtcbf.shield.core.tubes.plans import Knob, Node, Plan
from frtcbf.shield.core.tubes.regulator import differentiate, linearise, riccati
from frtcbf.shield.core.tubes.rollout import after_call, drift
from frtcbf.shield.core.zonotopes import Zonotope, wrapped

NEWTON_STEPS, DOUBLINGS, MOST_RICCATI_STEPS = 4, 12, 400
_CONTROL_FREEDOM = 30.0  # moving a control is cheap, so the state moves no more than it must
_DAMPING = 1e-5  # for a state whose rate nothing can change
_MARGIN = 0.1  # the end is made for so much more leak, which leaves it room in every direction
_FOREIGN = 0.05  # of an allowance along the states of other groups, which errors reach too
_SETTLED = 0.1  # the cost's growth in a call, over that at which later costs count for more


def _newton(
    model: Model, step: Step, point: Zonotope, plan: Plan, x: Reals, control: Reals
) -> None:
    """The shortest step toward the steady rates."""
    slopes, normal = reals(model.rows * model.rows), reals(model.rows * model.rows)
    miss, freedom = reals(model.rows), reals(model.rows)
    differentiate(model, step, point, plan, x, control)
    for k in range(model.first_push):
        freedom[k] = (
            model.scale[k]
            if k < model.states
            else _CONTROL_FREEDOM * model.control_half[k - model.states]
        )
    for i in range(model.states):
        f, weight = step.values[model.derivatives[i]], model.is_steady[i] / model.usual_rates[i]
        miss[i] = weight * (f.value - model.steady_rates[plan.backup * model.states + i])
        for k in range(model.first_push):
            slopes[i * model.rows + k] = weight * f.slope[k] * freedom[k]
        for other in range(i + 1):
            for k in range(model.first_push):
                normal[i * model.rows + other] += (
                    slopes[i * model.rows + k] * slopes[other * model.rows + k]
                )
        normal[i * model.rows + i] += _DAMPING + model.rounding * normal[i * model.rows + i]
    if cholesky(model, normal, model.states):
        solve(model, normal, model.states, miss)
        for i in range(model.states):
            for k in range(model.states):
                x[k] -= freedom[k] * slopes[i * model.rows + k] * miss[i]
            for k in range(model.states, model.first_push):
                control[k - model.states] -= freedom[k] * slopes[i * model.rows + k] * miss[i]


def lay_lap(model: Model, step: Step, point: Zonotope, plan: Plan) -> None:
    """Its references and controls."""
    x, control = reals(model.states), reals(model.controls)
    rows, rates = reals(model.rows), reals(model.states)
    for i in range(model.states):
        x[i] = plan.stem[plan.rollout].reference[i]
    for j in range(model.controls):
        control[j] = plan.stem[plan.rollout].control[j]
    for _ in range(NEWTON_STEPS):
        _newton(model, step, point, plan, x, control)
    admit(model, control)
    for call in range(model.lap):
        node = plan.lap[call]
        for i in range(model.carried):
            node.reference[i] = (
                wrapped(model, i, x[i])
                if i < model.states
                else control[(i - model.states) % model.controls]
            )
        for j in range(model.controls):
            node.control[j] = control[j]
        after_call(model, rows, node.reference, control)
        drift(model, plan, rows, rates)
        for i in range(model.states):  # a trim that is unstable would not keep itself
            is_held = (
                model.is_steady[i] == 1 and model.steady_rates[plan.backup * model.states + i] == 0
            )
            x[i] = x[i] if is_held else rows[i]


def leak(tuning: Table) -> float:
    """The weight of a call's new errors in the ellipsoid, in the lap and on the way into it."""
    return 1 - exp(-2 * tuning[Knob.LEAK] * tuning[Knob.RATE])


def _call_matrix(model: Model, out: Reals, gain: Table) -> None:
    """What a call does to the rows: the queue moves on, and the feedback comes first in it."""
    diagonal(model, out, 0.0)
    for i in range(model.carried):
        out[(i if i < model.states else i + model.controls) * model.rows + i] = 1.0
        for j in range(model.controls):
            out[(model.states + j) * model.rows + i] = gain[j * model.carried + i]


def _total_cost(model: Model, plan: Plan) -> float:
    total = 0.0
    for i in range(model.states):
        total += plan.cost[i * model.rows + i] * model.scale[i] * model.scale[i]
    return total


def regulate_lap(
    model: Model, tuning: Table, step: Step, point: Zonotope, plan: Plan, around: Reals
) -> None:
    """Set its gains, by Riccati's equation from the cost that the plan has, until that settles.

    `around` is what a lap does to an ellipsoid's axes, the leak included.
    """
    motion, turned = reals(model.rows * model.rows), Sparse(model)
    for turn in range(MOST_RICCATI_STEPS // model.lap + 2):
        before = _total_cost(model, plan)
        for back in range(model.lap):
            node, later = plan.lap[model.lap - 1 - back], plan.lap[(model.lap - back) % model.lap]
            if turn == 0 or model.lap > 1:
                linearise(model, step, point, plan, node, later, motion, turned)
            riccati(model, tuning, turned, node, plan.cost)
            if model.lap > 1:
                _extend(model, tuning, around, motion, node, back == 0)
        if (
            abs(_total_cost(model, plan) - before)
            < _SETTLED * model.lap * tuning[Knob.RATE] * before
        ):
            break
    if model.lap == 1:
        _extend(model, tuning, around, motion, plan.lap[0], True)


def _extend(
    model: Model, tuning: Table, around: Reals, motion: Table, node: Node, is_last: bool
) -> None:
    """Put a call in front of those that `around` stands for."""
    call = scratch(model.rows * model.rows)
    if is_last:
        diagonal(model, around, 1.0)
    _call_matrix(model, call, node.gain)
    times(model, around, around, motion)
    times(model, around, around, call)
    assign_matrix(model, around, exp(tuning[Knob.LEAK] * tuning[Knob.RATE]), around)


def lyapunov(model: Model, tuning: Table, around: Table, end: Zonotope) -> None:
    """Replace what one lap adds to each ellipsoid by what all laps add up to."""
    power, more, sparse = (
        scratch(model.rows * model.rows),
        scratch(model.rows * model.rows),
        Sparse(model),
    )
    margin = min(_MARGIN * model.lap * tuning[Knob.LEAK] * tuning[Knob.RATE], _MARGIN)
    assign_matrix(model, power, 1 + margin, around)
    for _ in range(DOUBLINGS):
        gather(model, sparse, power)
        is_done = True
        for group in range(model.groups):
            shape = end.parts[group].shape
            sandwich(model, more, sparse, shape)
            for i in range(model.carried):
                is_done = is_done and more[i * model.rows + i] < 0.02 * shape[i * model.rows + i]
            for i in range(model.rows * model.rows):
                shape[i] += more[i]
        if is_done:
            return
        apply(model, more, sparse, power)
        assign_matrix(model, power, 1.0, more)


def allowance(
    model: Model, tuning: Table, plan: Plan, group: int, size: float, shape: Reals
) -> None:
    """Add errors that no lap makes, so that the end has room for a stem to arrive in.

    They cost the same along each row of the group, and far less along the others.
    """
    cheapest = model.largest
    for i in range(model.states):
        if model.is_ignored[i] == 0:
            cheapest = min(
                cheapest, plan.cost[i * model.rows + i] * model.scale[i] * model.scale[i]
            )
    each = size * size * min(model.lap * leak(tuning), 1.0) * cheapest
    for i in range(model.carried):
        cost, is_own = (
            plan.cost[i * model.rows + i],
            i < model.states and model.group_of[i] == group,
        )
        if i >= model.states:  # a control that no longer acts has no cost
            half = model.control_half[(i - model.states) % model.controls]
            cost += 2 * tuning[Knob.RATE] * cheapest / (half * half) if half > 0 else cheapest
        shape[i * model.rows + i] += each * (1.0 if is_own else _FOREIGN) / (abs(cost) + model.tiny)
