"""One call: a new plan that starts with the proposed control, or else the stored plan."""

from frtcbf.codegen.portable import INFINITY, NAN, Reals, Table, reals, renew
from frtcbf.control.status import Status
from frtcbf.shield.core import memory
from frtcbf.shield.core.backup import admit
from frtcbf.shield.core.memory import Memory
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes.closure import Work, end_width
from frtcbf.shield.core.tubes.enclosure import prove, start
from frtcbf.shield.core.tubes.plans import Knob, Node, Plan, follow, is_crossed, loop_rows
from frtcbf.shield.core.tubes.rollout import roll_out
from frtcbf.shield.core.tubes.sets import row_reach
from frtcbf.shield.core.tubes.steering import steer
from frtcbf.shield.core.tubes.stepping import coast


class State:
    def __init__(self, model: Model) -> None:
        self.memory = Memory(model)
        self.tuning = reals(Knob.WEIGHTS + model.first_push)
        self.plans = [Plan(model) for _ in range(2)]  # the stored one, and the one that is tried
        self.stored = 0
        self.passes = 0  # the steps of tubes that the last call took
        self.work = Work(model)  # it can take megabytes, which a stack may not have


def restart(model: Model, state: State, held: Table) -> None:
    memory.reset(model, state.memory, held)
    state.stored = 0
    for knob in range(Knob.WEIGHTS + model.first_push):
        state.tuning[knob] = model.tuning[knob]


def _set_pushes(model: Model, plan: Plan, x: Table, radius: Table) -> None:
    """The squared length of a sphere's states is known as well as they are, and never changes."""
    for j in range(model.disturbances):
        plan.push[j], plan.push_half[j] = model.push_middle[j], model.push_half[j]
    for i in range(model.states):
        if model.sphere_of[i] >= 0:
            place = model.disturbances - model.spheres + model.sphere_of[i]
            size = abs(x[i]) + radius[i]
            plan.push[place] += x[i] * x[i]
            plan.push_half[place] += size * (2 * radius[i] + model.rounding * size)


def _adopt(
    model: Model, state: State, work: Work, distance: float, radius: Table, balls: Table, count: int
) -> bool:
    """Store the plan that is rolled out, if it can be proved."""
    plan, stored = state.plans[1 - state.stored], state.plans[state.stored]
    for i in range(model.rows * model.rows):  # a start for Riccati's equation
        plan.cost[i] = stored.cost[i] if state.memory.is_guaranteed else 0.0
    if not (distance > 0 and prove(model, state.tuning, work, plan, radius, balls, count)):
        return False
    state.stored, state.memory.piece, state.memory.level = 1 - state.stored, plan.backup, distance
    state.memory.is_guaranteed = True
    return True


def _begin(
    model: Model, state: State, work: Work, rows: Table, radius: Table, balls: Table, count: int
) -> bool:
    """By a backup alone. If none will do, the control of the best is left in the queue."""
    none, plan = reals(model.controls), state.plans[1 - state.stored]
    none[0], state.memory.level = NAN, -INFINITY
    for backup in range(model.backups):
        plan.backup = backup
        distance = roll_out(model, state.tuning, plan, rows, none, balls, count)
        if distance > state.memory.level:
            state.memory.level = distance
            for j in range(model.controls):
                state.memory.queue[j] = plan.stem[0].control[j]
        if state.memory.waiting == 0 and _adopt(model, state, work, distance, radius, balls, count):
            return True
    return False


def _replan(
    model: Model,
    state: State,
    work: Work,
    rows: Table,
    radius: Table,
    nominal: Table,
    balls: Table,
    count: int,
) -> None:
    plan, before = state.plans[1 - state.stored], state.memory.level
    plan.backup = state.memory.piece
    if model.backups > 1:
        farthest, best = -INFINITY, 0
        for backup in range(model.backups):
            plan.backup = backup
            distance = roll_out(model, state.tuning, plan, rows, nominal, balls, count)
            if distance > farthest:
                farthest, best = distance, backup
        plan.backup = best if farthest >= before else state.memory.piece
    distance = steer(model, state.tuning, work, plan, rows, nominal, before, balls, count)
    admit(model, plan.stem[0].control)
    _adopt(model, state, work, distance, radius, balls, count)


def _foresee(model: Model, state: State, work: Work, rows: Table, radius: Table) -> None:
    node, reach, plan = Node(model), reals(model.states), state.plans[1 - state.stored]
    _set_pushes(model, plan, rows, radius)
    start(model, work, rows, radius, state.memory.queue)
    is_known = coast(model, work.step, work.states, plan, node, False)
    for i in range(model.states):
        reach[i] = row_reach(model, work.states, i) if is_known else INFINITY
        reach[i] += model.is_ignored[i] * model.largest
    memory.expect(model, state.memory, work.states.center, reach, rows)


def decide_among(
    model: Model,
    state: State,
    measured: Table,
    wanted: Table,
    balls: Table,
    count: int,
    control: Reals,
) -> int:
    """`control` may be `wanted`."""
    work, known, nominal = state.work, state.memory, reals(model.controls)
    renew(model, work)
    x, radius, rows = reals(model.states), reals(model.states), reals(model.rows)
    is_valid = memory.open_call(model, known, wanted, nominal)
    fault = memory.locate(model, known, measured, x, radius)
    if count < 0:
        is_valid, count = False, 0
    for entry in range(count * (model.ball_states + 1)):
        is_radius = entry % (model.ball_states + 1) == model.ball_states
        if not (abs(balls[entry]) < model.largest and (balls[entry] >= 0 or not is_radius)):
            is_valid, count = False, 0
            break
    is_safe = known.is_guaranteed and fault == 0
    is_safe = is_safe and not (
        count > 0 and is_crossed(model, state.plans[state.stored], balls, count)
    )
    if fault != Status.INVALID_INPUT or known.is_expecting:
        for i in range(model.states):
            if model.is_ignored[i] == 1:
                x[i], radius[i] = model.origin[i], 0.0
        loop_rows(model, rows, x, known.queue)
        if not is_safe:  # so that whether a guarantee begins never hangs on the nominal control
            _set_pushes(model, state.plans[1 - state.stored], x, radius)
            is_safe = _begin(model, state, work, rows, radius, balls, count)
        if is_safe and fault == 0 and is_valid:
            _set_pushes(model, state.plans[1 - state.stored], x, radius)
            _replan(model, state, work, rows, radius, nominal, balls, count)
        if is_safe:
            follow(model, state.plans[state.stored], rows, known.queue)
        _foresee(model, state, work, rows, radius)
    else:
        known.level = NAN
    state.passes = work.passes
    fault = Status.INVALID_INPUT if fault == 0 and not is_valid else fault
    return memory.close_call(model, known, fault, is_safe, wanted, control)


def probe(model: Model, state: State, x: Table, control: Table) -> float:
    """For tuning: `end_width` at a rest or on an orbit of the first backup."""
    work, plan = state.work, state.plans[0]
    renew(model, work)
    _set_pushes(model, plan, x, model.error)
    plan.backup, plan.rollout, state.memory.is_guaranteed = 0, 0, False
    for i in range(model.states):
        plan.stem[0].reference[i] = model.origin[i] if model.is_ignored[i] == 1 else x[i]
    for j in range(model.controls):
        plan.stem[0].control[j] = control[j]
    for i in range(model.rows * model.rows):
        plan.cost[i] = 0.0
    width = end_width(model, state.tuning, work, plan)
    state.passes = work.passes
    return width
