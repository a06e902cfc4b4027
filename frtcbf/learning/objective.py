"""The loss: the paper's three terms, the distance from the guide, and a weight decay."""

import math

import torch
from torch import Tensor

from frtcbf.learning import losses
from frtcbf.learning.backup import Backup
from frtcbf.learning.conditions import BAND, RETREAT, Conditions
from frtcbf.learning.plan import Schedule, sizing
from frtcbf.learning.sampler import Batch
from frtcbf.support.tensors import change_of, streamed_sum

_CLEARANCE_WEIGHT = 12.0  # makes a distance from X's edge comparable to a slack of condition 3
_FLAT = 0.8  # a target beyond this says little about the boundary, so its error weighs less
_FLAT_WEIGHT = 0.3
_RULED_OUT = -0.3  # where the guide's target is below this, W must stay below half of it
_USUAL_MARGIN = 0.02  # that the weights suit; squared hinges shrink with a thinner one
_POLICY_ROWS, _POLICY_WEIGHT = 256, 0.01  # of the backup policy's guide, which is a rough one
_POLICY_DECAY = 2e-5  # the proof must enclose the policy over all of the loop's error at once
_OUTSIDE = 0.1  # this far beyond X, W must lie twice as far below 0


class Objective:
    """With exact `conditions`, it is the paper's loss and nothing else once the fit is over."""

    def __init__(self, conditions: Conditions, backup: Backup | None = None) -> None:
        self.backup = backup
        self.conditions, self.barrier = conditions, conditions.barrier
        self.guide, self.problem = conditions.guide, conditions.problem
        self.knee = math.inf if conditions.is_exact else 2 * conditions.margin
        fused = conditions.fused
        self.at_guide, self.at_uniform = fused(self._at_guide), fused(self._at_uniform)
        self.at_initial, self.at_suspects = fused(self._at_initial), fused(self._at_suspects)

    def __call__(self, batch: Batch, schedule: Schedule) -> dict[str, Tensor]:
        guide, terms = self.guide, {}
        inclusion = streamed_sum(self.at_uniform, batch.uniform, self.barrier.parameters())
        inclusion = inclusion / len(batch.uniform)
        if len(rows := batch.guide_rows):
            targets, exact = guide.targets[rows], guide.exact[rows].to(guide.targets)
            misfit, strays = self.at_guide(guide.states[rows], targets, exact)
            squares = [weight.square().sum() for weight in self.barrier.matrices()]
            decay = sizing(self.problem).weight_decay * schedule.weight_decay
            terms = {"guide": schedule.guide_weight * misfit.mean()}
            terms |= {"smoothness": decay * sum(squares)} if squares else {}
            inclusion = inclusion + guide.is_kernel * strays.mean()
        if len(batch.initial):
            inclusion = inclusion + self.at_initial(batch.initial).mean()
        if batch.weights is not None:
            scale = torch.full_like(batch.weights[:, 0], schedule.margin_scale)
            each = self.at_suspects(batch.suspects, batch.controls, scale)
            sums = (each * batch.weights).sum(0)
            sums = sums if self.conditions.is_exact else sums * (_USUAL_MARGIN / guide.margin)
            terms |= {"supersolution": sums[0], "invariance": sums[1]}
            inclusion = inclusion + sums[2]
        return terms | {"inclusion": inclusion} | self._of_backup(batch, schedule)

    def _of_backup(self, batch: Batch, schedule: Schedule) -> dict[str, Tensor]:
        if self.backup is None or self.barrier.policy is None:
            return {}
        misfit = self.backup.misfit(self.guide.states[batch.guide_rows[:_POLICY_ROWS]]).mean()
        terms = {"policy_guide": _POLICY_WEIGHT * schedule.guide_weight * misfit}
        squares = sum(layer.weight.square().sum() for layer in self.barrier.policy.layers)
        terms["policy_smoothness"] = _POLICY_DECAY * schedule.weight_decay * squares
        if batch.in_loop is not None:
            loss = self.backup.loss(*batch.in_loop, self.conditions.margin * schedule.margin_scale)
            terms["loop"] = loss * (_USUAL_MARGIN / self.guide.margin)
        return terms

    def _values(self, x: Tensor) -> Tensor:
        return self.barrier.by_piece(x, gradient=False, saturated=False)[0]

    def _at_suspects(self, x: Tensor, u: Tensor, margin_scale: Tensor) -> Tensor:
        """The supersolution, invariance and inclusion losses, side by side."""
        conditions, knee = self.conditions, self.knee
        margin, (rate, value, depth, clearance) = conditions.margin * margin_scale, conditions(x, u)
        if not conditions.is_exact:
            # Deep in S there is no boundary to move, unless f is undefined there.
            is_deep = (depth > BAND) & (rate + self.problem.gamma * value > -1)
            rate = rate - RETREAT * torch.where(is_deep, 0.0, change_of(depth))
        # The paper's band asks of all its states what only W = 0 needs, which costs room.
        at_boundary = rate if conditions.is_exact else rate + self.problem.gamma * value
        further = _CLEARANCE_WEIGHT * (margin_scale.sqrt() - 1) * conditions.inset
        parts = [
            losses.supersolution_loss(rate, value, self.problem.gamma, margin, knee),
            losses.invariance_loss(at_boundary, margin, knee),
            losses.inclusion_loss(further, _CLEARANCE_WEIGHT * clearance, knee=knee),
        ]
        return torch.stack(parts, -1)

    def _at_uniform(self, x: Tensor) -> Tensor:
        """S lies in X. The paper asks for much more, W <= h_X everywhere, which a large S fails."""
        if self.conditions.is_exact:
            value, _, hidden = self.barrier.evaluate(x, gradient=False)
            ceiling = self.problem.constraint.level(x) - self.conditions.margin
            return losses.inclusion_loss(value[:, 0], ceiling, self.barrier.outputs(hidden)[:, 1])
        is_far = self.conditions.extent.distance(x) < -_OUTSIDE
        return losses.inclusion_loss(2 * _OUTSIDE, -self._values(x)).sum(-1) * is_far

    def _at_initial(self, x: Tensor) -> Tensor:
        """C lies in S."""
        return losses.inclusion_loss(self.guide.over_initial, self._values(x).amax(-1))

    def _at_guide(self, x: Tensor, targets: Tensor, exact: Tensor) -> tuple[Tensor, Tensor]:
        """The squared error of W, and how far S reaches into what the guide rules out."""
        values, exact = self._values(x), exact > 0
        if self.barrier.anchor is not None:  # the paper's head cannot fall below h_C
            floor = self.barrier.anchor_level(x)[:, None] + self.guide.over_initial
            targets = torch.maximum(targets, floor)
        errors = values - targets
        errors = torch.where(exact & (targets > -_FLAT), errors, errors.clamp(min=0))
        errors = torch.where(exact & (targets > _FLAT), _FLAT_WEIGHT * errors, errors)
        strays = losses.inclusion_loss(values, targets / 2) * (targets < _RULED_OUT)
        return errors.square().sum(-1), strays.sum(-1)
