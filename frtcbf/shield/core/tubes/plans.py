"""A plan: a stem of calls that ends in a lap, which is then repeated for ever.

At a call, the rows of the loop's state are the plant's states and then the queued controls, the
latest first. The plan's control is `control + gain (measured rows - reference)`.
"""

from enum import IntEnum

from frtcbf.codegen.portable import Reals, Table, reals, sqrt
from frtcbf.shield.core.backup import admit
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.zonotopes import Zonotope, gap, wrapped


class Knob(IntEnum):
    """The places in `tuning`. They decide how much is accepted, and never whether it is safe."""

    AUTHORITY = (
        0  # the share of the control's range to which the backup is held; feedback has the rest
    )
    RATE = 1  # the feedback makes a deviation decay at least so fast, for each call
    EFFORT = 2  # what it pays for control, beside 1 for the state
    LEAK = 3  # the share of that rate which makes room for new errors in the lap
    SIZE = 4  # of the set at the lap's start, beyond what the errors need
    CALM = 5  # the share of the usual rates below which the feedback takes over from the backup
    BERTH = 6  # the distance from X's edge that a proposal aims to keep
    SPARE = 7  # the end allows for so many times a lap's errors, since a larger set has larger ones
    SMOOTH = 8  # under jitter, what the feedback pays for a change of control, over `EFFORT`
    WEIGHTS = 9  # from here on, a factor on what the feedback pays for each state and control


class Node:
    def __init__(self, model: Model) -> None:
        self.reference, self.control = reals(model.rows), reals(model.controls)
        self.gain = reals(model.controls * model.carried)
        self.low, self.high = reals(model.states), reals(model.states)  # until the next call


class Plan:
    def __init__(self, model: Model) -> None:
        self.stem = [Node(model) for _ in range(model.longest_stem)]
        self.lap = [Node(model) for _ in range(model.lap)]
        self.rollout, self.length = 0, 0  # of the backup's part of the stem, and of all of it
        self.last, self.next = 0, 0  # the call that was made, and that which is due
        self.backup = 0
        self.push, self.push_half = reals(model.disturbances + 1), reals(model.disturbances + 1)
        self.cost = reals(model.rows * model.rows)  # of a deviation at the lap's start, by LQR
        self.end = Zonotope(model)  # the set there, which each lap maps into itself


def deviation(model: Model, out: Reals, rows: Table, reference: Table) -> None:
    for i in range(model.carried):
        out[i] = (
            gap(model, i, rows[i], reference[i]) if i < model.states else rows[i] - reference[i]
        )


def loop_rows(model: Model, out: Reals, x: Table, queue: Table) -> None:
    """The head of the queue is this call's control, which is no part of them."""
    for i in range(model.carried):
        out[i] = (
            wrapped(model, i, x[i])
            if i < model.states
            else queue[i - model.states + model.controls]
        )


def follow(model: Model, plan: Plan, rows: Table, control: Reals) -> None:
    """The control of the call that is due. Its tube allows for the rounding here."""
    off = reals(model.rows)
    node = plan.stem[plan.next] if plan.next < plan.length else plan.lap[plan.next - plan.length]
    deviation(model, off, rows, node.reference)
    for j in range(model.controls):
        control[j] = node.control[j]
        for i in range(model.carried):
            control[j] += node.gain[j * model.carried + i] * off[i]
    admit(model, control)
    plan.last = plan.next
    plan.next = plan.next + 1 if plan.next + 1 < plan.length + model.lap else plan.length


def ball_distance(model: Model, low: Table, high: Table, balls: Table, count: int) -> float:
    """A lower bound on the distance from a box to the nearest ball."""
    nearest = model.largest
    for ball in range(count):
        first, square = ball * (model.ball_states + 1), 0.0
        for k in range(model.ball_states):
            axis = model.ball_axes[k]
            beyond = max(max(low[axis] - balls[first + k], balls[first + k] - high[axis]), 0.0)
            square += beyond * beyond
        apart = sqrt(square) * (1 - model.rounding) - balls[first + model.ball_states]
        nearest = min(nearest, apart - sqrt(model.tiny))
    return nearest


def is_crossed(model: Model, plan: Plan, balls: Table, count: int) -> bool:
    """Whether a ball touches what is left of the plan's tube."""
    for call in range(min(plan.next, plan.length), plan.length + model.lap):
        node = plan.stem[call] if call < plan.length else plan.lap[call - plan.length]
        if not ball_distance(model, node.low, node.high, balls, count) > 0:
            return True
    return False
