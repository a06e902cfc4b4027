"""The exported C filter, compiled on the spot: one call takes microseconds, not a millisecond."""

from __future__ import annotations

import ctypes
import functools
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frtcbf.codegen.compiler import compile_library, in_threads, templates
from frtcbf.control.c_source import c_files, halfspace_count
from frtcbf.control.control_law import ControlLaw, Decision
from frtcbf.control.status import FilterResult, Status

_STATUSES = tuple(Status)
_CAPACITY = 256  # obstacles, which take room on the stack; more go through torch
_ROWS_A_THREAD = 256


@functools.lru_cache(maxsize=16)
def _compiled(header: str, source: str, compiler: str | None) -> ctypes.CDLL | None:
    """Many environments may make the same filter. `compiler` only tells the entries apart."""
    sources = {
        "cbf.h": header,
        "cbf.inc": source,
        "lanes.h": templates("frtcbf.proof")["lanes.h"],
        "native.c": templates("frtcbf.control")["native.c"],
    }
    return compile_library(sources, ["-std=gnu99", "-O3"], for_this_cpu=True)


def _capacity(law: ControlLaw) -> int:
    return max(1, _CAPACITY // halfspace_count(law.constraints[-1]))


class NativeFilter:
    """Threads may share one."""

    def __init__(self, law: ControlLaw, library: ctypes.CDLL) -> None:
        self._law, self._library, self._one = law, library, library.filter_one
        self._controls, self._capacity = len(law.problem.controls), _capacity(law)
        self._fixed = sum(not constraint.shifted for constraint in law.constraints)
        self._result = ctypes.c_double * (self._controls + 1)
        integer, address = ctypes.c_int, ctypes.c_void_p
        library.filter_rows.argtypes = (
            2 * [ctypes.c_int64] + 3 * [address] + 2 * [integer] + 3 * [address]
        )

    @staticmethod
    def build(law: ControlLaw) -> NativeFilter | None:
        """None without a working compiler, or for a Python function or a user's network."""
        barriers = (each.cbf.barrier for each in law.constraints)
        if any(barrier.network is not None for barrier in barriers):
            return None
        if any(each.problem.function for each in law.constraints) or not law.problem.controls:
            return None
        files = c_files(law, "cbf", capacity=_capacity(law))
        library = _compiled(files["cbf.h"], files["cbf.c"], os.environ.get("CC"))
        return None if library is None else NativeFilter(law, library)

    def __reduce__(self) -> tuple[Any, ...]:
        return NativeFilter.build, (self._law,)

    def __call__(
        self, x: np.ndarray, nominal: np.ndarray, centers: np.ndarray, single: bool
    ) -> FilterResult | None:
        """For one state, all in float64. With `single`, the control is a float32."""
        if (count := len(centers)) > self._capacity:
            return None
        output, arguments = self._result(), (x.tobytes(), nominal.tobytes(), centers.tobytes())
        faults = (ctypes.c_bool * (self._fixed + count))()
        status = self._one(*arguments, count, single, output, faults)
        control = np.frombuffer(memoryview(output), count=self._controls)
        result = FilterResult(control.astype(np.float32) if single else control, _STATUSES[status])
        result.value = output[-1]
        if status > Status.MODIFIED:
            result.faults = np.array(faults[:], dtype=bool)
        return result

    def rows(
        self, x: Tensor, nominal: Tensor, centers: Tensor, dtype: torch.dtype
    ) -> Decision | None:
        count = centers.shape[1]
        if count > self._capacity or dtype not in (torch.float64, torch.float32):
            return None
        inputs = [part.detach().contiguous() for part in (x, nominal, centers)]
        results, status = (
            x.new_empty(len(x), self._controls + 1),
            x.new_empty(len(x), dtype=torch.long),
        )
        faults = x.new_empty(len(x), self._fixed + count, dtype=torch.bool)
        arguments = [*(part.data_ptr() for part in inputs), count, dtype == torch.float32]
        arguments += [part.data_ptr() for part in (results, status, faults)]
        in_threads(
            lambda *span: self._library.filter_rows(*span, *arguments), len(x), _ROWS_A_THREAD
        )
        return Decision(results[:, :-1].contiguous(), status, results[:, -1], faults)
