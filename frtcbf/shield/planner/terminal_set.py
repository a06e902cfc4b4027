"""Fitting a terminal set to the errors of its own period."""

from frtcbf.codegen.portable import (
    INFINITY,
    Matrix,
    Table,
    Tables,
    assign,
    clear,
    exp,
    log,
    matrix,
    power,
    reals,
    scratch,
    sqrt,
)
from frtcbf.shield.checker import flow, sweep
from frtcbf.shield.checker.matrices import dot, product
from frtcbf.shield.checker.plan import Node
from frtcbf.shield.checker.reduction import align, reduce
from frtcbf.shield.checker.sets import Set, gap, measure
from frtcbf.shield.checker.sweep import Box
from frtcbf.shield.checker.terminal import has_returned, recenter
from frtcbf.shield.checker.tube import Tube, coast, feed_back
from frtcbf.shield.planner.lqr import congruence
from frtcbf.shield.planner.model import TubeShield, Tune
from frtcbf.shield.planner.period import lay_period, regulate_period
from frtcbf.shield.planner.state import SIZES, SMALLER, Planner

ROUNDS = 16  # A set is fitted to its own errors at most so often.
_DOUBLINGS, _SUMMED = 12, 0.02  # The sum over all periods ends once a doubling adds less than this.
_MARGIN = 0.1  # The set is made for so much more leak, which leaves it room in every direction.
# An ellipsoid allows this share along other groups' states, which errors reach too.
_FOREIGN = 0.05
_TIED = 0.01  # Two states whose costs correlate less than this are apart.
_FASTER = 1.15  # Between two calls the body may be about so much faster than at one.
_STEEP = 24.0  # With this power, a speed counts only once it is near to `touch_speed`.
_SMALLEST = SMALLER ** (SIZES - 1)
# A tube's first errors are far larger than those of one call, and the terminal set's own leak would
# blow them up. So that is used only after this part of the calls in which a tube may arrive.
_SETTLING = 4
_SAME = 0.03  # Two rests that differ by less, in halves of X, can share gains and terminal sets.
_TELLING_ROUNDS = 4  # A set that never closes is judged by its width after so many rounds.
_BURST = 10.0  # Each of those rounds that cannot be enclosed adds this much to the width.


def _speed(model: TubeShield, planner: Planner, states: Set) -> float:
    """Of the body in a set, as a share of `touch_speed`."""
    box, own = Box(model), planner.lookout.survey.sweep
    for i in range(model.fixed):
        row = i if i < model.states else max(model.carried + i - model.states, 0)
        box.low[i], box.high[i] = (
            states.center[row] - states.radius[row],
            states.center[row] + states.radius[row],
        )
    sweep.place(model, own, box)
    return sweep.speed_of(model, own) / model.world.touch_speed


def _width(model: TubeShield, planner: Planner, states: Set, node: Node) -> float:
    """A soft maximum over the states, in halves of X, and the controls, in what they have spare."""
    total, limits, fits = 0.0, model.plant.controls, planner.fits
    if model.world.has_people:
        share = _speed(model, planner, states)
        total = power(_FASTER * share, _STEEP)
        fits.fullest = max(sqrt(sqrt(total)), fits.fullest)
    for i in range(model.states):
        share = states.radius[i] / model.scale[i]
        total += share * share * share * share
        fits.fullest = max(share, fits.fullest)
    for j in range(model.outputs):
        room = limits.half[j] - abs(node.control[j] - limits.middle[j])
        share = states.radius[model.carried + j] / room if room > 0 else 0.0
        total += share * share * share * share
        fits.fullest = max(share, fits.fullest)
    return sqrt(sqrt(total))


def _if_it_fits(width: float, fullest: float) -> float:
    """The soft maximum exceeds the true one, so it is bent to pass 1 only when that does."""
    total, spare = power(width, 4.0), 1 - power(fullest, 4.0)
    return sqrt(sqrt(total / (total + spare))) if spare > 0 else width


def _go_round(model: TubeShield, planner: Planner, is_aligned: bool) -> float:
    """One period from the terminal set, heeding no limit. It gives the greatest width."""
    terminal, states = planner.plan.terminal, planner.tube.states
    centered, width, planner.fits.fullest = reals(model.carried), 0.0, 0.0
    measure(model, terminal.states, 0, model.carried)
    assign(states, terminal.states)
    for call in range(model.period):
        feed_back(model, states, terminal.period[call])
        own = _width(model, planner, states, terminal.period[call])
        width = max(own, width)
        if not coast(model, planner.tube):
            return INFINITY
        if call + 1 == model.period:
            recenter(model, states, terminal.states, centered)
            if is_aligned:
                align(model, states, terminal.states, terminal.metric)
        reduce(model, states, terminal.metric, terminal.leak)
    return width


