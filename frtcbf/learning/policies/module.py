"""The LightningModule that trains policies, and the starts of its rollouts."""

import math
from typing import Any

import torch
from torch import Tensor

from frtcbf.learning.optimizers import cycle, make_optimizer
from frtcbf.learning.policies.rollouts import NEARLY_SAVED, Rollouts
from frtcbf.learning.settings import Settings
from frtcbf.learning.stage import Stage
from frtcbf.support import ranks
from frtcbf.support.tensors import Random

_STARTS = 384
_LEARNING_RATE = 0.01
_TEMPERATURES = (0.25, 0.04)  # of the cost of leaving X, at the first step and the last
_FIRST_LENGTH = 0.2  # of a rollout; an unstable system gives useful gradients only briefly at first
_RIVALRY, _LOSERS_SHARE = 30.0, 0.1  # a start counts mostly for its best policy, so two part ways
_ADAPTATIONS = 6  # times that the rollouts hear which starts are saved
_STAYS, _GOES_ON = 0.5, 0.15  # the chances that a start stays near, or goes on from its end
_ENOUGH = 0.3  # of a batch; the fewer than that are nearly saved, the more of the lost move inward
_STRIDE = 0.15  # of a start's move, as a share of the way between two others
_INWARD = 0.6  # the share of its way out from an anchor that a lost start keeps


class PolicyModule(Stage):
    """`anchors` are states that should be easy to save, such as those of C."""

    batch_size = _STARTS

    def __init__(self, rollouts: Rollouts, anchors: Tensor, settings: Settings) -> None:
        super().__init__()
        self.rollouts, self.settings, self.step = rollouts, settings, 0
        samples = rollouts.extent.samples
        self.anchors, self.samples = (x.to(rollouts.steady) for x in (anchors, samples))
        # Of the last batch: each start, its best rollout's end, and that one's least distance.
        self.last: dict[str, Tensor] = {}

    @property
    def ends(self) -> tuple[int, ...]:
        return (self.rollouts.iterations,)

    @property
    def label(self) -> str:
        return f"{self.rollouts.purpose} policy"

    @property
    def key(self) -> object:
        return self.rollouts.purpose

    @property
    def reference(self) -> Tensor:
        return self.rollouts.steady

    def draw(self, random: Random) -> Tensor:
        """Starts gather at the edge of what is saved, which is where the policies can learn.

        Nearly all of X may be past saving, so a start that is lost moves toward an anchor.
        """
        extent, domain = self.rollouts.extent, self.rollouts.problem.domain
        anchors = random.choice(self.anchors, _STARTS)
        fresh = torch.cat([anchors[: _STARTS // 16], random.choice(self.samples, _STARTS)])[
            :_STARTS
        ]
        if not self.last:
            return fresh
        x, end, least = (self.last[name].to(fresh) for name in ("start", "end", "least"))
        is_lost, draw = least < NEARLY_SAVED, random.uniform(_STARTS, 1)
        # What can be saved may be a thin slab, so moves follow the spread of the best starts.
        best = x[is_lost[:, 0].to(x).argsort(stable=True)[: int(_ENOUGH * _STARTS)]]
        near = x + _STRIDE * (random.choice(best, _STARTS) - random.choice(best, _STARTS))
        moved = torch.where(is_lost, anchors.lerp(x, _INWARD), near)
        moved = domain.clamp(torch.where((least > 0) & (draw < _GOES_ON), end, moved))
        retreats = 2 - (~is_lost).to(x).mean() / _ENOUGH
        stays = draw < torch.where(is_lost, retreats, _STAYS + _GOES_ON * (least > 0))
        return torch.where(stays & (extent.distance(moved) > 0)[:, None], moved, fresh)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        rollouts, done, (hot, cold) = self.rollouts, self.step / self.steps, _TEMPERATURES
        length = math.ceil(rollouts.steps * min(1, _FIRST_LENGTH + 2 * done))
        path = rollouts.roll(batch, length, rollouts.slack)
        costs = rollouts.costs(path, hot * (cold / hot) ** done)
        shares = (-_RIVALRY * torch.stack(list(costs.values())).sum(0).detach()).softmax(0)
        shares = shares.lerp(torch.full_like(shares, 1 / rollouts.count), _LOSERS_SHARE)
        least, best = path.distances.detach().amin(0).max(0)
        end = path.states[-1].detach().take_along_dim(best[None, :, None], 0)[0]
        self.last = {"start": batch, "end": end, "least": least[:, None]}
        terms = {name: (shares * cost).sum(0).mean() for name, cost in costs.items()}
        saved = {"policy/saved_share": (least > 0).to(least).mean()}
        return self.total_loss(terms, saved | {"schedule/attempt": 0, "schedule/phase": 0})

    def on_train_start(self) -> None:
        self.anchors, self.samples = (x.to(self.reference) for x in (self.anchors, self.samples))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        super().on_before_optimizer_step(optimizer)
        for weight in self.rollouts.opposing_weights():
            if weight.grad is not None:
                weight.grad.neg_()
        torch.nn.utils.clip_grad_norm_(self.parameters(), 1.0)

    def optimizer_step(self, *arguments: Any, **keywords: Any) -> None:
        super().optimizer_step(*arguments, **keywords)
        if self.step % max(1, self.steps // _ADAPTATIONS) == 0:
            saved = self.last["start"][self.last["least"][:, 0] > 0].cpu()
            if len(saved := torch.cat(ranks.gather(saved))):
                self.rollouts.adapt(saved)

    def make_optimizer(self) -> torch.optim.Optimizer:
        return make_optimizer(self.parameters(), "soap", _LEARNING_RATE)

    def rate_share(self) -> float:
        return cycle(self.step, self.steps, ramp=5)

    def stage_state(self) -> dict[str, Any]:
        """As plain data. All ranks must call it."""
        last = ranks.gather({name: tensor.cpu() for name, tensor in self.last.items()})
        weights = {name: each.cpu().clone() for name, each in self.rollouts.state_dict().items()}
        return {"step": self.step, "weights": weights, "last": last}

    def restore(self, state: dict[str, Any]) -> None:
        self.step, self.last = state["step"], state["last"][ranks.rank() % len(state["last"])]
        self.rollouts.load_state_dict(state["weights"])
