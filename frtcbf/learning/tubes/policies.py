"""Backup policies for tubes: from anywhere in X, get calm soon, and never leave it on the way."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from frtcbf.barrier.backups import Backups
from frtcbf.barrier.policy import GAIN, Policy
from frtcbf.codegen.fusion import Fused
from frtcbf.learning.guides.networks import WIDTH, draw_networks, run_networks
from frtcbf.learning.guides.policies import LARGEST_MOVE, fastest_rate, taming
from frtcbf.learning.optimizers import cycle, make_optimizer
from frtcbf.learning.tubes.ends import (
    Trims,
    coupled_groups,
    lap_distance,
    steady_rates,
    usual_rates,
)
from frtcbf.learning.tubes.tuning import first_guess
from frtcbf.problem.computed_torque import torque_program, usual_accelerations
from frtcbf.problem.extent import Extent
from frtcbf.shield.core.tubes.rollout import STRENGTH
from frtcbf.support.tensors import Random, constant, in_chunks

_ITERATIONS = 600
_STARTS = 384
_STEPS = (20, 32, 96)  # of a rollout: the fewest, the usual and the most
_HORIZON = 0.6  # crossing times; for an orbit, laps
_STOPS = 2.5  # the horizon of an arm, in stopping times
_BRAKING = 3.0  # the time constant with which it first brakes, in steps
_JOLT = 0.2  # the cost of what jitter can make of each change of control, in halves of X
_PATIENCE = 3.0  # the longest rollout of a plan, over one of training
_LEARNING_RATE = 0.01
_LOST = -0.4  # a distance from X beyond which a rollout no longer counts
_TEMPERATURES = (0.2, 0.03)  # of the cost of leaving X, at the first iteration and the last
_RESTING_DEPTH = 0.22  # from X's edge; nearer, the policy moves inward before it stops
_UNREST, _SHALLOW, _EFFORT = 0.25, 2.0, 5e-4  # their costs, beside that of leaving X, which is 1


class BackupTraining:
    """Paths have the shape (times, backups, starts, ...)."""

    def __init__(self, extent: Extent, trims: Trims, random: Random) -> None:
        self.extent, self.problem, self.ends = extent, extent.problem, trims.ends
        self.trims, self.random, self.count = trims, random, len(trims.states)
        self.iterations = _ITERATIONS
        assert self.problem.loop is not None
        horizon = _HORIZON * (self.ends.lap_seconds or extent.crossing_time)
        self.accelerations = () if self.ends.lap_seconds else usual_accelerations(extent)
        self.torques, joints = (
            torque_program(self.problem, self.accelerations),
            len(self.accelerations),
        )
        if self.torques:
            stopping = extent.half[joints:] / extent.half.new_tensor(self.accelerations)
            horizon = _STOPS * float(stopping.max())
        self.dt = min(horizon / _STEPS[1], LARGEST_MOVE / fastest_rate(extent))
        self.dt = max(self.dt, self.problem.loop.dt)
        self.steps = min(max(round(horizon / self.dt), _STEPS[0]), _STEPS[2])
        self.mixing = taming(extent, self.dt).to(random.dtype)
        self.rates = steady_rates(extent, self.ends).to(random.dtype)[:, None]
        self.unrest_weights = constant(self.ends.is_steady, extent.half) / usual_rates(extent)
        self.unrest_weights = self.unrest_weights.to(random.dtype)
        steady = torch.stack([self.problem.controls.to_unit(u[0]) for u in trims.controls])
        self.steady = (steady / STRENGTH).clamp(-0.95, 0.95).atanh().to(random.dtype)[:, None]
        inputs, outputs = len(self.features(extent.center)), len(self.problem.controls)
        self.weights = draw_networks(self.count, inputs, outputs, (0.3, 0.02, 0.0), random)
        if self.torques:  # it starts out braking each joint
            self.mixing, self.steady = torch.eye(joints).to(self.mixing), 0 * self.steady
            self.weights[-2][:, joints : 2 * joints] = (-stopping / (_BRAKING * self.dt)).diag()
        self.step = Fused(self._step)

    def features(self, x: Tensor) -> Tensor:
        """Those of a barrier."""
        domain, z = self.problem.domain, (x - self.extent.center.to(x)) / self.extent.half.to(x)
        if not domain.seams:
            return z
        first = torch.where(constant(domain.periodic, x) > 0, (math.pi * z).cos(), z)
        sines = torch.stack([(math.pi * z[..., axis]).sin() for axis in domain.seams], dim=-1)
        return torch.cat([first, sines], dim=-1)

    def _step(self, x: Tensor, output: Tensor, rates: Tensor) -> tuple[Tensor, ...]:
        """By the midpoint rule: the state, its features, distance and unrest; the control; f."""
        problem, f = self.problem, self.problem.dynamics.undisturbed
        shares = output.tanh()
        if self.torques:
            given = (
                *x.unbind(-1),
                *(STRENGTH * shares).unbind(-1),
                *constant(problem.disturbances.middle, x),
            )
            shares = problem.controls.to_unit(self.torques.stacked(given)) / STRENGTH
        u = problem.controls.from_unit(shares).lerp(
            constant(problem.controls.middle, x), 1 - STRENGTH
        )
        speed = f(x + self.dt / 2 * f(x, u), u)
        x = (x + self.dt * speed).nan_to_num(torch.finfo(x.dtype).max)
        # Held near X, so that a lost rollout stays finite.
        reach = torch.where(
            constant(problem.domain.periodic, x) > 0, torch.inf, 1.6 * self.extent.half
        )
        x = x.clamp(*((self.extent.center + side * reach).to(x) for side in (-1, 1)))
        unrest = ((speed - rates) * self.unrest_weights).square().sum(-1).nan_to_num(0.0, 0.0, 0.0)
        return (
            x,
            self.features(x),
            self.extent.distance(x),
            unrest,
            u,
            speed.nan_to_num(0.0, 0.0, 0.0),
        )

    def _mixed(self) -> list[Tensor]:
        """The weights whose outputs are in the controls' own directions."""
        *hidden, last, direct, lean = self.weights
        return [*hidden, last @ self.mixing, direct @ self.mixing, lean @ self.mixing + self.steady]

    def roll(self, x: Tensor, steps: int) -> dict[str, Tensor]:
        """From starts (starts, n)."""
        weights = self._mixed()
        shape = self.count, len(x)
        rates, x = self.rates.expand(*shape, -1).flatten(0, 1), x.repeat(self.count, 1)
        z, path = self.features(x), []
        for _ in range(steps):
            output = run_networks(weights, z.view(*shape, -1)).flatten(0, 1)
            x, z, *rest = self.step(x, output, rates)
            path.append((x, *rest, output))
        names = "states", "distances", "unrest", "controls", "speeds", "outputs"
        parts = (torch.stack(part).unflatten(1, shape) for part in zip(*path, strict=True))
        return dict(zip(names, parts, strict=True))

    def _depths(self, path: dict[str, Tensor]) -> Tensor:
        """Of the lap from where each rollout stops."""
        x, u = path["states"][-1], path["controls"][-1]
        return lap_distance(self.extent, self.ends, self.rates, x, u)

    def _costs(self, path: dict[str, Tensor], temperature: float) -> dict[str, Tensor]:
        distances, softness = path["distances"], temperature / 2
        lost = (distances.detach() < _LOST).cumsum(0).roll(1, 0) > 0
        lost[0] = False
        least = -softness * torch.where(lost, -torch.inf, -distances / softness).logsumexp(0)
        least = least + softness * math.log(len(distances)) / 2
        counts = distances.detach().amin(0) > -0.1
        # Late unrest costs more, so that the way to safety comes first.
        lateness = torch.linspace(0, 2, len(distances)).to(least)[:, None, None]
        unrest = (lateness * (path["unrest"] + 1e-4).sqrt()).mean(0)
        shallow = torch.nn.functional.softplus(_RESTING_DEPTH - self._depths(path), beta=20)
        assert self.problem.loop is not None
        jolts = path["speeds"].diff(dim=0) * self.problem.loop.jitter / self.extent.half.to(least)
        jitter = {"jitter": _JOLT * (jolts.square().sum(-1) + 1e-8).sqrt().sum(0) * counts}
        return (jitter if self.problem.loop.jitter else {}) | {
            "leaving": torch.sigmoid(-least / temperature),
            "unrest": _UNREST * unrest * counts,
            "shallow": _SHALLOW * shallow * counts,
            # Before the tanh, or a saturated network would never come back.
            "effort": _EFFORT * path["outputs"].square().sum(-1).mean(0),
        }

    def optimise(self, initial: Tensor, iterations: int) -> Iterator[dict[str, float]]:
        """It yields the loss terms of each iteration. `initial` has the states that matter most."""
        random, weights = self.random, [weight.requires_grad_() for weight in self.weights]
        samples, initial = (x.to(weights[0]) for x in (self.extent.samples, initial))
        optimizer, x = make_optimizer(weights, "soap", 0.0), random.choice(samples, _STARTS)
        for iteration in range(iterations):
            done, (hot, cold) = iteration / iterations, _TEMPERATURES
            # An unstable system gives useful gradients only over a short time at first.
            path = self.roll(x, math.ceil(self.steps * min(1, 0.2 + 2 * done)))
            costs = self._costs(path, hot * (cold / hot) ** done)
            total = torch.stack(list(costs.values())).sum(0)
            shares = 0.7 * (-10 * total.detach()).softmax(0) + 0.3 / self.count
            gradients = torch.autograd.grad((shares * total).sum(0).mean(), weights)
            for weight, gradient in zip(weights, gradients, strict=True):
                weight.grad = gradient.nan_to_num(0.0, 0.0, 0.0).clamp(-1e6, 1e6)
            torch.nn.utils.clip_grad_norm_(weights, 1.0)
            optimizer.param_groups[0]["lr"] = _LEARNING_RATE * cycle(iteration, iterations, ramp=5)
            optimizer.step()
            fresh = [random.choice(initial, _STARTS // 16), random.choice(samples, _STARTS)]
            x = self._next_starts(x, path, torch.cat(fresh)[:_STARTS])
            yield {name: float(cost.detach().mean()) for name, cost in costs.items()}

    @torch.no_grad()
    def _next_starts(self, x: Tensor, path: dict[str, Tensor], fresh: Tensor) -> Tensor:
        """Starts that were nearly lost or nearly saved move a little, and some survivors go on."""
        domain, random = self.problem.domain, self.random
        least, best = path["distances"].amin(0).max(0)
        ends = domain.clamp(path["states"][-1].take_along_dim(best[None, :, None], 0)[0])
        moved = domain.clamp(x + 0.1 * self.extent.half.to(x) * random.normal(*x.shape))
        draw = random.uniform(len(fresh))
        stays = (least > -0.1) & (self.extent.distance(moved) > 0) & (draw < 0.5)
        x = torch.where(stays[:, None], moved, fresh)
        return torch.where(((least > 0) & (draw > 0.8))[:, None], ends, x)

    @torch.no_grad()
    def values(self, x: Tensor) -> Tensor:
        """The least distance from X's edge under the best backup, were nothing uncertain."""

        def value(starts: Tensor) -> Tensor:
            path = self.roll(starts, 2 * self.steps)
            least = torch.minimum(path["distances"].amin(0), self._depths(path)).amax(0)
            return torch.minimum(least, self.extent.distance(starts))

        return in_chunks(value, x.to(self.weights[0]), 1024).to(x)

    def backups(self) -> Backups:
        """With a first guess at their tuning."""
        extent, loop = self.extent, self.problem.loop
        assert loop is not None
        parts = extent.center, extent.half, usual_rates(extent)
        origin, scale, rates = (tuple(part.tolist()) for part in parts)
        groups, seconds = coupled_groups(extent, self.trims), _PATIENCE * self.steps * self.dt
        tuning = first_guess(extent, loop.dt)
        return Backups(
            origin,
            scale,
            rates,
            groups,
            seconds,
            self.ends,
            tuning,
            self._policies(),
            self.accelerations,
        )

    @torch.no_grad()
    def _policies(self) -> tuple[Policy, ...]:
        first, offset, second, shift, *outer = self._mixed()
        (last, direct, lean), found = (weight / GAIN for weight in outer), []
        pairs = (first, offset), (second, shift), (last, lean), (direct, 0 * lean)
        for index in range(self.count):
            policy = Policy(1, (first.shape[1], WIDTH, WIDTH, last.shape[2]), torch.float32)
            layers = itertools.chain(policy.layers, [policy.feedback])
            for layer, (weight, bias) in zip(layers, pairs, strict=True):
                layer.weight.copy_(weight[index].T)
                layer.bias.copy_(bias[index, 0])
            found.append(policy.requires_grad_(False))
        return tuple(found)
