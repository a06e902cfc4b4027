"""Knowing a Python function again by its values, since no file can hold its code."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from frtcbf.problem.dynamics import Dynamics
from frtcbf.problem.inputs import Box
from frtcbf.support.tensors import CPU, constant, spread_evenly

Fingerprint = dict[str, Any]  # plain data: the boxes, and sums of f over blocks of points in them
_BLOCKS, _BLOCK = 32, 512
_ROUNDING = 1e-6  # of a block's magnitude: single precision on another machine must pass


@torch.no_grad()
def _sums(dynamics: Dynamics, boxes: Sequence[Box]) -> tuple[Tensor, Tensor]:
    """Weighted sums, so that changes do not cancel, and their magnitudes."""
    sizes = [len(dynamics.domain), len(dynamics.controls), len(dynamics.disturbances), 1]
    shares, u, d, weights = spread_evenly(_BLOCKS * _BLOCK, sum(sizes)).split(sizes, dim=-1)
    u, d = dynamics.controls.from_unit(2 * u - 1), dynamics.disturbances.from_unit(2 * d - 1)
    values = []
    for low, high in boxes:
        x = torch.lerp(constant(tuple(low), shares), constant(tuple(high), shares), shares)
        values.append((1 + weights) * dynamics(x, u, d).nan_to_num(1.0, 2.0, 3.0))
    blocks = torch.cat(values).unflatten(0, (-1, _BLOCK))
    return blocks.sum(1), blocks.abs().sum(1)


def take(dynamics: Dynamics, boxes: Sequence[Box]) -> Fingerprint:
    plain = [[list(low), list(high)] for low, high in boxes]
    return {"boxes": plain, "sums": _sums(dynamics, boxes)[0].tolist()}


def matches(dynamics: Dynamics, fingerprint: Fingerprint) -> bool:
    if len(fingerprint["boxes"][0][0]) != len(dynamics.domain):
        return False
    sums, magnitudes = _sums(dynamics, fingerprint["boxes"])
    stored = torch.tensor(fingerprint["sums"], dtype=sums.dtype, device=CPU)
    return bool(((sums - stored).abs() <= _ROUNDING * magnitudes).all())
