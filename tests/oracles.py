"""Expressions and networks in 1,300-bit arithmetic, and boxes to enclose them on."""

import functools
import itertools

import mpmath
import torch
from helpers import tensor
from hypothesis import strategies as st

from frtcbf.symbolic.graph import UNARY_FUNCTIONS

mp = mpmath.mp.clone()
mp.prec = 1300


def real(function):
    def checked(*arguments):
        result = function(*arguments)
        if not isinstance(result, mp.mpf) or not mp.isfinite(result) or mp.mag(result) > 5000:
            raise ZeroDivisionError
        # At a multiple of pi the true value is 0; the rest is the rounding of pi.
        is_residue = function in (mp.sin, mp.cos, mp.tan) and abs(result) * 2**1250 < abs(
            arguments[0]
        )
        return mp.zero if is_residue else result

    return checked


def call(name):
    function = {"abs": abs}.get(name) or getattr(mp, name)
    return lambda part: (f"{name}({part[0]})", lambda *at: real(function)(part[1](*at)))


OPERATORS = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({} / {})": lambda a, b: a / b,
    "min({}, {})": min,
    "max({}, {})": max,
    "atan2({}, {})": mp.atan2,
    "hypot({}, {})": mp.hypot,
    "clip({}, -1, 2 + abs({}))": lambda a, b: min(max(a, -mp.one), 2 + abs(b)),
    "({0} if {0} > 2*{1} else {1} - 1)": lambda a, b: a if a > 2 * b else b - 1,
    "where({0} <= 0 or {1} > 1, 3, {1})": lambda a, b: mp.mpf(3) if a <= 0 or b > 1 else b,
    "acos(clip({} - {}, -1, 1))": lambda a, b: mp.acos(min(max(a - b, -1), 1)),
    "sqrt(({})^2 + (-0.001)^abs(3) + 0*{})": lambda a, b: mp.sqrt(a**2 - mp.mpf("1e-9")),
    "(abs({}) + 0.1)^tanh({})": lambda a, b: (abs(a) + mp.mpf("0.1")) ** mp.tanh(b),
}


def combine(layout, left, right):
    function = real(OPERATORS[layout])
    return layout.format(left[0], right[0]), lambda *at: function(left[1](*at), right[1](*at))


def power(part, exponent):
    return f"({part[0]})^{exponent}", lambda *at: real(pow)(part[1](*at), mp.mpf(exponent))


EXPONENTS = ["0", "1", "2", "3", "4", "-1", "-2", "-3", "0.5", "1.5", "-0.3", "2.5"]
CONSTANTS = [(text, lambda *_, text=text: mp.mpf(text)) for text in ("0.1", "3", "1e-9", "1e7")]
LEAVES = [("x", lambda x, _: x), ("y", lambda _, y: y)] * 3 + [("pi", lambda *_: +mp.pi)]
# Pairs of a text for the parser and an independent function of (x, y).
expressions = st.recursive(
    st.sampled_from(LEAVES + CONSTANTS),
    lambda parts: st.one_of(
        *(parts.map(call(name)) for name in UNARY_FUNCTIONS),
        st.builds(combine, st.sampled_from(list(OPERATORS)), parts, parts),
        st.builds(combine, st.sampled_from(list(OPERATORS)), parts, parts),
        st.builds(power, parts, st.sampled_from(EXPONENTS)),
    ),
    max_leaves=6,
)


def boxes(seed, count, states):
    """Tiny, ordinary, huge and flat boxes, near 0 and far from it."""
    generator = torch.Generator().manual_seed(seed)

    def draw(exponents):
        choice = torch.randint(len(exponents), (count, states), generator=generator)
        noise = torch.randn(count, states, generator=generator, dtype=torch.float64)
        return noise * 10 ** tensor(exponents)[choice]

    center = draw([-400, -160, -8, -1, 0, 0, 0, 0, 0.5, 1, 2, 9, 160])
    radius = draw([-400, -15, -9, -4, -2, -1, -1, -0.5, 0, 1, 7]).abs()
    return center - radius, center + radius


def places(low, high):
    """The corners and some inner points, each as a state and as the box's symbols."""
    for symbols in itertools.product(["-1", "0", "0.37", "1"], repeat=len(low)):
        shares = list(map(mp.mpf, symbols))
        ends = zip(map(mp.mpf, low.tolist()), map(mp.mpf, high.tolist()), shares, strict=True)
        yield [a * (1 - e) / 2 + b * (1 + e) / 2 for a, b, e in ends], shares


EACH_FUNCTION = (
    [call(name)(LEAVES[0]) for name in UNARY_FUNCTIONS]
    + [power(LEAVES[0], exponent) for exponent in EXPONENTS]
    + [combine(layout, *LEAVES[:2]) for layout in OPERATORS]
)


@functools.lru_cache(maxsize=1024)
def tail(t):
    """Of softplus. Most calls are for the same saturated t, which is also the slowest."""
    return mp.log1p(mp.exp(-t))


def precise_barrier(barrier):
    shape = barrier.architecture

    def affine(layer, vector):
        rows = zip(layer.weight.tolist(), layer.bias.tolist(), strict=True)
        return [mp.fdot(row, vector) + bias for row, bias in rows]

    def value(*x):
        z = [(a - c) / s for a, c, s in zip(x, shape.center, shape.scale, strict=True)]
        if shape.periodic[0]:
            z = [mp.cos(z[0]), z[1], mp.sin(z[0])]
        hidden = z
        for layer in barrier.layers:
            before = affine(layer, hidden)
            hidden = [max(t, 0) + tail(min(shape.beta * abs(t), 900)) / shape.beta for t in before]
        if shape.head == "paper":
            return 1 - (x[0] ** 2 + x[1] ** 2) / 16 + before[0] ** 2
        return 1 - sum(t**2 for t in affine(barrier.quadratic, z)) + before[0]

    return value
