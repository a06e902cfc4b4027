"""Looking one time step ahead, for a control that is held that long.

A margin on the rate of W alone fails for a strong actuator: one step at full effort swings the
state past the best place, and W falls although its rate was high. So the step itself is predicted.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.search import explore
from frtcbf.tensors import Random

ASCENT_STEPS = 40
_SAFETY_FACTOR = 1.25


def _value_ahead(cbf: CBF, dt: float, x: Tensor, u: Tensor, d: Tensor) -> Tensor:
    """W after one midpoint step."""
    dynamics = cbf.problem.dynamics
    return cbf.on(x.device)(x + dt * dynamics(x + dt / 2 * dynamics(x, u, d), u, d))


@torch.no_grad()
def hold_margin(cbf: CBF, dt: float) -> float:
    """How far W can end up below its prediction: the worst of many simulated steps from the
    boundary of S, times a safety factor. It is an estimate, not a proved bound."""
    problem, barrier, random = cbf.problem, cbf.barrier, Random("hold")
    x = explore(barrier, Geometry(problem), 4096, random).boundary.repeat(4, 1)
    u, d = (
        inputs.extreme_point(random.normal(len(x), len(inputs)))
        for inputs in (problem.controls, problem.disturbances)
    )
    worst = problem.dynamics.worst_disturbance(x, barrier.value_and_gradient(x)[1], u)
    error = _value_ahead(cbf, dt, x, u, worst) - barrier(problem.dynamics.step(x, u, d, dt))
    return _SAFETY_FACTOR * max(float(error.nan_to_num(0.0, 0.0, 0.0).max()), 1e-9)


@dataclass(frozen=True)
class Hold:
    """A step must end at or above `margin`, and use up at most half of what W has beyond it."""

    cbf: CBF
    dt: float
    margin: float

    def correct(
        self, x: Tensor, value: Tensor, gradient: Tensor, u: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move each control toward the safest as far as needed. Also gives which ones now pass."""
        d = self.cbf.problem.dynamics.worst_disturbance(x, gradient, u.detach())
        target = self.margin + (value - self.margin).clamp(min=0) / 2
        start = _value_ahead(self.cbf, self.dt, x, u.detach(), d)
        passes = start >= target
        if passes.all() or not self.cbf.problem.controls:
            return u, passes
        short = ~passes
        x, d, target, start, first = (part[short] for part in (x, d, target, start, u.detach()))

        def ahead(control: Tensor) -> Tensor:
            return _value_ahead(self.cbf, self.dt, x, control, d)

        safest = self._safest(x, d)
        end, halfway = ahead(safest), ahead((first + safest) / 2)
        # Where the parabola through these three values is a little past the target.
        bend, rise = 2 * (start + end) - 4 * halfway, target - start + (end - target) / 20
        slope = end - start - bend
        share = (2 * rise / (slope + (slope**2 + 4 * bend * rise).sqrt())).clamp(0, 1)
        is_enough = (end >= target) & (ahead(torch.lerp(first, safest, share[:, None])) >= target)
        share = torch.where(is_enough, share, (end > start).to(share.dtype))
        corrected = u.clone()
        corrected[short] = self.cbf.problem.controls.clamp(
            torch.lerp(u[short], safest, share[:, None])
        )
        passes[short] = end >= target
        return corrected, passes

    def _safest(self, x: Tensor, d: Tensor) -> Tensor:
        """Maximise a quadratic model of the prediction by accelerated projected gradient."""
        controls = self.cbf.problem.controls
        count = len(controls)
        axes = torch.eye(count, dtype=x.dtype, device=x.device) / 2
        pairs = list(itertools.combinations(range(count), 2))
        probes = torch.stack([0 * axes[0], *axes, *-axes, *(axes[j] + axes[k] for j, k in pairs)])
        values = _value_ahead(self.cbf, self.dt, x[:, None], controls.from_unit(probes), d[:, None])
        up, down, mixed = (values[:, 1:] - values[:, :1]).split([count, count, len(pairs)], dim=-1)
        slope, hessian = up - down, torch.diag_embed(4 * (up + down))
        for index, (j, k) in enumerate(pairs):
            hessian[:, j, k] = hessian[:, k, j] = 4 * (mixed[:, index] - up[:, j] - up[:, k])
        stride = 1 / (hessian.abs().sum(-1).amax(-1) + 1e-3 * slope.abs().amax(-1) + 1e-300)
        slope, hessian = slope * stride[:, None], hessian * stride[:, None, None]
        point = lead = torch.zeros_like(slope)
        for step in range(ASCENT_STEPS if count > 1 else 3):
            previous, point = point, lead + slope + (hessian * lead[:, None]).sum(-1)
            if controls.is_round:
                point = point / point.norm(dim=-1, keepdim=True).clamp(min=1)
            point = point.clamp(-1, 1)
            lead = torch.lerp(point, previous, -step / (step + 3))
        return controls.from_unit(point.nan_to_num())
