"""The box of states on which a problem is posed."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from frtcbf.problem.inputs import Point
from frtcbf.support.tensors import Random, constant


@dataclass(frozen=True)
class Domain:
    names: tuple[str, ...]
    low: Point
    high: Point
    periodic: tuple[bool, ...]
    may_leave: tuple[bool, ...]

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def width(self) -> Point:
        return tuple(high - low for low, high in zip(self.low, self.high, strict=True))

    @cached_property
    def walls(self) -> tuple[int, ...]:
        """The states whose bounds are constraints."""
        return tuple(i for i in range(len(self)) if not (self.periodic[i] or self.may_leave[i]))

    @cached_property
    def seams(self) -> tuple[int, ...]:
        """The states that wrap."""
        return tuple(axis for axis, wraps in enumerate(self.periodic) if wraps)

    def sample(self, count: int, random: Random) -> Tensor:
        return random.between(self.low, self.high, count)

    def wrap(self, x: Tensor) -> Tensor:
        if not any(self.periodic):
            return x
        low, high = constant(self.low, x), constant(self.high, x)
        beyond = (constant(self.periodic, x) > 0) & ((x < low) | (x > high))
        return torch.where(beyond, (low + (x - low) % (high - low)).clamp(low, high), x)

    def clamp(self, x: Tensor) -> Tensor:
        """The nearest state of the domain."""
        return self.wrap(x).clamp(constant(self.low, x), constant(self.high, x))

    def contains(self, x: Tensor) -> Tensor:
        x = self.wrap(x)
        return ((x >= constant(self.low, x)) & (x <= constant(self.high, x))).all(-1)

    def describe(self, state: list[float]) -> str:
        return ", ".join(
            f"{name}={value:.6g}" for name, value in zip(self.names, state, strict=True)
        )
