"""Choosing the control and the multiplier that make a box's bound best.

Soundness never rests on these choices: any admissible control and any multiplier >= 0 will do.
"""

import torch
from torch import Tensor

from frtcbf.problem.inputs import InputSet
from frtcbf.proof.quadratic_program import improve
from frtcbf.support.tensors import constant
from frtcbf.symbolic.affine import Affine


def _best_multiplier(center: Tensor, slopes: Tensor, given: Affine) -> tuple[Tensor, Tensor]:
    """Maximise the lower bound of form - multiplier * given. It peaks where a slope vanishes."""
    candidates = (slopes / given.slopes).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
    candidates = torch.cat([torch.zeros_like(center)[None], candidates])
    bounds = center - candidates * (given.center + given.error)
    for own, other in zip(slopes, given.slopes, strict=True):
        bounds -= torch.addcmul(own, candidates, other, value=-1).abs_()
    best, index = bounds.T.contiguous().max(-1)
    return best, candidates.gather(0, index[None])[0]


def positive_given(form: Affine, given: Affine) -> Tensor:
    """Whether form > 0 at every point of each box at which given >= 0."""
    _, multiplier = _best_multiplier(form.center, form.slopes, given)
    return (form.lower > 0) | ((form - given * multiplier).lower > 0)


def choose_control(drift: Affine, gains: list[Affine], value: Affine, inputs: InputSet) -> Tensor:
    """A control (boxes, inputs) for a good lower bound on drift + gains . u where value >= 0.

    The best control at the centre is a poor choice where a gain changes sign in the box. The bound
    is a concave, piecewise linear function of the control, maximised here by reweighted least
    squares.
    """
    middle, half = (constant(part, value.center)[:, None] for part in (inputs.middle, inputs.half))
    centers = torch.stack([gain.center for gain in gains])
    slopes = torch.stack([gain.slopes for gain in gains])
    base_center = drift.center + (centers * middle).sum(0)
    base = drift.slopes + (slopes * middle[..., None]).sum(0)
    worth = torch.cat([-(value.center + value.error)[None], centers * half])
    pulls = torch.cat([-value.slopes[None], slopes * half[..., None]])
    low = constant((0.0,) + (-1.0,) * len(gains), base)[:, None]
    high = constant((1e12,) + (1.0,) * len(gains), base)[:, None]

    dual = torch.zeros_like(worth)
    residual = base.abs().mean(0).expand_as(base)
    floor = 0.02 * residual + 1e-30
    for _ in range(4):
        weighted = pulls / (residual.abs() + floor)
        hessian = torch.stack([(weighted * pull).sum(1) for pull in pulls])
        dual = improve(hessian, worth - (weighted * base).sum(1), dual, low, high)
        residual = base + (pulls * dual[:, None]).sum(0)

    def bound(control: Tensor) -> Tensor:
        point = inputs.to_unit(control).T
        center = base_center + (worth[1:] * point).sum(0)
        return _best_multiplier(center, base + (pulls[1:] * point[:, None]).sum(0), value)[0]

    extreme, tuned = inputs.extreme_point(centers.T), inputs.from_unit(dual[1:].T)
    return torch.where((bound(tuned) > bound(extreme))[:, None], tuned, extreme)
