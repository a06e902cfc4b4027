"""One call of a plan and the motion until the next, for a set of the loop's states."""

from frtcbf.codegen.portable import Table, isfinite, reals, sqrt
from frtcbf.shield.core import forms
from frtcbf.shield.core.flow import Step, iterate, stays_in_constraint
from frtcbf.shield.core.forms import Form
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes.decorrelation import decorrelate
from frtcbf.shield.core.tubes.plans import Node, Plan, deviation
from frtcbf.shield.core.tubes.sets import enqueue, row_reach, transform
from frtcbf.shield.core.zonotopes import Zonotope, along_rows, gap, support, wrapped


def _admissible_share(
    model: Model, planned: Table, shift: Table, spread: Table, slack: Table
) -> float:
    """The share of the feedback that keeps the control in its set. Below 0 if there is none."""
    share, used, wanted = 1.0, 0.0, 0.0
    for j in range(model.controls):
        half = model.control_half[j]
        if half == 0:  # it has no gain
            continue
        above = model.control_high[j] - planned[j] - slack[j]
        below = planned[j] - model.control_low[j] - slack[j]
        if not (above > 0 and below > 0 and isfinite(shift[j] + spread[j])):
            return -1.0
        share = min(share, above / max(shift[j] + spread[j], above))
        share = min(share, below / max(spread[j] - shift[j], below))
        offset = (abs(planned[j] - model.control_middle[j]) + slack[j]) / half
        more = (abs(shift[j]) + spread[j]) / half
        used, wanted = used + offset * offset, wanted + more * more
    if model.has_round_controls:
        share = min(share, (1 - model.set_rounding - sqrt(used)) / sqrt(wanted + model.tiny))
    return share


def feed_back(model: Model, states: Zonotope, node: Node, may_weaken: bool) -> bool:
    """Make the call, after `absorb`. False if its control could leave the set.

    With `may_weaken`, the node's gain is made so much smaller that it cannot.
    """
    off = reals(model.rows)
    shift, spread, rounded = reals(model.controls), reals(model.controls), reals(model.controls)
    slack = reals(model.controls)
    deviation(model, off, states.center, node.reference)
    is_near = True
    for i in range(model.carried):
        size = row_reach(model, states, i)
        if i < model.states:
            size += model.error[i]
            # Or else the measurement could seem to lie the other way round.
            is_near = is_near and (
                model.period[i] == 0 or abs(off[i]) + size < 0.49 * model.period[i]
            )
            size += 4 * model.period[i] + (model.farthest[i] if model.period[i] > 0 else 0.0)
        size += abs(states.center[i]) + abs(node.reference[i])
        for j in range(model.controls):
            shift[j] += node.gain[j * model.carried + i] * off[i]
            rounded[j] += abs(node.gain[j * model.carried + i]) * size
    enqueue(model, states, node.gain)
    for back in range(model.carried - model.states):
        states.center[model.rows - 1 - back] = states.center[model.carried - 1 - back]
    for j in range(model.controls):
        row = model.states + j
        for i in range(model.states):
            noise = node.gain[j * model.carried + i] * model.error[i]
            states.generators[row * model.columns + i] = noise
        states.box[row] += model.rounding * (rounded[j] + abs(node.control[j]))
        spread[j] = (row_reach(model, states, row) + model.rounding * abs(shift[j])) * (
            1 + model.set_rounding
        )
        slack[j] = 4 * model.rounding * (abs(model.control_middle[j]) + model.control_half[j])
    share = _admissible_share(model, node.control, shift, spread, slack)
    is_weakened = may_weaken and share >= 0 and share < 1
    for j in range(model.controls):
        states.center[model.states + j] = (
            node.control[j] + (share if is_weakened else 1.0) * shift[j]
        )
    if is_weakened:
        _weaken(model, states, node, share)
    return is_near and (share == 1 or is_weakened)


def _weaken(model: Model, states: Zonotope, node: Node, share: float) -> None:
    for j in range(model.controls):
        row = model.states + j
        states.box[row] = share * states.box[row] + model.rounding * abs(node.control[j])
        for i in range(model.carried):
            node.gain[j * model.carried + i] *= share
        for i in range(model.columns):
            states.generators[row * model.columns + i] *= share
        for group in range(model.groups):
            shape = states.parts[group].shape
            for i in range(model.rows):
                shape[row * model.rows + i] *= share
                shape[i * model.rows + row] *= share
                shape[i * model.rows + i] *= 1 + model.rows * model.rounding


def hold(model: Model, states: Zonotope, control: Table) -> None:
    """Make a call whose control is known, from a set in which the queue is known too."""
    for back in range(model.carried - model.states):
        states.center[model.rows - 1 - back] = states.center[model.carried - 1 - back]
    for j in range(model.controls):
        states.center[model.states + j] = control[j]


