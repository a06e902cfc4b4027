"""What the planner of a shield with tubes works on."""

from frtcbf.codegen.portable import matrix, reals
from frtcbf.shield.checker.clearance import Lookout
from frtcbf.shield.checker.plan import Node, Plan
from frtcbf.shield.checker.sets import Set
from frtcbf.shield.checker.survey import Nearest
from frtcbf.shield.checker.sweep import Box
from frtcbf.shield.checker.tapes import Frame
from frtcbf.shield.checker.tube import Tube
from frtcbf.shield.planner.model import TubeShield, Tune

# So many sizes of the terminal set are tried, each so much smaller than the last. The larger it is,
# the shorter is the prefix.
SIZES, SMALLER = 3, 0.3


class Outlook:
    """The distances along a rollout, in halves of X's width."""

    def __init__(self, model: TubeShield) -> None:
        self.edge, self.ball = 0.0, 0.0  # A tube would come so near to X's edge, and to a thing.
        self.least = 0.0  # The rollout itself comes so near to either.
        # This is the mean of the tube's, as far as that is near. A body adds that of its end.
        self.mean = 0.0
        self.critical = reals(model.states)  # At this state the tube is nearest to X's edge.
        self.nearest = Nearest(model)  # This is the thing that it is nearest to.


class Margins:
    """How far the boxes of a call reached beyond its rollout and the first radius."""

    def __init__(self, model: TubeShield) -> None:
        self.box, self.relative = Box(model), Box(model)


class Kept:
    """The calls of the last plan. They serve as one more backup, which stays where they end."""

    def __init__(self, model: TubeShield) -> None:
        self.nodes = [Node(model) for _ in range(model.longest + model.period)]
        self.length, self.call, self.is_there = 0, 0, False


class Fits:
    """What was found for the last period. It serves again wherever f is the same."""

    def __init__(self, model: TubeShield) -> None:
        self.node, self.is_there = Node(model), False  # This is the first of that period.
        self.around = matrix(model.carried, model.carried)  # A period so moves an ellipsoid's axes.
        self.least = Set(model)  # A period adds these shapes to those of a point.
        # These are terminal sets, each centred on the reference: before any fit, and of each size.
        self.first, self.sets = Set(model), [Set(model) for _ in range(SIZES)]
        self.is_invariant = reals(SIZES)
        self.fullest = 0.0  # In its last round, a state or a control used this share of its range.


class Planner:
    def __init__(self, model: TubeShield) -> None:
        self.tuning = reals(Tune.WEIGHTS + 2 * model.states + model.outputs)
        self.plan, self.outlook = Plan(model), Outlook(model)
        # The learned backups come first, and then the kept plan. A robot that brakes has only 0.
        self.backup, self.stored_backup = 0, 0
        self.kept, self.fits = Kept(model), Fits(model)
        # Rollouts start from these rows and assume this disturbance.
        self.rows, self.disturbance = reals(model.rows), reals(len(model.plant.disturbance_middle))
        # Its tube starts with this radius, which grows from call to call as the last tube's did.
        self.radius, self.growth = reals(model.states), matrix(model.backups.longest, model.states)
        self.known_calls = 0
        # A body's boxes are widened as the last plan's were. The last one is for all of its end.
        self.margins = [
            Margins(model) for _ in range(0 if model.body.is_point else model.backups.longest + 1)
        ]
        self.margined, self.is_bare = 0, False  # So many are known. A bare rollout gets none.
        self.lookout, self.skips_things = Lookout(model), False
        self.spread = reals(model.states)  # The smallest terminal set reaches so far.
        self.has_rows, self.given = False, reals(model.controls)  # The last call gave this control.
        self.distance = 0.0  # The rollout of this call's control comes so near to anything.
        self.cause = Outlook(model)  # This one says why the nominal control did not pass.
        self.was_refused = False  # The checker took no plan for the control that was proposed.
        self.point = Frame(model)  # Its symbols have no radius, so its slopes are derivatives.
        self.tube = Tube(model)  # With it the planner tries terminal sets for itself.
