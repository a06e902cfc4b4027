"""The search along the surfaces on which f jumps. Samples never land on one.

There, one control must serve both sides. That asks more than each side does alone only if the
control's effect jumps too.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.proof.descent import Landscape, descend
from frtcbf.proof.search import explore
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.calculus import derivative
from frtcbf.symbolic.graph import Expression, switches
from frtcbf.symbolic.program import Program

_SIDE = 1e-10  # of the domain's width: how far from the surface each side is read
_NEWTON_STEPS = 6
_TRISECTIONS = 40


class Jump(NamedTuple):
    margin: float
    state: list[float]
    refutes: bool


class _Surface:
    def __init__(self, barrier: Barrier, geometry: Geometry, switch: Expression) -> None:
        self.barrier, self.problem = barrier, geometry.problem
        names = self.problem.domain.names
        self.program = Program(names, [switch, *(derivative(switch, name) for name in names)])

    def project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """States on the surface, and a tiny step across it; NaN where none was reached."""
        domain = self.problem.domain
        width = constant(domain.width, x)
        for _ in range(_NEWTON_STEPS):
            outputs = self.program.stacked(x.unbind(-1))
            normal = outputs[..., 1:] * width
            size = normal.norm(dim=-1, keepdim=True)
            distance, across = outputs[..., :1] / size, normal / size * width
            x = domain.clamp(x - distance * across)
        return torch.where(distance.abs() < _SIDE / 4, x, torch.nan), _SIDE * across

    def value(self, x: Tensor) -> Tensor:
        return self.barrier(self.project(x)[0]).nan_to_num(nan=-1.0)

    def terms(self, x: Tensor) -> Tensor:
        """The best control's worse side is the worst blend's best control, which is convex."""
        dynamics, (x, step) = self.problem.dynamics, self.project(x)
        value, gradient = self.barrier.value_and_gradient(x)
        (drift, gain), (other_drift, other_gain) = (
            dynamics.rate_terms(x + side * step, gradient) for side in (-1, 1)
        )

        def blended(share: Tensor) -> Tensor:
            reach = dynamics.linear_controls.support(gain.lerp(other_gain, share[..., None]))
            return drift.lerp(other_drift, share) + reach

        low, high = torch.zeros_like(drift), torch.ones_like(drift)
        for _ in range(_TRISECTIONS):
            left, right = low.lerp(high, 1 / 3), low.lerp(high, 2 / 3)
            falls = blended(left) > blended(right)
            low, high = torch.where(falls, left, low), torch.where(falls, high, right)
        margin = blended(low).amax(-1) + self.problem.gamma * value
        return torch.stack([margin, value.nan_to_num(nan=-1.0)], dim=-1)


@torch.no_grad()
def worst_jump(barrier: Barrier, geometry: Geometry, random: Random) -> Jump | None:
    """The lowest margin of condition 3 found on such a surface within S."""
    domain, dynamics = geometry.problem.domain, geometry.problem.dynamics
    if not (isinstance(dynamics, SymbolicDynamics) and dynamics.controls):
        return None
    found = []
    for switch in switches(dynamics.expressions):
        if not switch.symbols <= set(domain.names):
            continue  # the lattice of inputs covers it
        surface, safe = (
            _Surface(barrier, geometry, switch),
            explore(barrier, geometry, 1024, random),
        )
        landscape, x = (
            Landscape(surface.terms, surface.value),
            torch.cat([safe.boundary, safe.inside]),
        )
        starts = x[landscape.height(landscape.terms(x)).argsort()[:128]]
        particles = descend(landscape, domain, starts, safe.metric, 20)
        margin, index = particles.height.min(0)
        state = surface.project(particles.x[index])[0].tolist()
        # With an input on a lattice, the margin is only a lower bound.
        found.append(Jump(float(margin), state, dynamics.is_affine and bool(margin < -1e-6)))
    return min(found, key=lambda jump: jump.margin, default=None)
