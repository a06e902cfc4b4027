"""Constrained local search from many starts at once.

With a strong actuator, the Hamiltonian is low only in a thin valley where the control has no
effect, and gradient steps jump across it. Each step here minimises the linearised problem with the
kink left in (a prox-linear step), so it lands in the valley and then follows it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.proof.quadratic_program import improve
from frtcbf.support.tensors import constant

_FIRST_STRIDE, _LEAST_STRIDE = 0.3, 1e-4
_CHUNK = 512  # particles whose probes fit in the cache
_ROUND = 4  # steps between looks at which particles still move


@dataclass(frozen=True)
class Landscape:
    """Minimise a + |b| subject to c >= 0, where terms(x) = [a, c, *b] and constraint(x) = c."""

    terms: Callable[[Tensor], Tensor]
    constraint: Callable[[Tensor], Tensor]
    round: bool = False  # |b| is the 2-norm, not the 1-norm
    near: Callable[[Tensor], "Landscape"] | None = None  # what stands for it in a step from there

    @staticmethod
    def of(
        objective: Callable[[Tensor], Tensor], constraint: Callable[[Tensor], Tensor]
    ) -> "Landscape":
        """One that has no b."""
        return Landscape(lambda x: torch.stack([objective(x), constraint(x)], -1), constraint)

    def height(self, terms: Tensor) -> Tensor:
        """Infinite where the constraint fails; minus infinity where the terms are undefined."""
        gains = terms[..., 2:]
        value = terms[..., 0] + (gains.norm(dim=-1) if self.round else gains.abs().sum(-1))
        return torch.where(terms[..., 1] >= 0, value.nan_to_num(nan=-torch.inf), torch.inf)


@dataclass(frozen=True)
class Particles:
    x: Tensor
    height: Tensor
    stride: Tensor  # each particle's own step size, to carry over to the next call
    control: Tensor  # in the unit cube or ball: the control that holds the particle in its valley
    is_still: Tensor  # the least stride failed, so every later step would fail alike


@torch.no_grad()
def descend(
    landscape: Landscape,
    domain: Domain,
    x: Tensor,
    metric: Tensor,
    steps: int,
    stride: Tensor | None = None,
) -> Particles:
    """`metric` (n, n) maps a unit step to a change of state as large as the set searched."""
    stride = torch.full_like(x[:, 0], _FIRST_STRIDE) if stride is None else stride
    nudge = 1e-3
    offsets = torch.cat([torch.zeros_like(metric[:1]), nudge * metric])
    near = landscape.near
    for _ in range(steps):
        landscape = near(x) if near else landscape
        probes = landscape.terms(x[:, None] + offsets)
        terms, height = probes[:, 0], landscape.height(probes[:, 0])
        slopes = ((probes[:, 1:] - terms[:, None]) / nudge).nan_to_num(0.0, 0.0, 0.0)
        step, control = _prox_linear_step(
            landscape, terms.nan_to_num(0.0, 0.0, 0.0), slopes, stride
        )
        moved = domain.clamp(x + step @ metric)
        normal = slopes[..., 1]
        size = normal.norm(dim=-1, keepdim=True).clamp(min=1e-12)
        for _ in range(2):
            shortfall = 2e-4 - landscape.constraint(moved)[:, None] / size
            shortfall = torch.where(shortfall > 2e-4, shortfall * 1.02, 0.0).clamp(max=0.5)
            moved = domain.clamp(moved + (shortfall * normal / size) @ metric)
        reached = landscape.height(landscape.terms(moved))
        better = (reached < height) | (height == torch.inf)
        x = torch.where(better[:, None], moved, x)
        height = torch.where(better, reached, height)
        tried, stride = stride, (stride * torch.where(better, 1.7, 0.3)).clamp(_LEAST_STRIDE, 30)
    return Particles(x, height, stride, control, ~better & (stride == tried))


def settle(
    landscape: Landscape, domain: Domain, x: Tensor, metric: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Where `descend` ends, and the heights. Of many particles, those at rest are left out."""
    x, height, stride = (
        x.clone(),
        torch.empty_like(x[:, 0]),
        torch.full_like(x[:, 0], _FIRST_STRIDE),
    )
    moving, span = torch.arange(len(x), device=x.device), steps if len(x) <= _CHUNK else _ROUND
    for done in range(0, steps, span):
        going = []
        for rows in moving.split(_CHUNK):
            part = descend(
                landscape, domain, x[rows], metric, min(span, steps - done), stride[rows]
            )
            x[rows], height[rows], stride[rows] = part.x, part.height, part.stride
            going.append(rows[~part.is_still])
        if not len(moving := torch.cat(going)):
            break
    return x, height


def _prox_linear_step(
    landscape: Landscape, terms: Tensor, slopes: Tensor, stride: Tensor
) -> tuple[Tensor, Tensor]:
    """Solved by its dual, whose variables are the constraint's multiplier and the control."""
    terms, slopes = terms.T.contiguous(), slopes.permute(2, 1, 0).contiguous()
    count = len(terms) - 2
    signs = constant((-1.0,) + (1.0,) * count, terms)[:, None]
    low = constant((0.0,) + (-1.0,) * count, terms)[:, None]
    high = constant((1e12,) + (1.0,) * count, terms)[:, None]
    rate = stride / slopes[0].norm(dim=0).clamp(min=1e-3)
    pulls = slopes[1:] * signs[..., None]
    hessian = rate * (pulls[:, None] * pulls).sum(2)
    linear = terms[1:] * signs - rate * (pulls * slopes[0]).sum(1)
    dual = torch.zeros_like(linear)
    for _ in range(2 + min(count, 3)):
        dual = improve(hessian, linear, dual, low, high)
    if landscape.round:
        dual[1:] /= dual[1:].norm(dim=0).clamp(min=1)
    step = -rate * (slopes[0] + (pulls * dual[:, None]).sum(0))
    return (step / (step.norm(dim=0) / 0.4).clamp(min=1)).T, dual[1:].T


def spread_of(x: Tensor, floor: Tensor) -> Tensor:
    """A metric for `descend` and for rays: standard normal rows times it spread like `x`, twice."""
    scale = x.std(0) + floor
    scaled = (x - x.mean(0)) / scale
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    factor, _ = torch.linalg.cholesky_ex(scaled.T @ scaled / len(x) + 1e-3 * identity)
    return 2 * factor.T * scale


def neighbours(x: Tensor, radius: float) -> Tensor:
    """1 for each pair of rows that lie so near, else 0. It spares the roots of `torch.cdist`."""
    squares = x.square().sum(-1, keepdim=True)
    ones = torch.ones_like(squares)
    left, right = torch.cat([-2 * x, squares, ones], -1), torch.cat([x, ones, squares], -1)
    return (left @ right.T).lt_(radius**2)


def twins(x: Tensor, radius: float) -> Tensor:
    """Which rows lie near to an earlier one."""
    return neighbours(x, radius).tril_(-1).sum(-1) > 0  # twice as fast as on booleans
