"""Running a torch function that treats each row alike as one call of C.

With a few hundred rows, a tensor operation is nearly all overhead. So the function is traced once,
and its scalar operations run from a tape. `torch.compile` would take longer to start than a small
run takes in all. No verdict rests on this: it serves training alone.
"""

import ctypes
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from frtcbf.codegen.cache import cached_library
from frtcbf.codegen.compiler import templates
from frtcbf.codegen.instructions import OPERATIONS, TILE
from frtcbf.codegen.scalar_graph import ZERO, ScalarGraph
from frtcbf.codegen.tracing import Tracer, Untraceable

_MOST_SHARED = 20_000  # weights; with more, torch's matrix products outweigh its overhead


@functools.cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    real, name = ("double", "x") if dtype == torch.float64 else ("float", "x##f")
    flags = ["-std=gnu11", "-O2", "-ffp-contract=fast", "-fno-math-errno", f"-DREAL={real}"]
    flags += [f"-DNAME(x)={name}", f"-DOPERATIONS={','.join(OPERATIONS).upper()}", f"-DTILE={TILE}"]
    return cached_library(templates("frtcbf.codegen"), flags)


def _as_tuple(result: Any) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(result)


class _Tape:
    """Of a function, or with `wanted` of its gradient in those of the rows and shared tensors.

    The gradient's tape takes the rows, and then a seed for each result.
    """

    def __init__(
        self, fused: "Fused", rows: Sequence[Tensor], wanted: Sequence[bool] | None
    ) -> None:
        graph, shared = ScalarGraph(sum(part.numel() for part in fused.shared)), fused.shared
        tracer, inputs = Tracer(graph), [part.detach()[:1].clone() for part in rows]

        def load(kind: str, array: int, tensor: Tensor) -> None:
            width = tensor.numel()
            tracer.write(tensor, [graph.node(kind, array, width, at) for at in range(width)])

        ids = iter([graph.node("uniform", place) for place in range(graph.shared)])
        for part in shared:
            tracer.write(part.detach(), [next(ids) for _ in range(part.numel())])
        for array, part in enumerate(inputs):
            load("input", array, part.requires_grad_(bool(wanted and wanted[array])))
        with tracer, torch.set_grad_enabled(wanted is not None):
            results = _as_tuple(result := fused.function(*inputs))
        self.is_single, first = isinstance(result, Tensor), len(inputs)
        totals: Sequence[Tensor] = ()
        if wanted is not None:
            seeds = [torch.ones_like(part).contiguous() for part in results]
            for array, seed in enumerate(seeds, first):
                load("seed", array, seed)
            sources = [part for part, want in zip([*inputs, *shared], wanted, strict=True) if want]
            pairs = [pair for pair in zip(results, seeds, strict=True) if pair[0].requires_grad]
            with tracer:
                ends, starts = zip(*pairs, strict=True)
                found = torch.autograd.grad(ends, sources, starts, materialize_grads=True)
            count, first = sum(wanted[:first]), first + len(seeds)
            results, totals = found[:count], found[count:]
        outputs = {
            array: tracer.read(part).ids.ravel().tolist()
            for array, part in enumerate(results, first)
        }
        summed = [node for part in totals for node in tracer.read(part).ids.ravel().tolist()]
        self.words, self.registers = graph.tape(outputs, summed or [ZERO])
        self.shapes = [part.shape[1:] for part in results]
        self.totals = [part.numel() for part in totals]
        self.constants = rows[0].new_tensor(graph.constants)

    def run(self, rows: Sequence[Tensor], shared: Sequence[Tensor]) -> list[Tensor]:
        like, count = self.constants, len(rows[0])
        uniform = torch.cat([*(part.detach().reshape(-1) for part in shared), like])
        results = [like.new_empty((count, *shape)) for shape in self.shapes]
        arrays = [*(part.contiguous() for part in rows), *results]
        sums, library = like.new_empty(max(1, sum(self.totals))), _library(like.dtype)
        assert library is not None
        if library.run(
            ctypes.c_void_p(self.words.ctypes.data),
            *map(ctypes.c_int64, (len(self.words), self.registers, count)),
            (ctypes.c_void_p * len(arrays))(*(part.data_ptr() for part in arrays)),
            ctypes.c_void_p(uniform.data_ptr()),
            ctypes.c_void_p(sums.data_ptr()),
            ctypes.c_int64(len(sums)),
        ):
            raise MemoryError
        return [*results, *(sums.split(self.totals) if self.totals else ())]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tapes: tuple[_Tape, _Tape], count: int, *given: Tensor) -> Any:
        context.tape, context.count = tapes[1], count
        context.save_for_backward(*given)
        return tuple(tapes[0].run(given[:count], given[count:]))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *seeds: Tensor) -> Any:
        given, count = context.saved_tensors, context.count
        found = iter(context.tape.run([*given[:count], *seeds], given[count:]))
        pairs = zip(given, context.needs_input_grad[2:], strict=True)
        return None, None, *(next(found).view_as(part) if want else None for part, want in pairs)


class Fused:
    """`function`, which takes and gives floating tensors that have the rows as their first axis.

    What else it reads must stay the same, but for the `shared` tensors, which may be changed in
    place and may need gradients. Off the CPU, without a C compiler, or if an operation has no rule,
    the function is simply called. So it is if it `is_opaque`: a user's code may go through numpy,
    where a trace would take what it reads for a constant.
    """

    def __init__(
        self, function: Callable[..., Any], shared: Iterable[Tensor] = (), is_opaque: bool = False
    ) -> None:
        self.function, self.shared = function, list(shared)
        self.suits = not is_opaque and sum(part.numel() for part in self.shared) <= _MOST_SHARED
        self._tapes: dict[Any, _Tape | None] = {}

    def _tape(self, rows: Sequence[Tensor], wanted: tuple[bool, ...] | None) -> _Tape | None:
        key = wanted, rows[0].dtype, *(part.shape[1:] for part in rows)
        if key not in self._tapes:
            try:
                self._tapes[key] = _Tape(self, rows, wanted) if _library(rows[0].dtype) else None
            except Untraceable:
                self._tapes[key] = None
        return self._tapes[key]

    def __call__(self, *rows: Tensor) -> Any:
        given, dtype = (*rows, *self.shared), rows[0].dtype
        suits = self.suits and len(rows[0]) and dtype in (torch.float32, torch.float64)
        suits = suits and all(part.is_cpu and part.dtype == dtype for part in given)
        if not suits or torch.is_autocast_enabled("cpu") or not (tape := self._tape(rows, None)):
            return self.function(*rows)
        wanted = tuple(part.requires_grad for part in given) if torch.is_grad_enabled() else ()
        if not any(wanted):
            results = tape.run(rows, self.shared)
        elif backward := self._tape(rows, wanted):
            results = _Differentiable.apply((tape, backward), len(rows), *given)
        else:
            return self.function(*rows)
        return results[0] if tape.is_single else tuple(results)
