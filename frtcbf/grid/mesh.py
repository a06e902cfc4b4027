"""A regular grid over a domain, and multilinear interpolation on it."""

import itertools
import math

import torch
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.support.tensors import constant


class Mesh:
    """A periodic axis leaves out its upper end, which is its lower end."""

    def __init__(
        self, domain: Domain, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype
    ) -> None:
        self.domain, self.shape, self.device, self.dtype = domain, shape, device, dtype
        cells = [count - (not wraps) for count, wraps in zip(shape, domain.periodic, strict=True)]
        self.spacing = tuple(
            width / count for width, count in zip(domain.width, cells, strict=True)
        )
        # Coordinates stay in float64, so that a domain far from 0 keeps its resolution.
        self.axes = [
            torch.linspace(low, high, count + 1, device=device, dtype=torch.float64)[:points]
            for low, high, count, points in zip(domain.low, domain.high, cells, shape, strict=True)
        ]

    def columns(self) -> list[Tensor]:
        """Each coordinate, shaped to broadcast over the grid."""
        count = len(self.shape)
        return [
            axis.reshape([-1 if j == i else 1 for j in range(count)])
            for i, axis in enumerate(self.axes)
        ]

    def states(self) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*self.columns()), dim=-1)

    def padded(self, value: Tensor, axis: int, width: int) -> Tensor:
        """Ghost cells: the other end of a periodic axis, or else copies of the edge."""
        count = self.shape[axis]
        if self.domain.periodic[axis]:
            ghosts = value.narrow(axis, count - width, width), value.narrow(axis, 0, width)
            return torch.cat([ghosts[0], value, ghosts[1]], dim=axis)
        size = [width if other == axis else -1 for other in range(value.dim())]
        first, last = (value.narrow(axis, end, 1).expand(size) for end in (0, count - 1))
        return torch.cat([first, value, last], dim=axis)

    def locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For states (..., n): the flat index of each one's cell, and its place (n, ...) in it."""
        position = (self.domain.clamp(x) - constant(self.domain.low, x)) / constant(self.spacing, x)
        pairs = zip(self.shape, self.domain.periodic, strict=True)
        corner = (
            position.nan_to_num()
            .floor()
            .clamp(max=constant(tuple(n - 2 + wraps for n, wraps in pairs), x))
        )
        index = (corner * constant(self._strides, x)).sum(-1).long()
        return index, (position - corner).movedim(-1, 0).contiguous()

    @property
    def _strides(self) -> tuple[int, ...]:
        sizes = [
            count + wraps for count, wraps in zip(self.shape, self.domain.periodic, strict=True)
        ]
        return tuple(math.prod(sizes[axis + 1 :]) for axis in range(len(sizes)))

    def interpolate(self, value: Tensor, index: Tensor, place: Tensor) -> Tensor:
        for axis, wraps in enumerate(self.domain.periodic):
            if wraps:
                value = torch.cat([value, value.narrow(axis, 0, 1)], dim=axis)
        flat = value.flatten()
        offsets = map(sum, itertools.product(*((0, stride) for stride in self._strides)))
        corners = [flat[offset:].take(index) for offset in offsets]
        for share in place.unbind(0)[::-1]:
            corners = [
                torch.lerp(a, b, share) for a, b in zip(corners[::2], corners[1::2], strict=True)
            ]
        return corners[0]
