"""The finite-horizon level-set equation: U' = max_u min_d grad U . f - discount U, U <= ceiling.

Local Lax-Friedrichs in space, TVD Runge-Kutta in time. The same code runs eagerly and compiled.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from frtcbf.errors import InputError
from frtcbf.grid.mesh import Mesh
from frtcbf.grid.schemes import SCHEMES
from frtcbf.problem.dynamics import Dynamics

# A field is its nonzero components, as (axis, speed in cells) pairs.
Field = list[tuple[int, Tensor]]
_COURANT = 0.9
_STAGES = {"first_order": (0.0,), "weno5": (0.0, 3 / 4, 1 / 3)}  # the share of the old value


class Flow:
    """The dynamics on a mesh, in cells a second, with each input scaled to [-1, 1].

    `cases[candidate][node]` is (drift, control fields, disturbance fields). `direction` -1 runs
    time backward.
    """

    def __init__(self, dynamics: Dynamics, mesh: Mesh, direction: int) -> None:
        self.dynamics, self.mesh, self.direction = dynamics, mesh, direction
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


def _along(field: Field, gradient: list[Tensor]) -> Tensor:
    terms = [speed * gradient[axis] for axis, speed in field]
    return functools.reduce(torch.add, terms) if terms else torch.zeros_like(gradient[0])


def _reach(fields: list[Field], gradient: list[Tensor], is_round: bool) -> Any:
    gains = [_along(field, gradient) for field in fields]
    if is_round:
        return functools.reduce(torch.add, [gain * gain for gain in gains]).sqrt()
    return functools.reduce(torch.add, [gain.abs() for gain in gains]) if gains else 0.0


def _stage(
    padded: list[Tensor],
    values: tuple[Tensor, Tensor, Tensor],
    numbers: Tensor,
    flow: tuple[Any, list[Tensor], tuple[bool, bool]],
    scheme: str,
) -> Tensor:
    """One Euler step, blended with the value at the start of the time step."""
    (value, old, ceiling), (cases, speeds, is_round) = values, flow
    dt, discount, floor, kept = numbers[0], numbers[1], numbers[2], numbers[3]
    sides = [SCHEMES[scheme][0](array, axis) for axis, array in enumerate(padded)]
    gradient = [left + right for left, right in sides]  # twice the mean; halved below

    def rate(drift: Field, controls: list[Field], pushes: list[Field]) -> Tensor:
        best = _along(drift, gradient) + _reach(controls, gradient, is_round[0])
        return best - _reach(pushes, gradient, is_round[1]) if pushes else best

    worst = [functools.reduce(torch.minimum, [rate(*case) for case in nodes]) for nodes in cases]
    hamiltonian = functools.reduce(torch.maximum, worst)
    for speed, (left, right) in zip(speeds, sides, strict=True):
        hamiltonian = hamiltonian + speed * (right - left)
    stepped = value * (1 - dt * discount) + dt / 2 * hamiltonian
    return torch.minimum(torch.lerp(stepped, old, kept), ceiling).clamp(min=floor)


@functools.cache
def _compiled_stage() -> Callable[..., Tensor]:
    # Inductor would store the shared subexpressions; recomputing them in one pass is faster.
    options: dict[str, Any] = {
        "realize_reads_threshold": 1000,
        "realize_opcount_threshold": 1000,
        "realize_acc_reads_threshold": 1000,
    }
    return torch.compile(_stage, dynamic=False, options=options)


class LevelSetStep:
    def __init__(
        self, flow: Flow, scheme: str, ceiling: Tensor, floor: float, discount: float
    ) -> None:
        self.flow, self.scheme, self.ceiling = flow, scheme, ceiling
        self.floor, self.discount = floor, discount
        # The scheme is monotone, and accurate in the discount, below this step.
        self.largest_dt = _COURANT / max(flow.fastest + abs(discount), 10 * abs(discount), 1e-30)
        self.stage: Callable[..., Tensor] = _stage

    def compile(self) -> None:
        self.stage = _compiled_stage()

    def prepare(self, dt: float) -> None:
        rows = [(dt, self.discount, self.floor, kept) for kept in _STAGES[self.scheme]]
        self.numbers = [self.ceiling.new_tensor(row) for row in rows]

    def __call__(self, old: Tensor) -> Tensor:
        flow, width, value = self.flow, SCHEMES[self.scheme][1], old.clone()
        for numbers in self.numbers:
            padded = [flow.mesh.padded(value, axis, width) for axis in range(value.dim())]
            values = (value, old, self.ceiling)
            value = self.stage(
                padded, values, numbers, (flow.cases, flow.speeds, flow.round), self.scheme
            )
        return value
