"""The three loss terms of a batch, exactly as the paper states them."""

from collections.abc import Callable

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.learning import losses
from frtcbf.learning.means import masked_mean, share_of_mean, streamed_sum
from frtcbf.learning.samplers import Batch
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL
from frtcbf.support.tensors import in_chunks

CHUNK = 1024


class PaperObjective:
    def __init__(self, barrier: Barrier, geometry: Geometry, margin: float) -> None:
        self.barrier, self.problem, self.margin = barrier, geometry.problem, margin
        self.targets = dict.fromkeys((INITIAL, CONSTRAINT, BARRIER), margin)

    def __call__(self, batch: Batch) -> dict[str, Tensor]:
        barrier, problem, x = self.barrier, self.problem, batch.uniform
        values = []

        def inclusion(rows: Tensor) -> Tensor:
            value, _, hidden = barrier.evaluate(rows, gradient=False)
            values.append(value.detach()[:, 0])
            ceiling = problem.constraint.level(rows) - self.margin
            return losses.inclusion_loss(
                barrier.outputs(hidden), barrier.anchor_level(rows), ceiling
            )

        def supersolution(rows: Tensor) -> Tensor:
            value, gradient = barrier.value_and_gradient(rows)
            rate = problem.dynamics.hamiltonian(rows, gradient)
            return losses.supersolution_loss(rate, value, problem.gamma, self.margin)

        def invariance(rows: Tensor) -> Tensor:
            rate = problem.dynamics.hamiltonian(rows, barrier.value_and_gradient(rows)[1])
            return losses.invariance_loss(rate, self.margin)

        total = self._sum(inclusion, x)
        return {
            "supersolution": self._hinge_mean(supersolution, x, torch.cat(values) >= 0),
            "inclusion": total / len(x),
            "invariance": self._hinge_mean(invariance, batch.boundary, batch.accepted),
        }

    def _sum(self, loss: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        size = CHUNK if rows.is_cpu else len(rows)
        return streamed_sum(loss, rows, self.barrier.parameters(), size)

    def _hinge_mean(self, loss: Callable[[Tensor], Tensor], rows: Tensor, mask: Tensor) -> Tensor:
        if not rows.is_cpu:  # dropping rows would make the host wait for the device
            return masked_mean(loss(rows), mask)
        # A row whose hinge is 0 has no gradient, and finding those costs a third of a full pass.
        with torch.no_grad():
            active = rows[mask][in_chunks(loss, rows[mask], CHUNK) != 0]
        return share_of_mean(self._sum(loss, active), mask)
