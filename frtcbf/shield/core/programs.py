"""Running the model's programs: on plain numbers, and on forms."""

from frtcbf.codegen.portable import Reals, isfinite, reals, scratch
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


def _jump_symbol(model: Model, line: int) -> int:
    for jump in range(model.jumps):
        if model.jump_lines[jump] == line:
            return model.first_push + model.disturbances + jump
    return 0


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
            other = values[model.lines[at + 4]]
            forms.where(model, out, x, y, other, states.radius, _jump_symbol(model, line))
        elif code == Op.LEAST:
            bound = least(model, x, states)
            out.value = bound if isfinite(bound) else -model.largest
        elif code == Op.BOTH:
            out.value = min(x.value, y.value)
        elif code == Op.EITHER:
            out.value = max(x.value, y.value)
        else:
            forms.smooth(model, out, code, x, model.numbers[first:], states.radius)


def enclose_long(model: Model, values: list[Form], states: Zonotope) -> None:
    """Enclose f, and then bound its errors afresh, by a pass backward.

    What a line misses is a factor times what each argument missed, plus a part of its own. Going
    backward, those factors cancel as f's terms do. Going forward, only their sizes add up.
    """
    on_x, on_y = scratch(model.constraint_start), scratch(model.constraint_start)
    own = scratch(model.constraint_start)
    for line in range(model.constraint_start):
        at = LINE * line
        code, out = model.lines[at], values[model.lines[at + 1]]
        x, y = values[model.lines[at + 2]], values[model.lines[at + 3]]
        enclose(model, line, line + 1, values, states)
        a, b = out.gain if code >= Op.SIN else 0.0, 0.0
        if code == Op.LINEAR:
            a, b = model.numbers[LINE_NUMBERS * line], model.numbers[LINE_NUMBERS * line + 1]
        elif code == Op.MULTIPLY:
            a, b = y.value, x.value
        on_x[line], on_y[line] = a, b
        own[line] = out.error * (1 + model.rounding) - abs(a) * x.error - abs(b) * y.error
    _pass_backward(model, values, on_x, on_y, own)


class Effect:
    """Of a register's error. As a row of one flat list, a compiler would not vectorise it."""

    def __init__(self, model: Model) -> None:
        self.on = reals(model.states)


def _pass_backward(model: Model, values: list[Form], on_x: Reals, on_y: Reals, own: Reals) -> None:
    effects, effect = [Effect(model) for _ in range(model.registers)], scratch(model.states)
    errors = reals(model.states)
    for i in range(model.states):
        effects[model.derivatives[i]].on[i] = 1.0
    for back in range(model.constraint_start):
        line = model.constraint_start - 1 - back
        out = effects[model.lines[LINE * line + 1]]
        x, y = effects[model.lines[LINE * line + 2]], effects[model.lines[LINE * line + 3]]
        a, b, missed = on_x[line], on_y[line], own[line]
        for i in range(model.states):
            effect[i] = out.on[i]
            out.on[i] = 0.0
            errors[i] += abs(effect[i]) * missed
        for i in range(model.states):
            x.on[i] += a * effect[i]
        for i in range(model.states):
            y.on[i] += b * effect[i]
    for given in range(model.first_push + model.disturbances):
        for i in range(model.states):
            errors[i] += abs(effects[given].on[i]) * values[given].error
    for i in range(model.states):  # the pass rounds by a share of the bound that went forward
        f = values[model.derivatives[i]]
        f.error = min(f.error, errors[i] + model.constraint_start * model.rounding * f.error)
