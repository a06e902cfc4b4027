"""The margin for a control that is held for a time step."""

import torch

from frtcbf.barrier.cbf import CBF
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.search import explore
from frtcbf.tensors import Random

_SAFETY_FACTOR = 1.25


@torch.no_grad()
def hold_loss(cbf: CBF, dt: float) -> float:
    """How far W can end up below its tangent line after dt: M dt^2 / 2, for |W''| <= M.

    It is the worst of many simulated steps from the boundary of S, with a safety factor: an
    estimate, not a proved bound.
    """
    problem, barrier, random = cbf.problem, cbf.barrier, Random("hold")
    x = explore(barrier, Geometry(problem), 4096, random).boundary.repeat(4, 1)
    u, d = (
        inputs.extreme_point(random.normal(len(x), len(inputs)))
        for inputs in (problem.controls, problem.disturbances)
    )
    value, gradient = barrier.value_and_gradient(x)
    tangent = value + dt * (gradient * problem.dynamics(x, u, d)).sum(-1)
    loss = tangent - barrier(problem.dynamics.step(x, u, d, dt))
    return _SAFETY_FACTOR * float(loss.nan_to_num(0.0, 0.0, 0.0).max().clamp(min=0))
