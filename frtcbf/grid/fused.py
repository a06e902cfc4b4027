"""The level-set step as one pass of compiled C, for the CPU."""

from __future__ import annotations

import ctypes
import functools
import math
from enum import IntEnum

import torch
from torch import Tensor

from frtcbf.codegen.cache import cached_library
from frtcbf.codegen.compiler import in_threads, templates
from frtcbf.grid.flow import Flow

Role = IntEnum("Role", "SPEED DRIFT GAIN END_CONTROL END_PUSH END_NODE END_CANDIDATE", start=0)
_GHOSTS, _WIDEST_VECTOR = 3, 16  # as in stage.c
_POINTS_A_THREAD = 30_000  # fewer would not repay waking it


@functools.cache
def _library(dtype: torch.dtype, axes: int, scheme: str) -> ctypes.CDLL | None:
    real = "double" if dtype == torch.float64 else "float"
    sizes = [f"-DREAL={real}", f"-DAXES={axes}", f"-DWENO={int(scheme == 'weno5')}"]
    flags = ["-std=gnu11", "-O2", "-ffp-contract=fast", "-fno-math-errno", *sizes]
    return cached_library(templates("frtcbf.grid"), flags)


class _Grid(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64 * 4) for name in ("shape", "periodic")),
        *((name, ctypes.c_int64) for name in ("pitch", "round_controls", "round_pushes", "count")),
        *((name, ctypes.c_void_p) for name in ("terms", "ceiling")),
    )


def _address(tensor: Tensor) -> ctypes.c_void_p:
    return ctypes.c_void_p(tensor.data_ptr())


class FusedStep:
    def __init__(self, library: ctypes.CDLL, flow: Flow, ceiling: Tensor) -> None:
        self.library, self.shape = library, flow.mesh.shape
        self.rows, size = math.prod(self.shape[:-1]), self.shape[-1]
        self.pitch = _WIDEST_VECTOR * math.ceil((size + 2 * _GHOSTS) / _WIDEST_VECTOR)
        # A spare row at either end, for the first row's ghosts and the last row's loads.
        rows = ceiling.new_zeros(4, self.rows + 2, self.pitch)[:, 1:-1]
        self.buffers = rows.unflatten(1, self.shape[:-1] or (1,))
        self.cells = self.buffers[..., :size].view(4, *self.shape)
        self.cells[3] = ceiling
        self.arrays: list[Tensor] = []  # the C code holds their addresses
        terms = [self._term(Role.SPEED, *speed) for speed in enumerate(flow.speeds)]
        for nodes in flow.cases:
            for drift, controls, pushes in nodes:
                terms += [self._term(Role.DRIFT, *part) for part in drift]
                for fields, end in ((controls, Role.END_CONTROL), (pushes, Role.END_PUSH)):
                    for field in fields:
                        terms += [
                            *(self._term(Role.GAIN, *part) for part in field),
                            self._term(end),
                        ]
                terms.append(self._term(Role.END_NODE))
            terms.append(self._term(Role.END_CANDIDATE))
        self.terms = torch.tensor(terms, dtype=torch.int64, device=ceiling.device)
        sizes = (self.pitch, *flow.round, len(terms))
        addresses = map(_address, (self.terms, self.buffers[3]))
        self.grid = _Grid(self.shape, flow.mesh.domain.periodic, *sizes, *addresses)

    @staticmethod
    def build(flow: Flow, scheme: str, ceiling: Tensor) -> FusedStep | None:
        """None without a working compiler."""
        library = _library(ceiling.dtype, ceiling.dim(), scheme)
        return None if library is None else FusedStep(library, flow, ceiling)

    def _term(self, role: Role, axis: int = 0, speed: Tensor | None = None) -> list[int]:
        if speed is None:
            return [role, 0, 0, 0, 0, 0]
        outer = ((1,) * len(self.shape) + speed.shape)[-len(self.shape) : -1]
        rows = self.buffers.new_zeros(*outer, self.pitch)
        rows[..., : self.shape[-1]] = speed
        self.arrays.append(rows)
        strides = rows.expand(*self.shape[:-1], -1).stride()[:-1]
        return [role, axis, rows.data_ptr(), *(*strides, 0, 0, 0)[:3]]

    def __call__(self, old: Tensor, stages: list[Tensor]) -> Tensor:
        """`stages` holds the numbers of each Runge-Kutta stage."""
        grid, buffers = ctypes.byref(self.grid), list(map(_address, self.buffers))
        self.cells[0] = old
        source = 0
        for numbers in stages:
            target = 2 if source == 1 else 1
            arrays = (buffers[source], buffers[0], buffers[target], _address(numbers))

            def work(start: int, end: int, arrays: tuple[ctypes.c_void_p, ...] = arrays) -> None:
                self.library.stage(grid, *arrays, ctypes.c_int64(start), ctypes.c_int64(end))

            in_threads(work, self.rows, math.ceil(_POINTS_A_THREAD / self.shape[-1]))
            source = target
        return self.cells[source].clone()
