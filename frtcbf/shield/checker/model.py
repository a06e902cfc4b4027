"""The constants of the checker. `shield/constants/` finds them for a barrier."""

from dataclasses import dataclass
from enum import IntEnum

from frtcbf.codegen.portable import Integers, Table, Tables
from frtcbf.problem.stops import Stop


class Op(IntEnum):
    """What a line of a tape computes from the registers x, y and z and the numbers a, b and c."""

    CONSTANT = 0
    LINEAR = 1  # It gives a x + b y + c.
    MULTIPLY = 2
    ABSOLUTE = 3
    CLIP = 4  # It gives x, held between b and c.
    WHERE = 5  # It gives y if x >= 0, and else z.
    TIGHTEN = 6  # It gives x, whose form is then bounded over the set and not over its box.
    LEAST = 7  # It gives a lower bound on a x + c.
    BOTH = 8  # It gives the smaller of two such bounds.
    EITHER = 9
    SIN = 10  # From here on, a is an exponent, and x is known to lie between b and c.
    COS = 11
    TAN = 12
    ATAN = 13
    ASIN = 14
    TANH = 15
    EXP = 16
    LOG = 17
    WHOLE_POWER = 18
    POWER = 19


@dataclass(frozen=True)
class Tape:
    """Expressions, line by line. The first registers hold the states, controls and disturbances."""

    lines: tuple[Integers, ...]  # Each holds the Op, the registers out, x, y and z, and a symbol.
    numbers: Tables
    results: Integers  # These are registers.


@dataclass(frozen=True)
class ControlSet:
    low: Table
    high: Table
    middle: Table
    half: Table
    is_round: bool
    error: Table  # The applied control may be so far from the returned one.


@dataclass(frozen=True)
class Plant:
    f: Tape
    constraint: Tape  # Its result is above 0 only if all states are strictly inside X.
    controls: ControlSet
    disturbance_middle: Table
    disturbance_half: Table
    low: Table  # These two bound the domain.
    high: Table
    period: Table  # It is 0 for a state that does not wrap.
    seams: Integers  # These are the periodic states that X depends on.
    may_leave: Integers
    farthest: Table  # A measurement that is farther from 0 is invalid.
    error: Table  # A measurement may be so far off.
    can_stop: bool
    stop: Stop


@dataclass(frozen=True)
class Spans:
    """Spans of time from a call on. In each, any control from the newest to the oldest may act.

    A control's age counts calls, and is 0 for that of this call.
    """

    seconds: Table
    newest: Integers
    oldest: Integers


@dataclass(frozen=True)
class Timing:
    dt: float
    dropouts: int  # At most so many calls in a row get no measurement.
    ages: int  # So many controls are remembered.
    steps: Spans  # They last until the next call's control has surely arrived.
    stretches: Spans  # They last until this call's control may arrive, and are not cut into steps.
    holds: Spans  # They last until the next call, and are not cut either.
    queued: int  # So many steps pass before this call's control may arrive.
    next_call: int  # So many pass before the next call.
    window: int  # So many pass before the next call's control may arrive.


@dataclass(frozen=True)
class Rounding:
    unit: float  # This is the unit roundoff.
    form: float  # It bounds the relative error of 2 symbols + 32 roundings.
    sets: float  # It bounds that of columns + 2 rows + 16 roundings.
    tiny: float  # It bounds what underflow loses.
    largest: float  # The square of a smaller number is finite.


@dataclass(frozen=True)
class Picard:
    """How a step's path is guessed. Any guess is sound."""

    inflation: float  # A guess allows for this share more error than the last one had.
    slight: Table  # It also allows for this much more, which hardly matters to a state.
    near_jump: Table  # A state that is this near to a jump of f counts as on it.


@dataclass(frozen=True)
class Model:
    states: int
    controls: int
    outputs: int  # So many reach the plant. Any others are the states that those are meant for.
    fixed: int  # The symbols of the states and the controls come first, and keep their values.
    symbols: int  # The disturbances, the jumps of f and the jitter follow, and vary in a step.
    registers: int
    rows: int  # A set has a row for each state, and in a tube for each remembered control.
    columns: int  # A set has so many generators.
    groups: int  # A set has so many ellipsoids.
    # Where a loop falls into parts that do not act on each other, a set is a product of so many
    # factors. They share its columns and its ellipsoid, each in its own rows.
    factors: int
    factor_of: Integers  # Each row has one.
    slot_of: Integers  # In a block of generators, each symbol has this column among its like.
    is_long: bool  # In a long formula, such as an arm's, large terms nearly cancel.
    is_sharp: bool  # More work is spent on each step, for smaller remainders.
    plant: Plant
    timing: Timing
    rounding: Rounding
    picard: Picard


@dataclass(frozen=True)
class Jitter:
    basis: Tables  # Its columns are changes of control whose effects are at right angles.
    inverse: Tables


