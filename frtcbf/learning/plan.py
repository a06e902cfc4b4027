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
    warm_start: str  # auto (LQR where it applies, else rollout), lqr, rollout or none
    grows: bool = False

    def __str__(self) -> str:
        layers = "x".join(map(str, self.hidden)) or "no network"
        return f"{'growing' if self.grows else self.head} ({layers})"


def _suits_paper_head(problem: Problem) -> bool:
    """The paper's setting: two states, and level functions that are smooth as they stand."""
    smooth = isinstance(problem.initial, Ellipsoid) and isinstance(problem.allowed, Ellipsoid)
    return smooth and len(problem.domain) <= 2 and not any(problem.domain.periodic)


def attempt_number(index: int, problem: Problem, settings: Settings) -> Attempt:
    """Cheap to prove first; after a stall, a restart with more capacity and thinner margins."""
    model, trainer = settings.model, settings.trainer
    head, (hidden, steps, share) = "quadratic", _LADDER[min(index, len(_LADDER) - 1)]
    if model.head == "paper" or (
        model.head == "auto" and index == 0 and _suits_paper_head(problem)
    ):
        head, hidden, steps = "paper", (64, 64), max(steps, 1500)
    warm_start = "rollout" if index >= 2 and index % 2 == 0 else "auto"
    if model.hidden is not None:
        hidden, steps = tuple(model.hidden), max(steps, 1500 if model.hidden else 0)
        head = head if hidden else "quadratic"
    if settings.loss.form == "paper" and trainer.max_steps:
        steps = trainer.max_steps
    return Attempt(
        head,
        hidden,
        model.beta or (10.0 if head == "paper" else 5.0),
        steps,
        settings.loss.margin * share,
        warm_start if trainer.warm_start == "auto" else trainer.warm_start,
    )


def growth_attempt(valid: Architecture, problem: Problem, settings: Settings) -> Attempt:
    """One round of enlarging a valid barrier. Past 4 states a new network would cost the proof."""
    hidden = valid.hidden
    if not hidden and len(problem.domain) <= 4 and settings.model.hidden is None:
        hidden = (32, 32)
    return Attempt(valid.head, hidden, valid.beta, 600, settings.loss.margin / 2, "none", True)
