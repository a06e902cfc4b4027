"""Batches for a repair: rows of the guide, and the states of S that have the least slack.

Shapes never depend on the data, so nothing is read back from the device.
"""

import torch
from torch import Tensor

from frtcbf.learning.conditions import BAND, Conditions
from frtcbf.learning.guide import Guide
from frtcbf.learning.repair import RepairBatch
from frtcbf.learning.settings import SamplerSettings
from frtcbf.proof.search import INITIAL
from frtcbf.tensors import Random

# Distances are in halves of the set's width.
_POOL = 16  # boundary states for each one that a step draws
_RENEWAL = 20  # steps between jostling the pool
_ARCHIVE = 4096  # states that once were the worst; a mended fault tends to come back
_LIFE = 16  # steps of a hard state
_STRIDE = 0.3  # its longest move
_CROWD = 0.1  # suspects this near to each other share their weight
_MEMORY = 64  # counterexamples
_OUTSIDE_COST = 300.0  # keeps hard states from wandering out of S


class Miner:
    """A hard state starts as one of the worst fresh samples, goes downhill, and then retires."""

    def __init__(
        self,
        conditions: Conditions,
        guide: Guide,
        initial: Tensor,
        settings: SamplerSettings,
        first_repair: int,
    ) -> None:
        self.conditions, self.barrier, self.settings = conditions, conditions.barrier, settings
        self.domain, self.first_repair = conditions.problem.domain, first_repair
        self.inside, self.edge, self.initial = (
            self.domain.clamp(x).to(self.barrier.reference)
            for x in (guide.inside, guide.edge, initial)
        )
        self.rows = len(guide.states)
        # All that carries over from one step to the next; it goes into checkpoints.
        self.state: dict[str, Tensor] = {}

    def remember(self, condition: int, states: Tensor) -> None:
        """Keep counterexamples, the latest first, for the batches to come."""
        key, state = "uncovered" if condition == INITIAL else "counterexamples", self.state
        states = states[: _MEMORY // 4].to(self.edge)
        state[key] = torch.cat([states, state.get(key, states[:0])])[:_MEMORY]
        if condition != INITIAL and "hard" in state:
            for name in ("hard", "archive"):
                state[name] = torch.cat([states, state[name]])[: len(state[name])]

    @torch.no_grad()
    def draw(self, step: int, random: Random) -> RepairBatch:
        settings, none = self.settings, self.edge[:0]
        suspects, controls, acceptance, initial = none, none, none.new_ones(()), none
        if step >= self.first_repair:
            suspects, controls, acceptance = self._suspects(step, random)
        if len(self.initial):
            initial = random.choice(self.initial, 2 * settings.inside)
            initial = initial[self.barrier(initial).topk(settings.inside // 2, largest=False)[1]]
        # Many hard states find the same minimum, which must not outweigh all the rest.
        scaled = suspects / self.conditions.size
        crowds = (torch.cdist(scaled, scaled) < _CROWD).sum(-1).clamp(min=1)
        return RepairBatch(
            random.indices(self.rows, settings.uniform + settings.inside),
            self.domain.sample(1 + settings.uniform // 4, random),
            torch.cat([initial, self.state.get("uncovered", none)]),
            suspects,
            controls,
            1.5 * crowds**-0.7,
            acceptance,
        )

    def _candidates(self, step: int, random: Random) -> Tensor:
        """The hard states, their moves, samples of the boundary and of S, and recalled states."""
        settings, state, size = self.settings, self.state, self.conditions.size
        if "pool" not in state:
            state["pool"] = self._to_boundary(random.choice(self.edge, _POOL * settings.boundary))
            state["hard"] = random.choice(self.edge, settings.hard)
            state["controls"] = self.conditions.problem.controls.sample(settings.hard, random)
            state["archive"] = random.choice(self.edge, _ARCHIVE)
        if step % _RENEWAL == 0:
            pool = state["pool"] + BAND * size * random.normal(*state["pool"].shape)
            pool = torch.cat([random.choice(self.edge, len(pool) // 4), pool])[: len(pool)]
            state["pool"] = self._to_boundary(self.domain.clamp(pool))

        hard, recalled = state["hard"], random.choice(state["archive"], settings.inside)
        way = self.conditions.downhill(hard, state["controls"]) + 0.1 * random.normal(*hard.shape)
        strides = _STRIDE * random.uniform(len(hard) + len(recalled), 1) ** 3
        moves = strides * size * torch.cat([way, random.normal(*recalled.shape) / 2])
        moved, recalled = self.domain.clamp(torch.cat([hard, recalled]) + moves).split(
            [len(hard), len(recalled)]
        )
        parts = [
            hard,
            moved,
            random.choice(state["pool"], settings.boundary),
            random.choice(self.inside, settings.inside),
            recalled,
        ]
        # Of each part, so many in three go to the boundary; the rest only from outside S.
        shares = (0, 1, 3, 0, 2)
        always = [
            torch.arange(len(x), device=x.device) % 3 < n
            for x, n in zip(parts, shares, strict=True)
        ]
        return self._to_boundary(torch.cat(parts), torch.cat(always))

    def _suspects(self, step: int, random: Random) -> tuple[Tensor, Tensor, Tensor]:
        state, count, x = self.state, self.settings.hard, self._candidates(step, random)
        drawn, x = len(x), torch.cat([x, state.get("counterexamples", x[:0])])
        slacks, controls = self.conditions.steered(x)
        beyond, slack = -slacks.depth - BAND / 10, self.conditions.least(slacks).nan_to_num(-1.0)
        slack = torch.where(beyond > 0, slack.clamp(min=0) + _OUTSIDE_COST * beyond, slack)
        rows = torch.arange(len(x), device=x.device)
        parts = [count, count, drawn - 2 * count - self.settings.inside, self.settings.inside]
        before, after, fresh, recalled = rows[:drawn].split(parts)
        kept = torch.where(slack[after] < slack[before], after, before)
        fresh, recalled = (part[slack[part].argsort()] for part in (fresh, recalled))
        # Recalled states are apt to be the worst, and would draw all lines into one minimum.
        new = count // _LIFE
        lines = torch.cat([fresh[: new - new // 4], recalled[: new // 4], kept])
        staying, retired = lines[:count], lines[count:][: new - new // 4]
        state["hard"], state["controls"] = x[staying], controls[staying]
        retired = retired[slack[retired].argsort()[: len(retired) // 3]]
        state["archive"] = torch.cat([x[retired], state["archive"]])[:_ARCHIVE]
        chosen = torch.cat(
            [kept, fresh[: 1 + len(fresh) // 4], recalled[: len(recalled) // 2], rows[drawn:]]
        )
        in_band = slacks.depth[2 * count : 2 * count + self.settings.boundary].abs() < BAND
        return x[chosen], controls[chosen], in_band.to(x.dtype).mean()

    def _to_boundary(self, x: Tensor, always: Tensor | None = None) -> Tensor:
        """One Newton step; with `always`, other states take it only from outside S."""
        size = self.conditions.size
        value, gradient = self.barrier.value_and_gradient(x, saturated=False)
        normal = gradient * size
        steepness = normal.norm(dim=-1).clamp(min=1e-3)
        distance = (-value / steepness).clamp(-0.2, 0.2)
        if always is not None:
            distance = torch.where(always, distance, distance.clamp(min=0))
        return self.domain.clamp(x + ((distance / steepness)[:, None] * normal * size).nan_to_num())