@dataclass(frozen=True)
class Shapes:
    """Each is a box, widened by a disc across its third axis and by a ball, in its link's frame."""

    centers: Tables
    axes: tuple[Tables, ...]
    halves: Tables
    discs: Table
    radii: Table
    # One that has corners only bounds its part, which is their hull, widened by another ball.
    corners: Tables  # They are in their shape's own frame.
    first_corners: Integers
    hull_radii: Table
    inradii: Table  # A ball of this radius around its centre lies in the box and disc, or the hull.


@dataclass(frozen=True)
class Body:
    """Links on a tree of frames. The first frame is only shifted, and each joint adds one."""

    dimensions: int  # It is 0 if there is nothing to keep clear of.
    is_point: bool  # It is then the state, among the balls of `obstacles`.
    segments: int  # A solid has so many.
    pose: Tape  # It gives the shift and the joints' coordinates; among people, also their rates.
    shifts: int
    # Each holds its parent's frame and two axes. A hinge turns one toward the other, and a slide
    # has the same one twice.
    joints: tuple[Integers, ...]
    offsets: Tables
    turns: tuple[Tables, ...]
    carries: Tables  # For each frame and joint, it is 1 if the joint moves the frame.
    mount: int  # The things that are on the body are given in this frame.
    links: tuple[Integers, ...]  # Each has its frame, a shape around it, and a range of shapes.
    moving: Integers  # These links are tested against the world,
    pairs: tuple[Integers, ...]  # and these against each other.
    shapes: Shapes
    cores: Table  # But for their balls, a link's parts lie so near to its centre,
    extents: Table  # and with them, so near.
    length: float  # It bounds the sum of all offsets and extents.
    rounding: float  # It bounds the relative error of a place or a distance.
    fine: float  # A distance is sought only to this much.
    # A motion is the same from any value of such a state, so a second tube starts at exactly 0.
    is_anchored: Integers
    is_relative: bool


@dataclass(frozen=True)
class Assumptions:
    """As `world` in the problem."""

    error: float
    has_range: bool
    range: float
    has_people: bool
    people_speed: float
    touch_speed: float
    patience: float  # Any will do: a speed below `touch_speed` counts as so many seconds of way.


@dataclass(frozen=True)
class TubeModel(Model):
    carried: int  # These rows outlast a step: the states, and the queued controls, oldest first.
    block: int  # One call adds so many generators:
    sensed: int  # so many for the sensor's errors, and as many for the remainders if it is sharp,
    varying: int  # and so many for each step.
    young: int  # So many are kept when the oldest block joins the ellipsoids.
    group_of: Integers  # It has an ellipsoid for each generator of a block, the states' first.
    row_groups: Integers  # It has one for each carried row, too.
    period: int  # A terminal set returns into itself after so many calls; at a rest, after one.
    longest: int  # A tube must reach its terminal set within so many calls.
    inverts: bool  # A plan's controls are then virtual ones, as in problem/inversion.py.
    applied: Tape  # It gives the real controls from those.
    applied_error: Table  # Computing them may round by so much.
    ends_in_stop: bool  # The plant's stop then takes the place of a terminal set.
    has_feedback: bool  # Without it, a plan's gains count as 0, and a tube's sets are boxes.
    acts_on_itself: Integers  # Such a state's rate depends on it.
    predicted: int  # Each call's motion is kept for so many states: all of them, or none.
    has_jitter: bool
    jitter: Jitter
    sphere_of: Integers  # For a state that keeps a length with others, that length's disturbance.
    is_ignored: Integers  # Nothing depends on such a state, so the tube holds it at `origin`.
    origin: Table
    body: Body
    world: Assumptions


@dataclass(frozen=True)
class Layers:
    """The hidden layers of a few networks of one shape, padded to one width."""

    depth: int
    width: int
    inputs: Integers  # Each layer has so many, and the last entry is the output's.
    starts: Integers  # At these rows the layers start: a row for each input, and then the bias.
    hidden: tuple[Tables, ...]


@dataclass(frozen=True)
class Policies(Layers):
    output: tuple[Tables, ...]
    feedback: tuple[Tables, ...]


@dataclass(frozen=True)
class Network(Layers):
    """Each piece of W is 1 - |quadratic (z, 1)|^2 + N(z), where z are the features."""

    features: Tape
    widest: float  # The bounds on rounding hold for features up to this.
    quadratic: tuple[Tables, ...]
    transposed: tuple[Tables, ...]  # It has a row for each output of each later hidden layer.
    beta: float
    output: Tables
    offset: Table  # This is 1 plus N's last bias, less the least W that is safe.
    rounding: float  # It bounds the relative error of a layer: width + 16 roundings.


@dataclass(frozen=True)
class NetworkModel(Model):
    features: int
    pieces: int
    network: Network


@dataclass(frozen=True)
class BarrierModel(NetworkModel):
    backups: Policies
