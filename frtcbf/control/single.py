"""What single precision costs a barrier, and the margins that cover it."""

from typing import NamedTuple

import torch

from frtcbf.barrier.cbf import CBF
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.search import explore
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import CPU, Random

_STATES = 16_384
# The worst of many samples is near the true worst; this covers that, another order of summation
# and another libm.
_SAFETY_FACTOR = 8
_LARGEST_MARGIN = 0.01  # of W, whose peak is about 1


class Margins(NamedTuple):
    value: float = 0.0  # taken from W
    rate: float = 0.0  # asked of its rate


@torch.no_grad()
def rounding_margins(cbf: CBF) -> Margins:
    """From float32 beside float64 in S and on its boundary: an estimate, not a proved bound."""
    problem, random = cbf.problem, Random("single")
    found = explore(cbf.barrier, Geometry(problem), _STATES, random)
    x = torch.cat([found.inside, found.boundary])
    u = problem.controls.extreme_point(random.normal(len(x), len(problem.controls)))
    results = []
    for dtype in (torch.float64, torch.float32):
        values, gradients = cbf.barrier.frozen(CPU, dtype).by_piece(x.to(dtype))
        if dtype == torch.float64:  # rounding may choose another piece, which is no error
            piece = values.argmax(-1, keepdim=True)
        gradient = gradients.take_along_dim(piece[..., None], 1)[:, 0]
        rate = problem.dynamics.rate(x.to(dtype), gradient, u.to(dtype))
        results.append(torch.stack([values.gather(1, piece)[:, 0], rate]).double())
    exact, rounded = results
    errors = (exact - rounded).abs().nan_to_num(torch.inf).where(exact.isfinite(), 0.0)
    margins = Margins(*(_SAFETY_FACTOR * errors.amax(-1)).tolist())
    if not (margins.value < _LARGEST_MARGIN and margins.rate < torch.inf):
        raise InputError(
            f"float32 blurs the barrier {problem.name!r} by up to {float(errors[0].max()):.2g}; "
            "measure the states from an origin near the safe set, or use 64",
            "precision",
        )
    return margins
