"""Running a shield's core: compiled, or else as it is written. Both show the same `state`."""

import copy
import ctypes
import functools
import os
from typing import Any

import numpy as np

from frtcbf.codegen.compiler import compile_library
from frtcbf.shield.c_source import alone
from frtcbf.shield.core import decision, memory
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes import decision as tubes
from frtcbf.support.errors import InputError

NO_BALLS = np.zeros((0, 1))


@functools.lru_cache(maxsize=16)
def _compiled(source: str, compiler: str | None) -> ctypes.CDLL | None:
    """`compiler` only tells the entries apart."""
    flags = ["-std=gnu99", "-O3", "-fno-math-errno"]
    return compile_library({"shield.c": source}, flags, for_this_cpu=True)


def _new_state(model: Model) -> Any:
    return tubes.State(model) if model.has_tubes else memory.Memory(model)


def _layout(value: Any) -> Any:
    """The C type that the translation gives it."""
    if isinstance(value, list):
        return _layout(value[0]) * len(value)
    if isinstance(value, int | float):
        return ctypes.c_double if isinstance(value, float) else ctypes.c_int
    fields = [(name, _layout(member)) for name, member in vars(value).items()]
    return type(type(value).__name__, (ctypes.Structure,), {"_fields_": fields})


class Interpreted:
    def __init__(self, model: Model) -> None:
        self.model, self.state = model, _new_state(model)

    def reset(self, held: np.ndarray) -> None:
        start = tubes.restart if self.model.has_tubes else memory.reset
        start(self.model, self.state, held.tolist())

    def decide(
        self, x: np.ndarray, nominal: np.ndarray, balls: np.ndarray
    ) -> tuple[np.ndarray, int]:
        given, control = (self.state, x.tolist(), nominal.tolist()), [0.0] * self.model.controls
        if self.model.has_tubes:
            status = tubes.decide_among(
                self.model, *given, balls.ravel().tolist(), len(balls), control
            )
        else:
            status = decision.decide(self.model, *given, control)
        return np.array(control), status

    def probe(self, x: np.ndarray, control: np.ndarray) -> float:
        return tubes.probe(self.model, self.state, x.tolist(), control.tolist())

    def __deepcopy__(self, memo: Any) -> "Interpreted":
        other = copy.copy(self)
        other.state = copy.deepcopy(self.state)
        return other


class Compiled:
    def __init__(self, model: Model, source: str, stored: bytes = b"") -> None:
        library = _compiled(source, os.environ.get("CC"))
        if library is None:
            raise InputError("this shield was stored where there was a C compiler; make it anew")
        self.model, self.source, self.library = model, source, library
        self.output, layout = ctypes.c_double * model.controls, _layout(_new_state(model))
        assert ctypes.sizeof(layout) == library.cbf_shield_size()
        self._own(layout.from_buffer_copy(stored) if stored else layout())

    def _own(self, state: Any) -> None:
        self.state, self._pointer = state, ctypes.byref(state)

    def __deepcopy__(self, memo: Any) -> "Compiled":
        other = object.__new__(Compiled)
        vars(other).update(vars(self))
        other._own(type(self.state).from_buffer_copy(self.state))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.model, self.source, bytes(self.state))

    def reset(self, held: np.ndarray) -> None:
        self.library.cbf_shield_reset(self._pointer, held.tobytes())

    def decide(
        self, x: np.ndarray, nominal: np.ndarray, balls: np.ndarray
    ) -> tuple[np.ndarray, int]:
        control, given = self.output(), (self._pointer, x.tobytes(), nominal.tobytes())
        if self.model.has_tubes:
            status = self.library.cbf_shield_among(*given, balls.tobytes(), len(balls), control)
        else:
            status = self.library.cbf_shield(*given, control)
        return np.frombuffer(memoryview(control)), status

    def probe(self, x: np.ndarray, control: np.ndarray) -> float:
        self.library.cbf_probe.restype = ctypes.c_double
        return self.library.cbf_probe(self._pointer, x.tobytes(), control.tobytes())


Engine = Compiled | Interpreted


def start_engine(model: Model, native: bool = True) -> Engine:
    if native and _compiled(source := alone(model), os.environ.get("CC")):
        return Compiled(model, source)
    return Interpreted(model)
