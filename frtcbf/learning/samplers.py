"""Batches drawn from the current weights, on the barrier's device.

Shapes never depend on the data and rejected rows are masked, so the fast sampler reads nothing
back from the device, and an empty band costs no more than a full one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.learning.settings import SamplerSettings
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sampling import shoot_rays
from frtcbf.proof.descent import Landscape, descend, spread_of
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, Landscapes
from frtcbf.support.tensors import Random, constant, in_chunks

_MOST_REJECTION_ROUNDS = 200
_MEMORY = 64


class Batch(NamedTuple):
    uniform: Tensor
    boundary: Tensor
    accepted: Tensor  # which boundary rows pass the paper's test, 0 <= W <= epsilon
    acceptance: Tensor  # the share of proposals that did
    inside: Tensor  # states in S, or lately so
    initial: Tensor  # states in C
    hard: Tensor  # local minima of condition 3
    hard_control: Tensor  # the linear controls that hold them in their valleys
    outermost: Tensor  # states of S that come closest to leaving X
    metric: Tensor  # the spread of S


class Sampler:
    def __init__(
        self, barrier: Barrier, geometry: Geometry, settings: SamplerSettings, cloud: Tensor
    ) -> None:
        self.barrier, self.settings, self.domain = barrier, settings, geometry.problem.domain
        self.controls = geometry.problem.dynamics.linear_controls
        self.landscapes = Landscapes(barrier, geometry)
        self.initial = geometry.points.to(barrier.reference)
        # An LQR ellipsoid can reach far past the domain, where f would overflow the optimiser.
        self.cloud = self.domain.clamp(cloud).to(barrier.reference)
        self.floor = 1e-6 * constant(self.domain.width, self.cloud)
        self.initial_metric = spread_of(self.initial, self.floor)
        # All that carries over from one step to the next; it goes into checkpoints.
        self.state: dict[str, Tensor] = {}

    def remember(self, condition: int, states: Tensor) -> None:
        """Keep counterexamples, the latest first, for the batches to come."""
        key = f"counterexamples_{condition}"
        states = states[: _MEMORY // 4].to(self.cloud)
        self.state[key] = torch.cat([states, self.state.get(key, states[:0])])[:_MEMORY]

    def _remembered(self, condition: int) -> Tensor:
        return self.state.get(f"counterexamples_{condition}", self.cloud[:0])

    @torch.no_grad()
    def draw(self, step: int, random: Random) -> Batch:
        settings, state = self.settings, self.state
        if "walkers" not in state:
            state["walkers"] = random.choice(self.cloud, max(settings.inside, 128))
        if "metric" not in state or step % 16 == 0:
            state["metric"] = spread_of(state["walkers"], self.floor)
        self._walk(random)
        draw_boundary = self._project if settings.method == "fast" else self._reject
        boundary, accepted, acceptance = draw_boundary(step, random)
        uniform, inside = self.domain.sample(settings.uniform, random), state["walkers"]
        inside = inside[: settings.inside]
        initial = random.choice(self.initial, settings.inside)
        hard = outermost = uniform[:0]
        control = uniform.new_zeros(0, len(self.controls))
        if settings.hard:
            uniform = torch.cat([uniform, self._remembered(CONSTRAINT)])
            inside = torch.cat([inside, self._remembered(BARRIER)])
            initial = torch.cat([initial, self._remembered(INITIAL)])
        # Up to two states, the boundary samples are dense enough to hold the worst state.
        if settings.hard and len(self.domain) > 2:
            seeds = torch.cat([boundary, inside])
            landscapes, count = self.landscapes, settings.hard
            hard, control = self._chase("hard", landscapes.decay, seeds, count, random)
            control = self.controls.from_unit(control)
            if "outermost" not in state or step % 4 == 0:
                count = 1 + count // 4
                self._chase("outermost", landscapes.overreach, boundary, count, random)
                self._chase(
                    "uncovered",
                    landscapes.uncovered,
                    initial if len(initial) else self.initial,
                    count,
                    random,
                )
            outermost, initial = state["outermost"], torch.cat([initial, state["uncovered"]])
        return Batch(
            uniform, boundary, accepted, acceptance, inside, initial, hard, control, outermost,
            state["metric"],
        )  # fmt: skip

    def _walk(self, random: Random) -> None:
        """A random walk within S. A walker that S has left behind starts again in C."""
        x = self.state["walkers"]
        stride = random.uniform(len(x), 1) ** 2 / len(self.domain) ** 0.5
        moved = self.domain.wrap(x + stride * random.normal(*x.shape) @ self.state["metric"])
        here, there = (self.barrier(torch.cat([x, moved])) >= 0).chunk(2)
        x = torch.where(here[:, None], x, random.choice(self.initial, len(x)))
        self.state["walkers"] = torch.where(
            (there & self.domain.contains(moved))[:, None], moved, x
        )

    def _in_band(self, x: Tensor) -> Tensor:
        value = in_chunks(self.barrier, x, 1024 if x.is_cpu else len(x))
        return (value >= 0) & (value <= self.settings.epsilon)

    def _reject(self, step: int, random: Random) -> tuple[Tensor, Tensor, Tensor]:
        """The paper's sampler. It gives up on a thin band, and masks the rows it could not fill."""
        wanted, found, proposed = self.settings.boundary, self.cloud[:0], 0
        for _ in range(_MOST_REJECTION_ROUNDS):
            proposals = self.domain.sample(max(8 * wanted, 1024), random)
            found, proposed = (
                torch.cat([found, proposals[self._in_band(proposals)]]),
                proposed + len(proposals),
            )
            if len(found) >= wanted:
                break
        accepted = torch.arange(wanted, device=found.device) < len(found)
        return (
            torch.cat([found, proposals])[:wanted],
            accepted,
            found.new_tensor(len(found) / proposed),
        )

    def _project(self, step: int, random: Random) -> tuple[Tensor, Tensor, Tensor]:
        """Jostle the last boundary samples, and move each by Newton steps into the band."""
        count, metric = self.settings.boundary, self.state["metric"]
        x = self.state.get("boundary")
        if x is None:
            x = self._rays(count, random)
        elif step % 16 == 0:
            # Rays rebalance the samples, and uniform states find islands that no ray meets.
            fresh = [self._rays(count // 8, random), self.domain.sample(count // 16, random)]
            x = torch.cat([*fresh, x])[:count]
        x = x + 0.03 / len(self.domain) ** 0.5 * random.normal(*x.shape) @ metric
        level = self.settings.epsilon * (0.05 + 0.9 * random.uniform(count, 1))
        x = self._newton_step(self.domain.clamp(x), level)
        if x.is_cpu:  # which can pick out the stragglers at no cost
            accepted = self._in_band(x)
            late = ~accepted
            x[late] = self._newton_step(x[late], level[late])
            accepted[late] = self._in_band(x[late])
        else:
            x = self._newton_step(x, level)
            accepted = self._in_band(x)
        self.state["boundary"] = x
        return x, accepted, accepted.to(x.dtype).mean()

    def _newton_step(self, x: Tensor, level: Tensor) -> Tensor:
        metric = self.state["metric"]
        value, gradient = self.barrier.value_and_gradient(x)
        normal = gradient @ metric.T
        size = normal.norm(dim=-1, keepdim=True).clamp(min=1e-12)
        distance = ((level - value[:, None]) / size).clamp(-0.5, 0.5)
        return self.domain.clamp(x + (distance * normal / size).nan_to_num() @ metric)

    def _rays(self, count: int, random: Random) -> Tensor:
        starts = random.choice(self.state["walkers"], count)
        directions = random.normal(*starts.shape) @ self.state["metric"]
        return self.domain.clamp(shoot_rays(self.barrier, self.domain, starts, directions, 8))

    def _chase(
        self, name: str, landscape: Landscape, seeds: Tensor, count: int, random: Random
    ) -> tuple[Tensor, Tensor]:
        """A pool of particles that keeps descending as the weights change; the oldest retire."""
        state, renewed = self.state, 1 + count // 32
        fresh = random.choice(seeds, renewed if name in state else count)
        stride = torch.full_like(fresh[:, 0], 0.3)
        x = torch.cat([fresh, state.get(name, fresh)])[:count]
        stride = torch.cat([stride, state.get(f"{name}_stride", stride)])[:count].clamp(min=0.03)
        metric = self.initial_metric if landscape is self.landscapes.uncovered else state["metric"]
        particles = descend(landscape, self.domain, x, metric, 1, stride)
        state[name], state[f"{name}_stride"] = particles.x, particles.stride
        return particles.x, particles.control
