"""Arithmetic on enclosures of a quantity over one step, which accounts for its own rounding.

Time runs from t = -1 to 1. With `offset` the states at the start and the controls, less their
centres, a form says that at each t the quantity is within `error` of

    value + rate t + bend t^2 + (slope + drift t) . offset.

`radius` bounds each offset, and `size` bounds all of the terms together.
"""

from frtcbf.codegen.portable import (
    INFINITY,
    NAN,
    Reals,
    Table,
    asin,
    atan,
    cos,
    exp,
    log,
    power,
    reals,
    sin,
    sqrt,
    tanh,
)
from frtcbf.shield.core.model import Model, Op

_ON_JUMP = 1e-3  # of X's half-width; Newton's method finds a rest on a jump no more exactly


class Form:
    def __init__(self, model: Model) -> None:
        self.slope, self.drift = reals(model.symbols), reals(model.symbols)
        self.value, self.rate, self.bend, self.error, self.size = 0.0, 0.0, 0.0, 0.0, 0.0
        if model.is_long:
            self.gain = 0.0  # after `smooth`: the factor on its argument's error
        if model.is_sharp:
            self.span = 0.0  # bounds slope . offset over the set, and not only over its box


def spread(model: Model, slope: Table, radius: Table) -> float:
    if model.has_tubes:  # in lanes, which a compiler can add side by side
        lanes = reals(4)
        for i in range(model.symbols // 4):
            for lane in range(4):
                lanes[lane] += abs(slope[4 * i + lane]) * radius[4 * i + lane]
        for i in range(model.symbols // 4 * 4, model.symbols):
            lanes[0] += abs(slope[i]) * radius[i]
        return (lanes[0] + lanes[2]) + (lanes[1] + lanes[3])
    total = 0.0
    for i in range(model.symbols):
        total += abs(slope[i]) * radius[i]
    return total


def _span(model: Model, x: Form, radius: Table) -> float:
    if model.is_sharp:
        return min(spread(model, x.slope, radius), x.span)
    return spread(model, x.slope, radius)


def reach(model: Model, x: Form, radius: Table) -> float:
    """How far it can be from its value."""
    moved = _span(model, x, radius) + spread(model, x.drift, radius)
    return moved + abs(x.rate) + abs(x.bend) + x.error + model.rounding * x.size


def finish(model: Model, out: Form, error: float, size: float) -> None:
    """`size` bounds the result, and all that was rounded on the way."""
    out.size = size if size < model.largest else NAN
    out.error = error + model.rounding * out.size + model.tiny
    if model.is_sharp:
        out.span = INFINITY


def constant(model: Model, out: Form, value: float, error: float) -> None:
    for i in range(model.symbols):
        out.slope[i], out.drift[i] = 0.0, 0.0
    out.value, out.rate, out.bend = value, 0.0, 0.0
    finish(model, out, error, abs(value) + error)


def variable(
    model: Model, out: Form, symbol: int, value: float, radius: float, error: float
) -> None:
    constant(model, out, value, error)
    out.slope[symbol] = 1.0
    out.size += radius


def copy(model: Model, out: Form, x: Form) -> None:
    for i in range(model.symbols):
        out.slope[i], out.drift[i] = x.slope[i], x.drift[i]
    out.value, out.rate, out.bend, out.error, out.size = x.value, x.rate, x.bend, x.error, x.size
    if model.is_sharp:
        out.span = x.span


def linear(model: Model, out: Form, a: float, x: Form, b: float, y: Form, c: float) -> None:
    """a x + b y + c. `out` may be x or y."""
    error = abs(a) * x.error + abs(b) * y.error
    size = abs(a) * x.size + abs(b) * y.size + abs(c)
    for i in range(model.symbols):
        out.slope[i] = a * x.slope[i] + b * y.slope[i]
        out.drift[i] = a * x.drift[i] + b * y.drift[i]
    out.value = a * x.value + b * y.value + c
    out.rate = a * x.rate + b * y.rate
    out.bend = a * x.bend + b * y.bend
    finish(model, out, error, size)


def multiply(model: Model, out: Form, x: Form, y: Form, radius: Table) -> None:
    """Of the terms in t^2 times an offset, the middle stays: t^2 is within 1/2 of 1/2."""
    x_slope, x_drift = spread(model, x.slope, radius), spread(model, x.drift, radius)
    y_slope, y_drift = spread(model, y.slope, radius), spread(model, y.drift, radius)
    size = x.size * y.size
    if model.has_tubes:  # measured afresh, since in a long formula the sizes forget what cancels
        size = abs(x.value) + abs(x.rate) + abs(x.bend) + x_slope + x_drift + x.error
        size *= abs(y.value) + abs(y.rate) + abs(y.bend) + y_slope + y_drift + y.error
    if model.is_sharp:
        x_slope, y_slope = min(x_slope, x.span), min(y_slope, y.span)
    x_mean, y_mean = x.value + x.bend / 2, y.value + y.bend / 2
    for i in range(model.symbols):
        timed = x.rate * y.drift[i] + y.rate * x.drift[i]
        out.slope[i] = x_mean * y.slope[i] + y_mean * x.slope[i] + timed / 2
        moving = x.rate * y.slope[i] + y.rate * x.slope[i]
        out.drift[i] = x_mean * y.drift[i] + y_mean * x.drift[i] + moving
    out.value = x.value * y.value
    out.rate = x.value * y.rate + x.rate * y.value
    out.bend = x.value * y.bend + x.rate * y.rate + x.bend * y.value
    x_moved, y_moved = x_slope + x_drift, y_slope + y_drift
    x_timed, y_timed = abs(x.rate) + abs(x.bend), abs(y.rate) + abs(y.bend)
    error = abs(x.rate * y.bend + x.bend * y.rate) + abs(x.bend * y.bend) + x_moved * y_moved
    error += (abs(x.rate) * y_drift + abs(y.rate) * x_drift) / 2
    error += (abs(x.bend) * y_moved + abs(y.bend) * x_moved) / 2
    error += (abs(x.value) + x_timed + x_moved + x.error) * y.error
    error += (abs(y.value) + y_timed + y_moved) * x.error
    finish(model, out, error, size)


def absolute(model: Model, out: Form, x: Form, radius: Table) -> None:
    """|x| lies between a line through 0 and the chord."""
    far, value = reach(model, x, radius), x.value
    slope = max(min(value / far, 1.0), -1.0)
    gap = max(abs(value - far) - slope * (value - far), abs(value + far) - slope * (value + far))
    linear(model, out, slope, x, 0.0, x, gap / 2)
    finish(model, out, out.error + gap / 2, 2 * x.size + gap)


def where(
    model: Model, out: Form, test: Form, x: Form, y: Form, radius: Table, symbol: int
) -> None:
    """Where the test may change its sign: both branches, and all that lies between.

    A `symbol` above 0 has radius 1 and stands for the choice, so that a tube keeps its direction.
    """
    far = reach(model, test, radius)
    if model.has_tubes:
        for i in range(model.states if symbol > 0 else 0):
            far += _ON_JUMP * abs(test.slope[i]) * model.scale[i]
    if test.value - far > 0:
        copy(model, out, x)
    elif test.value + far < 0:
        copy(model, out, y)
    else:
        linear(model, out, 0.5, x, -0.5, y, 0.0)
        gap = abs(out.value) + reach(model, out, radius) + 0 * far
        linear(model, out, 0.5, x, 0.5, y, 0.0)
        if symbol > 0:
            out.slope[symbol] = gap * (1 + model.rounding)
        finish(model, out, out.error + (0.0 if symbol > 0 else gap), out.size + gap)


def function_at(code: int, at: float, exponent: float) -> float:
    if code == Op.SIN:
        return sin(at)
    if code == Op.COS:
        return cos(at)
    if code == Op.ATAN:
        return atan(at)
    if code == Op.ASIN:
        return asin(at)
    if code == Op.TANH:
        return tanh(at)
    if code == Op.EXP:
        return exp(at)
    if code == Op.LOG:
        return log(at)
    return 1 / at if exponent == -1 and at != 0 else power(at, exponent)


def _expand(code: int, at: float, low: float, high: float, p: float, found: Reals) -> None:
    """The value and two derivatives at a point, and a bound on the third from low to high."""
    near, far = max(max(low, -high), 0.0), max(-low, high)
    value, first, second, third = function_at(code, at, p), NAN, NAN, NAN
    if code == Op.SIN or code == Op.COS:
        first, second, third = cos(at) if code == Op.SIN else -sin(at), -value, 1.0
    elif code == Op.ATAN:
        first = 1 / (1 + at * at)
        second, third = -2 * at * first * first, 2 / (1 + near * near)
    elif code == Op.TANH:
        first = 1 - value * value
        second, third = -2 * value * first, min(16 * exp(-2 * near), 2.0)
    elif code == Op.EXP:
        first, second, third = value, value, exp(high)
    elif code == Op.ASIN and far < 1:
        first = 1 / sqrt((1 - at) * (1 + at))
        second, third = at * first * first * first, 3 * power((1 - far) * (1 + far), -2.5)
    elif code == Op.LOG and low > 0:
        first = 1 / at
        second, third = -first * first, 2 * power(low, -3.0)
    elif code == Op.WHOLE_POWER and p > 2:
        first, second = p * power(at, p - 1), p * (p - 1) * power(at, p - 2)
        third = p * (p - 1) * (p - 2) * power(far, p - 3)
    elif (code == Op.WHOLE_POWER and near > 0) or (code == Op.POWER and low > 0):
        first = p * value / at
        second, end = (p - 1) * first / at, near if p < 3 else far
        third = abs(p * (p - 1) * (p - 2) * function_at(code, end, p) / end / end / end)
    found[0], found[1], found[2], found[3] = value, first, second, third


def _range(model: Model, out: Form, code: int, low: float, high: float, p: float) -> None:
    """The function's plain range, as a constant."""
    first, last = function_at(code, low, p), function_at(code, high, p)
    least, most = min(first, last), max(first, last)
    if code == Op.SIN or code == Op.COS:
        least, most = -1.0, 1.0
    elif code >= Op.WHOLE_POWER and low <= 0 and high >= 0:
        least = min(least, 0.0) if p > 0 else NAN
    doubt = model.rounding * (abs(first) + abs(last))
    if code == Op.POWER:  # a rounded exponent counts log(x) times
        doubt *= 32
    constant(model, out, (least + most) / 2, (most - least) / 2 + doubt)


def smooth(model: Model, out: Form, code: int, x: Form, numbers: Table, radius: Table) -> None:
    """By Taylor's theorem. `numbers` has the exponent, and the limits that x is known to keep."""
    offset, found = Form(model), reals(4)
    far, exponent = reach(model, x, radius), numbers[0]
    _expand(code, x.value, x.value - far, x.value + far, exponent, found)
    copy(model, offset, x)
    offset.value, offset.size = 0.0, far
    if model.is_sharp:
        offset.size += spread(model, x.slope, radius)
    multiply(model, out, offset, offset, radius)
    linear(model, out, found[2] / 2, out, found[1], offset, found[0])
    miss, rounded = found[3] * far * far * far / 6, out.size
    if code == Op.POWER:
        rounded *= 32
    elif code == Op.TANH:  # its derivatives cancel
        rounded += far + far * far
    finish(model, out, out.error + miss + model.rounding * rounded, out.size + miss)
    if model.is_long:
        out.gain = found[1]
    if not out.error < abs(found[1]) * far / 2 or far > 0.5:
        low, high = max(x.value - far, numbers[1]), min(x.value + far, numbers[2])
        _range(model, offset, code, low, high, exponent)
        if not out.error < offset.error:
            copy(model, out, offset)
            if model.is_long:
                out.gain = 0.0
