"""The feedback around a plan's path: time-varying LQR, on the states and the queued controls."""

from frtcbf.codegen.portable import Reals, Table, exp, reals
from frtcbf.shield.core import forms
from frtcbf.shield.core.flow import Step
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import enclose
from frtcbf.shield.core.tubes.matrices import cholesky, diagonal, sandwich, solve, times, transpose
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
    model: Model, step: Step, point: Zonotope, plan: Plan, node: Node, later: Node, out: Reals
) -> None:
    """How the rows after a call move those before the next, by one Jacobian between the two."""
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
        for _ in range(model.substeps[stretch]):
            times(model, moved, slopes, out)
            for i in range(model.rows * model.rows):
                moved[i] = out[i] + moved[i] / 2
            times(model, change, slopes, moved)
            for i in range(model.states * model.rows):
                out[i] += change[i]


def riccati(model: Model, tuning: Table, motion: Table, node: Node, cost: Reals) -> None:
    """One step back in time, which sets the node's gain. Later costs count for more."""
    turned, whole = reals(model.rows * model.rows), reals(model.rows * model.rows)
    price, pull = reals(model.rows * model.rows), reals(model.rows)
    transpose(model, turned, motion)
    sandwich(model, whole, turned, cost)
    for j in range(model.controls):
        half = model.control_half[j]
        slack = max(half - abs(node.control[j] - model.control_middle[j]), _LEAST_SLACK * half)
        for k in range(model.controls):
            price[j * model.rows + k] = whole[(model.states + j) * model.rows + model.states + k]
        price[j * model.rows + j] += tuning[Knob.EFFORT] / (slack * slack) if half > 0 else 1.0
    is_definite, growth = cholesky(model, price, model.controls), exp(2 * tuning[Knob.RATE])
    for i in range(model.carried):
        row = i if i < model.states else i + model.controls
        for j in range(model.controls):
            pull[j] = (
                -whole[row * model.rows + model.states + j] if model.control_half[j] > 0 else 0.0
            )
        if is_definite:
            solve(model, price, model.controls, pull)
        for j in range(model.controls):
            node.gain[j * model.carried + i] = (
                pull[j] if is_definite and model.control_half[j] > 0 else 0.0
            )
        for k in range(i, model.carried):
            other = (k if k < model.states else k + model.controls) * model.rows
            entry = whole[other + row]
            for j in range(model.controls):
                entry += whole[other + model.states + j] * node.gain[j * model.carried + i]
            cost[i * model.rows + k], cost[k * model.rows + i] = growth * entry, growth * entry
        if i < model.states:
            cost[i * model.rows + i] += 1 / (model.scale[i] * model.scale[i])
