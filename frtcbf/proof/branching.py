"""Branch and bound over batches of boxes, depth first so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from frtcbf.problem.membership import halve
from frtcbf.proof.clocks import WallClock
from frtcbf.support import ranks, signals

_DEEPEST_HALVING = 2.0**-42  # of the root box, or of the next if that is smaller
_WIDEST_ROOT = 2.0**10  # in weighted widths, in which S is about 2 across
_SLIVER = 2.0**-12  # in the same unit; boxes so narrow abound only where the margin is about 0
_MOST_DRAWN = 30_000
_MOST_SUSPECTS = 1024  # open boxes whose centres are looked at in one round
NEIGHBOURHOOD = 0.2  # around a counterexample, in weighted widths, where no other is sought
_PILOT_BOXES, _PILOT_DEPTH = 96, 9  # of each level; and halvings of each side
_PILOT_SHARE = 0.05  # the estimate of a proof's length may cost this share of the work so far
_HOPELESS = 3.0  # times the time that is left; the estimate is seldom off by that much

# Of boxes (count, 2, n): whether the claim holds on each, and how much halving each side would
# help. A blame below 0 says that none would.
Test = Callable[[Tensor], tuple[Tensor, Tensor | None]]
Frame = tuple[Tensor, Tensor]  # boxes in coordinates y, the state being frame[0] @ y + frame[1]


@dataclass(frozen=True)
class Task:
    """Show that `test` holds on the whole box [low, high]."""

    low: Tensor
    high: Tensor
    test: Test
    batch: int
    weights: Tensor  # make the sides comparable; if in doubt, the widest is halved
    frame: Frame | None = None
    first_boxes: int = 64  # that the root is cut into before any test
    box_seconds: float = 0.0  # the work of one box, for a clock that counts work

    def to(self, device: torch.device) -> Task:
        low, high, weights = (part.to(device) for part in (self.low, self.high, self.weights))
        frame = self.frame and (self.frame[0].to(device), self.frame[1].to(device))
        return replace(self, low=low, high=high, weights=weights, frame=frame)

    def states(self, y: Tensor) -> Tensor:
        return y if self.frame is None else y @ self.frame[0].T + self.frame[1]

    def first_cut(self, count: int) -> Tensor:
        """By width alone, since the blame of a box as large as the root is no guide."""
        boxes = torch.stack([self.low, self.high])[None]
        while len(boxes) < count and (self.high - self.low).any():
            boxes = self.split(boxes, None)[0]
        return boxes

    def split(self, boxes: Tensor, blame: Tensor | None) -> tuple[Tensor, Tensor]:
        """The halves of the boxes, and which boxes have none, being too small or beyond help."""
        widths = (boxes[:, 1] - boxes[:, 0]) * self.weights
        blame = widths if blame is None else blame
        most, sides = blame.max(-1, keepdim=True)
        sides = torch.where(most > 0, sides, widths.argmax(-1, keepdim=True))
        root = ((self.high - self.low) * self.weights).max().clamp(max=_WIDEST_ROOT)
        smallest = _DEEPEST_HALVING * root
        tiny = ((widths.gather(1, sides) <= smallest) | (most < 0))[:, 0]
        return halve(boxes[~tiny], sides[~tiny]) if tiny.any() else halve(boxes, sides), tiny


@dataclass(frozen=True)
class Limits:
    deadline: float
    boxes: float = float("inf")
    counterexamples: int = 1
    stuck: int = 2000
    clock: WallClock = field(default_factory=WallClock)
    slivers: float = float("inf")


@dataclass
class Outcome:
    """`proved` rests on no box being left, never on the rounded `share`."""

    proved: bool = False
    counterexamples: list[list[float]] = field(default_factory=list)
    boxes: int = 0
    share: float = 0.0  # of the root box's volume
    stuck: int = 0  # boxes too small to split
    rest: list[list[float]] = field(default_factory=list)  # states in boxes that are still open
    drawn: list[list[list[float]]] = field(default_factory=list)  # for the report
    open: Tensor | None = None  # all that is left to prove, if only time was lacking
    certificates: int = 0
    no_kernel: str = ""  # why the C kernel could not be used, if it was wanted
    slivers: int = 0  # very narrow boxes on which the claim did not hold

    @property
    def counterexample(self) -> list[float] | None:
        return self.counterexamples[0] if self.counterexamples else None

    @staticmethod
    def merged(parts: list[Outcome]) -> Outcome:
        return Outcome(
            all(part.proved for part in parts),
            [state for part in parts for state in part.counterexamples],
            sum(part.boxes for part in parts),
            sum(part.share for part in parts),
            sum(part.stuck for part in parts),
            [state for part in parts for state in part.rest],
            [outline for part in parts for outline in part.drawn],
            certificates=sum(part.certificates for part in parts),
            no_kernel=max((part.no_kernel for part in parts), default=""),
            slivers=sum(part.slivers for part in parts),
        )


def must_stop(halt: bool, busy: bool, limits: Limits) -> bool:
    """The same answer on every rank: one has to halt, or none has work."""
    halt = halt or limits.clock.now() > limits.deadline or bool(signals.received())
    halts, workers = ranks.total(torch.tensor([halt, busy], dtype=torch.int64, device="cpu"))
    return bool(halts or not workers)


@torch.no_grad()
def branch_and_bound(
    task: Task,
    refute: Callable[[Tensor], Tensor],
    limits: Limits,
    advance: Callable[[float], object],
    start: Tensor | None = None,
) -> Outcome:
    """Every rank takes its share of the boxes, and all return the same outcome.

    `refute` picks confirmed counterexamples from states. `start` holds the boxes that an earlier
    run left open.
    """
    outcome, width = Outcome(), task.high - task.low

    def volume(boxes: Tensor) -> float:
        return float(torch.where(width > 0, (boxes[:, 1] - boxes[:, 0]) / width, 1).prod(-1).sum())

    if start is None:
        start = task.first_cut(task.first_boxes * ranks.count() ** 2)
        # A shuffle, since regular strides would hand each rank a region of its own.
        order = torch.randperm(len(start), generator=torch.Generator().manual_seed(0), device="cpu")
        start = start[order]
    elif ranks.rank() == 0:
        outcome.share = max(0.0, 1 - volume(start))
        advance(outcome.share)
    stack = [start[ranks.rank() :: ranks.count()].to(width)] if len(start) > ranks.rank() else []
    rounds, most_boxes = 0, limits.boxes / ranks.count()
    estimate_at = 2 * _PILOT_BOXES * _PILOT_DEPTH * len(width) / _PILOT_SHARE
    while True:
        failed = len(outcome.counterexamples) >= limits.counterexamples
        halt = failed or outcome.stuck > limits.stuck or outcome.boxes > most_boxes
        halt |= outcome.slivers > limits.slivers
        if limits.clock.gives_up and outcome.boxes > estimate_at and not outcome.counterexamples:
            estimate_at, seconds = float("inf"), limits.deadline - limits.clock.now()
            to_go = estimate_boxes(task) / ranks.count() - outcome.boxes
            halt |= to_go * task.box_seconds > _HOPELESS * seconds
        if must_stop(halt, bool(stack), limits):
            break
        if not stack:
            continue
        boxes = _pop(stack, task.batch)
        holds, blame = task.test(boxes)
        limits.clock.count(len(boxes) * task.box_seconds)
        done, boxes, blame = boxes[holds], boxes[~holds], None if blame is None else blame[~holds]
        share = volume(done)
        outcome.boxes, outcome.share = outcome.boxes + len(holds), outcome.share + share
        advance(share * ranks.count())
        if len(outcome.drawn) < _MOST_DRAWN:
            outcome.drawn += task.states(_outlines(done)).tolist()
        if not len(boxes):
            continue
        narrowest = ((boxes[:, 1] - boxes[:, 0]) * task.weights).amin(-1)
        outcome.slivers += int((narrowest < _SLIVER).sum())
        halves, tiny = task.split(boxes, blame)
        stack += [halves] if len(halves) else []
        if tiny.any():
            outcome.stuck += int(tiny.sum())
            outcome.rest += task.states(boxes[tiny][:20].mean(1)).tolist()
        rounds += 1
        if rounds % 4 == 0 or tiny.any() or outcome.counterexamples:
            suspects = torch.cat([boxes[:: 1 + len(boxes) // _MOST_SUSPECTS], boxes[tiny][:20]])
            for state in refute(task.states(suspects.mean(1))):
                # The proof has failed. More counterexamples may cost as much again as the first.
                most_boxes = min(most_boxes, 2 * outcome.boxes + 8 * task.batch)
                outcome.counterexamples.append(state.tolist())
                stack = _away_from(state, stack, task) if limits.counterexamples > 1 else stack
    outcome.proved = not stack and not outcome.stuck and not outcome.counterexamples
    for boxes in stack[::-1]:
        outcome.rest += task.states(boxes[:: 1 + len(boxes) // 20].mean(1)).tolist()
    merged = Outcome.merged(ranks.gather(outcome))
    if not (merged.stuck or merged.counterexamples):
        left = torch.cat([start[:0].to(width), *stack[::-1]]).cpu()
        merged.open = torch.cat(ranks.gather(left))
    return merged


def _pop(stack: list[Tensor], batch: int) -> Tensor:
    parts = [stack.pop()]
    while stack and sum(map(len, parts)) < batch:
        parts.append(stack.pop())
    boxes = torch.cat(parts) if len(parts) > 1 else parts[0]
    if len(boxes) > batch:
        stack.append(boxes[batch:])
    return boxes[:batch]


def _away_from(state: Tensor, stack: list[Tensor], task: Task) -> list[Tensor]:
    """Without the boxes that would only give the same counterexample again."""
    y = state if task.frame is None else torch.linalg.solve(task.frame[0], state - task.frame[1])
    reach = [((boxes - y).abs().amax(1) * task.weights).amax(-1) for boxes in stack]
    kept = (boxes[far > NEIGHBOURHOOD] for boxes, far in zip(stack, reach, strict=True))
    return [boxes for boxes in kept if len(boxes)]


@torch.no_grad()
def estimate_boxes(task: Task) -> float:
    """How many boxes the first levels hold, from a random few of each (Knuth's method)."""
    boxes, weight, total = task.first_cut(task.first_boxes), 1.0, 0.0
    generator = torch.Generator().manual_seed(0)
    for _ in range(_PILOT_DEPTH * len(task.low)):
        total += weight * len(boxes)
        holds, blame = task.test(boxes)
        (rows,) = (~holds).nonzero(as_tuple=True)
        if not len(rows):
            break
        kept = rows[torch.randperm(len(rows), generator=generator, device="cpu")[:_PILOT_BOXES]]
        weight *= len(rows) / len(kept)
        boxes = task.split(boxes[kept], None if blame is None else blame[kept])[0]
    return total


def _outlines(boxes: Tensor) -> Tensor:
    """The corners in one or two states; in more, the centres of some of the boxes."""
    if boxes.shape[-1] > 2:
        return boxes[:: 1 + len(boxes) // 100].mean(1, keepdim=True)
    if boxes.shape[-1] == 1:
        return boxes
    low, high = boxes.unbind(1)
    mixed = [torch.stack([a[:, 0], b[:, 1]], dim=-1) for a, b in ((high, low), (low, high))]
    return torch.stack([low, mixed[0], high, mixed[1]], dim=1)
