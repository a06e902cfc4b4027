"""The optimisers and their schedule."""

from collections.abc import Iterable

import torch
from pytorch_optimizer import SOAP


def make_optimizer(
    parameters: Iterable[torch.Tensor], name: str, rate: float
) -> torch.optim.Optimizer:
    if name == "adam":
        return torch.optim.Adam(parameters, lr=rate)
    # The hinges end up tiny, and so do their gradients; the usual epsilon would drown them.
    return SOAP(parameters, lr=rate, weight_decay=0, precondition_1d=True, eps=1e-12)


def cycle(step: int, steps: int, ramp: int = 30) -> float:
    """The share of the full learning rate: a short ramp, a plateau, then half the steps down."""
    return min((step + 1) / ramp, 1.0, 2 * (1 - step / steps) + 0.01)
