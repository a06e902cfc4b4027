"""Ramps in place of the jumps of f, such as dry friction's at rest.

A jump has no slope to fit by, and noisy readings cannot say on which side of it a state is. So each
is a ramp about as wide as its switch changes in a row, which a path may shift by that width. Every
true motion is then still a path: on the switch, the shift gives any blend of the two sides.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.symbolic.graph import Expression, in_order
from frtcbf.symbolic.program import Backend, Program, on_tensors, stack_columns

_SHARE = 0.5  # A ramp reaches so far to each side, in its switch's usual changes from row to row.
_THINNEST = 1e-12
_JUMPS = "sign", "where"


class Ramps:
    def __init__(self, dynamics: SymbolicDynamics, rows: Tensor, seconds: float) -> None:
        """Each of a log's rows has its states, controls and disturbances, and lasts `seconds`."""
        self.dynamics, states = dynamics, dynamics.domain.names
        self.widths = {
            node: self._width(node, rows, seconds)
            for node in in_order(dynamics.expressions)
            if node.operation in _JUMPS and node.arguments[0].symbols & {*states}
        }

    def __len__(self) -> int:
        return len(self.widths)

    def _width(self, jump: Expression, rows: Tensor, seconds: float) -> float:
        """A ramp that the jump itself could cross in one step would make the steps unstable."""
        plant, columns, moved = self.dynamics, rows.unbind(-1), rows.clone()
        names = [*plant.domain.names, *plant.controls.names, *plant.disturbances.names]
        above, below = (
            stack_columns(plant.program(columns, partial(_on_side, jump, side)), columns[0])
            for side in (1, -1)
        )
        moved[:, : len(plant.domain)] += seconds * (above - below) / 2
        switch = Program(names, jump.arguments[:1])
        levels, pushed = (switch(each.unbind(-1))[0] for each in (rows, moved))
        changes = _SHARE * levels.diff().abs().nanmean(), (pushed - levels).abs().nanmean()
        return max(_THINNEST, *map(float, changes))

    def shifted(self, shifts: Tensor) -> Backend:
        """For f's program. Each ramp has a row of shifts, from -1 to 1."""
        by_jump = dict(zip(self.widths, shifts, strict=True))

        def backend(node: Expression, *arguments: Any) -> Any:
            if node not in by_jump:
                return on_tensors(node, *arguments)
            side = arguments[0] / self.widths[node] + by_jump[node]
            return _blend(side, *arguments[1:])

        return backend


def on_first_side(node: Expression, *arguments: Any) -> Any:
    """A backend for slopes beside the jumps: each keeps the side that it has in the first row."""
    if node.operation in _JUMPS and isinstance(arguments[0], Tensor):
        return on_tensors(node, arguments[0][:1].expand_as(arguments[0]), *arguments[1:])
    return on_tensors(node, *arguments)


def _on_side(jump: Expression, side: int, node: Expression, *arguments: Any) -> Any:
    if node is not jump:
        return on_tensors(node, *arguments)
    return _blend(torch.full_like(arguments[0], side), *arguments[1:])


def _blend(side: Tensor, above: Any = 1.0, below: Any = -1.0) -> Tensor:
    """Off its ramp a jump gives one side alone, since the other may have no value there."""
    between = (above + below) / 2 + side * (above - below) / 2
    return between.where(~(side >= 1), above).where(~(side <= -1), below)
