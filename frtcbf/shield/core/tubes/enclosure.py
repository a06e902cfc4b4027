"""The proof of a plan: its tube stays in X, and arrives in its end."""

from frtcbf.codegen.portable import Table, reals
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes import laps, sets
from frtcbf.shield.core.tubes.closure import Work, close, offset_from, pass_on
from frtcbf.shield.core.tubes.matrices import Sparse, assign_matrix
from frtcbf.shield.core.tubes.plans import Node, Plan
from frtcbf.shield.core.tubes.regulator import linearise, riccati
from frtcbf.shield.core.tubes.stepping import feed_back, hold

_REUSES = 3  # of a long formula's Jacobian, which is dear, and only shapes the feedback


def start(model: Model, work: Work, rows: Table, radius: Table, control: Table) -> None:
    """The set after a call whose control is given."""
    states, work.step.follows = work.states, False
    sets.empty(model, states, rows)
    for i in range(model.states):
        states.generators[i * model.columns + i] = radius[i]
    hold(model, states, control)


def _regulate(model: Model, tuning: Table, work: Work, plan: Plan) -> None:
    cost, motion = reals(model.rows * model.rows), reals(model.rows * model.rows)
    turned = Sparse(model)
    assign_matrix(model, cost, 1.0, plan.cost)
    for back in range(1, plan.rollout):
        node, later = plan.stem[plan.rollout - back], plan.stem[plan.rollout - back + 1]
        if not model.is_long or (back - 1) % _REUSES == 0:
            linearise(model, work.step, work.point, plan, node, later, motion, turned)
        riccati(model, tuning, turned, node, cost)
    for i in range(model.controls * model.carried):
        plan.stem[0].gain[i] = 0.0


def _copy_node(model: Model, out: Node, node: Node) -> None:
    for i in range(model.rows):
        out.reference[i] = node.reference[i]
    for j in range(model.controls):
        out.control[j] = node.control[j]
    for i in range(model.controls * model.carried):
        out.gain[i] = node.gain[i]


def _has_arrived(model: Model, work: Work, plan: Plan) -> bool:
    off, states = reals(model.rows), work.spare
    sets.assign_set(model, states, work.states)
    offset_from(model, states, plan.end, off)
    return sets.lies_in(model, states, off, plan.end, plan.cost)


def prove(
    model: Model, tuning: Table, work: Work, plan: Plan, radius: Table, balls: Table, count: int
) -> bool:
    """Complete a plan that is rolled out, for all states within `radius` of its start."""
    if not close(model, tuning, work, plan, balls, count):
        return False
    _regulate(model, tuning, work, plan)
    start(model, work, plan.stem[0].reference, radius, plan.stem[0].control)
    for call in range(model.longest_stem):
        node, share = plan.stem[call], 0.0
        if call >= plan.rollout:  # the lap's own feedback takes it the rest of the way
            phase, share = (call - plan.rollout) % model.lap, laps.leak(tuning)
            if phase == 0 and _has_arrived(model, work, plan):
                plan.length, plan.next = call, 0
                return True
            if (
                phase == 0
                and model.has_jitter
                and call >= plan.rollout + model.young // model.block
            ):
                # The errors of jitter outgrow the end's generators, and are treated as in a lap.
                sets.align(model, work.states, plan.end.generators, plan.cost)
            _copy_node(model, node, plan.lap[phase])
        if call > 0:
            sets.absorb(model, work.states, plan.cost, share)
            if not feed_back(model, work.states, node, True):
                return False
        if not pass_on(model, work, plan, node, balls, count):
            return False
    return False
