"""Enclosures of the nonlinear functions, and the backend that runs a program on affine forms."""

import math
from typing import Any

import torch
from torch import Tensor

from frtcbf.symbolic.affine import ROUNDING, TINY, Affine
from frtcbf.symbolic.graph import ARITHMETIC, Expression

Range = tuple[Tensor, Tensor]


def _ordered(first: Tensor, second: Tensor) -> Range:
    return torch.minimum(first, second), torch.maximum(first, second)


def _taylor(
    x: Affine, value: Tensor, slope: Tensor, curvature: Range, image: Range, defined: Any = True
) -> Affine:
    """The tangent at the centre with Lagrange's remainder, or the plain range if tighter."""
    reach = x.radius**2 / 2
    # TINY covers a slope or a curvature that underflowed.
    low = value + (curvature[0].clamp(max=0) - TINY) * reach
    high = value + (curvature[1].clamp(min=0) + TINY) * reach
    tangent = high - low < image[1] - image[0]
    low, high = torch.where(tangent, low, image[0]), torch.where(tangent, high, image[1])
    magnitude = torch.maximum(image[0].abs(), image[1].abs())
    if defined is not True:
        magnitude = torch.where(defined, magnitude, math.nan)
    return x.through(torch.where(tangent, slope, 0.0), low, high, magnitude)


def _holds_phase(x: Affine, phase: float, period: float) -> Tensor:
    """Whether the range may hold phase + k period; in doubt, True."""
    low, high = (x.lower - phase) / period, (x.upper - phase) / period
    doubt = ROUNDING * (1 + low.abs() + high.abs())
    return ~((high + doubt).floor() < low - doubt)


def _wave(x: Affine, function: Any, slope: Tensor, peak: float) -> Affine:
    low, high = _ordered(function(x.lower), function(x.upper))
    low = torch.where(_holds_phase(x, peak + math.pi, math.tau), -1.0, low)
    high = torch.where(_holds_phase(x, peak, math.tau), 1.0, high)
    return _taylor(x, function(x.center), slope, (-high, -low), (low, high))


def sin(x: Affine) -> Affine:
    return _wave(x, torch.sin, x.center.cos(), math.pi / 2)


def cos(x: Affine) -> Affine:
    return _wave(x, torch.cos, -x.center.sin(), 0.0)


def tan(x: Affine) -> Affine:
    low, value, high = x.lower.tan(), x.center.tan(), x.upper.tan()
    curvature = (2 * low * (1 + low**2), 2 * high * (1 + high**2))
    defined = ~_holds_phase(x, math.pi / 2, math.pi)
    return _taylor(x, value, 1 + value**2, curvature, (low, high), defined)


def atan(x: Affine) -> Affine:
    # |atan''| = 2 |t| / (1 + t^2)^2, which is at most 0.65.
    nearest = (x.center.abs() - x.radius).clamp(min=0)
    bound = (2 * (x.center.abs() + x.radius) / (1 + nearest**2) ** 2).clamp(max=0.65)
    image = (x.lower.atan(), x.upper.atan())
    return _taylor(x, x.center.atan(), 1 / (1 + x.center**2), (-bound, bound), image)


def asin(x: Affine, *, within_one: bool = False) -> Affine:
    low, high = x.lower, x.upper
    if within_one:
        low, high = low.clamp(min=-1), high.clamp(max=1)

    def slope(t: Tensor) -> Tensor:
        return ((1 - t) * (1 + t)).rsqrt()

    curvature = (low * slope(low) ** 3, high * slope(high) ** 3)
    image, defined = (low.asin(), high.asin()), (low >= -1) & (high <= 1)
    return _taylor(x, x.center.asin(), slope(x.center), curvature, image, defined)