def _follow_image(model: TubeShield, planner: Planner, tube: Tube) -> None:
    """A sharp step's map depends a little on the set, and moves its centre. Adapt to both."""
    r, n, terminal = model.carried, model.states, planner.plan.terminal
    node, states, motion = terminal.period[0], terminal.states, tube.prediction.motion
    loop, off, moved = matrix(r, r), scratch(r), reals(r)
    for i in range(r):
        off[i] = gap(model, i, states.center[i], node.reference[i])
    for i in range(n):
        for k in range(r):
            loop[i][k] = motion[i][k]
            for j in range(model.controls):
                loop[i][k] += motion[i][r + j] * node.gain[j][k]
        moved[i] = gap(model, i, tube.prediction.after[i], node.reference[i]) - dot(loop[i], off)
    for i in range(n, r):
        if i + model.controls < r:
            loop[i][i + model.controls] = 1.0
        else:
            assign(loop[i], node.gain[max(i + model.controls - r, 0)])
    for i in range(n):
        states.generators[i][2 * model.block - model.sensed + model.slot_of[i]] = (
            planner.tuning[Tune.SPARE] * tube.remainder[i]
        )
    for column in range(model.block, model.young):
        for i in range(r):
            off[i] = states.generators[i][column]
        for i in range(r):
            states.generators[i][model.block + column] = dot(loop[i], off)
    later, twice = scratch(r, r), scratch(r, r)
    assign(later, loop)
    for _ in range(_DOUBLINGS):  # The centre settles at the sum of what all calls move it by.
        for i in range(r):
            off[i] = moved[i] + dot(later[i], moved)
        assign(moved, off)
        product(twice, later, later)
        assign(later, twice)
    growth = exp(planner.tuning[Tune.LEAK] * planner.tuning[Tune.RATE])
    for i in range(r):
        states.center[i] = node.reference[i] + moved[i]
        for k in range(r):
            planner.fits.around[i][k] = growth * loop[i][k]


def new_errors(model: TubeShield, planner: Planner, out: Set, tube: Tube) -> None:
    """What a period added to the terminal set, whose image is the tube's front."""
    moved, image = scratch(model.carried, model.carried), tube.states
    if model.is_sharp and model.period == 1 and not model.ends_in_stop:
        _follow_image(model, planner, tube)
    assign(out.growth, image.growth)
    for group in range(model.groups):
        congruence(moved, planner.fits.around, planner.plan.terminal.states.shapes[group])
        for i in range(model.carried):
            for k in range(model.carried):
                out.shapes[group][i][k] = image.shapes[group][i][k] - moved[i][k]


def _warm_rounds(model: TubeShield) -> int:
    return 1 + model.young // model.block // model.period


def _is_as_before(model: TubeShield, planner: Planner) -> bool:
    """Whether the period is the last one, but for states on which f does not depend."""
    node, last, total = planner.plan.terminal.period[0], planner.fits.node, 0.0
    for i in range(model.states):
        off = abs(node.reference[i] - last.reference[i]) / model.scale[i]
        total += (1 - model.backups.is_unused[i]) * off
    for j in range(model.controls):
        total += abs(node.control[j] - last.control[j]) / (
            model.plant.controls.half[j] + model.rounding.tiny
        )
    return planner.fits.is_there and total < _SAME


def _is_decoupled(model: TubeShield, metric: Tables) -> bool:
    """Whether the groups do not act on each other at the end."""
    for i in range(model.states):
        for k in range(model.states):
            is_tied = metric[i][k] * metric[i][k] > _TIED * _TIED * metric[i][i] * metric[k][k]
            if is_tied and model.row_groups[i] != model.row_groups[k]:
                return False
    return True


def copy_set(model: TubeShield, planner: Planner, out: Set, source: Set, way: float) -> None:
    """Its centre moves by `way` times the reference of the period's first call."""
    assign(out, source)
    for i in range(model.carried):
        out.center[i] += way * planner.plan.terminal.period[0].reference[i]


