"""The elementary functions, on numbers and on forms."""

from frtcbf.codegen.portable import (
    NAN,
    Reals,
    Table,
    asin,
    assign,
    atan,
    cos,
    exp,
    log,
    power,
    scratch,
    sin,
    sqrt,
    tan,
    tanh,
)
from frtcbf.shield.checker import forms
from frtcbf.shield.checker.forms import Form
from frtcbf.shield.checker.model import Model, Op

# A rounded exponent changes a power by |log(power)| u < 745 u, and near a pole the tangent's
# derivatives are off by up to 900 u. So many roundings of a form cover either.
_TOUCHY = 32.0
_NEAR_POLE = 0.9  # The tangent of a sum is infinite where the product of the two tangents is 1.
# Over less than this width, the tangent ends over 0.14 below its start if it has a pole in between.
_ONE_BRANCH, _FALL = 3.0, 0.1


def function_at(code: int, at: float, exponent: float) -> float:
    if code == Op.SIN:
        return sin(at)
    if code == Op.COS:
        return cos(at)
    if code == Op.TAN:
        return tan(at)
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


def expand(code: int, at: float, far: float, p: float, found: Reals) -> None:
    """A cubic's value and derivatives at a point, and a `rest`.

    Within `far` of the point, the function is within rest far^3 / 6 of that cubic.
    """
    low, high = at - far, at + far
    least, most = max(max(low, -high), 0.0), max(-low, high)
    value, first, second, third, rest = function_at(code, at, p), NAN, NAN, 0.0, NAN
    if code == Op.SIN or code == Op.COS:
        first, second = cos(at) if code == Op.SIN else -sin(at), -value
        third, rest = -first, min(abs(value) + far, 1.0) * far / 4
    elif code == Op.TAN and 2 * far < _ONE_BRANCH and abs(value) * tan(far) < _NEAR_POLE:
        first, end = 1 + value * value, (abs(value) + tan(far)) / (1 - abs(value) * tan(far))
        second, third = 2 * value * first, 2 * first * (1 + 3 * value * value)
        # The fourth derivative is convex, and Taylor's integral weighs it at a fifth of the way.
        here = 8 * abs(value) * first * (2 + 3 * value * value)
        there = 8 * end * (1 + end * end) * (2 + 3 * end * end)
        rest = (4 * here + there) / 5 * far / 4
    elif code == Op.ATAN:
        first = 1 / (1 + at * at)
        second, rest = -2 * at * first * first, 2 / (1 + least * least)
    elif code == Op.TANH:
        first = 1 - value * value
        second, rest = -2 * value * first, min(16 * exp(-2 * least), 2.0)
    elif code == Op.EXP:
        first, second, rest = value, value, exp(high)
    elif code == Op.ASIN and most < 1:
        first = 1 / sqrt((1 - at) * (1 + at))
        second, rest = at * first * first * first, 3 * power((1 - most) * (1 + most), -2.5)
    elif code == Op.LOG and low > 0:
        first = 1 / at
        second, rest = -first * first, 2 * power(low, -3.0)
    elif code == Op.WHOLE_POWER and p > 2:
        first, second = p * power(at, p - 1), p * (p - 1) * power(at, p - 2)
        rest = p * (p - 1) * (p - 2) * power(most, p - 3)
    elif (code == Op.WHOLE_POWER and least > 0) or (code == Op.POWER and low > 0):
        first = p * value / at
        second, end = (p - 1) * first / at, least if p < 3 else most
        rest = abs(p * (p - 1) * (p - 2) * function_at(code, end, p) / end / end / end)
    found[0], found[1], found[2], found[3], found[4] = value, first, second, third, rest


def _range(model: Model, out: Form, code: int, low: float, high: float, p: float) -> None:
    """The function's range from low to high, as a constant."""
    first, last = function_at(code, low, p), function_at(code, high, p)
    least, most = min(first, last), max(first, last)
    if code == Op.SIN or code == Op.COS:
        least, most = -1.0, 1.0
    elif code == Op.TAN and not (high - low < _ONE_BRANCH and first < last + _FALL):
        least = NAN
    elif code >= Op.WHOLE_POWER and low <= 0 and high >= 0:
        least = min(least, 0.0) if p > 0 else NAN
    rounded = (abs(first) + abs(last)) * (_TOUCHY if code == Op.POWER else 1.0)
    doubt = (most - least) / 2 + model.rounding.form * rounded
    forms.constant(model, out, (least + most) / 2, doubt)


def smooth(model: Model, radius: Table, out: Form, code: int, x: Form, numbers: Table) -> float:
    """By Taylor's theorem, or by its range if that is tighter. It gives the factor on x's error."""
    offset, found = Form(model), scratch(5)
    far, exponent = forms.reach(model, x) if x.size < model.rounding.largest else NAN, numbers[0]
    expand(code, x.value, far, exponent, found)
    assign(offset, x)
    offset.value, offset.size = 0.0, far + x.size - abs(x.value)
    forms.square(model, radius, out, offset)
    # A cube is within a quarter of its bound of a line. Only a sharp map may hang on its set.
    straight, sixth = 0.75 if model.is_sharp else 0.0, far * far / 6
    slope = found[1] + straight * found[3] * sixth
    forms.linear(model, radius, out, found[2] / 2, out, slope, offset, found[0])
    remainder = ((1 - straight) * abs(found[3]) + found[4]) * sixth * far
    rounded = abs(found[0]) + (abs(found[1]) + (abs(found[2]) + abs(found[3]) * far) * far) * far
    rounded += remainder
    if code == Op.POWER or code == Op.TAN:
        rounded *= _TOUCHY
    elif code == Op.TANH:  # Its derivatives are differences, so their errors are not relative.
        rounded += far + far * far
    forms.widen(model, out, remainder + model.rounding.form * rounded)
    if not out.error < abs(found[1]) * far / 2 or far > 0.5:  # Only then can the range be tighter.
        low, high = max(x.value - far, numbers[1]), min(x.value + far, numbers[2])
        _range(model, offset, code, low, high, exponent)
        # At a point both are mere rounding, and the slope is worth more.
        if not out.error < offset.error + model.rounding.form * rounded + sqrt(model.rounding.tiny):
            assign(out, offset)
            return 0.0
    return slope
