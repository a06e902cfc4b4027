"""Recording the barrier's operations, so that an exporter can write them out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.barrier.operations import Operations


@dataclass(frozen=True)
class Vector:
    """A named vector in the program being written."""

    recorder: Recorder
    name: str
    size: int

    def __add__(self, other: Operand) -> Vector:
        return self.recorder.arithmetic("+", self, other)

    def __sub__(self, other: Operand) -> Vector:
        return self.recorder.arithmetic("-", self, other)

    def __rsub__(self, other: Operand) -> Vector:
        return self.recorder.arithmetic("-", other, self)

    def __mul__(self, other: Operand) -> Vector:
        return self.recorder.arithmetic("*", self, other)


Operand = Vector | Tensor | float


class Recorder(Operations):
    def __init__(self) -> None:
        self._count = 0

    def fresh(self, size: int) -> Vector:
        self._count += 1
        return Vector(self, f"t{self._count}", size)

    def arithmetic(self, sign: str, left: Operand, right: Operand) -> Vector:
        raise NotImplementedError

    def piece(self, piece: Barrier) -> tuple[Vector, Vector]:
        """Record its value and gradient at the vector named x."""
        return piece.evaluate(Vector(self, "x", len(piece.architecture.states)), self)[:2]


def size_of(*operands: Any) -> int:
    """The length of an elementwise result."""
    return max(
        part.size if isinstance(part, Vector) else part.numel() if isinstance(part, Tensor) else 1
        for part in operands
    )
