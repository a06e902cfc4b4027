"""The step of a rollout, and how strong a control may be at that step."""

import torch
from torch import Tensor

from frtcbf.problem.extent import Extent
from frtcbf.support.tensors import constant

_STEPS = 32  # of a rollout, unless f is too stiff for so few
_LARGEST_MOVE = 0.55  # in one step, as a share of half of X


def step_for(extent: Extent, horizon: float) -> float:
    return min(horizon / _STEPS, _LARGEST_MOVE / _fastest_rate(extent))


def _fastest_rate(extent: Extent) -> float:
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
    factors = (_LARGEST_MOVE / dt / strengths.clamp(min=1e-30).sqrt()).clamp(max=1)
    return directions * factors @ directions.T
