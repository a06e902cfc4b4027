"""The constants of one shield. Matrices are flat, row after row."""

from enum import IntEnum

from frtcbf.codegen.portable import Integers, Table


class Op(IntEnum):
    """A line of a program is its code, the register that it writes, and three that it may read."""

    CONSTANT = 0
    LINEAR = 1
    MULTIPLY = 2
    ABSOLUTE = 3
    WHERE = 4
    LEAST = 5  # a lower bound, as a constant
    BOTH = 6  # the smaller of two such bounds
    EITHER = 7
    SIN = 8
    COS = 9
    ATAN = 10
    ASIN = 11
    TANH = 12
    EXP = 13
    LOG = 14
    WHOLE_POWER = 15
    POWER = 16


LINE, LINE_NUMBERS = 5, 3  # integers and reals in a line


class Model:
    states: int
    controls: int
    disturbances: int
    first_push: int  # the states and the controls come before it, and are constant in a step
    symbols: int  # those; with tubes, also the disturbances, jumps and jitter, which are not
    jumps: int  # of f that have a symbol
    jump_lines: Integers
    is_long: bool  # f is a long formula, in whose terms much cancels
    rounding: float  # bounds the relative error of one operation on forms
    tiny: float  # bounds what underflow loses
    largest: float  # of a number whose square is finite

    control_low: Table
    control_high: Table
    control_middle: Table
    control_half: Table
    actuation: Table  # how far an applied control may be from the returned one
    has_round_controls: bool
    inward: float  # a factor that keeps a rounded control within a round set
    push_middle: Table
    push_half: Table
    low: Table  # of the domain
    high: Table
    period: Table  # 0 for a state that does not wrap
    farthest: Table  # that a measurement may be from 0
    may_leave: Integers
    seams: int  # periodic states that X depends on
    seam_axes: Integers
    inflation: float  # the share by which a guess at a path allows for more error than the last had
    slight: Table  # of each state: a change that hardly matters

    # The programs. Their inputs are the first registers: states, controls, disturbances.
    lines: Integers
    numbers: Table
    registers: int
    constraint_start: int  # the dynamics start at 0
    features_start: int
    features_end: int
    distance_end: int
    torques_end: int
    derivatives: Integers  # the registers of the results
    clearance: int
    feature_registers: Integers
    distance: int  # from the edge of X, in halves of its width; it only steers
    torques: Integers  # the controls that give the accelerations which a backup asks for

    # The loop, as the stretches of time after a call. The first `queued` precede its control.
    dt: float
    error: Table
    ages: int  # of the controls that are remembered
    queued: int
    stretches: int
    window: int  # the first stretch in which the next call's control may arrive
    next_call: int  # the stretch that ends with it
    seconds: Table
    substeps: Integers
    newest: Integers
    oldest: Integers
    decay: float  # the share of W that a proposal may use up in one hold
    berth: float  # the W that it aims to keep

    # W and the backup policy. Hidden layers are padded to one width.
    pieces: int
    features: int
    widest_feature: float
    level: Table  # of each piece: the least that is safe, rounding included
    network_rounding: float  # bounds the relative error of one layer
    has_network: bool
    beta: float
    depth: int
    width: int
    piece_size: int
    weights: Table
    policy_depth: int
    policy_width: int
    policy_size: int
    policy_weights: Table

    # Sets have a row for each state, and with tubes for each control that is remembered.
    has_tubes: bool
    is_sharp: bool  # whether remainders are bounded over a set, which is slower than over its box
    rows: int
    columns: int  # their generators
    groups: int  # their ellipsoids
    set_rounding: float  # bounds the relative error of a sum over the rows and the columns

    # Tubes.
    refinement: int  # the factor on `substeps`, over those that the plant's stiffness asks for
    carried: int  # the rows that outlast a call
    block: int  # the generators that one call adds
    young: int  # those that are kept apart from the ellipsoid at a call
    group_of: Integers  # for each generator of a block; the first are those of the states
    has_jitter: bool
    basis: Table  # of the controls, in columns whose effects on the states are at right angles
    cobasis: Table  # its inverse
    lag: int  # calls before a control can arrive
    lead: float  # the mean delay, less the time of those calls
    scale: Table  # of each state: half of the width of X
    origin: Table  # the middle of X
    spheres: int  # groups of states that keep their length; each is one of the last disturbances
    sphere_of: Integers  # for each state: its group, or -1
    is_ignored: Integers  # a state that may leave, and on which nothing depends
    backups: int
    has_torques: bool
    longest_rollout: int
    longest_stem: int
    lap: int  # calls; 1 for a rest
    is_steady: Integers  # whether a state has a set rate at the end
    steady_rates: Table  # for each backup
    usual_rates: Table  # of each state
    tuning: Table
    ball_states: int
    ball_axes: Integers
    ball_scale: float
