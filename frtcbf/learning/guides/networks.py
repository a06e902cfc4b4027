"""Many small policy networks at once: two tanh layers, and a linear feedback beside them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from frtcbf.support.tensors import Random

WIDTH = 48


def draw_networks(
    count: int, inputs: int, outputs: int, spreads: tuple[float, float, float], random: Random
) -> list[Tensor]:
    """`spreads` are those of the first bias, of the last layer and of the feedback."""
    sizes = [
        (inputs, WIDTH, 1.2 / math.sqrt(inputs)),
        (1, WIDTH, spreads[0]),
        (WIDTH, WIDTH, 1 / math.sqrt(WIDTH)),
        (1, WIDTH, 0.1),
        (WIDTH, outputs, spreads[1]),
        (inputs, outputs, spreads[2]),
        (1, outputs, 0.0),
    ]
    return [size * random.normal(count, *shape) for *shape, size in sizes]


def run_networks(weights: Sequence[Tensor], z: Tensor) -> Tensor:
    """z has the shape (count, rows, inputs)."""
    first, offset, second, shift, last, direct, lean = weights
    hidden = torch.baddbmm(shift, torch.baddbmm(offset, z, first).tanh(), second).tanh()
    return torch.baddbmm(torch.baddbmm(lean, z, direct), hidden, last)
