"""Running the model's programs: on plain numbers, and on forms."""

from frtcbf.codegen.portable import Reals, isfinite
from frtcbf.shield.core import forms
from frtcbf.shield.core.forms import Form
from frtcbf.shield.core.model import LINE, LINE_NUMBERS, Model, Op
from frtcbf.shield.core.zonotopes import Zonotope, least, sharpen


def compute(model: Model, start: int, end: int, values: Reals) -> None:
    for line in range(start, end):
        at, first = LINE * line, LINE_NUMBERS * line
        code, out = model.lines[at], model.lines[at + 1]
        x, y = values[model.lines[at + 2]], values[model.lines[at + 3]]
        if code == Op.LINEAR:
            a, b = model.numbers[first], model.numbers[first + 1]
            values[out] = a * x + b * y + model.numbers[first + 2]
        elif code == Op.MULTIPLY:
            values[out] = x * y
        elif code == Op.CONSTANT:
            values[out] = model.numbers[first]
        elif code == Op.ABSOLUTE:
            values[out] = abs(x)
        elif code == Op.WHERE:
            values[out] = y if x >= 0 else values[model.lines[at + 4]]
        else:
            x = min(max(x, model.numbers[first + 1]), model.numbers[first + 2])
            values[out] = forms.function_at(code, x, model.numbers[first])


def enclose(model: Model, start: int, end: int, values: list[Form], states: Zonotope) -> None:
    for line in range(start, end):
        at, first = LINE * line, LINE_NUMBERS * line
        code, out = model.lines[at], values[model.lines[at + 1]]
        x, y = values[model.lines[at + 2]], values[model.lines[at + 3]]
        if model.is_sharp:  # noqa: SIM102, since the translation leaves out what a flag rules out
            if line < model.constraint_start and code > Op.LINEAR and states.radius[0] > 0:
                sharpen(model, x, states)
                sharpen(model, y if code == Op.MULTIPLY else x, states)
        if code == Op.LINEAR:
            a, b = model.numbers[first], model.numbers[first + 1]
            forms.linear(model, out, a, x, b, y, model.numbers[first + 2])
        elif code == Op.MULTIPLY:
            forms.multiply(model, out, x, y, states.radius)
        elif code == Op.CONSTANT:
            forms.constant(model, out, model.numbers[first], 0.0)
        elif code == Op.ABSOLUTE:
            forms.absolute(model, out, x, states.radius)
        elif code == Op.WHERE:
            forms.where(model, out, x, y, values[model.lines[at + 4]], states.radius)
        elif code == Op.LEAST:
            bound = least(model, x, states)
            out.value = bound if isfinite(bound) else -model.largest
        elif code == Op.BOTH:
            out.value = min(x.value, y.value)
        elif code == Op.EITHER:
            out.value = max(x.value, y.value)
        else:
            forms.smooth(model, out, code, x, model.numbers[first:], states.radius)
