"""A warm start that needs no equilibrium: trajectories under an optimised feedback policy."""

import math

import torch
from torch import Tensor

from frtcbf.learning.warm_start import CLOUD
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.room import Room
from frtcbf.tensors import Random, constant

_POLICIES = 8
_STARTS = 48
_ITERATIONS = 160


class _Policies:
    """Several small networks from state to control, trained side by side.

    One alone often settles on a poor plan, such as circling on the spot. States have the shape
    (policies, starts, n).
    """

    def __init__(self, geometry: Geometry, room: Room, random: Random) -> None:
        self.geometry, self.problem, self.room = geometry, geometry.problem, room
        inputs, outputs = len(self._features(room.center)), len(self.problem.controls)
        self.weights = [
            (random.normal(_POLICIES, inputs, 32) / math.sqrt(inputs)).requires_grad_(),
            (0.5 * random.normal(_POLICIES, 1, 32)).requires_grad_(),
            (0.1 * random.normal(_POLICIES, 32 + inputs, outputs)).requires_grad_(),
        ]

    def _features(self, x: Tensor) -> Tensor:
        domain, offset = self.problem.domain, x - self.room.center
        if not any(domain.periodic):
            return offset / self.room.size
        periodic = constant(domain.periodic, x) > 0
        angle = offset * math.tau / constant(domain.width, x)
        first = torch.where(periodic, angle.sin(), offset / self.room.size)
        return torch.cat([first, angle[..., periodic].cos()], dim=-1)

    def roll(self, x: Tensor, d: Tensor, steps: int, dt: float) -> tuple[Tensor, Tensor]:
        """States and efforts by midpoint steps, held near the domain so that they stay finite."""
        dynamics, domain, path, efforts = self.problem.dynamics, self.problem.domain, [], []
        slack = 0.1 * constant(domain.width, x)
        low, high = constant(domain.low, x) - slack, constant(domain.high, x) + slack
        for _ in range(steps):
            features = self._features(x)
            hidden = torch.baddbmm(self.weights[1], features, self.weights[0]).tanh()
            effort = torch.cat([hidden / 4, features], dim=-1) @ self.weights[2]
            u = self.problem.controls.from_unit(effort.tanh())
            x = x + dt * dynamics(x + dt / 2 * dynamics(x, u, d), u, d)
            x = domain.wrap(x.nan_to_num()).clamp(low, high)
            path.append(x)
            efforts.append(effort)
        return torch.stack(path), torch.stack(efforts)

    def cost(self, path: Tensor, efforts: Tensor) -> Tensor:
        """For each policy: nearness to X's edge, and a little for effort and for straying."""
        danger = torch.nn.functional.softplus(0.6 - self.geometry.clearance(path), beta=5)
        straying = self._features(path).square().sum(-1).log1p()
        # Effort counts before the tanh, or a saturated policy would never come back.
        return (danger + 0.08 * efforts.square().sum(-1) + 0.005 * straying).mean((0, 2))

    def alive(self, path: Tensor) -> Tensor:
        fine = (self.geometry.clearance(path) > 0) & self.problem.domain.contains(path)
        return fine.cumprod(0) > 0


def rollout_cloud(geometry: Geometry, room: Room, random: Random) -> Tensor:
    """Where trajectories from around C go under the best of the policies."""
    problem, policies = geometry.problem, _Policies(geometry, room, random)
    dt = min(0.12 / room.rate, 1 / room.stiffness)

    def starts(count: int, noise: float) -> Tensor:
        x = random.choice(geometry.points, _POLICIES * count).unflatten(0, (_POLICIES, count))
        return problem.domain.clamp(x + noise * room.size * random.normal(*x.shape))

    def pushes(count: int) -> Tensor:
        directions = random.normal(_POLICIES, count, len(problem.disturbances))
        return problem.disturbances.extreme_point(directions)

    optimizer, x = torch.optim.Adam(policies.weights), starts(_STARTS, 0.05)
    for iteration in range(_ITERATIONS if problem.controls else 0):
        optimizer.param_groups[0]["lr"] = 0.03 * min(1, 2 - 2 * iteration / _ITERATIONS)
        with torch.enable_grad():
            path, efforts = policies.roll(x, pushes(_STARTS), min(8 + iteration // 4, 24), dt)
            gradients = torch.autograd.grad(policies.cost(path, efforts).sum(), policies.weights)
        gradients = tuple(gradient.nan_to_num(0.0, 0.0, 0.0) for gradient in gradients)
        size = torch.cat([gradient.flatten(1) for gradient in gradients], dim=1).norm(dim=1)
        for weight, gradient in zip(policies.weights, gradients, strict=True):
            weight.grad = gradient / (size / 0.3).clamp(min=1)[:, None, None]
        optimizer.step()
        # Survivors carry on, so that a policy also learns where it leads in the long run.
        carry = policies.alive(path.detach())[-1] & (random.uniform(_POLICIES, _STARTS) < 0.8)
        jostled = path[-1].detach() + 0.05 * room.size * random.normal(*x.shape)
        x = torch.where(carry[..., None], jostled, starts(_STARTS, 0.05))
    with torch.no_grad():
        path, efforts = policies.roll(starts(128, 0.02), pushes(128), 240, dt)
        alive = policies.alive(path)
        best = (policies.cost(path, efforts) - alive[-1].double().mean(-1)).argmin()
    # Late states crowd together, so half of the cloud comes from the early, wide part.
    path, alive = path[:, best], alive[:, best]
    parts = [geometry.points, path[:24][alive[:24]], path[alive], path[alive]]
    return torch.cat([random.choice(part if len(part) else parts[0], CLOUD // 4) for part in parts])
