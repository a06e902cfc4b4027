"""The optimisers and their schedule."""

from collections.abc import Iterable
from typing import Any

import pytorch_optimizer
import torch
from torch import Tensor


class SOAP(pytorch_optimizer.SOAP):
    """The library's steps by plain matrix products. On small layers `tensordot` is all overhead.

    Keep the name: Lightning's LearningRateMonitor makes the metric `lr-SOAP` from it.
    """

    def project(
        self, grad: Tensor, state: Any, project_type: str = "forward", **more: Any
    ) -> Tensor:
        if grad.dim() > 2 or not all(map(torch.is_tensor, state["Q"])):
            return super().project(grad, state, project_type=project_type, **more)
        for basis in state["Q"]:
            grad = grad.t() @ (basis if project_type == "forward" else basis.t())
        return grad


def make_optimizer(parameters: Iterable[Tensor], name: str, rate: float) -> torch.optim.Optimizer:
    if name == "adam":
        return torch.optim.Adam(parameters, lr=rate)
    # The hinges end up tiny, and so do their gradients; the usual epsilon would drown them.
    return SOAP(parameters, lr=rate, weight_decay=0, precondition_1d=True, eps=1e-12)


def cycle(step: int, steps: int, ramp: int = 30) -> float:
    """The share of the full learning rate: a short ramp, a plateau, then half the steps down."""
    return min((step + 1) / ramp, 1.0, 2 * (1 - step / steps) + 0.01)