def atan2(y: Affine, x: Affine) -> Affine:
    """A box that meets the cut along the negative x axis gets the whole turn."""
    finite = 0 * (x.radius + y.radius)
    result = Affine.constant(finite, len(x.slopes), finite + math.pi)
    steep = atan(x * power(y, -1, whole=True))
    for applies, angle in (
        (y.lower > 0, math.pi / 2 - steep),
        (y.upper < 0, -math.pi / 2 - steep),
        (x.lower > 0, atan(y * power(x, -1, whole=True))),
    ):
        result = Affine.select(applies & (angle.error < result.error), angle, result)
    return result


def sinh(x: Affine) -> Affine:
    image = (x.lower.sinh(), x.upper.sinh())
    return _taylor(x, x.center.sinh(), x.center.cosh(), image, image)


def cosh(x: Affine) -> Affine:
    nearest = torch.maximum(x.lower, -x.upper).clamp(min=0)
    image = (nearest.cosh(), torch.maximum(-x.lower, x.upper).cosh())
    return _taylor(x, x.center.cosh(), x.center.sinh(), image, image)


def exp(x: Affine) -> Affine:
    value, image = x.center.exp(), (x.lower.exp(), x.upper.exp())
    return _taylor(x, value, value, image, image)


def log(x: Affine) -> Affine:
    curvature = (-(x.lower**-2), torch.zeros_like(x.center))
    image = (x.lower.log(), x.upper.log())
    return _taylor(x, x.center.log(), 1 / x.center, curvature, image, x.lower > 0)


def power(x: Affine, exponent: float, *, whole: bool = False, nonnegative: bool = False) -> Affine:
    """x ** exponent. A fractional exponent needs x >= 0, and a negative one x != 0."""
    low, high = x.lower, x.upper
    if nonnegative:
        low = low.clamp(min=0)
    nearest = torch.minimum(torch.maximum(low, torch.zeros_like(low)), high)

    def extremes(factor: float, order: float) -> Range:
        smaller, larger = _ordered(factor * low**order, factor * high**order)
        turn = factor * nearest**order
        return torch.minimum(smaller, turn), torch.maximum(larger, turn)

    defined = nearest != 0 if exponent < 0 else low <= high
    if not whole:
        defined = defined & (low >= 0)
    # A centre outside [low, high] has no tangent; NaN selects the plain range.
    value = torch.where(x.center >= low, x.center**exponent, math.nan)
    slope = exponent * x.center ** (exponent - 1)
    curvature = extremes(exponent * (exponent - 1), exponent - 2)
    result = _taylor(x, value, slope, curvature, extremes(1, exponent), defined)
    # A rounded exponent moves the result by its relative error times |exponent log x| <= 750.
    return result if whole else result.widened(4 * ROUNDING * result.size)


def square(x: Affine) -> Affine:
    value = x.center**2
    return x.through(2 * x.center, value, value + x.radius**2, value)


def absolute(x: Affine) -> Affine:
    slope = (x.center / x.radius).clamp(-1, 1)
    ends = torch.maximum(x.lower.abs() + slope * x.radius, x.upper.abs() - slope * x.radius)
    return x.through(slope, slope * x.center, ends, x.size)


def sign(x: Affine) -> Affine:
    low, high = torch.where(x.lower > 0, 1.0, -1.0), torch.where(x.upper < 0, -1.0, 1.0)
    return x.through(torch.zeros_like(x.center), low.to(x.center), high.to(x.center), 0 * x.size)


def where(condition: Affine, chosen: Affine, other: Affine) -> Affine:
    """Where the condition may change in a box, both branches and all that lies between."""
    gap = chosen - other
    both = ((chosen + other) * 0.5).widened((gap.center.abs() + gap.radius) / 2)
    result = Affine.select(condition.upper < 0, other, both)
    return Affine.select(condition.lower > 0, chosen, result) + 0 * condition.radius


def exact_softplus(z: Tensor) -> Tensor:
    # Above 40, log(1 + exp(z)) and z are the same double.
    return torch.nn.functional.softplus(z, threshold=40)


