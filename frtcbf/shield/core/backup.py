"""The backup's control. The proof of condition 4 is about just these steps, rounding included.

A policy's weights are those of each hidden layer with a row for each input, then those of its
output, and then its linear feedback. Each matrix is followed by its bias.
"""

from frtcbf.barrier.policy import GAIN
from frtcbf.codegen.portable import Reals, Table, isfinite, reals, sqrt, tanh
from frtcbf.problem.estimate import EULER_STEPS
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.programs import compute


def acting(model: Model, queue: Table, stretch: int, control: Reals, doubt: Reals) -> None:
    """The middle of the controls that may be acting in a stretch, and how far they are from it."""
    for j in range(model.controls):
        low = queue[model.newest[stretch] * model.controls + j]
        high = low
        for age in range(model.newest[stretch] + 1, model.oldest[stretch] + 1):
            low = min(low, queue[age * model.controls + j])
            high = max(high, queue[age * model.controls + j])
        control[j], doubt[j] = (low + high) / 2, (high - low) / 2 + model.actuation[j]


def admit(model: Model, control: Reals) -> None:
    """Move a control into its set."""
    if model.has_round_controls:
        square = 0.0
        for j in range(model.controls):
            if model.control_half[j] > 0:
                share = (control[j] - model.control_middle[j]) / model.control_half[j]
                square += share * share
        if square > 1:
            for j in range(model.controls):
                offset = (control[j] - model.control_middle[j]) / sqrt(square)
                control[j] = model.control_middle[j] + offset * model.inward
    for j in range(model.controls):
        control[j] = min(max(control[j], model.control_low[j]), model.control_high[j])


def predict(model: Model, measured: Table, queue: Table, z: Reals) -> None:
    """The features of the state at which this call's control may first arrive."""
    values, slope = reals(model.registers), reals(model.states)
    control, doubt = reals(model.controls), reals(model.controls)
    for i in range(model.states):
        values[i] = measured[i]
    for j in range(model.disturbances):
        values[model.first_push + j] = model.push_middle[j]
    for stretch in range(model.queued):
        acting(model, queue, stretch, control, doubt)
        for j in range(model.controls):
            values[model.states + j] = control[j]
        for _ in range(EULER_STEPS):
            compute(model, 0, model.constraint_start, values)
            for i in range(model.states):
                slope[i] = values[model.derivatives[i]]
            for i in range(model.states):
                values[i] += model.seconds[stretch] / EULER_STEPS * slope[i]
    compute(model, model.features_start, model.features_end, values)
    for k in range(model.features):
        z[k] = values[model.feature_registers[k]]


def _dense(weights: Table, x: Table, inputs: int, out: Reals, outputs: int) -> None:
    for i in range(outputs):
        out[i] = weights[inputs * outputs + i]
    for j in range(inputs):
        for i in range(outputs):
            out[i] += weights[j * outputs + i] * x[j]


def policy_output(model: Model, piece: int, z: Table, control: Reals) -> None:
    hidden, before = reals(model.policy_width), reals(model.policy_width)
    direct = reals(model.controls)
    start, count = piece * model.policy_size, model.features
    for k in range(model.features):
        hidden[k] = z[k]
    for _ in range(model.policy_depth):
        _dense(model.policy_weights[start:], hidden, count, before, model.policy_width)
        start += (count + 1) * model.policy_width
        count = model.policy_width
        for i in range(count):
            hidden[i] = tanh(before[i])
    _dense(model.policy_weights[start:], hidden, count, control, model.controls)
    start += (count + 1) * model.controls
    _dense(model.policy_weights[start:], z, model.features, direct, model.controls)
    for j in range(model.controls):
        control[j] = GAIN * (control[j] + direct[j])


def backup_control(model: Model, piece: int, z: Table, control: Reals) -> bool:
    """False if the features are too large for it."""
    policy_output(model, piece, z, control)
    square, factor = 0.0, 1.0
    for j in range(model.controls):
        square += control[j] * control[j]
    if model.has_round_controls:
        factor = 1 / sqrt(max(square, 1.0))
    for j in range(model.controls):
        control[j] = model.control_middle[j] + model.control_half[j] * (factor * control[j])
    admit(model, control)
    return isfinite(square)
