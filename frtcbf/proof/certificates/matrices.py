"""Batches of small linear matrix inequalities: finding a solution, and checking one for certain.

Only `is_definite` matters to soundness.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.symbolic.affine import ROUNDING, TINY

_MOST_ITERATIONS = 60
_LARGEST_MULTIPLIER = 1e7
_BACKTRACKS, _BACKTRACK = 14, 0.7
_SHORT_OF_THE_EDGE = 0.9  # the share taken of a step that would just stay definite


@dataclass(frozen=True)
class Pencil:
    """base + sum of theta[i] terms[i] + gains' K + K' gains, for each problem and block.

    K has a row for each gain; its columns are the first of the matrices'.
    """

    base: Tensor  # (problems, blocks, n, n)
    terms: Tensor  # (problems, blocks, multipliers, n, n)
    gains: Tensor  # (problems, blocks, controls, n)
    first: int = 0  # the index in theta of the first term's multiplier

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.terms.shape[2])

    def rows(self, index: Tensor) -> Pencil:
        return Pencil(self.base[index], self.terms[index], self.gains[index], self.first)

    def change(self, theta: Tensor, feedback: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(feedback, (0, self.base.shape[-1] - feedback.shape[-1]))
        coupled = (self.gains.mT.flatten(1, 2) @ padded).view_as(self.base)
        return (self.terms * theta[:, None, self.span, None, None]).sum(2) + coupled + coupled.mT

    def at(self, theta: Tensor, feedback: Tensor) -> Tensor:
        return self.base + self.change(theta, feedback)


def is_definite(pencil: Pencil, theta: Tensor, feedback: Tensor) -> Tensor:
    """Whether every block of each problem is positive definite in exact arithmetic.

    It is if M - C C' is diagonally dominant for any C at all, so Cholesky is not trusted.
    """
    matrix = pencil.at(theta, feedback)
    handled = Pencil(pencil.base.abs(), pencil.terms.abs(), pencil.gains.abs(), pencil.first)
    magnitude = handled.at(theta.abs(), feedback.abs())
    unit = ROUNDING * max(1, (theta.shape[-1] + feedback.shape[1] + matrix.shape[-1]) / 256)
    roots = matrix.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    room = 2 * unit * (magnitude.sum(-1) + roots * roots.sum(-1, keepdim=True)) + 2 * TINY
    factor, failed = torch.linalg.cholesky_ex(matrix - torch.diag_embed(room))
    rest = matrix - factor @ factor.mT
    rounded = magnitude.sum(-1) + (factor.abs() * factor.abs().sum(-2, keepdim=True)).sum(-1)
    # Rows and columns both, since the computed rest need not be quite symmetric.
    others = torch.maximum(rest.abs().sum(-1), rest.abs().sum(-2))
    dominant = 2 * rest.diagonal(dim1=-2, dim2=-1) - others > unit * rounded + TINY
    return (dominant.all(-1) & (failed == 0)).all(-1)


@dataclass(frozen=True)
class Solution:
    theta: Tensor
    feedback: Tensor
    margin: Tensor  # the least eigenvalue that was reached
    state: Tensor  # the vector that is hardest to serve


def solve(
    claim: Pencil, limit: Pencil | None, columns: int, iterations: int | None = None
) -> Solution:
    """Raise the claim's least eigenvalue above 0, with theta >= 0 and `limit` definite.

    `limit` must be definite at theta = 1/2 and K = 0; its multipliers follow the claim's. This is
    a primal-dual interior-point method with the direction of Helmberg, Kojima and Monteiro.
    """
    count, blocks, own, size, _ = claim.terms.shape
    like = claim.base
    scale = like.abs().amax((1, 2, 3)).clamp(min=1e-100)
    units = scale[:, None] / claim.terms.abs().amax((1, 3, 4)).clamp(min=1e-100)
    # The margin is the first unknown, and every multiplier is scaled to matter at about 1.
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    terms = claim.terms * (units / scale[:, None])[:, None, :, None, None]
    pencils = [
        Pencil(
            like / scale[:, None, None, None],
            torch.cat([-identity.expand(count, blocks, 1, -1, -1), terms], dim=2),
            claim.gains / scale[:, None, None, None],
        )
    ]
    unknowns = 1 + own
    if limit is not None:
        pencils.append(Pencil(limit.base, limit.terms, limit.gains, unknowns))
        unknowns += limit.terms.shape[2]
    theta = like.new_full((count, unknowns), 0.5)
    theta[:, 0] = 0
    feedback = like.new_zeros(count, claim.gains.shape[2], columns)
    theta[:, 0] = -0.5 - pencils[0].at(theta, feedback).norm(dim=(-2, -1)).amax(-1)
    theta, feedback, dual = _Iteration(pencils, theta, feedback).run(iterations or _MOST_ITERATIONS)
    multipliers = torch.cat([theta[:, 1 : 1 + own] * units, theta[:, 1 + own :]], dim=1)
    hardest = dual.sum(1).nan_to_num()
    state = torch.linalg.eigh(hardest).eigenvectors[..., -1]
    return Solution(multipliers.clamp(min=0), feedback, theta[:, 0] * scale, state)


class _Iteration:
    """Problems leave the batch as they are decided. theta[0] is maximised; the others are >= 0."""

    def __init__(self, pencils: list[Pencil], theta: Tensor, feedback: Tensor) -> None:
        self.pencils, self.theta, self.feedback = pencils, theta, feedback
        inverses = [_inverse(pencil.at(theta, feedback)) for pencil in pencils]
        gap = 1 / inverses[0].diagonal(dim1=-2, dim2=-1).sum((1, 2))
        self.duals = [inverse * gap[:, None, None, None] for inverse in inverses]
        self.prices = gap[:, None] / theta[:, 1:]
        self.order = theta.shape[1] - 1 + sum(p.base.shape[1] * p.base.shape[2] for p in pencils)

    def run(self, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        results = [self.theta.clone(), self.feedback.clone(), self.duals[0].clone()]
        active = torch.arange(len(self.theta), device=self.theta.device)
        self.centring = torch.full_like(self.theta[:, 0], 0.2)
        self.infeasibility = torch.ones_like(self.centring)
        for _ in range(iterations):
            gap = self._step()
            for result, value in zip(
                results, (self.theta, self.feedback, self.duals[0]), strict=True
            ):
                result[active] = value
            margin = self.theta[:, 0]
            # Once the dual is feasible, no margin is more than the gap above this one.
            hopeless = (margin + 2 * gap < 0) & (self.infeasibility < 0.05)
            runaway = self.theta.abs().amax(-1) > _LARGEST_MULTIPLIER
            going = (margin < 1e-10) & ~hopeless & ~runaway & (gap > 1e-12)
            if not going.any():
                break
            if not going.all():
                active = active[going]
                self._keep(going)
        return results[0], results[1], results[2]

    def _keep(self, rows: Tensor) -> None:
        self.pencils = [pencil.rows(rows) for pencil in self.pencils]
        self.duals = [dual[rows] for dual in self.duals]
        for name in ("theta", "feedback", "prices", "centring", "infeasibility"):
            setattr(self, name, getattr(self, name)[rows])

    def _step(self) -> Tensor:
        """One Newton step toward the central path. Gives the duality gap, as it was before."""
        theta, feedback, prices, count = self.theta, self.feedback, self.prices, self.theta.shape[1]
        matrices = [pencil.at(theta, feedback) for pencil in self.pencils]
        inverses = list(map(_inverse, matrices))
        gap = (prices * theta[:, 1:]).sum(-1)
        gap = gap + sum((m * z).sum((1, 2, 3)) for m, z in zip(matrices, self.duals, strict=True))
        target = self.centring * gap / self.order
        size = count + feedback[0].numel()
        schur, pull = theta.new_zeros(len(theta), size, size), theta.new_zeros(len(theta), size)
        for pencil, inverse, dual in zip(self.pencils, inverses, self.duals, strict=True):
            _accumulate(schur, pull, pencil, inverse, dual, feedback.shape[-1])
        diagonal = schur.diagonal(dim1=-2, dim2=-1)
        diagonal[:, 1:count] += prices / theta[:, 1:]
        diagonal *= 1 + 1e-13
        pull[:, 1:count] += 1 / theta[:, 1:]
        pull *= target[:, None]
        pull[:, 0] += 1
        move = torch.linalg.solve_ex(schur, pull).result.nan_to_num(0.0, 0.0, 0.0)
        rise, turn = move[:, :count], move[:, count:].view_as(feedback)
        changes = [pencil.change(rise, turn) for pencil in self.pencils]
        dual_changes = []
        for inverse, change, dual in zip(inverses, changes, self.duals, strict=True):
            product = inverse @ change @ dual
            dual_changes.append(
                target[:, None, None, None] * inverse - dual - (product + product.mT) / 2
            )
        price_change = (target[:, None] - prices * rise[:, 1:]) / theta[:, 1:] - prices
        stride = _stride(matrices, changes, theta[:, 1:], rise[:, 1:])
        dual_stride = _stride(self.duals, dual_changes, prices, price_change)
        self.theta = theta + stride[:, None] * rise
        self.feedback = feedback + stride[:, None, None] * turn
        self.prices = prices + dual_stride[:, None] * price_change
        pairs = zip(self.duals, dual_changes, strict=True)
        self.duals = [dual + dual_stride[:, None, None, None] * change for dual, change in pairs]
        self.infeasibility = self.infeasibility * (1 - dual_stride)
        # After a short step, head for the path; after a long one, along it.
        self.centring = (1 - torch.minimum(stride, dual_stride)).square().clamp(0.1, 0.7)
        return torch.where(stride + dual_stride > 0, gap, 0.0)


def _inverse(matrices: Tensor) -> Tensor:
    inverse = torch.linalg.inv_ex(matrices).inverse
    return (inverse + inverse.mT) / 2


def _accumulate(
    schur: Tensor, pull: Tensor, pencil: Pencil, inverse: Tensor, dual: Tensor, columns: int
) -> None:
    """Add trace(A_i inverse A_j dual) and trace(A_i inverse), A being the unknowns' matrices.

    Those of K have rank two, which makes their share a few outer products.
    """
    span, gains, first = pencil.span, pencil.gains, schur.shape[1] - pencil.gains.shape[2] * columns
    weighted = inverse[:, :, None] @ pencil.terms @ dual[:, :, None]
    schur[:, span, span] += torch.einsum("bciuv,bcjuv->bij", pencil.terms, weighted)
    pull[:, span] += (pencil.terms * inverse[:, :, None]).sum((1, 3, 4))
    if not gains.shape[2]:
        return
    mixed = torch.einsum("bciav,bcjv->bija", (weighted + weighted.mT)[..., :columns, :], gains)
    schur[:, span, first:] += mixed.flatten(2)
    schur[:, first:, span] += mixed.flatten(2).mT
    through, against = gains @ inverse, gains @ dual
    pull[:, first:] += 2 * through[..., :columns].sum(1).flatten(1)
    crossed = torch.einsum("bcla,bcjd->bjald", through[..., :columns], against[..., :columns])
    crossed = crossed.flatten(3).flatten(1, 2)
    inner = torch.cat([against @ gains.mT, through @ gains.mT], dim=1)
    outer = torch.cat([inverse, dual], dim=1)[..., :columns, :columns]
    straight = torch.einsum("bcjl,bcad->bjald", inner, outer).flatten(3).flatten(1, 2)
    schur[:, first:, first:] += crossed + crossed.mT + straight


def _stride(matrices: list[Tensor], changes: list[Tensor], values: Tensor, moves: Tensor) -> Tensor:
    """A share of the step that keeps the matrices definite and the values above 0, with room."""
    reach = torch.where(moves < 0, -values / moves, torch.inf)
    stride = torch.nn.functional.pad(reach, (0, 1), value=1 / _SHORT_OF_THE_EDGE).amin(-1) * 0.99
    rows = torch.arange(len(stride), device=stride.device)
    for _ in range(_BACKTRACKS):
        trials = (
            matrix[rows] + stride[rows, None, None, None] * change[rows]
            for matrix, change in zip(matrices, changes, strict=True)
        )
        failed = torch.stack([torch.linalg.cholesky_ex(trial).info.any(-1) for trial in trials])
        rows = rows[failed.any(0)]
        if not len(rows):
            break
        stride[rows] *= _BACKTRACK
    stride[rows] = 0
    return _SHORT_OF_THE_EDGE * stride
