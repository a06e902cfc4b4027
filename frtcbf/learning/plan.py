"""What to try next, and its schedule. It depends on a problem's size and structure alone.

Every attempt is the same loop, and its kind says which guide it starts from. `guided` has nearly
all that can be saved, and `small` an ellipsoid around C. `ellipsoids` needs no steps: it adds
pieces to a barrier that has no network. `steering` makes the W of tubes, which needs no proof.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from frtcbf.barrier.cbf import VALID_VERDICTS
from frtcbf.barrier.network import Architecture
from frtcbf.learning.optimizers import cycle
from frtcbf.learning.own_parts import OwnParts
from frtcbf.learning.settings import Settings
from frtcbf.problem.problem import Problem
from frtcbf.problem.sets import Ellipsoid
from frtcbf.support.errors import InputError


class Sizing(NamedTuple):
    """All that depends on the number of states."""

    most_states: float
    seconds: float  # the run's default budget
    fit: int = 1200  # steps
    repair: int = 2400
    refinement: int = 800
    refinements: int = 6
    width: int = 64
    margin: float = 2.0  # times loss.margin; it must cover the faults that no sample meets
    weight_decay: float = 1e-5  # a smoother W has fewer such faults, and a shorter proof
    ellipsoid_margin: float = 1.0  # times loss.margin; more of it takes fewer certificates
    large_tries: int = 1  # at the largest set, before a small one will do
    small_tries: int = 2  # before the two kinds take turns, while nothing is valid
    is_sparse: bool = True  # samples miss whole regions, and a network's proof may not end
    loop_margin: float = 1.0  # times as much with a loop, whose proof has over twice the sides
    loop_fit: float = 1.0  # times as long with a loop, where a longer one costs the shield room
    annealing: float = 1.0  # its rate, in a first attempt at a large set

    def ends(self, fit: int, repair: int, refinements: int) -> tuple[int, ...]:
        return (fit, *(fit + repair + done * self.refinement for done in range(refinements + 1)))


_DENSE = Sizing(4, 900, 1200, 2400, 400, 4, 48, 1.0, 3e-7, large_tries=2, is_sparse=False)
# The fit decides how large the set is. In few states it leaves few faults, which are soon mended.
_FEW = _DENSE._replace(width=32, loop_fit=0.75, annealing=3.0)
_SIZINGS = (
    _FEW._replace(most_states=2, seconds=300, fit=400, repair=600, refinement=200),
    _FEW._replace(most_states=3, seconds=600, fit=600, repair=900, refinement=300),
    _DENSE._replace(loop_margin=2.5),
    Sizing(5, 900),
    Sizing(6, 1050),
    Sizing(8, 1500, ellipsoid_margin=2.0),
    Sizing(math.inf, 1500, ellipsoid_margin=2.0, small_tries=4),
)
# Small attempts, the cheapest to prove first: hidden layers, steps, and the share of the margin.
_LADDER = (((), 400, 1.0), ((32, 32), 1500, 0.5), ((32, 32), 2000, 0.25), ((64, 64), 3000, 0.25))
_STEERING_ENDS = (400, 700)
_SMALL_FIT = 150  # steps, for the paper's head or a backup policy, which cannot start as a guide
# Shares of the learning rate. More in a refinement would undo what is mended.
_FIT_RATE, _REPAIR_RATE, _REFINEMENT_RATE = 3.0, 0.6, 0.15
_SMALL_REFINEMENT_RATE = 0.3  # more than a large set's, as its repair is at the full rate too
_LAST_GUIDE_WEIGHT = 0.02  # of the repair
_SMALL_GUIDE_WEIGHT = 1e-3  # an ellipsoid is only a first guess, but with no pull the set shrinks
# Over all refinements, the guide's weight falls and the margin grows by these factors.
_LETTING_GO, _STRICTER = 81.0, 2.85


def sizing(problem: Problem) -> Sizing:
    row = next(row for row in _SIZINGS if len(problem.domain) <= row.most_states)
    if problem.loop is None:
        return row
    margin, decay = row.margin * row.loop_margin, row.weight_decay * row.loop_margin**3
    # The guide fades slowly, since the backup policy is learned in the repair.
    row = row._replace(fit=round(row.loop_fit * row.fit), annealing=1.0)
    return row._replace(seconds=2 * row.seconds, margin=margin, weight_decay=decay)


class Schedule(NamedTuple):
    """Each is a factor on its setting."""

    learning_rate: float
    guide_weight: float = 1.0
    margin_scale: float = 1.0

    @property
    def weight_decay(self) -> float:
        return max(self.guide_weight, _LAST_GUIDE_WEIGHT) ** 0.5


@dataclass(frozen=True)
class Attempt:
    head: str
    hidden: tuple[int, ...]
    beta: float
    steps: int
    margin: float
    warm_start: str  # of a small one: auto (LQR, else rollout), lqr, rollout or none
    kind: str
    ends: tuple[int, ...]  # the last step of the fit, of the repair and of each refinement
    annealing: float = 1.0  # the guide's weight fades, and searches begin, this many times sooner

    @property
    def first_search(self) -> int:
        """A large set is sure to have faults until its guide has mostly faded."""
        fit, repair = self.ends[0], self.ends[1] - self.ends[0]
        return fit + (int(repair / 2 / self.annealing) if self.kind == "guided" else 1)

    def lasting(self, steps: int) -> "Attempt":
        """Stretched or squeezed. With few steps, only one refinement is kept."""
        ends = [end for phase, end in enumerate(self.ends) if phase < 3 or end <= steps]
        return replace(self, steps=steps, ends=tuple(end * steps // ends[-1] for end in ends))

    def phase(self, step: int) -> int:
        """1 in the fit, 2 in the repair, and from 3 on in the refinements."""
        return sum(step >= end for end in (0, *self.ends)[:-1])

    def schedule(self, step: int) -> Schedule:
        step = min(step, self.steps - 1)
        phase = self.phase(step) - 1
        start, end = (0, *self.ends)[phase : phase + 2]
        share, done = cycle(step - start, end - start), (step - start) / (end - start)
        if phase == 0:
            return Schedule(_FIT_RATE * max(share, 0.2))
        if self.kind == "small":
            rate = 1.0 if phase == 1 else _SMALL_REFINEMENT_RATE / (phase - 1)
            # A network added to the ellipsoid is there to leave it, and any pull holds it back.
            is_free = self.hidden and not self.ends[0]
            return Schedule(rate * share, 0.0 if is_free else _SMALL_GUIDE_WEIGHT)
        if phase == 1:
            faded = min(1.0, 1.25 * self.annealing * done)
            return Schedule(_REPAIR_RATE * share, _LAST_GUIDE_WEIGHT**faded)
        done = (phase - 1) / max(len(self.ends) - 2, _DENSE.refinements)
        guide_weight = _LAST_GUIDE_WEIGHT / _LETTING_GO**done
        return Schedule(_REFINEMENT_RATE * share / phase, guide_weight, _STRICTER**done)


def next_attempt(
    problem: Problem,
    settings: Settings,
    history: list[tuple[str, str]],
    valid: Architecture | None,
    has_regulator: bool,
    own: OwnParts,
) -> Attempt | None:
    """The largest set goes first, since a proof of it makes all others needless.

    `history` has the kind and outcome of each attempt so far, and `valid` is the best valid shape.
    """
    if (not settings.grows) if valid else len(history) >= settings.trainer.attempts:
        return None
    guided, small, added = (
        [outcome for each, outcome in history if each == kind]
        for kind in ("guided", "small", "ellipsoids")
    )
    row, start, can_guide = sizing(problem), settings.trainer.warm_start, _can_guide(settings)
    provable = settings.proof.enabled and problem.function is None and own.network is None
    wanted = {"proved"} if provable else set(VALID_VERDICTS)
    if wanted & {*guided}:
        return None
    if own.network and valid:
        return None
    if own.network:  # an ellipsoid would leave it out
        attempt = (
            _guided(guided, problem, settings)
            if can_guide
            else _small(len(small), problem, settings)
        )
        return replace(attempt, hidden=(), head=settings.model.head.replace("auto", "quadratic"))
    needs_guide = not problem.has_initial or (start == "auto" and not has_regulator)
    tries = row.large_tries if settings.grows else needs_guide and not row.is_sparse
    if can_guide and len(guided) < max(tries, start == "rollout", own.guide is not None):
        return _guided(guided, problem, settings)
    lacks_small = problem.has_initial and not wanted & {*small}
    if lacks_small and len(small) < (len(_LADDER) if valid else row.small_tries):
        return _small(len(small), problem, settings)
    can_add = not problem.has_initial or (valid is not None and not valid.hidden)
    can_add &= problem.loop is None  # ellipsoids come without a backup policy
    is_done = len(added) == 2 or {*wanted, "idle"} & {*added}
    if can_add and not is_done:
        margin = settings.loss.margin * row.ellipsoid_margin * 2 ** len(added)
        return Attempt("quadratic", (), settings.model.beta or 5.0, 0, margin, "", "ellipsoids", ())
    if valid is not None or not (can_guide or lacks_small):
        return None
    if can_guide and (len(small) > len(guided) or not lacks_small):  # the two kinds take turns
        return _guided(guided, problem, settings)
    return _small(len(small), problem, settings)


def steering(settings: Settings) -> Attempt:
    """A shield evaluates this W at each call, so it is small. Its guide never fades altogether,
    since it also steers outside its own set.
    """
    hidden, beta = tuple(settings.model.hidden or (32, 32)), settings.model.beta or 5.0
    steps, margin = _STEERING_ENDS[-1], settings.loss.margin
    return Attempt("quadratic", hidden, beta, steps, margin, "", "steering", _STEERING_ENDS, 0.5)


def only_attempt(problem: Problem, settings: Settings, own: OwnParts) -> Attempt:
    """For a Trainer of the user's own, where no other attempt follows."""
    first = next_attempt(problem, settings, [], None, True, own)
    if first and first.kind != "ellipsoids":
        return first
    if not _can_guide(settings):
        raise InputError("without it, W needs a network; leave out model.hidden", "sets.initial")
    return _guided([], problem, settings)


