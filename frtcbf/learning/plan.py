"""Which barrier to try next. It depends on a problem's size and structure, never on its name."""

from dataclasses import dataclass

from frtcbf.barrier.network import Architecture
from frtcbf.learning.settings import Settings
from frtcbf.problem.problem import Problem
from frtcbf.problem.sets import Ellipsoid

GROWTH_ROUNDS = 8
# Hidden layers, steps, and the share of `loss.margin`.
_LADDER: list[tuple[tuple[int, ...], int, float]] = [
    ((), 400, 1.0),
    ((32, 32), 1500, 1.0),
    ((32, 32), 2000, 0.5),
    ((64, 64), 3000, 0.5),
    ((64, 64), 3000, 0.5),
    ((64, 64), 4000, 0.25),
]


@dataclass(frozen=True)
class Attempt:
    head: str
    hidden: tuple[int, ...]
    beta: float
    steps: int
    margin: float
    warm_start: str  # auto (LQR where it applies, else rollout), lqr, rollout, none or previous
    grows: bool = False

    def __str__(self) -> str:
        layers = "x".join(map(str, self.hidden)) or "no network"
        return f"{'growing' if self.grows else self.head} ({layers})"


def _suits_paper_head(problem: Problem) -> bool:
    """The paper's setting: two states, and level functions that are smooth as they stand."""
    smooth = isinstance(problem.initial, Ellipsoid) and isinstance(problem.allowed, Ellipsoid)
    return smooth and len(problem.domain) <= 2 and not any(problem.domain.periodic)


def attempt_number(
    index: int, problem: Problem, settings: Settings, near_miss: Architecture | None = None
) -> Attempt:
    """Cheap to prove first; after a stall, more capacity and thinner margins.

    Every second attempt may go on from a `near_miss` of the one before; the others start anew.
    """
    model, trainer = settings.model, settings.trainer
    head, (hidden, steps, share) = "quadratic", _LADDER[min(index, len(_LADDER) - 1)]
    if model.head == "paper" or (model.head == "auto" and not index and _suits_paper_head(problem)):
        head, hidden, steps = "paper", (64, 64), max(steps, 600)
    if model.hidden is not None:
        hidden, steps = tuple(model.hidden), max(steps, 1000 if model.hidden else 0)
        head = head if hidden else "quadratic"
    warm_start = trainer.warm_start
    if warm_start == "auto" and index % 4 == 2:
        warm_start = "rollout"
    if near_miss is not None and index % 2:
        warm_start = "previous"
        if near_miss.hidden:
            head, hidden, share = near_miss.head, near_miss.hidden, share / 2
    if settings.loss.form == "paper":
        steps = max(trainer.max_steps or 0, 10_000)
    beta = model.beta or (10.0 if head == "paper" else 5.0)
    return Attempt(
        head, hidden, beta, steps, share * _margin(hidden, problem, settings), warm_start
    )


def _margin(hidden: tuple[int, ...], problem: Problem, settings: Settings) -> float:
    """More where samples are sparse: past 2 states a network bends between them, and past 6 no
    proof is likely to back them."""
    return settings.loss.margin * (2.5 if len(problem.domain) > (2 if hidden else 6) else 1.0)


def growth_attempt(valid: Architecture, problem: Problem, settings: Settings) -> Attempt:
    """One round of enlarging a valid barrier. Past 4 states a new network would cost the proof."""
    hidden = valid.hidden
    if not hidden and len(problem.domain) <= 4 and settings.model.hidden is None:
        hidden = (32, 32)
    margin = _margin(hidden, problem, settings) / 2
    return Attempt(valid.head, hidden, valid.beta, 600, margin, "previous", grows=True)
