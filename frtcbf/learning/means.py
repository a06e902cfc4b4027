"""Means of losses over masked rows and over ranks, and sums that save memory."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from frtcbf.support import ranks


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
