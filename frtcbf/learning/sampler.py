"""Batches, drawn from the current weights.

The paper's batch is uniform states, and states near W = 0. A network's faults are too small for
those to meet, so by default the losses are taken at suspects: the samples that have the least
slack, particles that descend toward less still, and counterexamples.

Off the CPU, shapes never depend on the data, so a step reads nothing back from the device.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from frtcbf.learning.backup import Backup
from frtcbf.learning.conditions import BAND, CROWD, RENEWAL, SHARING, TURNOVER, Conditions
from frtcbf.learning.plan import sizing
from frtcbf.learning.settings import SamplerSettings
from frtcbf.proof.descent import Landscape, descend, neighbours, twins
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, LOOP
from frtcbf.support import ranks
from frtcbf.support.tensors import Random, in_chunks

# Distances are in halves of the set's width.
_POOL = 8192  # boundary states that are kept from step to step
_NEWTON_STEP, _NEWTON_STEPS = 0.2, 8  # the longest, and enough of them to cross the domain
_REJECTION_ROUNDS = 200  # before the paper's sampler gives up on a thin band
_ARCHIVE = 4096  # states that once were the worst; a mended fault tends to come back
_GRACE = 8  # steps that a new particle gets to descend, before its slack alone decides if it stays
_STRIDE = 0.3  # the length of a particle's first step
_FAST = 6.0  # times the usual speed. A faster state weighs less, since its gradient grows with f.
_MEMORY = 64  # counterexamples
_HUNT = (3, 12)  # steps of descent; after each round, the lowest quarter goes on
_OUTSIDE_COST = 300.0  # ranks the states outside S last


class Batch(NamedTuple):
    uniform: Tensor  # states of the domain
    guide_rows: Tensor
    initial: Tensor  # states of C
    suspects: Tensor
    controls: Tensor  # one for each suspect
    # Of each suspect in the supersolution, invariance and inclusion losses; None during the fit.
    weights: Tensor | None
    acceptance: Tensor  # the share of the boundary samples that lie in the band
    in_loop: tuple[Tensor, Tensor] | None = None  # the suspects of condition 4, and their weights


class Sampler:
    def __init__(
        self,
        conditions: Conditions,
        initial: Tensor,
        settings: SamplerSettings,
        fit_steps: int,
        backup: Backup | None = None,
    ) -> None:
        self.backup = backup
        self.conditions, self.barrier, self.settings = conditions, conditions.barrier, settings
        self.domain, self.fit_steps, guide = conditions.problem.domain, fit_steps, conditions.guide
        self.inside, self.edge, self.initial = (
            self.domain.clamp(x.to(guide.states)) for x in (guide.inside, guide.edge, initial)
        )
        self.value, self.newton = conditions.fused(self.barrier), conditions.fused(self._newton)
        self.assess = conditions.fused(self._assess)
        self.descents = {
            name: conditions.fused(partial(self._descend, landscape))
            for name, landscape in conditions.landscapes.items()
        }
        # All that carries over from one step to the next; it goes into checkpoints.
        self.state: dict[str, Tensor] = {}

    def remember(self, condition: int, states: Tensor) -> None:
        """Keep counterexamples, the latest first, for the batches to come."""
        if condition == LOOP and self.backup is not None:
            self.backup.remember(self.state, states)
            return
        key, state = "uncovered" if condition == INITIAL else "counterexamples", self.state
        states = states[: _MEMORY // 4].to(self.edge)
        state[key] = torch.cat([states, state.get(key, states[:0])])[:_MEMORY]
        others = {BARRIER: ("hard", "archive"), CONSTRAINT: ("outermost", "archive")}
        for name in state.keys() & others.get(condition, ()):
            state[name] = torch.cat([states, state[name]])[: len(state[name])]

    @torch.no_grad()
    def hunt(self, random: Random) -> bool:
        """Whether thousands of particles find a fault in condition 3 or 4; it is remembered.

        A proof would come upon it too, but at a hundred times the cost.
        """
        if self.conditions.is_exact or "pool" not in self.state:
            return False
        parts = self.state["archive"], self.state["pool"], self.inside
        x = torch.cat([random.choice(part, _ARCHIVE) for part in parts])
        strides = torch.full_like(x[:, 0], _STRIDE)
        for steps in _HUNT:
            for _ in range(steps):
                x, height, strides = self.descents["hard"](x, strides)
            lowest = height.argsort()[: len(x) // 4]
            x, height, strides = x[lowest], height[lowest], strides[lowest]
        is_fault = (height < 0) & ~twins(x @ self.conditions.to_ball, CROWD)
        self.remember(BARRIER, x[is_fault])
        return bool(self.backup and self.backup.hunt(self.state, random)) or bool(is_fault.any())

    @torch.no_grad()
    def draw(self, step: int, random: Random) -> Batch:
        settings, none, guide = self.settings, self.edge[:0], self.conditions.guide
        rows = random.indices(len(guide.states), settings.uniform + settings.inside)
        if self.conditions.is_exact and step >= self.fit_steps:
            uniform = self.domain.sample(settings.uniform, random)
            return Batch(uniform, rows[:0], none, *self._papers_rows(uniform, step, random))
        uniform, initial = self.domain.sample(1 + settings.uniform // 4, random), none
        if len(self.initial):
            x = random.choice(self.initial, 2 * settings.inside)
            worst = x[self.value(x).topk(settings.inside // 2, largest=False).indices]
            initial = torch.cat([worst, self.state.get("uncovered", none)])
        if step < self.fit_steps:
            return Batch(uniform, rows, initial, none, none, None, none.new_ones(()))
        in_loop = self.backup.suspects(self.state, self.edge, step, random) if self.backup else None
        return Batch(uniform, rows, initial, *self._suspects(step, random), in_loop)

    def _papers_rows(
        self, uniform: Tensor, step: int, random: Random
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Weights that give the means over W >= 0 and over the band, on all ranks together."""
        boundary, acceptance = self._boundary(step, random)
        x, in_band = torch.cat([uniform, boundary]), self._in_band(boundary)[:, None]
        masks = torch.block_diag(self._level(uniform)[:, None] >= 0, in_band, in_band[:0]).to(x)
        weights = masks * ranks.count() / ranks.total(masks.sum(0)).clamp(min=1)
        if x.is_cpu:  # which can skip rows at no cost
            x, weights = x[masks.any(-1)], weights[masks.any(-1)]
        slacks, u = self.conditions.under_best_control(x)
        if x.is_cpu:  # the losses and their gradients are 0 in the others
            fails = ~(slacks.rate >= self.conditions.margin)
            x, u, weights = x[fails], u[fails], weights[fails]
        return x, u, weights, in_band.to(x).mean() if acceptance is None else acceptance

    def _level(self, x: Tensor) -> Tensor:
        return in_chunks(self.value, x, 1024 if x.is_cpu else len(x))

    def _in_band(self, x: Tensor) -> Tensor:
        value = self._level(x)
        return (value >= 0) & (value <= self.settings.epsilon)

    def _boundary(self, step: int, random: Random) -> tuple[Tensor, Tensor | None]:
        """States near W = 0; and from rejection sampling, the share that it accepted."""
        state, count, metric = self.state, self.settings.boundary, self.conditions.metric
        if "pool" not in state:
            state["pool"] = self._to_boundary(random.choice(self.edge, max(_POOL, count)))
            state["archive"] = random.choice(self.edge, _ARCHIVE)
        if step % RENEWAL == 0:
            pool = state["pool"] + BAND * random.normal(*state["pool"].shape) @ metric
            far = self.domain.sample(len(pool) // 8, random)  # S has parts that the guide lacks
            for _ in range(_NEWTON_STEPS):
                far = self._to_boundary(far)
            pool = torch.cat([random.choice(self.edge, len(far)), far, pool])[: len(pool)]
            state["pool"] = self._to_boundary(self.domain.clamp(pool))
        if self.settings.method == "rejection":
            return self._by_rejection(count, random)
        x = random.choice(state["pool"], count)
        if self.conditions.is_exact:  # spread over the paper's band
            level = self.settings.epsilon * (0.05 + 0.9 * random.uniform(count))
            for _ in range(2):
                x = self.newton(x, level, torch.ones_like(level))
        return x, None

    def _by_rejection(self, count: int, random: Random) -> tuple[Tensor, Tensor]:
        """Rows that it cannot fill are left outside the band."""
        found, proposed = self.edge[:0], 0
        for _ in range(_REJECTION_ROUNDS):
            x = self.domain.sample(max(8 * count, 1024), random)
            is_accepted = self._in_band(x)
            found, proposed = torch.cat([found, x[is_accepted]]), proposed + len(x)
            if len(found) >= count:
                break
        return torch.cat([found, x[~is_accepted]])[:count], x.new_tensor(len(found) / proposed)

    def _suspects(self, step: int, random: Random) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        state, settings, conditions = self.state, self.settings, self.conditions
        boundary, acceptance = self._boundary(step, random)
        recalled = random.choice(state["archive"], settings.inside)
        spread = _STRIDE / 2 * random.uniform(len(recalled), 1) ** 3
        recalled = recalled + spread * random.normal(*recalled.shape) @ conditions.metric
        x = torch.cat([boundary, random.choice(self.inside, settings.inside), recalled])
        # Boundary samples, and most of the recalled, go to W = 0; the others only from outside S.
        rows, fresh = torch.arange(len(x), device=x.device), len(x) - len(recalled)
        from_inside = (rows < len(boundary)) | ((rows >= fresh) & (rows % 3 > 0))
        x = self.newton(self.domain.clamp(x), torch.zeros_like(x[:, 0]), from_inside.to(x))
        parts = [
            x,
            self._particles("hard", settings.hard, state.get("seeds", x[:0]), random),
            self._particles("outermost", settings.hard // 2, x[:0], random),
            state.get("counterexamples", x[:0]),
        ]
        if sizing(conditions.problem).is_sparse:  # S leaks into corners that no sample comes near
            center, edge = conditions.extent.center.to(x), random.choice(self.edge, settings.hard)
            beyond = self.domain.clamp(edge + random.uniform(len(edge), 1) * (edge - center))
            parts.append(self._particles("islands", settings.hard, beyond, random))
        slack, depth, controls, weights = self.assess(x := torch.cat(parts))
        worst, worst_recalled = slack[:fresh].argsort(), fresh + slack[fresh : len(rows)].argsort()
        # Recalled states are apt to be the worst, and would draw all particles into one minimum.
        new = settings.hard // TURNOVER
        state["seeds"] = x[torch.cat([worst_recalled[: new // 4], worst[: new // 2]])]
        others = torch.arange(len(rows), len(x), device=x.device)
        chosen = torch.cat([worst[: 1 + fresh // 4], worst_recalled[: len(recalled) // 2], others])
        crowds = neighbours(x[chosen] @ conditions.to_ball, CROWD).sum(-1, keepdim=True)
        weights = weights[chosen] * crowds.clamp(min=1) ** -SHARING / len(chosen)
        if acceptance is None:
            acceptance = (depth[: len(boundary)].abs() < BAND).to(x).mean()
        return x[chosen], controls[chosen], weights, acceptance

    def _assess(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each state's least slack, in margins; its depth; its control; and its three weights."""
        conditions, problem = self.conditions, self.conditions.problem
        (rate, value, depth, clearance), u = conditions.under_best_control(x)
        slack = (rate + problem.gamma * value) / conditions.margin
        # Most of a boundary is near X's edge by design, so clearance counts only if it falls short.
        slack = torch.where(clearance < 0, slack.clamp(max=1 + clearance / conditions.inset), slack)
        beyond, slack = -depth - BAND / 10, slack.nan_to_num(-1.0)
        slack = torch.where(beyond > 0, slack.clamp(min=0) + _OUTSIDE_COST * beyond, slack)
        speed = (problem.dynamics.undisturbed(x, u) @ conditions.to_ball).norm(dim=-1)
        share = (_FAST / (speed / conditions.rate).nan_to_num(1.0)).clamp(max=1)
        weights = [share * (depth > BAND), share * (depth.abs() <= BAND), (depth > -BAND).to(x)]
        return slack, depth, u, torch.stack(weights, -1)

    def _particles(self, name: str, count: int, seeds: Tensor, random: Random) -> Tensor:
        """One more step downhill. A particle stays while it is low, and alone in its minimum."""
        state, keys = self.state, (name, f"{name}_stride", f"{name}_age")
        if not count:
            return seeds[:0]
        new = 1 + count // TURNOVER if name in state else count
        fresh = torch.cat([seeds[-(3 * new // 4) :], random.choice(state["pool"], new)])[:new]
        starts = fresh, torch.full_like(fresh[:, 0], _STRIDE), torch.zeros_like(fresh[:, 0])
        x, strides, ages = (
            torch.cat([start, state.get(key, start)])[:count]
            for key, start in zip(keys, starts, strict=True)
        )
        x, height, strides = self.descents[name](x, strides)
        lowest = height.argsort()
        x, strides, ages = x[lowest], strides[lowest], ages[lowest] + 1
        is_twin = twins(x @ self.conditions.to_ball, CROWD)
        places = torch.arange(count, device=x.device) * (ages / _GRACE).clamp(max=1)
        order = (places + count * is_twin).argsort()
        state |= {key: part[order] for key, part in zip(keys, (x, strides, ages), strict=True)}
        # Of those about to be replaced, the oldest were the likeliest to mark a fault.
        leaving = order[-new:]
        oldest = leaving[(ages * ~is_twin)[leaving].topk(1 + new // 8).indices]
        state["archive"] = torch.cat([x[oldest], state["archive"]])[:_ARCHIVE]
        return x

    def _descend(self, landscape: Landscape, x: Tensor, strides: Tensor) -> tuple[Tensor, ...]:
        if landscape is not self.conditions.landscapes["islands"]:  # S may have left them behind
            x = self._newton(x, torch.zeros_like(strides), torch.zeros_like(strides))
        strides = strides.clamp(min=_STRIDE / 10)
        moved = descend(landscape, self.domain, x, self.conditions.metric, 1, strides)
        return moved.x, moved.height, moved.stride

    def _to_boundary(self, x: Tensor) -> Tensor:
        return self.newton(x, torch.zeros_like(x[:, 0]), torch.ones_like(x[:, 0]))

    def _newton(self, x: Tensor, level: Tensor, from_inside: Tensor) -> Tensor:
        """One step toward W = level; from above it only where `from_inside` is 1."""
        value, gradient = self.barrier.value_and_gradient(x, saturated=False)
        normal = gradient @ self.conditions.metric.T
        slope = normal.norm(dim=-1).clamp(min=1e-3)
        distance = ((level - value) / slope).clamp(max=_NEWTON_STEP)
        distance = distance.clamp(min=-_NEWTON_STEP * from_inside)
        step = (distance / slope)[:, None] * normal @ self.conditions.metric
        return self.domain.clamp(x + step.nan_to_num())
