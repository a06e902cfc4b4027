"""Semi-Lagrangian value iteration.

U(x) <- min(ceiling, max_u min_d exp(-discount dt) U(x after dt))
"""

import math

import torch
from torch import Tensor

from frtcbf.grid.flow import Flow
from frtcbf.problem.dynamics import Dynamics
from frtcbf.problem.inputs import InputSet, Point
from frtcbf.support.tensors import constant


def tried_inputs(inputs: InputSet, gridded: InputSet) -> tuple[Point, ...]:
    """Ends and middle of each input; more levels where it does not enter affinely or is round."""
    levels = [9 if name in gridded.names else 5 if inputs.is_round else 3 for name in inputs.names]
    return tuple(dict.fromkeys(map(inputs.pulled_in, inputs.lattice(levels))))


def input_pairs(dynamics: Dynamics) -> tuple[tuple[Point, ...], tuple[Point, ...]]:
    return (
        tried_inputs(dynamics.controls, dynamics.gridded_controls),
        tried_inputs(dynamics.disturbances, dynamics.gridded_disturbances),
    )


class BellmanStep:
    """Interpolation averages, so a step contracts by exactly the discount."""

    def __init__(self, flow: Flow, ceiling: Tensor, floor: float, discount: float) -> None:
        self.flow, self.ceiling, self.floor, self.discount = flow, ceiling, floor, discount
        # Each step blurs by a cell and holds the inputs for dt; this balances the two errors.
        cells = max(1.0, min(flow.mesh.shape) ** 0.5 / 3)
        self.largest_dt = cells / max(flow.fastest, 4 * cells * abs(discount), 1e-30)

    def prepare(self, dt: float) -> None:
        dynamics, mesh = self.flow.dynamics, self.flow.mesh
        x, self.decay = mesh.states(), math.exp(-self.discount * dt)

        def foot(u: Point, d: Point) -> tuple[Tensor, Tensor]:
            end = dynamics.step(x, constant(u, x), constant(d, x), self.flow.direction * dt)
            index, place = mesh.locate(torch.where(end.isfinite(), end, x))
            return index, place.to(mesh.dtype)

        controls, disturbances = input_pairs(dynamics)
        self.feet = [[foot(u, d) for d in disturbances] for u in controls]

    def __call__(self, value: Tensor) -> Tensor:
        interpolate, best = self.flow.mesh.interpolate, torch.full_like(value, -math.inf)
        for feet in self.feet:
            worst = torch.stack([interpolate(value, *foot) for foot in feet]).amin(0)
            best = torch.maximum(best, worst)
        return torch.minimum(self.decay * best, self.ceiling).clamp(min=self.floor)
