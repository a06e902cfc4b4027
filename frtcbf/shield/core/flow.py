"""One step of the plant from a set of states, under every disturbance.

If a guess at the path holds strictly what one Picard iteration makes of it, no solution can be
the first to leave that guess. So the iterate encloses them all.
"""

from frtcbf.codegen.portable import Table, reals, scratch
from frtcbf.shield.core import forms
from frtcbf.shield.core.forms import Form, spread
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import compute, enclose, enclose_long
from frtcbf.shield.core.zonotopes import Zonotope

# At each iteration, the guess is widened by this share of how far it just moved.
_WIDENINGS = (0.0, 0.1, 0.5, 1.0, 2.0, 4.0)
ITERATIONS = len(_WIDENINGS)


class Step:
    def __init__(self, model: Model) -> None:
        self.path = [Form(model) for _ in range(model.states)]
        self.ends = [Form(model) for _ in range(model.states)]
        self.values = [Form(model) for _ in range(model.registers)]
        if model.has_tubes:
            self.rates = [Form(model) for _ in range(model.states)]  # f, along the last path
            self.follows = False  # whether the next step goes on from that one


def start_in(model: Model, values: list[Form], states: Zonotope) -> None:
    for i in range(model.states):
        forms.variable(model, values[i], i, states.center[i], states.radius[i], 0.0)


def _integrate(
    model: Model, step: Step, axis: int, f: Form, states: Zonotope, seconds: float
) -> None:
    """t^3 is within 1/4 of 3 t / 4, and t^2 within 1/2 of 1/2."""
    path, end = step.path[axis], step.ends[axis]
    start, half = states.center[axis], seconds / 2
    for i in range(model.first_push):
        path.slope[i], path.drift[i] = half * (f.slope[i] - f.drift[i] / 4), half * f.slope[i]
        end.slope[i], end.drift[i] = seconds * f.slope[i], 0.0
    path.slope[axis] += 1
    end.slope[axis] += 1
    path.value = start + half * (f.value - f.rate / 2 + f.bend / 3)
    path.rate, path.bend = half * (f.value + f.bend / 4), half * f.rate / 2
    end.value, end.rate, end.bend = start + seconds * (f.value + f.bend / 3), 0.0, 0.0
    cut = half * (abs(f.bend) / 12 + spread(model, f.drift, states.radius) / 4)
    size = abs(start) + states.radius[axis] + seconds * f.size
    missed = seconds * f.error
    if model.has_tubes:  # a symbol that varies in the step stands, at its end, for its mean
        for i in range(model.first_push, model.symbols):
            end.slope[i] = seconds * f.slope[i]
            missed += half * abs(f.drift[i]) * states.radius[i]
            cut += abs(end.slope[i]) * states.radius[i]
    forms.finish(model, path, missed + cut, size)
    forms.finish(model, end, missed, size)


def _distance(model: Model, x: Form, y: Form, radius: Table) -> float:
    total = abs(x.value - y.value) + abs(x.rate - y.rate) + abs(x.bend - y.bend)
    for i in range(model.symbols):
        total += (abs(x.slope[i] - y.slope[i]) + abs(x.drift[i] - y.drift[i])) * radius[i]
    return total * (1 + model.rounding)


def _widen(model: Model, out: Form, path: Form, more: float) -> None:
    forms.copy(model, out, path)
    out.error += model.inflation * path.error + more
    out.size += model.inflation * path.error + more


def _guess(model: Model, step: Step, states: Zonotope, seconds: float) -> None:
    """The last step's slopes and errors, around the centre's path by Runge and Kutta's method.

    It saves one or two of the three or four iterations. Any guess is sound.
    """
    point, stages = reals(model.registers), scratch(4 * model.states)
    for i in range(model.first_push + model.disturbances):
        point[i] = step.values[i].value
    for stage in range(4):
        compute(model, 0, model.constraint_start, point)
        for i in range(model.states):
            stages[4 * i + stage] = point[model.derivatives[i]]
        for i in range(model.states):
            point[i] = (
                states.center[i] + (0.5 if stage < 2 else 1.0) * seconds * stages[4 * i + stage]
            )
    for i in range(model.states):
        f, first, last = step.rates[i], stages[4 * i], stages[4 * i + 3]
        f.value, f.rate = (stages[4 * i + 1] + stages[4 * i + 2]) / 2, (last - first) / 2
        f.bend = (first + last) / 2 - f.value
        f.size = abs(f.value) + abs(f.rate) + abs(f.bend) + f.error
        f.size += spread(model, f.slope, states.radius) + spread(model, f.drift, states.radius)
        _integrate(model, step, i, f, states, seconds)
        _widen(model, step.values[i], step.path[i], model.slight[i])


def advance(
    model: Model, step: Step, states: Zonotope, control: Table, doubt: Table, seconds: float
) -> bool:
    """Enclose the path and its end, if it can. The control may vary by `doubt` at any instant."""
    values = step.values
    for j in range(model.controls):
        symbol = model.states + j
        forms.variable(model, values[symbol], symbol, control[j], states.radius[symbol], doubt[j])
    for j in range(model.disturbances):
        push = values[model.first_push + j]
        forms.constant(model, push, model.push_middle[j], model.push_half[j])
    return iterate(model, step, states, seconds)


def iterate(model: Model, step: Step, states: Zonotope, seconds: float) -> bool:
    """The same, with the forms of the inputs already in their registers."""
    values = step.values
    start_in(model, values, states)
    if model.has_tubes:
        if step.follows:
            _guess(model, step, states, seconds)
        step.follows = False
    for iteration in range(ITERATIONS):
        if model.is_long:
            enclose_long(model, values, states)
        else:
            enclose(model, 0, model.constraint_start, values, states)
        for i in range(model.states):
            _integrate(model, step, i, values[model.derivatives[i]], states, seconds)
            if model.has_tubes:
                forms.copy(model, step.rates[i], values[model.derivatives[i]])
        holds = True
        for i in range(model.states):
            guess, path = values[i], step.path[i]
            moved = _distance(model, guess, path, states.radius)
            holds = holds and moved + path.error < guess.error
            _widen(model, guess, path, _WIDENINGS[iteration] * moved + model.slight[i])
        if holds:
            if model.has_tubes:
                step.follows = True
            return True
    return False


def stays_in_constraint(model: Model, step: Step, states: Zonotope) -> bool:
    """Whether the whole path is in X. Where it passes a seam, that is asked on both sides of it."""
    values = step.values
    for copies in range(1 << model.seams):
        is_needed = True
        for i in range(model.states):
            forms.copy(model, values[i], step.path[i])
        for seam in range(model.seams):
            axis = model.seam_axes[seam]
            x, period = values[axis], model.period[axis]
            far = forms.reach(model, x, states.radius)
            if not far + abs(x.value - states.center[axis]) < period / 2:
                return False
            if (copies >> seam) % 2 == 1:
                is_above = x.value + far >= model.high[axis]
                is_needed = is_needed and (is_above or x.value - far <= model.low[axis])
                forms.linear(model, x, 1.0, x, 0.0, x, -period if is_above else period)
        if is_needed:
            enclose(model, model.constraint_start, model.features_start, values, states)
            if not values[model.clearance].value > 0:
                return False
    return True