def softplus_and_sigmoid(x: Affine) -> tuple[Affine, Affine]:
    """log(1 + exp(x)) and its derivative."""
    center, radius, low, high = x.center, x.radius, x.lower, x.upper
    magnitude = 1 + x.size

    # Softplus is convex: it lies above its tangent, and farthest from it at an end.
    tangent = center.sigmoid()
    rise = tangent * radius
    farthest = torch.maximum(exact_softplus(low) + rise, exact_softplus(high) - rise)
    softplus = x.through(tangent, exact_softplus(center), farthest, magnitude)
    return softplus, sigmoid(x)


def sigmoid(x: Affine) -> Affine:
    """The secant, whose distance to the sigmoid peaks at an end or where their slopes agree."""
    center, radius, low, high = x.center, x.radius, x.lower, x.upper
    first, last = low.sigmoid(), high.sigmoid()
    slope = ((last - first) / (2 * radius)).clamp(1e-30, 0.25)
    turn = (2 * slope / (1 + (1 - 4 * slope).sqrt())).logit()
    below, above = turn.clamp(low, high), (-turn).clamp(low, high)
    rise = slope * radius
    ends = _ordered(first + rise, last - rise)
    smallest = torch.minimum(ends[0], below.sigmoid() - slope * (below - center))
    largest = torch.maximum(ends[1], above.sigmoid() - slope * (above - center))
    return x.through(slope, smallest, largest, torch.ones_like(slope))


def tanh(x: Affine) -> Affine:
    return sigmoid(x * 2.0) * 2.0 - 1.0


def _reciprocal(x: Affine | float) -> Affine | float:
    if isinstance(x, Affine):
        return power(x, -1, whole=True)
    return 1 / x if abs(x) > 1e-300 else math.nan


_UNARY = {
    "sin": sin,
    "cos": cos,
    "tan": tan,
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "atan": atan,
    "exp": exp,
    "log": log,
    "abs": absolute,
    "sign": sign,
}


def on_forms(node: Expression, *arguments: Any) -> Affine:
    first, last = arguments[0], arguments[-1]
    match node.operation:
        case "divide":
            return first * _reciprocal(last)
        case "multiply" if first is last:
            return square(first)
        case operation if operation in ARITHMETIC:
            return ARITHMETIC[operation](*arguments)
        case "integer_power" if node.payload in (0, 1):
            return first if node.payload else first * 0.0 + 1.0
        case "integer_power":
            return square(first) if node.payload == 2 else power(first, node.payload, whole=True)
        case "sqrt":
            return power(first, 0.5, nonnegative=node.arguments[0].nonnegative)
        case "power" if isinstance(last, float):
            return power(first, last, nonnegative=node.arguments[0].nonnegative)
        case "power":
            return exp(last * log(last.lift(first)))
        case "asin" | "acos":
            low, high = node.arguments[0].limits
            angle = asin(first, within_one=low >= -1 and high <= 1)
            return angle if node.operation == "asin" else math.pi / 2 - angle
        case "atan2" | "where":
            like = next(argument for argument in arguments if isinstance(argument, Affine))
            forms = [like.lift(argument) for argument in arguments]
            return atan2(*forms) if node.operation == "atan2" else where(*forms)
        case "min":
            return (first + last - absolute(first - last)) * 0.5
        case "max":
            return (first + last + absolute(first - last)) * 0.5
    return _UNARY[node.operation](first)


def length(components: list[Affine]) -> Affine:
    """The Euclidean norm, which stays first-order accurate at 0."""
    vector = Affine.stack(components)
    norm = vector.center.norm(dim=-1)
    direction = vector.center / norm.clamp(min=1e-100)[..., None]
    along = vector.dot(Affine.constant(direction, len(vector.slopes)))
    # direction . v <= |v| <= direction . v + min(2 r, r^2 / (2 (|center| - r))), r = |v - center|
    reach = vector.radius.norm(dim=-1) * (1 + ROUNDING) + 1e-100
    gap = torch.minimum(2 * reach, reach**2 / (2 * (norm * (1 - ROUNDING) - reach).clamp(min=TINY)))
    return (along + gap / 2).widened(gap / 2 + 0 * norm)  # NaN if the norm overflowed
