"""Symbols for the controls that vary apart from each other, so that their box is tight.

The torques that hold an arm move together. The corners of their box would fling its wrist.
"""

from frtcbf.codegen.portable import Reals, reals
from frtcbf.shield.core import forms
from frtcbf.shield.core.forms import Form
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes.matrices import cholesky
from frtcbf.shield.core.zonotopes import Zonotope, along_rows, support

_APART = 1e-4  # of a control's second moment; it keeps the factors moderate


def _mixing(model: Model, out: Reals, states: Zonotope) -> None:
    """The unit triangular factor of the controls' second moments. Any other would be sound."""
    first = model.states + states.newest * model.controls
    for j in range(model.controls):
        for k in range(j + 1):
            total = 0.0
            for column in range(model.columns):
                own = states.generators[(first + j) * model.columns + column]
                total += own * states.generators[(first + k) * model.columns + column]
            for group in range(model.groups):
                total += states.parts[group].shape[(first + j) * model.rows + first + k]
            out[j * model.rows + k] = total
        out[j * model.rows + j] = (1 + _APART) * out[
            j * model.rows + j
        ] + model.rounding * model.actuation[j] * model.actuation[j]
    is_definite = cholesky(model, out, model.controls)
    for k in range(model.controls):
        for j in range(k + 1, model.controls):
            out[j * model.rows + k] = (
                out[j * model.rows + k] / out[k * model.rows + k] if is_definite else 0.0
            )
        out[k * model.rows + k] = 1.0


def decorrelate(model: Model, values: list[Form], states: Zonotope) -> None:
    """Each control's form has a symbol of its own, and is rewritten in the new ones."""
    mixing, slope, direction = (
        reals(model.rows * model.rows),
        reals(model.symbols),
        reals(model.rows),
    )
    _mixing(model, mixing, states)
    for j in range(model.controls):
        states.unmixed[j] = 0.0
        for k in range(j + 1):
            entry = 1.0 if k == j else 0.0
            for between in range(k, j):
                entry -= (
                    mixing[j * model.rows + between] * states.unmixing[between * model.controls + k]
                )
            states.unmixing[j * model.controls + k] = entry
            states.unmixed[j] += abs(entry) * states.radius[model.states + k]
    for j in range(model.controls):
        slope[model.states + j] = 1.0
        rounded = (
            along_rows(model, direction, slope, states) + model.set_rounding * states.unmixed[j]
        )
        states.radius[model.states + j] = support(model, states, direction, model.rows) + rounded
        slope[model.states + j] = 0.0
        control, size = values[model.states + j], 0.0
        for k in range(j + 1):
            control.slope[model.states + k] = mixing[j * model.rows + k]
            size += abs(mixing[j * model.rows + k]) * states.unmixed[k]
        # The two matrices are inverses but for a share of this size.
        forms.finish(model, control, control.error, control.size + 2 * size)