def _can_guide(settings: Settings) -> bool:
    hidden = settings.model.hidden
    return settings.loss.form == "scaled" and (hidden is None or bool(hidden))


def _head(index: int, problem: Problem, settings: Settings) -> tuple[str, float]:
    """With its beta. The paper's goes first in the paper's setting: two states, and ellipsoids."""
    model, domain = settings.model, problem.domain
    smooth = isinstance(problem.initial, Ellipsoid) and isinstance(problem.allowed, Ellipsoid)
    suits = smooth and len(domain) <= 2 and not any(domain.periodic) and model.hidden != []
    suits &= problem.loop is None
    if model.head == "paper" or (model.head == "auto" and suits and not index):
        return "paper", model.beta or 10.0
    return "quadratic", model.beta or 5.0


def _small(index: int, problem: Problem, settings: Settings) -> Attempt:
    """The first starts from LQR's ellipsoid, and the others from where the policies go."""
    (head, beta), trainer = _head(index, problem, settings), settings.trainer
    hidden: tuple[int, ...]
    hidden, steps, share = _LADDER[min(index, len(_LADDER) - 1)]
    row, refinements = sizing(problem), 0
    if settings.loss.form == "paper":
        hidden, steps = (64, 64), max(trainer.max_steps or 0, 10_000)
    elif head == "paper":  # it nears validity slowly, and would often end just short of it
        hidden, steps, refinements = (row.width, row.width), max(steps, 450), row.refinements
    if settings.model.hidden is not None:
        hidden, steps = tuple(settings.model.hidden), max(steps, 1000)
    is_anew = index and row.most_states < math.inf  # in very many, policies are too rough
    start = "rollout" if is_anew and trainer.warm_start == "auto" else trainer.warm_start
    fit = _SMALL_FIT if problem.loop or (head == "paper" and start != "none") else 0
    margin, ends = settings.loss.margin * share * row.margin, row.ends(fit, steps, refinements)
    return Attempt(head, hidden, beta, ends[-1], margin, start, "small", ends)


def _guided(outcomes: list[str], problem: Problem, settings: Settings) -> Attempt:
    """After an unfinished proof, more margin. After a failure, more width; then less margin."""
    row, index = sizing(problem), len(outcomes)
    (head, beta), is_unproved = _head(index, problem, settings), "sampled" in outcomes
    width = 64 if index and not is_unproved else row.width
    hidden = tuple(settings.model.hidden or (width, width))
    ends, rate = row.ends(row.fit, row.repair, row.refinements), 1.0 if index else row.annealing
    margin = settings.loss.margin * row.margin * (2 if is_unproved else 0.5 ** max(0, index - 1))
    return Attempt(head, hidden, beta, ends[-1], margin, "rollout", "guided", ends, rate)
