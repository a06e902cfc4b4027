"""The loss that fits W to a guide and then repairs it: the paper's three terms, and a pull."""

from typing import NamedTuple

import torch
from torch import Tensor

from frtcbf.learning.conditions import BAND, FEW_STATES, Conditions
from frtcbf.learning.guide import Guide
from frtcbf.learning.losses import shortfall
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL

_RETREAT = 0.3  # the slack that a boundary is taken to gain by moving in over half of the set
_CLEARANCE_WEIGHT = 12.0  # a distance from X's edge, as a slack of condition 3
_FLAT = 0.8  # beyond this a target says little about the boundary
_DEEP_WEIGHT = 0.3  # of an error where the target is flat inside
_RULED_OUT = -0.3  # below this target, W must stay below half of it
_USUAL_MARGIN = 0.02  # that the weights suit; the hinges shrink with a thinner one
_OUTSIDE = 0.1  # beyond X by this distance, W must lie twice that below 0
# Smaller weights make a smoother W and a shorter proof. Past 4 states it must be much smoother,
# or its faults are too rare to be mined.
_WEIGHT_DECAYS = (3e-7, 1e-5)
_LEAST_PULL = 0.02  # the decay fades with the pull, down to this


class RepairBatch(NamedTuple):
    rows: Tensor  # of the guide
    uniform: Tensor
    initial: Tensor
    suspects: Tensor  # states of S that have the least slack
    controls: Tensor  # one for each
    weights: Tensor  # of the suspects
    acceptance: Tensor  # the share of the boundary samples that lie in the band


def _hinge(slack: Tensor, knee: float) -> Tensor:
    """Squared at first and then linear, so that one hopeless state cannot wreck the set."""
    lack = (-slack).clamp(min=0)
    return torch.where(lack < knee, lack.square(), knee * (2 * lack - knee))


class RepairObjective:
    """`pull` weighs the guide. Until there are suspects, it is all that counts."""

    def __init__(self, conditions: Conditions, guide: Guide) -> None:
        self.conditions, self.barrier = conditions, conditions.barrier
        self.pull = self.strictness = 1.0
        self.guide = guide.to(self.barrier.reference)
        ceiling = 1 / (self.barrier.architecture.saturation or 1e-9)
        self.targets = {
            INITIAL: min(guide.over_initial, ceiling),
            CONSTRAINT: conditions.inset / 4,
            BARRIER: conditions.margin * conditions.rate,
        }

    def __call__(self, batch: RepairBatch) -> dict[str, Tensor]:
        parts = [self.guide.states[batch.rows], batch.uniform, batch.initial]
        values = self.barrier.by_piece(torch.cat(parts), gradient=False, saturated=False)[0]
        guided, outer, inner = values.split(list(map(len, parts)))
        far = self.conditions.extent.distance(batch.uniform) < -_OUTSIDE
        inclusion = (shortfall(-outer, 2 * _OUTSIDE).sum(-1) * far).mean()
        inclusion = inclusion + shortfall(inner.amax(-1), self.guide.over_initial).sum() / max(
            len(inner), 1
        )
        weights = sum(layer.weight.square().sum() for layer in self.barrier.layers)
        misfit, strays = self._misfit(guided, batch.rows)
        inclusion = inclusion + strays
        terms = {
            "guide": self.pull * misfit,
            "inclusion": inclusion,
            "smoothness": _WEIGHT_DECAYS[len(self.conditions.size) > FEW_STATES]
            * max(self.pull, _LEAST_PULL) ** 0.5
            * weights,
        }
        if len(batch.suspects):
            weight = _USUAL_MARGIN / self.guide.margin
            repairs = {name: weight * term for name, term in self._repairs(batch).items()}
            terms |= repairs | {"inclusion": inclusion + repairs["inclusion"]}
        return terms

    def _misfit(self, values: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Also a part that never fades: it keeps S from growing where the guide rules it out."""
        targets, exact = self.guide.targets[rows], self.guide.exact[rows]
        if self.barrier.anchor is not None:  # the paper's head cannot fall below h_C
            floor = (
                self.barrier.anchor_level(self.guide.states[rows])[:, None]
                + self.guide.over_initial
            )
            targets = torch.maximum(targets, floor)
        errors = values - targets
        errors = torch.where(exact & (targets > -_FLAT), errors, errors.clamp(min=0))
        errors = torch.where(exact & (targets > _FLAT), _DEEP_WEIGHT * errors, errors)
        strays = shortfall(targets / 2 - values) * (targets < _RULED_OUT)
        return errors.square().sum(-1).mean(), strays.sum(-1).mean()

    def _repairs(self, batch: RepairBatch) -> dict[str, Tensor]:
        margin = self.conditions.margin * self.strictness
        decay, depth, clearance = self.conditions(batch.suspects, batch.controls)
        clearance = clearance - (self.strictness**0.5 - 1) * self.conditions.inset
        counts, inner = batch.weights * (depth > -BAND), depth > BAND
        # Zero in value; its gradient lets the boundary retreat from what it cannot mend.
        outward = torch.where(inner & (decay > -1), 0.0, depth - depth.detach())
        lacks = _hinge(decay - margin - _RETREAT * outward, 2 * margin) * counts
        lacks = lacks * self.conditions.trust(batch.suspects, batch.controls)
        return {
            "supersolution": (lacks * inner).mean(),
            "invariance": (lacks * ~inner).mean(),
            "inclusion": (_hinge(_CLEARANCE_WEIGHT * clearance, 2 * margin) * counts).mean(),
        }
