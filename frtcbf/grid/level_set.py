"""The finite-horizon level-set equation: U' = max_u min_d grad U . f - discount U, U <= ceiling.

Local Lax-Friedrichs in space, TVD Runge-Kutta in time. `stage.c` is its twin for the CPU.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from frtcbf.grid.flow import Field, Flow
from frtcbf.grid.fused import FusedStep
from frtcbf.grid.schemes import SCHEMES

_COURANT = 0.9
_STAGES = {"first_order": (0.0,), "weno5": (0.0, 3 / 4, 1 / 3)}  # the share of the old value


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


class LevelSetStep:
    def __init__(
        self, flow: Flow, scheme: str, ceiling: Tensor, floor: float, discount: float
    ) -> None:
        self.flow, self.scheme, self.ceiling = flow, scheme, ceiling
        self.floor, self.discount = floor, discount
        # The scheme is monotone, and accurate in the discount, below this step.
        self.largest_dt = _COURANT / max(flow.fastest + abs(discount), 10 * abs(discount), 1e-30)
        self.stage: Callable[..., Tensor] = _stage
        self.fused: FusedStep | None = None

    def compile(self) -> str:
        """As C on the CPU, or by torch on a GPU. If that fails, it gives the reason."""
        if self.ceiling.is_cpu:
            self.fused = FusedStep.build(self.flow, self.scheme, self.ceiling)
            return "" if self.fused else "there is no working C compiler (cc, or $CC)"
        try:
            self.stage = torch.compile(_stage, dynamic=False)
            self(self.ceiling)
        except Exception as error:  # torch raises many kinds
            self.stage = _stage
            return str(error)[:300]
        return ""

    def prepare(self, dt: float) -> None:
        rows = [(dt, self.discount, self.floor, kept) for kept in _STAGES[self.scheme]]
        self.numbers = [self.ceiling.new_tensor(row) for row in rows]

    def __call__(self, old: Tensor) -> Tensor:
        if self.fused:
            return self.fused(old, self.numbers)
        flow, width, value = self.flow, SCHEMES[self.scheme][1], old.clone()
        for numbers in self.numbers:
            padded = [flow.mesh.padded(value, axis, width) for axis in range(value.dim())]
            values = (value, old, self.ceiling)
            value = self.stage(
                padded, values, numbers, (flow.cases, flow.speeds, flow.round), self.scheme
            )
        return value
