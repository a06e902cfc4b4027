"""Branch and bound over batches of boxes, depth first so that memory stays bounded."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from frtcbf import ranks, signals
from frtcbf.problem.membership import halve
from frtcbf.symbolic.affine import Affine

_DEEPEST_HALVING = 2.0**-42
_MOST_STUCK = 2000
_MOST_DRAWN = 30_000


@dataclass(frozen=True)
class Task:
    """Show that `holds` on the whole box [low, high]."""

    condition: int
    low: Tensor
    high: Tensor
    holds: Callable[[Affine], Tensor]
    refute: Callable[[Tensor], Tensor | None]  # a confirmed counterexample among some states
    weights: Tensor  # the side with the largest width times weight is split
    # The boxes may be in coordinates y, the state being frame[0] @ y + frame[1].
    frame: tuple[Tensor, Tensor] | None = None

    def states(self, y: Tensor) -> Tensor:
        return y if self.frame is None else y @ self.frame[0].T + self.frame[1]


@dataclass
class Outcome:
    """`proved` rests on no box being left, never on the rounded `share`."""

    proved: bool = False
    counterexample: list[float] | None = None
    boxes: int = 0
    share: float = 0.0  # of the root box's volume
    stuck: int = 0  # boxes too small to split
    rest: list[list[float]] = field(default_factory=list)  # states in boxes that are still open
    drawn: list[list[list[float]]] = field(default_factory=list)  # for the report

    @staticmethod
    def merged(parts: list[Outcome]) -> Outcome:
        return Outcome(
            all(part.proved for part in parts),
            next((part.counterexample for part in parts if part.counterexample), None),
            sum(part.boxes for part in parts),
            sum(part.share for part in parts),
            sum(part.stuck for part in parts),
            [state for part in parts for state in part.rest],
            [outline for part in parts for outline in part.drawn],
        )


@torch.no_grad()
def branch_and_bound(
    task: Task, batch: int, deadline: float, advance: Callable[[float], object]
) -> Outcome:
    """Every rank takes its share of the boxes, and all return the same outcome."""
    width = task.high - task.low
    boxes = torch.stack([task.low, task.high])[None]
    while len(boxes) < 64 * ranks.count() ** 2 and width.any():
        boxes = halve(boxes, task.weights)
    # A shuffle, since regular strides would hand each rank a region of its own.
    order = torch.randperm(len(boxes), generator=torch.Generator().manual_seed(0), device="cpu")
    stack = [boxes[order[ranks.rank() :: ranks.count()]]]
    outcome, smallest = Outcome(), _DEEPEST_HALVING * (width * task.weights).max()
    rounds = 0
    while True:
        failed = outcome.counterexample is not None or outcome.stuck > _MOST_STUCK
        halt = failed or time.monotonic() > deadline or bool(signals.received())
        halt_votes, busy = ranks.total(width.new_tensor([halt, bool(stack)])).tolist()
        if halt_votes or not busy:
            break
        boxes = _pop(stack, batch) if stack else boxes[:0]
        if not len(boxes):
            continue
        form = Affine.from_box(*boxes.unbind(1))
        holds = task.holds(form if task.frame is None else form.linear(*task.frame))
        done, boxes = boxes[holds], boxes[~holds]
        share = float(torch.where(width > 0, (done[:, 1] - done[:, 0]) / width, 1).prod(-1).sum())
        outcome.boxes, outcome.share = outcome.boxes + len(holds), outcome.share + share
        advance(share * ranks.count())
        if len(outcome.drawn) < _MOST_DRAWN:
            outcome.drawn += task.states(_outlines(done)).tolist()
        if not len(boxes):
            continue
        tiny = ((boxes[:, 1] - boxes[:, 0]) * task.weights).amax(-1) <= smallest
        rounds += 1
        if rounds % 4 == 0 or tiny.any():
            found = task.refute(task.states(boxes.mean(1)))
            outcome.counterexample = None if found is None else found.tolist()
        if tiny.any():
            outcome.stuck += int(tiny.sum())
            outcome.rest += task.states(boxes[tiny][:20].mean(1)).tolist()
        if not tiny.all():
            stack.append(halve(boxes[~tiny], task.weights))
    outcome.proved = not stack and not outcome.stuck and outcome.counterexample is None
    for boxes in stack[::-1]:
        outcome.rest += task.states(boxes[:: 1 + len(boxes) // 20].mean(1)).tolist()
    return Outcome.merged(ranks.gather(outcome))


def _pop(stack: list[Tensor], batch: int) -> Tensor:
    parts = [stack.pop()]
    while stack and sum(map(len, parts)) < batch:
        parts.append(stack.pop())
    boxes = torch.cat(parts)
    if len(boxes) > batch:
        stack.append(boxes[batch:])
    return boxes[:batch]


def _outlines(boxes: Tensor) -> Tensor:
    """The corners in one or two states; in more, the centres of some of the boxes."""
    if boxes.shape[-1] > 2:
        return boxes[:: 1 + len(boxes) // 100].mean(1, keepdim=True)
    if boxes.shape[-1] == 1:
        return boxes
    low, high = boxes.unbind(1)
    mixed = [torch.stack([a[:, 0], b[:, 1]], dim=-1) for a, b in ((high, low), (low, high))]
    return torch.stack([low, mixed[0], high, mixed[1]], dim=1)
