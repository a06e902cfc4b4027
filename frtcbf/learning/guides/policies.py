"""Feedback policies for all of X, optimised through the dynamics against adversaries."""

import math

import torch
from torch import Tensor

from frtcbf.codegen.fusion import Fused
from frtcbf.learning.guides.networks import draw_networks, run_networks
from frtcbf.learning.optimizers import cycle, make_optimizer
from frtcbf.problem.extent import Extent
from frtcbf.support.tensors import Random, constant, in_chunks

_STARTS = 320
_ITERATIONS = 240
_STEPS = (32, 48)  # the fewest and the most of a rollout in training; it is judged on twice as many
_CROSSINGS = 2.0  # that a rollout should last
LARGEST_MOVE = 0.55  # in one step, as a share of half of X
_LOST = -0.4  # a distance from X beyond which a rollout no longer counts
_TEMPERATURES = (0.3, 0.05)  # of the cost, at the first iteration and the last
_LINGERING, _EFFORT = 0.1, 5e-4  # their costs, beside that of leaving X, which is 1
_UNCLIPPED = 0.97  # the share of the rollouts whose gradient passes a step whole


class Policies:
    """Pairs of small networks of the state: one sets the control, and one the disturbance.

    With `slack`, the control is weaker by that share, and the adversary may also push each state
    by that share of its usual speed. Paths have the shape (times, pairs, starts, n).
    """

    def __init__(self, extent: Extent, count: int, slack: float, random: Random) -> None:
        self.extent, self.problem, self.count = extent, extent.problem, count
        self.slack, self.random, problem = slack, random, extent.problem
        self.dt = min(
            _CROSSINGS * extent.crossing_time / _STEPS[0], LARGEST_MOVE / fastest_rate(extent)
        )
        self.mixing = taming(extent, self.dt)
        self.steps = min(_STEPS[1], round(_CROSSINGS * extent.crossing_time / self.dt))
        self.speeds = extent.speeds(extent.samples, steered=False).to(random.dtype)
        inputs, controls = len(self._features(extent.center)), len(problem.controls)
        outputs = max(controls, len(problem.disturbances) + len(problem.domain))
        self.weights = draw_networks(2 * count, inputs, outputs, (0.5, 0.06, 0.06), random)
        if count == 2:  # they start out leaning opposite ways
            lean = 0.3 * random.normal(outputs).sign()
            self.weights[-1][:2, 0] = torch.stack([lean, -lean])
        self.step = Fused(self._step, [*self.weights, self.speeds], bool(problem.function))
        self.distance = Fused(extent.distance)

    @property
    def is_nimble(self) -> bool:
        """Whether every direction of the control has strength to spare."""
        return bool(self.mixing.numel()) and float(torch.linalg.matrix_norm(self.mixing, 2)) < 0.2

    def _features(self, x: Tensor) -> Tensor:
        domain = self.problem.domain
        z = (x - self.extent.center.to(x)) / self.extent.half.to(x)
        if not domain.seams:
            return z
        first = torch.where(constant(domain.periodic, x) > 0, (math.pi * z).sin(), z)
        cosines = torch.stack([(math.pi * z[..., axis]).cos() for axis in domain.seams], dim=-1)
        return torch.cat([first, cosines], dim=-1)

    def _outputs(self, x: Tensor) -> Tensor:
        """Of the policies, and then of their adversaries."""
        return run_networks(self.weights, self._features(x).repeat(2, 1, 1))

    def roll(
        self, x: Tensor, steps: int, slack: float, clips: bool = False
    ) -> tuple[Tensor, Tensor]:
        """From starts (starts, n): the path, and each network's mean effort."""
        slacks, path, efforts = torch.full_like(x[:, :1], slack), [x[:, None]], []
        path[0] = path[0].expand(-1, self.count, -1)
        for _ in range(steps):
            moved, effort = self.step(path[-1], slacks)
            if clips:
                moved.register_hook(self._clipped)
            path.append(moved)
            efforts.append(effort)
        states = self.problem.domain.wrap(torch.stack(path).transpose(1, 2))
        return states, torch.stack(efforts).mean(0).T

    def _clipped(self, gradient: Tensor) -> Tensor:
        """A few chaotic rollouts would outweigh all the others, and wreck the policies."""
        sizes = (gradient * self.extent.half.to(gradient)).norm(dim=-1, keepdim=True).nan_to_num()
        return gradient * (sizes.quantile(_UNCLIPPED) / sizes).nan_to_num(1.0).clamp(max=1)

    def _step(self, x: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        """One midpoint step from (starts, pairs, n), and each network's squared output."""
        problem, domain, count, x = self.problem, self.problem.domain, self.count, x.transpose(0, 1)
        controls, disturbances, dynamics = problem.controls, problem.disturbances, problem.dynamics
        own, other = (outputs := self._outputs(x))[:count], outputs[count:]
        u = controls.from_unit((own[..., : len(controls)] @ self.mixing.to(x)).tanh())
        u, d = u.lerp(constant(controls.middle, x), slack), other[..., : len(disturbances)]
        d = disturbances.from_unit(1.2 * (2 * d).tanh()) if disturbances else d
        drift = 3 * other[..., -len(domain) :]
        drift = slack * self.speeds * drift * (1 + drift.square().sum(-1, keepdim=True)).rsqrt()
        halfway = x + self.dt / 2 * (dynamics(x, u, d) + drift)
        x = (x + self.dt * (dynamics(halfway, u, d) + drift)).nan_to_num(torch.finfo(x.dtype).max)
        # Held near X, so that a lost rollout stays finite.
        reach = torch.where(constant(domain.periodic, x) > 0, torch.inf, 1.6 * self.extent.half)
        x = x.clamp(*((self.extent.center + side * reach).to(x) for side in (-1, 1)))
        return x.transpose(0, 1), outputs.square().sum(-1).T

    def distances(self, path: Tensor) -> Tensor:
        """From X's edge; 1 once a rollout has gone where `may_leave` lets it."""
        domain = self.problem.domain
        distance = self.distance(path.flatten(0, -2)).view(path.shape[:-1])
        beyond = (path < constant(domain.low, path)) | (path > constant(domain.high, path))
        gone = (beyond & (constant(domain.may_leave, path) > 0)).any(-1) & (distance > 0)
        return torch.where(gone.cumsum(0) > 0, 1.0, distance)

    @torch.enable_grad()
    def optimise(self, initial: Tensor, clips: bool = False) -> "Policies":
        """Each start counts mostly for its best policy, so two part into left and right.

        `initial` holds the states that matter most.
        """
        random, weights = self.random, [weight.requires_grad_() for weight in self.weights]
        samples, initial = (x.to(weights[0]) for x in (self.extent.samples, initial))
        optimizer, x = make_optimizer(weights, "soap", 0.0), random.choice(samples, _STARTS)
        signs = constant((1.0,) * self.count + (-1.0,) * self.count, x)[:, None, None]
        for iteration in range(_ITERATIONS):
            done, (hot, cold) = iteration / _ITERATIONS, _TEMPERATURES
            # An unstable system gives useful gradients only over a short time at first.
            steps = int(self.steps * min(1, 0.25 + 1.5 * done))
            path, effort = self.roll(x, steps, self.slack, clips)
            distances = self.distances(path)
            costs = _cost(distances, hot * (cold / hot) ** done)
            shares = 0.9 * (-30 * costs.detach()).softmax(0) + 0.1 / self.count
            # Effort counts before the tanh, or a saturated network would never come back.
            own, other = effort.chunk(2)
            loss = (shares * (costs + _EFFORT * (own - other / 20))).sum(0).mean()
            for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
                weight.grad = signs * gradient.nan_to_num(0.0, 0.0, 0.0).clamp(-1e6, 1e6)
            torch.nn.utils.clip_grad_norm_(weights, 1.0)
            optimizer.param_groups[0]["lr"] = 0.01 * cycle(iteration, _ITERATIONS, ramp=5)
            optimizer.step()
            fresh = [random.choice(initial, _STARTS // 16), random.choice(samples, _STARTS)]
            x = self._next_starts(path.detach(), distances.detach(), torch.cat(fresh)[:_STARTS])
            if iteration % 40 == 39 and len(saved := path[0, 0, (distances.amin(0) > 0).any(0)]):
                self.speeds.copy_(self.extent.speeds(saved.detach().double(), steered=False))
        return self

    def _next_starts(self, path: Tensor, distances: Tensor, fresh: Tensor) -> Tensor:
        """Starts that were nearly saved move a little, and some survivors carry on."""
        domain, random = self.problem.domain, self.random
        least, best = distances.amin(0).max(0)
        ends = domain.clamp(path[-1].take_along_dim(best[None, :, None], 0)[0])
        moved = path[0, 0] + 0.15 * self.extent.half.to(path) * random.normal(*fresh.shape)
        moved, draw = domain.clamp(moved), random.uniform(len(fresh))
        stays = (least > -0.1) & (self.extent.distance(moved) > 0) & (draw < 0.6)
        x = torch.where(stays[:, None], moved, fresh)
        return torch.where(((least > 0) & (draw > 0.9))[:, None], ends, x)

    @torch.no_grad()
    def values(self, x: Tensor, slack: float = 0.0, softness: float = 0.0) -> Tensor:
        """(starts, policies): the least distance from X's edge along each rollout; maybe soft."""

        def value(starts: Tensor) -> Tensor:
            distances = self.distances(self.roll(starts, 2 * self.steps, slack)[0])
            if softness:
                return -softness * (-distances / softness).logsumexp(0).T
            return distances.amin(0).T

        return in_chunks(value, x.to(self.weights[0]), 1024).to(x)

    def saved_share(self) -> float:
        """Of X."""
        return float((self.values(self.extent.samples[:1024]).amax(-1) >= 0).double().mean())

    @torch.no_grad()
    def cloud(self, starts: Tensor, count: int, random: Random) -> Tensor:
        """The states that the best policy visits, for as long as it keeps them in X."""
        path = self.roll(random.choice(starts, 128).to(self.weights[0]), 8 * self.steps, 0.0)[0]
        alive = ((self.distances(path) > 0) & self.problem.domain.contains(path)).cumprod(0) > 0
        best = alive.sum((0, 2)).argmax()
        path, alive = path[:, best].to(starts), alive[:, best]
        # Late states crowd together, so half of the cloud comes from the early, wide part.
        parts = [starts, path[: self.steps][alive[: self.steps]], path[alive], path[alive]]
        return torch.cat([random.choice(x if len(x) else starts, count // 4) for x in parts])


def best_policies(
    extent: Extent, count: int, slack: float, initial: Tensor, random: Random
) -> Policies:
    """Clipped gradients cost a little room, so they serve only if plain ones lose some of C."""
    tries = []
    for clips in (False, True):
        policies = Policies(extent, count, slack, random).optimise(initial, clips)
        lost = int((policies.values(initial[::8], slack).amax(-1) < 0).sum())
        tries.append((lost, policies))
        if not lost:
            break
    return min(tries, key=lambda each: each[0])[1]


def _cost(distances: Tensor, temperature: float) -> Tensor:
    """Near 1 for a rollout that leaves X, and near 0 for one that keeps well inside."""
    lost = (distances.detach() < _LOST).cumsum(0).roll(1, 0) > 0
    lost[0] = False
    softness = temperature / 2
    nearness = torch.where(lost, -torch.inf, -distances / softness).logsumexp(0)
    least = softness * (math.log(len(distances)) / 2 - nearness)
    late = torch.nn.functional.softplus(0.5 - distances[len(distances) // 2 :], beta=5).mean(0)
    return torch.sigmoid(-least / temperature) + _LINGERING * late * (distances.amin(0) > -0.1)


def fastest_rate(extent: Extent) -> float:
    """Of the drift: its stiffest mode, or the state that crosses X soonest."""
    f, half, x = extent.problem.dynamics.undisturbed, extent.half, extent.samples[:256, None]
    u = constant(extent.problem.controls.middle, x)
    # Differences serve a Python function too, which may lack forward-mode autograd.
    jacobians = ((f(x + 0.01 * half.diag(), u) - f(x, u)) / half / 0.01).nan_to_num(0.0, 0.0, 0.0)
    stiffness = float(torch.linalg.eigvals(jacobians).abs().amax(-1).quantile(0.9))
    return max(
        stiffness, float((extent.speeds(extent.samples, steered=False) / half).max()), 1e-300
    )


def taming(extent: Extent, dt: float) -> Tensor:
    """A matrix that weakens the directions of the control that are too strong for such a step."""
    f, half, x = extent.problem.dynamics.undisturbed, extent.half, extent.samples[:256, None]
    u, reach = (
        constant(part, x) for part in (extent.problem.controls.middle, extent.problem.controls.half)
    )
    if not len(u):
        return reach.diag()
    gains = ((f(x, u + reach.diag()) - f(x, u)) / half).nan_to_num(0.0, 0.0, 0.0)
    strengths, directions = torch.linalg.eigh((gains @ gains.mT).mean(0))
    factors = (LARGEST_MOVE / dt / strengths.clamp(min=1e-30).sqrt()).clamp(max=1)
    return directions * factors @ directions.T
