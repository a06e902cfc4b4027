"""A value function on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from frtcbf.grid.mesh import Mesh
from frtcbf.problem.domain import Domain
from frtcbf.support.files import write_arrays
from frtcbf.support.tensors import CPU, as_tensor, like_input

FORMAT_VERSION = 1


class Interpolated(NamedTuple):
    """Off the grid, `on_grid` is False and the other two are NaN."""

    value: Any
    gradient: Any
    on_grid: Any


@dataclass(frozen=True, eq=False)
class ValueFunction:
    kind: str
    domain: Domain
    value: np.ndarray
    level: np.ndarray  # the undiscounted value, which has the sign of the set
    horizon: float
    dt: float
    converged: bool
    error_bound: float | None  # to the scheme's fixed point, for a discounted value
    seconds: float

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self.domain, self.value.shape, CPU, torch.float64)

    @property
    def axes(self) -> list[np.ndarray]:
        return [axis.numpy() for axis in self.mesh.axes]

    @property
    def is_forward(self) -> bool:
        return self.kind.endswith("frt")

    @property
    def inside(self) -> np.ndarray:
        """The FRT, which is open, or the viability kernel, which is closed."""
        return self.level > 0 if self.is_forward else self.level >= 0

    @property
    def volume(self) -> float:
        return float(self.inside.sum()) * math.prod(self.mesh.spacing)

    def warnings(self) -> list[str]:
        touched = [
            name
            for axis, name in enumerate(self.domain.names)
            if not self.domain.periodic[axis] and self.inside.take([0, -1], axis).any()
        ]
        messages = []
        if touched:
            messages.append(
                f"the set reaches the grid's edge along {', '.join(touched)}, so the answer "
                "depends on that edge; widen system.states to see how much"
            )
        if not self.converged:
            messages.append(
                f"values still change at time {self.horizon:.3g}; set a longer grid.horizon"
            )
        if self.is_forward and not self.inside.any():
            messages.append("no grid point lies in sets.initial; raise grid.points")
        return messages

    @cached_property
    def _slopes(self) -> list[Tensor]:
        value, mesh = torch.from_numpy(self.value), self.mesh
        slopes = []
        for axis, spacing in enumerate(mesh.spacing):
            ghosts = int(self.domain.periodic[axis])
            padded = mesh.padded(value, axis, 1) if ghosts else value
            (slope,) = torch.gradient(padded, spacing=spacing, dim=axis, edge_order=2)
            slopes.append(slope.narrow(axis, ghosts, mesh.shape[axis]))
        return slopes

    def interpolate(self, x: Any) -> Interpolated:
        """Value and gradient at states (..., n), as NumPy or torch like `x`."""
        states = as_tensor(x, self.domain.names, "x")
        on_grid = self.domain.contains(states.double())
        value, *slopes = (
            self._at(array, states) for array in (torch.from_numpy(self.value), *self._slopes)
        )
        return Interpolated(
            *(like_input(part, x) for part in (value, torch.stack(slopes, -1), on_grid))
        )

    def level_at(self, x: Tensor) -> Tensor:
        return self._at(torch.from_numpy(self.level), x)

    def _at(self, array: Tensor, x: Tensor) -> Tensor:
        values = self.mesh.interpolate(array.to(x.device), *self.mesh.locate(x.double()))
        return torch.where(self.domain.contains(x.double()), values, torch.nan).to(x.dtype)

    def save(self, path: str | Path) -> None:
        arrays: dict[str, Any] = {f"axis_{index}": axis for index, axis in enumerate(self.axes)}
        arrays |= {"value": self.value, "inside": self.inside, "level": self.level}
        about = {"kind": self.kind, "states": self.domain.names, "horizon": self.horizon}
        write_arrays(Path(path), {"format_version": FORMAT_VERSION, **arrays, **about})
