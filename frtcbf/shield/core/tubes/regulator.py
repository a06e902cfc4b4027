"""The feedback around a plan's path: time-varying LQR, on the states and the queued controls."""

from frtcbf.codegen.portable import Reals, Table, exp, reals, scratch, sqrt
from frtcbf.shield.core import forms
from frtcbf.shield.core.flow import Step
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import enclose
from frtcbf.shield.core.tubes.matrices import Sparse, apply, diagonal, gather, sandwich, transpose
from frtcbf.shield.core.tubes.plans import Knob, Node, Plan
from frtcbf.shield.core.tubes.rollout import acting_control, after_call
from frtcbf.shield.core.zonotopes import Zonotope, gap

_LEAST_SLACK = 0.05  # of a control's half-range; a control with less is as dear as with that


def differentiate(
    model: Model, step: Step, point: Zonotope, plan: Plan, x: Table, control: Table
) -> None:
    """Leave f and its slopes in the step's registers. `point` has no radius."""
    for i in range(model.first_push):
        value = x[i] if i < model.states else control[i - model.states]
        forms.variable(model, step.values[i], i, value, 0.0, 0.0)
    for j in range(model.disturbances):
        forms.constant(model, step.values[model.first_push + j], plan.push[j], 0.0)
    enclose(model, 0, model.constraint_start, step.values, point)


def linearise(
    model: Model,
    step: Step,
    point: Zonotope,
    plan: Plan,
    node: Node,
    later: Node,
    out: Reals,
    turned: Sparse,
) -> None:
    """How the rows after a call move those before the next, by one Jacobian between the two.

    `turned` gets the transpose.
    """
    rows, control = reals(model.rows), reals(model.controls)
    slopes, moved = reals(model.rows * model.rows), reals(model.rows * model.rows)
    change = reals(model.rows * model.rows)
    after_call(model, rows, node.reference, node.control)
    for i in range(model.states):
        rows[i] += gap(model, i, later.reference[i], rows[i]) / 2
    acting_control(model, control, rows, 0)
    differentiate(model, step, point, plan, rows, control)
    diagonal(model, out, 1.0)
    for stretch in range(model.next_call + 1):
        seconds = model.seconds[stretch] / model.substeps[stretch]
        for i in range(model.states):
            f, first = step.values[model.derivatives[i]], i * model.rows
            for k in range(model.rows):
                slopes[first + k] = seconds * f.slope[k] if k < model.states else 0.0
            for k in range(model.states, model.first_push):
                slopes[first + k + model.newest[stretch] * model.controls] += (
                    seconds * f.slope[k] / 2
                )
                slopes[first + k + model.oldest[stretch] * model.controls] += (
                    seconds * f.slope[k] / 2
                )
        gather(model, turned, slopes)
        for _ in range(model.substeps[stretch]):
            apply(model, moved, turned, out)
            for i in range(model.rows * model.rows):
                moved[i] = out[i] + moved[i] / 2
            apply(model, change, turned, moved)
            for i in range(model.states * model.rows):
                out[i] += change[i]
    transpose(model, moved, out)
    gather(model, turned, moved)


def _price_changes(model: Model, tuning: Table, whole: Reals) -> None:
    """A change may come early or late, so each is an error."""
    for j in range(model.controls):
        half, new, old = model.control_half[j], model.states + j, model.first_push + j
        price = tuning[Knob.SMOOTH] * tuning[Knob.EFFORT] * tuning[Knob.WEIGHTS + new]
        price = price / (half * half) if half > 0 else 0.0
        whole[new * model.rows + new] += price
        whole[old * model.rows + old] += price
        whole[new * model.rows + old] -= price
        whole[old * model.rows + new] -= price


def riccati(model: Model, tuning: Table, turned: Sparse, node: Node, cost: Reals) -> None:
    """One step back in time, which sets the node's gain. Later costs count for more.

    The controls are eliminated one by one, as in Cholesky's method.
    """
    whole, pivots = scratch(model.rows * model.rows), reals(model.controls * model.rows)
    row, growth = scratch(model.rows), exp(2 * tuning[Knob.RATE])
    sandwich(model, whole, turned, cost)
    if model.has_jitter:
        _price_changes(model, tuning, whole)
    for j in range(model.controls):
        half, own = model.control_half[j], model.states + j
        if half > 0:
            slack = max(half - abs(node.control[j] - model.control_middle[j]), _LEAST_SLACK * half)
            price = tuning[Knob.EFFORT] * tuning[Knob.WEIGHTS + own] / (slack * slack)
            whole[own * model.rows + own] = abs(whole[own * model.rows + own]) + price
            factor = 1 / sqrt(whole[own * model.rows + own])
            for k in range(model.rows):
                row[k] = factor * whole[own * model.rows + k]
                pivots[j * model.rows + k] = factor * row[k]
            for i in range(model.rows):
                for k in range(model.rows):
                    whole[i * model.rows + k] -= row[i] * row[k]
    for back in range(model.controls):
        first = (model.controls - 1 - back) * model.rows
        for later in range(model.controls - back, model.controls):
            factor = pivots[first + model.states + later]
            for k in range(model.rows):
                pivots[first + k] -= factor * pivots[later * model.rows + k]
    for i in range(model.carried):
        source = i if i < model.states else i + model.controls
        for j in range(model.controls):
            node.gain[j * model.carried + i] = -pivots[j * model.rows + source]
        for k in range(model.states):
            cost[i * model.rows + k] = growth * whole[source * model.rows + k]
        for k in range(model.states, model.carried):
            cost[i * model.rows + k] = growth * whole[source * model.rows + k + model.controls]
        if i < model.states:
            cost[i * model.rows + i] += tuning[Knob.WEIGHTS + i] / (model.scale[i] * model.scale[i])
