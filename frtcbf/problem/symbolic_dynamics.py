"""Dynamics given as expressions: the kind that can be proved and exported."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.problem.dynamics import Dynamics, Fields, linear_inputs
from frtcbf.problem.inputs import InputSet, Point
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import CPU
from frtcbf.symbolic.affine import Affine
from frtcbf.symbolic.calculus import all_affine_parts, derivative
from frtcbf.symbolic.enclosures import on_forms
from frtcbf.symbolic.graph import (
    KINKS,
    ZERO,
    Expression,
    apply,
    in_order,
    substitute,
    switches,
    symbol,
)
from frtcbf.symbolic.program import Backend, Program, on_tensors


class SymbolicDynamics(Dynamics):
    def __init__(
        self,
        domain: Domain,
        controls: InputSet,
        disturbances: InputSet,
        expressions: Sequence[Expression],
    ) -> None:
        linear = linear_inputs(controls, disturbances, partial(_is_affine, expressions, controls))
        super().__init__(domain, controls, disturbances, linear)
        self.expressions = tuple(expressions)
        self.program = Program([*domain.names, *controls.names, *disturbances.names], expressions)

    @cached_property
    def _field_program(self) -> Program:
        linear = [*self.linear_controls.names, *self.linear_disturbances.names]
        parts = all_affine_parts(self.expressions, linear) or []
        return Program(
            [*self.domain.names, *self.gridded_controls.names, *self.gridded_disturbances.names],
            [part.get(factor, ZERO) for factor in [None, *linear] for part in parts],
        )

    def __call__(self, x: Tensor, u: Tensor, d: Tensor) -> Tensor:
        result = self.program.stacked([*x.unbind(-1), *u.unbind(-1), *d.unbind(-1)])
        shape = np.broadcast_shapes(x.shape[:-1], u.shape[:-1], d.shape[:-1])
        return result.expand(*shape, -1)

    def fields(
        self, x: Sequence[Any], gridded: Sequence[Any], backend: Backend = on_tensors
    ) -> Fields:
        entries, count = self._field_program([*x, *gridded], backend), len(self.domain)
        return [entries[start : start + count] for start in range(0, len(entries), count)]

    def _interpolation_order(self, expression: Expression, name: str) -> tuple[Expression, int]:
        """The derivative that limits how well nodes along `name` span the expression."""
        first = derivative(expression, name)
        nodes = in_order([expression])
        if any(node.operation in KINKS and name in node.symbols for node in nodes):
            return first, 1
        return derivative(first, name), 2

    @cached_property
    def disturbance_levels(self) -> list[int]:
        """Two nodes span a direction in which f is affine."""
        names = self.gridded_disturbances.names
        count = {1: 17, 2: 7}.get(len(names), 3)
        curved = [
            any(
                _jumps_along(f, [name]) or self._interpolation_order(f, name)[0] is not ZERO
                for f in self.expressions
            )
            for name in names
        ]
        return [count if bent or self.disturbances.is_round else 2 for bent in curved]

    @cached_property
    def slack(self) -> Point:
        """Multilinear interpolation is off by at most M h^2 / 8 an axis, or L h / 2 at kinks."""
        inputs, slack = self.gridded_disturbances, []
        doubt = 1e-15 * max(map(abs, inputs.low + inputs.high), default=0)
        spacings = {
            name: 2 * half / (count - 1) + doubt
            for name, half, count in zip(
                inputs.names, inputs.half, self.disturbance_levels, strict=True
            )
        }
        for state, expression in zip(self.domain.names, self.expressions, strict=True):
            if _jumps_along(expression, inputs.names):
                bounds = {inputs.names[0]: self._largest_change(expression, spacings)}
            else:
                bounds = {}
                for name, spacing in spacings.items():
                    limiting, order = self._interpolation_order(expression, name)
                    reach = spacing / 2 if order == 1 else spacing**2 / 8
                    bounds[name] = self._largest_magnitude(limiting, {}) * reach
            for name, bound in bounds.items():
                if not math.isfinite(bound):
                    raise InputError(
                        f"its derivative in {name!r} has no bound over the domain, so the "
                        "disturbance cannot be covered; remove the singularity or narrow bounds",
                        f"system.dynamics.{state}",
                    )
            slack.append(sum(bounds.values()) * (1 + 1e-9))
        return tuple(slack)

    def _largest_change(self, expression: Expression, spacings: dict[str, float]) -> float:
        """Across a jump no derivative helps: bound the change from a point to its cell's nodes."""
        inputs = self.gridded_disturbances
        moved = {
            symbol(name): apply("min", apply("max", symbol(name) + symbol(f"@{name}"), low), high)
            for name, low, high in zip(inputs.names, inputs.low, inputs.high, strict=True)
        }
        steps = {f"@{name}": spacing for name, spacing in spacings.items()}
        return self._largest_magnitude(substitute(expression, moved) - expression, steps)

    def _largest_magnitude(self, expression: Expression, steps: dict[str, float]) -> float:
        """Over the domain and all inputs, and further symbols within plus or minus `steps`."""
        ranges = [
            bounds
            for part in (self.domain, self.controls, self.disturbances)
            for bounds in zip(part.names, part.low, part.high, strict=True)
        ]
        ranges += [(name, -step, step) for name, step in steps.items()]
        ranges = [bounds for bounds in ranges if bounds[0] in expression.symbols]
        program = Program([name for name, _, _ in ranges], [expression])
        if not ranges:
            return abs(program([])[0])
        low, high = cells([low for _, low, _ in ranges], [high for *_, high in ranges], 2**15, CPU)
        (form,) = program(Affine.from_box(low, high).columns(), on_forms)
        return float((form.center.abs() + form.radius).max())


def cells(
    low: Sequence[float], high: Sequence[float], most: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The corners of at most `most` equal boxes that cover [low, high]."""
    count = max(1, int(most ** (1 / len(low)) + 1e-9))
    edges = [
        torch.linspace(start, end, count + 1, dtype=torch.float64, device=device)
        for start, end in zip(low, high, strict=True)
    ]
    return (
        torch.cartesian_prod(*(edge[:-1] for edge in edges)).reshape(-1, len(low)),
        torch.cartesian_prod(*(edge[1:] for edge in edges)).reshape(-1, len(low)),
    )


def _is_affine(
    expressions: Sequence[Expression], controls: InputSet, names: list[str], pushes: Sequence[str]
) -> bool:
    found = all_affine_parts(expressions, names)
    return found is not None and all(
        name not in controls.names or gain.symbols.isdisjoint(pushes)
        for parts in found
        for name, gain in parts.items()
    )


def _jumps_along(expression: Expression, names: Sequence[str]) -> bool:
    return any(not switch.symbols.isdisjoint(names) for switch in switches([expression]))