def prepare(model: TubeShield, planner: Planner, half: Table) -> bool:
    """Choose the period, and go round from a point until all of the generators are in use."""
    terminal, tuning, fits = planner.plan.terminal, planner.tuning, planner.fits
    lay_period(model, planner)
    if _is_as_before(model, planner):
        return True
    regulate_period(model, planner)
    fits.is_there = False
    clear(fits.is_invariant)
    terminal.leak = 1 - exp(-2 * tuning[Tune.LEAK] * tuning[Tune.RATE])
    planner.plan.settling = max(model.longest - model.backups.longest, 0) // _SETTLING
    planner.plan.regroups = model.is_sharp and _is_decoupled(model, terminal.metric)
    clear(terminal.states)
    for i in range(model.carried):
        terminal.states.center[i] = terminal.period[0].reference[i]
    flow.prepare(model, planner.tube.step, planner.disturbance, half)
    for turn in range(_warm_rounds(model)):
        width = _go_round(model, planner, False)
        if not width < INFINITY:
            return False
        if turn + 1 == _warm_rounds(model):
            new_errors(model, planner, fits.least, planner.tube)
        assign(terminal.states, planner.tube.states)
    assign(fits.node, terminal.period[0])
    copy_set(model, planner, fits.first, terminal.states, -1.0)
    fits.is_there = True
    return True


def _allow_for_arrival(
    model: TubeShield, planner: Planner, group: int, size: float, shape: Matrix
) -> None:
    """Add errors that no period makes, so that the set has room for a prefix to arrive in.

    They cost the same along each row of the group, and far less along the others.
    """
    terminal, cheapest, n = planner.plan.terminal, model.rounding.largest, model.states
    for i in range(n):
        if model.is_ignored[i] == 0:
            cheapest = min(cheapest, terminal.metric[i][i] * model.scale[i] * model.scale[i])
    each = size * size * min(model.period * terminal.leak, 1.0) * cheapest
    for i in range(n):
        share = 1.0 if model.row_groups[i] == group else _FOREIGN
        shape[i][i] += each * share / (abs(terminal.metric[i][i]) + model.rounding.tiny)
    # The state that a control is meant for follows that state, so the set is very thin across them.
    each = size * size * cheapest if model.inverts else each
    for i in range(n, model.carried):  # A control that no longer acts has no cost of its own.
        half = model.plant.controls.half[(i - n) % model.controls]
        least = 2 * planner.tuning[Tune.RATE] * cheapest / (half * half) if half > 0 else cheapest
        share = 1.0 if model.inverts and model.row_groups[i] == group else _FOREIGN
        shape[i][i] += each * share / (abs(terminal.metric[i][i] + least) + model.rounding.tiny)


def fit(model: TubeShield, planner: Planner, errors: Set, size: float) -> None:
    """Give each ellipsoid what the errors of all periods add up to: Lyapunov's equation."""
    r, tuning, shapes = model.carried, planner.tuning, planner.plan.terminal.states.shapes
    later, more = scratch(r, r), scratch(r, r)
    margin = min(_MARGIN * model.period * tuning[Tune.LEAK] * tuning[Tune.RATE], _MARGIN)
    for i in range(r):
        for k in range(r):
            later[i][k] = (1 + margin) * planner.fits.around[i][k]
    for i in range(model.states):
        planner.plan.terminal.states.growth[i] = tuning[Tune.SPARE] * errors.growth[i]
    for group in range(model.groups):
        for i in range(r):
            for k in range(r):
                shapes[group][i][k] = tuning[Tune.SPARE] * errors.shapes[group][i][k]
        _allow_for_arrival(model, planner, group, size, shapes[group])
    for _ in range(_DOUBLINGS):
        is_done = True
        for group in range(model.groups):
            congruence(more, later, shapes[group])
            for i in range(r):
                is_done = is_done and more[i][i] < _SUMMED * shapes[group][i][i]
                for k in range(r):
                    shapes[group][i][k] += more[i][k]
        if is_done:
            return
        product(more, later, later)
        assign(later, more)


def probe(model: TubeShield, planner: Planner, half: Table) -> float:
    """For tuning: the width of the smallest terminal set, which is below 1 only if there is one.

    Otherwise it is above 1, and the lower the nearer a set came to closing.
    """
    errors, first, early_width = Set(model), 1.0, 1.0
    planner.fits.is_there = False
    if prepare(model, planner, half):
        assign(errors, planner.fits.least)
        for turn in range(ROUNDS):
            fit(model, planner, errors, _SMALLEST * planner.tuning[Tune.SIZE])
            width = _go_round(model, planner, True)
            if not width < INFINITY:
                break
            first = width if turn == 0 else first
            early_width = width if turn < _TELLING_ROUNDS else early_width
            if has_returned(model, planner.tube.states, planner.plan.terminal.states):
                return _if_it_fits(width, planner.fits.fullest)
            new_errors(model, planner, errors, planner.tube)
    missing = _warm_rounds(model) + _TELLING_ROUNDS - 1.0 * planner.tube.calls / model.period
    swelling = max(log(early_width / first), 0.0) + log(1 + first * first)
    return 1 + _BURST * max(missing, 0.0) + min(swelling, _BURST)
