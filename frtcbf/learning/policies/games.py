"""The policies of a guide: each stays in X for as long as it can, against an adversary."""

import torch
from torch import Tensor, nn

from frtcbf.barrier.policy import GAIN
from frtcbf.learning.policies.rollouts import NEARLY_SAVED, Path, Rollouts
from frtcbf.learning.policies.time_scales import step_for
from frtcbf.problem.extent import Extent
from frtcbf.support.tensors import Random, change_of, constant

_HORIZON, _MOST_STEPS = 2.0, 48  # in crossing times; a stiff system gets less
_LINGERING = 0.1  # the cost of ending near X's edge, beside that of leaving X, which is 1
_ADVERSARY_EFFORT = 2.5e-5  # just enough to keep its outputs from running away
_LEAN = 0.3  # the output with which two policies start out, one each way


class Game(Rollouts):
    """The adversary sets the disturbance. It may also push each state, by the share `slack` of its
    usual speed. There are two policies where there is something to steer around.
    """

    purpose, iterations = "guide", 240

    def __init__(self, extent: Extent, slack: float, random: Random) -> None:
        problem, horizon = extent.problem, _HORIZON * extent.crossing_time
        count, dt = 2 if problem.controls and not extent.is_convex else 1, step_for(extent, horizon)
        super().__init__(extent, count, dt, min(_MOST_STEPS, round(horizon / dt)), slack, random)
        self.adversary = self.make_network(len(problem.disturbances) + len(problem.domain), random)
        self.usual = nn.Buffer(extent.speeds(extent.samples, steered=False).to(random.dtype))
        if count == 2:
            lean = _LEAN * random.normal(len(problem.controls)).sign()
            self.policy.feedback.bias.data.copy_(torch.stack([lean, -lean]))

    @property
    def is_nimble(self) -> bool:
        """Whether every direction of the control has strength to spare."""
        return bool(self.mixing.numel()) and float(torch.linalg.matrix_norm(self.mixing, 2)) < 0.2

    def outputs(self, z: Tensor) -> Tensor:
        """After the policy's come the adversary's."""
        return torch.cat([super().outputs(z), self.adversary.evaluate(z) / GAIN], -1)

    def opposing_weights(self) -> list[nn.Parameter]:
        return list(self.adversary.parameters())

    def _parts(self, output: Tensor) -> tuple[Tensor, ...]:
        problem, states = self.problem, len(self.problem.domain)
        return output.split([len(problem.controls), len(problem.disturbances), states], -1)

    def speed(self, x: Tensor, u: Tensor, output: Tensor, slack: Tensor) -> Tensor:
        disturbances, (_, d, push) = self.problem.disturbances, self._parts(output)
        d = disturbances.from_unit(1.2 * (2 * d).tanh()) if disturbances else d
        push = 3 * push * (1 + (3 * push).square().sum(-1, keepdim=True)).rsqrt()
        return self.problem.dynamics(x, u, d) + slack * self.usual * push

    def roll(self, starts: Tensor, steps: int, slack: float) -> Path:
        """The distance is 1 once a rollout has gone where `may_leave` lets it."""
        path, domain = super().roll(starts, steps, slack), self.problem.domain
        if not any(domain.may_leave):
            return path
        x = path.states
        beyond = (x < constant(domain.low, x)) | (x > constant(domain.high, x))
        gone = (beyond & (constant(domain.may_leave, x) > 0)).any(-1) & (path.distances > 0)
        return path._replace(distances=torch.where(gone.cumsum(0) > 0, 1.0, path.distances))

    def costs(self, path: Path, temperature: float) -> dict[str, Tensor]:
        costs, distances = super().costs(path, temperature), path.distances
        late = nn.functional.softplus(0.5 - distances[len(distances) // 2 :], beta=5).mean(0)
        theirs = torch.cat(self._parts(path.outputs)[1:], -1).square().sum(-1).mean(0)
        return costs | {
            "effort": costs["effort"] - _ADVERSARY_EFFORT * change_of(theirs),
            "shallow": _LINGERING * late * (distances.amin(0) > NEARLY_SAVED),
        }

    def adapt(self, saved: Tensor) -> None:
        """Where nothing can be saved, the states may move far faster."""
        self.usual.copy_(self.extent.speeds(saved.cpu().double(), steered=False))

    def saved_share(self) -> float:
        """Of X."""
        return float((self.values(self.extent.samples[:1024]).amax(-1) >= 0).double().mean())

    @torch.no_grad()
    def cloud(self, starts: Tensor, count: int, random: Random) -> Tensor:
        """The states that the best policy visits, for as long as it keeps them in X."""
        found = self.roll(random.choice(starts, 128).to(self.steady), 8 * self.steps, 0.0)
        path = self.problem.domain.wrap(found.states.to(starts))
        is_inside = (found.distances.to(starts) > 0) & self.problem.domain.contains(path)
        best = (alive := is_inside.cumprod(0) > 0).sum((0, 2)).argmax()
        path, alive = path[:, best], alive[:, best]
        # Late states crowd together, so half of the cloud comes from the early, wide part.
        parts = [starts, path[: self.steps][alive[: self.steps]], path[alive], path[alive]]
        return torch.cat([random.choice(x if len(x) else starts, count // 4) for x in parts])
