"""The dynamics on a mesh."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from frtcbf.grid.mesh import Mesh
from frtcbf.problem.dynamics import Dynamics
from frtcbf.support.errors import InputError

# A field is its nonzero components, as (axis, speed in cells) pairs.
Field = list[tuple[int, Tensor]]


class Flow:
    """The dynamics on a mesh, in cells a second, with each input scaled to [-1, 1].

    `cases[candidate][node]` is (drift, control fields, disturbance fields). `direction` -1 runs
    time backward. `drifts` are further disturbances, one on each state's derivative.
    """

    def __init__(
        self, dynamics: Dynamics, mesh: Mesh, direction: int, drifts: Sequence[float] = ()
    ) -> None:
        self.dynamics, self.mesh, self.direction, self.drifts = dynamics, mesh, direction, drifts
        self.round = (dynamics.linear_controls.is_round, dynamics.linear_disturbances.is_round)
        nodes = list(map(dynamics.gridded_disturbances.pulled_in, dynamics.disturbance_nodes))
        self.cases = [
            [self._case(control + node) for node in nodes]
            for control in dynamics.control_candidates
        ]
        self.speeds = [self._fastest(axis) for axis in range(len(mesh.shape))]
        total = functools.reduce(torch.add, self.speeds)
        if not total.isfinite().all():
            raise InputError(
                "they are undefined on part of the grid; shrink system.states", "system.dynamics"
            )
        self.fastest = float(total.max())
        typical = max(
            float(s.square().mean().sqrt()) / n
            for s, n in zip(self.speeds, mesh.shape, strict=True)
        )
        self.crossing_time = 1 / typical if typical else 1.0

    def _case(self, gridded: tuple[float, ...]) -> tuple[Field, list[Field], list[Field]]:
        columns, dynamics = self.mesh.columns(), self.dynamics
        drift, *gains = dynamics.fields(
            columns, [columns[0].new_tensor(value) for value in gridded]
        )
        controls, disturbances = dynamics.linear_controls, dynamics.linear_disturbances
        for gain, middle in zip(gains, controls.middle + disturbances.middle, strict=True):
            if middle:
                drift = [entry + middle * part for entry, part in zip(drift, gain, strict=True)]
        halves = controls.half + disturbances.half
        scaled = [self._field(gain, half) for gain, half in zip(gains, halves, strict=True)]
        for axis, size in enumerate(self.drifts):
            scaled.append(self._field([size * float(i == axis) for i in range(len(drift))], 1.0))
        return self._field(drift, 1.0), scaled[: len(controls)], scaled[len(controls) :]

    def _field(self, entries: Sequence[Any], factor: float) -> Field:
        mesh = self.mesh
        return [
            (
                axis,
                torch.as_tensor(
                    entry * factor * self.direction / spacing, device=mesh.device, dtype=mesh.dtype
                ),
            )
            for axis, (entry, spacing) in enumerate(zip(entries, mesh.spacing, strict=True))
            if not (isinstance(entry, float) and entry == 0)
        ]

    def _fastest(self, axis: int) -> Tensor:
        zero = torch.zeros((), device=self.mesh.device, dtype=self.mesh.dtype)
        speeds = [
            sum(
                (
                    speed.abs()
                    for field in (drift, *controls, *pushes)
                    for i, speed in field
                    if i == axis
                ),
                zero,
            )
            for nodes in self.cases
            for drift, controls, pushes in nodes
        ]
        return functools.reduce(torch.maximum, speeds)
