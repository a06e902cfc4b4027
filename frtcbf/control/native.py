"""The exported C filter, compiled on the spot: one call takes microseconds, not a millisecond."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from frtcbf.codegen.compiler import compile_library
from frtcbf.control.c_source import c_files
from frtcbf.control.law import Law
from frtcbf.control.status import FilterResult, Status

_STATUSES = tuple(Status)
_DOUBLE = np.dtype(np.float64)


class NativeFilter:
    def __init__(self, law: Law, library: ctypes.CDLL) -> None:
        self._law, self._library, self._filter = law, library, library.cbf_filter
        problem = law.cbf.problem
        self._shapes = (len(problem.domain),), (len(problem.controls),)
        self._output = ctypes.c_double * len(problem.controls)

    @staticmethod
    def build(law: Law) -> NativeFilter | None:
        """None without a working compiler, or for dynamics that are a Python function."""
        if law.cbf.problem.function is not None or not law.cbf.problem.controls:
            return None
        library = compile_library(c_files(law, "cbf"), ["-std=c99", "-O3"])
        return None if library is None else NativeFilter(law, library)

    def __reduce__(self) -> tuple[Any, ...]:
        return NativeFilter.build, (self._law,)

    def __call__(self, x: Any, nominal: Any) -> FilterResult | None:
        """None unless both are single float64 vectors. Threads may share one filter."""
        if type(x) is not np.ndarray or type(nominal) is not np.ndarray:
            if not all(isinstance(part, list | tuple | np.ndarray) for part in (x, nominal)):
                return None
            try:
                x, nominal = np.asarray(x), np.asarray(nominal)
            except ValueError:
                return None
        if (
            (x.shape, nominal.shape) != self._shapes
            or x.dtype != _DOUBLE
            or nominal.dtype != _DOUBLE
        ):
            return None
        control = self._output()
        status = self._filter(x.tobytes(), nominal.tobytes(), control)
        return FilterResult(np.frombuffer(memoryview(control)), _STATUSES[status])
