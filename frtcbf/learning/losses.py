"""The paper's three loss terms for one state each, and the means taken of them."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from frtcbf.support import ranks


def shortfall(quantity: Tensor, margin: float = 0.0) -> Tensor:
    return (quantity - margin).clamp(max=0).square()


def supersolution_loss(
    hamiltonian: Tensor, value: Tensor, gamma: float, margin: float = 0.0
) -> Tensor:
    """min(H + gamma W - margin, 0)^2, for states with W >= 0."""
    return shortfall(hamiltonian + gamma * value, margin)


def inclusion_loss(outputs: Tensor, initial_level: Tensor, constraint_level: Tensor) -> Tensor:
    """(h_X - h_C - u^2 - v^2)^2"""
    return (constraint_level - initial_level - outputs.square().sum(-1)).square()


def invariance_loss(hamiltonian: Tensor, margin: float = 0.0) -> Tensor:
    """min(H - margin, 0)^2, for states with 0 <= W <= epsilon."""
    return shortfall(hamiltonian, margin)


def share_of_mean(total: Tensor, mask: Tensor) -> Tensor:
    """Scale a rank's masked sum so that the average over ranks is the mean over all their rows.

    DDP averages gradients, which would overweight a rank that has few rows. No rows give 0.
    """
    return total * ranks.count() / ranks.total(mask.sum()).clamp(min=1)


def masked_mean(losses: Tensor, mask: Tensor) -> Tensor:
    return share_of_mean(torch.where(mask, losses, 0.0).sum(), mask)


def streamed_sum(
    function: Callable[[Tensor], Tensor], rows: Tensor, parameters: Iterable[Tensor], size: int
) -> Tensor:
    """The sum of a function over chunks of rows, with its gradient.

    Each chunk is differentiated at once, while it is still in the cache, and its graph is freed.
    """
    if len(rows) <= size:
        return function(rows).sum()
    weights = list(parameters)
    total, gradients = weights[0].new_zeros(()), [torch.zeros_like(weight) for weight in weights]
    for chunk in rows.split(size):
        part = function(chunk).sum()
        total += part.detach()
        for gradient, more in zip(
            gradients, torch.autograd.grad(part, weights, allow_unused=True), strict=True
        ):
            if more is not None:
                gradient += more
    pairs = zip(weights, gradients, strict=True)
    return total + sum(((weight - weight.detach()) * gradient).sum() for weight, gradient in pairs)
