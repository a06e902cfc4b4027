"""Sets of states: a centre, plus any mix of generators with factors in [-1, 1], plus a box.

A tube's sets also add a few ellipsoids.
"""

from frtcbf.codegen.portable import INFINITY, Reals, Table, fmod, reals, scratch, sqrt
from frtcbf.shield.core.forms import Form, spread
from frtcbf.shield.core.model import Model


class Ellipsoid:
    """About 0. Its reach along a direction d is the root of d . shape d."""

    def __init__(self, model: Model) -> None:
        self.shape = reals(model.rows * model.rows if model.has_tubes else 1)


class Zonotope:
    def __init__(self, model: Model) -> None:
        self.center, self.box = reals(model.rows), reals(model.rows)
        self.generators = reals(model.rows * model.columns)
        self.parts = [Ellipsoid(model) for _ in range(model.groups)]
        self.radius = reals(
            model.symbols
        )  # of the box around it all; then those of the other symbols
        self.newest, self.oldest = 0, 0  # of the controls whose mean is acting, by their age
        # With `is_long`, the controls' symbols are this matrix times the acting controls.
        self.unmixing = reals(model.controls * model.controls if model.is_long else 1)
        self.unmixed = reals(model.controls)  # bounds each of them with all signs positive
        self.effect = reals(model.states * model.controls)  # of this call's control; no bound


def around(model: Model, out: Zonotope, center: Table, radius: Table) -> None:
    """A box."""
    for i in range(model.states):
        out.center[i], out.box[i] = center[i], 0.0
        for j in range(model.states):
            out.generators[i * model.states + j] = radius[i] if i == j else 0.0
        for j in range(model.controls):
            out.effect[i * model.controls + j] = 0.0
    _settle(model, out)


def wrapped(model: Model, axis: int, x: float) -> float:
    period, low = model.period[axis], model.low[axis]
    if period == 0 or (x >= low and x <= model.high[axis]):
        return x
    rest = fmod(x - low, period)
    return low + (rest + period if rest < 0 else rest)


def gap(model: Model, axis: int, x: float, y: float) -> float:
    """x - y; along a periodic state, the shorter way round."""
    period = model.period[axis]
    return fmod(x - y + 2.5 * period, period) - period / 2 if period > 0 else x - y


def _settle(model: Model, out: Zonotope) -> None:
    for i in range(model.states):
        if model.period[i] > 0:
            out.box[i] += model.rounding * (
                abs(out.center[i]) + abs(model.low[i]) + model.period[i]
            )
            out.center[i] = wrapped(model, i, out.center[i])
        total = out.box[i]
        for j in range(model.states):
            total += abs(out.generators[i * model.states + j])
        out.radius[i] = total * (1 + model.rounding)


def assign(model: Model, out: Zonotope, other: Zonotope) -> None:
    for i in range(model.states):
        out.center[i], out.box[i], out.radius[i] = other.center[i], other.box[i], other.radius[i]
    for i in range(model.states * model.states):
        out.generators[i] = other.generators[i]
    for i in range(model.states * model.controls):
        out.effect[i] = other.effect[i]


def effect_on(model: Model, x: Form, states: Zonotope, control: int, share: float) -> float:
    """Of this call's control, which is `share` of the one that acts."""
    total = share * x.slope[model.states + control]
    for i in range(model.states):
        total += x.slope[i] * states.effect[i * model.controls + control]
    return total


def move(model: Model, states: Zonotope, ends: list[Form], share: float) -> None:
    """To the end of a step that began in it."""
    moved = Zonotope(model)
    for i in range(model.states):
        end = ends[i]
        moved.center[i], moved.box[i] = end.value, end.error + model.rounding * end.size
        for k in range(model.states):
            moved.box[i] += abs(end.slope[k]) * states.box[k]
            for j in range(model.states):
                part = end.slope[k] * states.generators[k * model.states + j]
                moved.generators[i * model.states + j] += part
        for j in range(model.controls):
            moved.effect[i * model.controls + j] = effect_on(model, end, states, j, share)
    _settle(model, moved)
    assign(model, states, moved)


def support(model: Model, states: Zonotope, direction: Table, rows: int) -> float:
    """How far the set reaches from its centre, along a direction in its first rows."""
    along = reals(model.columns)
    total = 0.0
    for i in range(rows):
        total += abs(direction[i]) * states.box[i]
        for j in range(model.columns):
            along[j] += direction[i] * states.generators[i * model.columns + j]
    for j in range(model.columns):
        total += abs(along[j])
    if model.has_tubes:
        pulled = reals(model.rows)
        for group in range(model.groups):
            shape, square, size = states.parts[group].shape, 0.0, 0.0
            for k in range(model.rows):
                pulled[k] = 0.0
            for i in range(rows):
                if direction[i] != 0:
                    size += direction[i] * direction[i] * shape[i * model.rows + i]
                    for k in range(model.rows):
                        pulled[k] += direction[i] * shape[i * model.rows + k]
            for i in range(rows):
                square += pulled[i] * direction[i]
            total += sqrt(max(square, 0.0) + model.rows * model.set_rounding * size)
        total *= 1 + model.set_rounding
    return total


def along_rows(model: Model, out: Reals, slope: Table, states: Zonotope) -> float:
    """A slope in the states and the controls' symbols, as one in the rows; and what that rounds."""
    size = 0.0
    for i in range(model.rows):
        out[i] = slope[i] if i < model.states else 0.0
    for j in range(model.controls):
        total = slope[model.states + j]
        if model.is_long:
            total = 0.0
            for k in range(j, model.controls):
                total += slope[model.states + k] * states.unmixing[k * model.controls + j]
            size += abs(slope[model.states + j]) * states.unmixed[j]
        out[model.states + j + states.newest * model.controls] += total / 2
        out[model.states + j + states.oldest * model.controls] += total / 2
    return model.rounding * size


def sharpen(model: Model, x: Form, states: Zonotope) -> None:
    """Set its span. A difference of two states that move together has far less than their box."""
    direction = scratch(model.rows)
    if x.span < INFINITY:
        return
    rest = model.set_rounding * spread(model, x.slope, states.radius)
    rest += along_rows(model, direction, x.slope, states)
    for i in range(model.first_push, model.symbols):
        rest += abs(x.slope[i]) * states.radius[i]
    x.span = support(model, states, direction, model.rows) + rest


def least(model: Model, x: Form, states: Zonotope) -> float:
    """A lower bound on the form, over a step that began in the set."""
    lowest = x.value + x.bend - abs(x.rate)
    if abs(x.rate) < 2 * x.bend:  # the parabola's vertex lies within the step
        lowest = x.value - x.rate * (x.rate / (4 * x.bend))
    lowest -= x.error + model.rounding * x.size + spread(model, x.drift, states.radius)
    if model.has_tubes:
        by_box = lowest - spread(model, x.slope, states.radius)
        if by_box > 0:  # which is all that a tube asks
            return by_box
        for i in range(model.states, model.symbols):
            lowest -= abs(x.slope[i]) * states.radius[i]
    return lowest - support(model, states, x.slope, model.states)
