"""The proof of a plan's end: a set in X that each lap maps into itself."""

from frtcbf.codegen.portable import Reals, Table, log, reals, sqrt
from frtcbf.shield.core.flow import Step
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes import laps, sets
from frtcbf.shield.core.tubes.matrices import Sparse, assign_matrix, gather, sandwich
from frtcbf.shield.core.tubes.plans import Knob, Node, Plan, ball_distance, deviation
from frtcbf.shield.core.tubes.stepping import coast, feed_back
from frtcbf.shield.core.zonotopes import Zonotope

SIZES, ROUNDS = 3, 8  # of the end that are tried, and of fitting each to its own errors
SMALLER = 0.3  # each size, over the one before
_TELLING_ROUNDS = 3  # by the width after so many, a probe judges an end that it cannot prove
_BURST = 10.0  # what it counts for each of them that it could not finish


class Work:
    def __init__(self, model: Model) -> None:
        self.step, self.passes = Step(model), 0
        self.is_probe = False  # a probe heeds no limit, and proves nothing
        self.width, self.early_width = 0.0, 0.0
        self.states, self.spare, self.point = Zonotope(model), Zonotope(model), Zonotope(model)
        self.around = reals(model.rows * model.rows)  # what a lap does to an ellipsoid's axes
        self.least = Zonotope(model)  # what it adds to the ellipsoids of a point


def pass_on(model: Model, work: Work, plan: Plan, node: Node, balls: Table, count: int) -> bool:
    """From a call to the next. False unless the path is surely in X and clear of the balls."""
    work.passes += 1
    is_clear = coast(model, work.step, work.states, plan, node, not work.is_probe)
    return is_clear and ball_distance(model, node.low, node.high, balls, count) > 0


def offset_from(model: Model, states: Zonotope, end: Zonotope, off: Reals) -> None:
    """From the end's centre to the set's. What that rounds goes into the set's box."""
    deviation(model, off, states.center, end.center)
    for i in range(model.carried):
        period = model.period[i] if i < model.states else 0.0
        states.box[i] += model.rounding * (abs(off[i]) + period)


def _width(model: Model, states: Zonotope, node: Node) -> float:
    """A soft maximum over the states, in halves of X, and the controls, in what they have spare."""
    total = 0.0
    for i in range(model.first_push):
        room = model.scale[i] if i < model.states else model.control_half[i - model.states]
        if i >= model.states:
            room -= abs(node.control[i - model.states] - model.control_middle[i - model.states])
        share = sets.row_reach(model, states, i) / room if room > 0 else 0.0
        total += share * share * share * share
    return sqrt(sqrt(total))


def _go_round(
    model: Model, work: Work, plan: Plan, leak: float, is_aligned: bool, balls: Table, count: int
) -> bool:
    """One lap from the end, to a set with the same centre; if `is_aligned`, the same generators."""
    states, off = work.states, reals(model.rows)
    sets.assign_set(model, states, plan.end)
    for call in range(model.lap):
        node = plan.lap[call]
        if not (feed_back(model, states, node, False) or work.is_probe):
            return False
        if work.is_probe:
            work.width = max(_width(model, states, node), work.width)
        if not pass_on(model, work, plan, node, balls, count):
            return False
        if call + 1 == model.lap:
            offset_from(model, states, plan.end, off)
            for i in range(model.carried):
                states.center[i], states.box[i] = plan.end.center[i], states.box[i] + abs(off[i])
            if is_aligned:
                sets.align(model, states, plan.end.generators, plan.cost)
        sets.absorb(model, states, plan.cost, leak)
    return True


def _new_errors(
    model: Model, out: Zonotope, around: Table, before: Zonotope, after: Zonotope
) -> None:
    """What a lap added to each ellipsoid."""
    sparse = Sparse(model)
    gather(model, sparse, around)
    for group in range(model.groups):
        added = out.parts[group].shape
        sandwich(model, added, sparse, before.parts[group].shape)
        for i in range(model.rows * model.rows):
            added[i] = after.parts[group].shape[i] - added[i]


def _has_returned(model: Model, states: Zonotope, end: Zonotope) -> bool:
    centered = reals(model.rows)
    for group in range(model.groups):
        if not sets.holds(model, end.parts[group].shape, states.parts[group].shape, centered):
            return False
    return True


def _prepare(model: Model, tuning: Table, work: Work, plan: Plan, balls: Table, count: int) -> bool:
    """Choose the lap, and go round from a point until all of the end's generators are in use."""
    laps.lay_lap(model, work.step, work.point, plan)
    laps.regulate_lap(model, tuning, work.step, work.point, plan, work.around)
    sets.empty(model, plan.end, plan.lap[0].reference)
    work.step.follows = False
    for _ in range(1 + model.young // model.block // model.lap):
        if not _go_round(model, work, plan, laps.leak(tuning), False, balls, count):
            return False
        _new_errors(model, work.least, work.around, plan.end, work.states)
        sets.assign_set(model, plan.end, work.states)
    return True


def _fit(
    model: Model, tuning: Table, work: Work, plan: Plan, size: float, balls: Table, count: int
) -> bool:
    """Fit the end's ellipsoids to a lap's errors, until it maps them into themselves."""
    end, errors = plan.end, work.spare
    sets.assign_set(model, errors, work.least)
    for turn in range(ROUNDS):
        for group in range(model.groups):
            shape = end.parts[group].shape
            assign_matrix(model, shape, tuning[Knob.SPARE], errors.parts[group].shape)
            laps.allowance(model, tuning, plan, group, size, shape)
        laps.lyapunov(model, tuning, work.around, end)
        work.width = 0.0
        is_safe = _go_round(model, work, plan, laps.leak(tuning), True, balls, count)
        if turn < _TELLING_ROUNDS:
            work.early_width = min(model.largest, work.width)
        if not is_safe:
            return False
        if _has_returned(model, work.states, end):
            return True
        _new_errors(model, errors, work.around, end, work.states)
    return False


def close(model: Model, tuning: Table, work: Work, plan: Plan, balls: Table, count: int) -> bool:
    """Find a set that a lap maps into itself. The larger it is, the shorter the stem."""
    size = tuning[Knob.SIZE]
    if not _prepare(model, tuning, work, plan, balls, count):
        return False
    for _ in range(SIZES):
        if _fit(model, tuning, work, plan, size, balls, count):
            return True
        size, work.step.follows = size * SMALLER, False
    return False


def end_width(model: Model, tuning: Table, work: Work, plan: Plan) -> float:
    """Below 1 only if there is an end. Without one, it is the lower the nearer there is to one."""
    none = reals(1)
    work.is_probe = True
    laps_before = 1 + model.young // model.block // model.lap
    if _prepare(model, tuning, work, plan, none, 0) and _fit(
        model, tuning, work, plan, tuning[Knob.SIZE], none, 0
    ):
        return work.width
    missing = max(laps_before + _TELLING_ROUNDS - 1.0 * work.passes / model.lap, 0.0)
    return 1 + _BURST * missing + min(log(1 + work.early_width), _BURST)