def _load_jitter(model: Model, values: list[Form], states: Zonotope) -> None:
    """Widen the mean of the newest and the oldest control to any that may be acting.

    Their centres all change at one time, which is one symbol. How far the rest may be from the
    mean is another for each direction of `model.basis`, so that a change of thrust is no torque.
    """
    apart, sizes = reals(model.rows), reals(model.controls)
    new, old = (
        model.states + states.newest * model.controls,
        model.states + states.oldest * model.controls,
    )
    for k in range(model.controls):
        doubt = 0.0
        for age in range(states.newest, states.oldest):
            row, shift, size = model.states + age * model.controls, 0.0, 0.0
            for i in range(model.rows):
                apart[i] = 0.0
            for j in range(model.controls):
                weight = model.cobasis[k * model.controls + j]
                apart[new + j], apart[old + j] = -weight / 2, -weight / 2
                apart[row + j] += weight
                shift += weight * (states.center[row + j] - values[model.states + j].value)
                size += abs(weight) * (
                    values[model.states + j].size
                    + abs(states.center[row + j])
                    + row_reach(model, states, row + j)
                )
            far = support(model, states, apart, model.rows) + (abs(shift) if row > new else 0.0)
            doubt, sizes[k] = max(far + model.set_rounding * size, doubt), max(size, sizes[k])
        states.radius[model.symbols - 2 - k] = doubt
    states.radius[model.symbols - 1] = 1.0
    for j in range(model.controls):
        control, size = values[model.states + j], 0.0
        control.slope[model.symbols - 1] = (states.center[new + j] - states.center[old + j]) / 2
        for k in range(model.controls):
            control.slope[model.symbols - 2 - k] = model.basis[j * model.controls + k]
            size += abs(model.basis[j * model.controls + k]) * sizes[k]
        # The two bases are inverses but for a share of this size.
        forms.finish(
            model,
            control,
            control.error,
            control.size + abs(control.slope[model.symbols - 1]) + 2 * size,
        )


def _load_inputs(model: Model, step: Step, states: Zonotope, plan: Plan, stretch: int) -> None:
    states.newest, states.oldest = model.newest[stretch], model.oldest[stretch]
    for i in range(model.states):
        states.radius[i] = row_reach(model, states, i)
    for symbol in range(model.states, model.first_push):
        new, old = symbol + states.newest * model.controls, symbol + states.oldest * model.controls
        middle, radius = (
            (states.center[new] + states.center[old]) / 2,
            row_reach(model, states, new),
        )
        if old > new:
            radius = (radius + row_reach(model, states, old)) / 2
        states.radius[symbol] = radius
        forms.variable(
            model,
            step.values[symbol],
            symbol,
            middle,
            radius,
            model.actuation[symbol - model.states],
        )
    if model.has_jitter:
        _load_jitter(model, step.values, states)
    if model.is_long:
        decorrelate(model, step.values, states)
    for j in range(model.disturbances):
        push = model.first_push + j
        states.radius[push] = plan.push_half[j]
        forms.variable(model, step.values[push], push, plan.push[j], plan.push_half[j], 0.0)
    for jump in range(model.jumps):
        states.radius[model.first_push + model.disturbances + jump] = 1.0


def _move(model: Model, step: Step, states: Zonotope, column: int) -> None:
    matrix, row, rounded = reals(model.rows * model.rows), reals(model.rows), reals(model.states)
    for i in range(model.states, model.rows):
        matrix[i * model.rows + i] = 1.0
    for i in range(model.states):
        rounded[i] = along_rows(model, row, step.ends[i].slope, states)
        for k in range(model.rows):
            matrix[i * model.rows + k] = row[k]
    transform(model, states, matrix)
    for i in range(model.states):
        end = step.ends[i]
        states.center[i] = wrapped(model, i, end.value)
        states.box[i] += end.error + rounded[i] + model.rounding * (end.size + model.period[i])
        for k in range(model.first_push, model.symbols):
            place = i * model.columns + column + k - model.first_push
            states.generators[place] = end.slope[k] * states.radius[k]


def coast(model: Model, step: Step, states: Zonotope, plan: Plan, node: Node, check: bool) -> bool:
    """From a call to the next. It leaves in the node a box around the path.

    False if the path cannot be enclosed, or with `check` may leave X. The disturbances take the
    generators after those of `feed_back`.
    """
    column = model.states
    for i in range(model.states):
        node.low[i], node.high[i] = states.center[i], states.center[i]
    for stretch in range(model.next_call + 1):
        for _ in range(model.substeps[stretch]):
            _load_inputs(model, step, states, plan, stretch)
            if not iterate(model, step, states, model.seconds[stretch] / model.substeps[stretch]):
                return False
            if check and not stays_in_constraint(model, step, states):
                return False
            for i in range(model.states):
                middle, far = step.path[i].value, forms.reach(model, step.path[i], states.radius)
                if model.period[i] > 0:
                    middle = node.low[i] + gap(model, i, middle, node.low[i])
                node.low[i], node.high[i] = (
                    min(node.low[i], middle - far),
                    max(node.high[i], middle + far),
                )
            _move(model, step, states, column)
            column += model.symbols - model.first_push
    return True
