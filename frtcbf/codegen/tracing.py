"""Recording what torch does to one row of a batch, number by number."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from frtcbf.codegen.instructions import BINARY, UNARY
from frtcbf.codegen.scalar_graph import ONE, ZERO, ScalarGraph

# These only move numbers, so they can be run on the nodes instead.
_MOVES = {"cat", "stack", "clone", "copy", "repeat", "flip", "roll", "index", "index_select"}
_MOVES |= {"diag_embed", "constant_pad_nd", "_unsafe_view"}
_MOVES |= {"select_backward", "slice_backward", "diagonal_backward"}
# These read only the shape of their argument.
_MAKERS = {"zeros_like", "ones_like", "full_like", "empty_like"}
_MAKERS |= {"new_zeros", "new_ones", "new_full", "new_empty"}


class Untraceable(Exception):
    """The function does something that a tape cannot."""


class Nodes:
    """An array of nodes, with arithmetic that broadcasts. Truth is 1, and falsehood 0."""

    def __init__(self, graph: ScalarGraph, ids: Any) -> None:
        self.graph, self.ids = graph, np.asarray(ids, dtype=np.int64)

    def lift(self, other: Any) -> "Nodes":
        return other if isinstance(other, Nodes) else Nodes(self.graph, self.graph.constant(other))

    def apply(self, operation: str, *others: Any) -> "Nodes":
        each = np.frompyfunc(functools.partial(self.graph.apply, operation), 1 + len(others), 1)
        return Nodes(self.graph, each(self.ids, *(self.lift(other).ids for other in others)))

    def __add__(self, other: Any) -> "Nodes":
        return self.apply("add", other)

    def __sub__(self, other: Any) -> "Nodes":
        return self.apply("sub", other)

    def __rsub__(self, other: Any) -> "Nodes":
        return self.lift(other) - self

    def __mul__(self, other: Any) -> "Nodes":
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> "Nodes":
        return self.apply("div", other)

    def __lt__(self, other: Any) -> "Nodes":
        return self.apply("lt", other)

    def __gt__(self, other: Any) -> "Nodes":
        return self.lift(other) < self

    def __matmul__(self, other: "Nodes") -> "Nodes":
        rows, columns = self.ids[..., None, :], other.ids.swapaxes(-1, -2)[..., None, :, :]
        rows, columns = np.broadcast_arrays(rows, columns)
        count = int(np.prod(rows.shape[:-1]))
        flat = (part.reshape(count, rows.shape[-1]).tolist() for part in (rows, columns))
        return Nodes(self.graph, np.reshape(list(map(self.graph.dot, *flat)), rows.shape[:-1]))

    def choose(self, chosen: Any, other: Any) -> "Nodes":
        return self.lift(chosen).apply("where", other, self)

    def slices(self, axis: int) -> list["Nodes"]:
        return [Nodes(self.graph, part) for part in np.moveaxis(self.ids, axis, 0)]

    def reduced(self, operation: str, axes: Any = None) -> "Nodes":
        """The caller restores the shape."""
        axes = tuple(np.atleast_1d(axes)) if axes not in (None, []) else range(self.ids.ndim)
        ids = np.moveaxis(self.ids, axes, range(len(axes)))
        rest = ids.shape[len(axes) :]
        rows = ids.reshape(-1, *rest) if ids.size else np.full((1, *rest), ZERO)
        parts = [Nodes(self.graph, part) for part in rows]
        return functools.reduce(lambda a, b: a.apply(operation, b), parts)


def _power(a: Nodes, exponent: Any) -> Nodes:
    if isinstance(exponent, Nodes) or exponent not in range(-8, 9):
        return a.apply("pow", exponent)
    product = functools.reduce(Nodes.__mul__, [a] * abs(int(exponent)), a * 0 + 1)
    return product if exponent >= 0 else a.lift(1) / product


def _clamp(a: Nodes, min: Any = None, max: Any = None) -> Nodes:
    a = a if min is None else a.apply("max", min)
    return a if max is None else a.apply("min", max)


def _finite(a: Nodes, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Nodes:
    largest = float(np.finfo(np.float32).max)
    b = a.apply("eq", np.inf).choose(largest if posinf is None else posinf, a)
    b = a.apply("eq", -np.inf).choose(-largest if neginf is None else neginf, b)
    return a.apply("eq", a).choose(b, nan or 0)


def _norm(a: Nodes, order: float = 2, axes: Any = None, *_: Any) -> Nodes:
    if order != 2:
        raise Untraceable(f"a norm of order {order}")
    return (a * a).reduced("add", axes).apply("sqrt")


def _largest(a: Nodes, axis: int, *_: Any) -> tuple[Nodes, Nodes]:
    """And the first place where it is."""
    best, *others = a.slices(axis)
    place = best * 0
    for index, other in enumerate(others, 1):
        best, place = best.apply("max", other), (other > best).choose(index, place)
    return best, place


def _gather(a: Nodes, axis: int, index: Nodes, **_: Any) -> Nodes:
    result, *others = (Nodes(a.graph, np.expand_dims(part.ids, axis)) for part in a.slices(axis))
    for place, other in enumerate(others, 1):
        result = index.apply("eq", place).choose(other, result)
    return result + index * 0


def _scatter_add(a: Nodes, axis: int, index: Nodes, source: Nodes) -> Nodes:
    """It serves for `scatter` too, which autograd only calls on zeros."""
    if a.ids.any():
        raise Untraceable("a scatter onto a tensor that is not 0")
    places = range(a.ids.shape[axis])
    parts = [index.apply("eq", place).choose(source, 0).reduced("add", axis) for place in places]
    return Nodes(a.graph, np.stack([part.ids for part in parts], axis))


def _plain(operation: str) -> Callable[..., Nodes]:
    return lambda a, *others: a.apply(operation, *others)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: _plain(name) for name in f"{UNARY} {BINARY}".split()},
    **{name: _plain("max") for name in ("maximum", "clamp_min", "bitwise_or", "logical_or")},
    **{name: _plain("min") for name in ("minimum", "clamp_max", "bitwise_and", "logical_and")},
    **dict.fromkeys(("bitwise_not", "logical_not"), lambda a: 1 - a),
    **dict.fromkeys(("sign", "sgn"), lambda a: (a > 0) - (a < 0)),
    **dict.fromkeys(("mm", "bmm"), lambda a, b: a @ b),
    **dict.fromkeys(("addmm", "baddbmm"), lambda bias, a, b: bias + a @ b),
    **dict.fromkeys(("scatter", "scatter_add"), _scatter_add),
    "add": lambda a, b, alpha=1: a + a.lift(b) * alpha,
    "sub": lambda a, b, alpha=1: a - a.lift(b) * alpha,
    "rsub": lambda a, b: b - a,
    "neg": lambda a: 0 - a,
    "reciprocal": lambda a: _power(a, -1),
    "rsqrt": lambda a: _power(a.apply("sqrt"), -1),
    "pow": _power,
    "remainder": lambda a, b: a - (a / b).apply("floor") * b,
    "lerp": lambda a, b, share: a + (b - a) * share,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a.lift(b).apply("le", a),
    "ne": lambda a, b: 1 - a.apply("eq", b),
    "isnan": lambda a: 1 - a.apply("eq", a),
    "nan_to_num": _finite,
    "clamp": _clamp,
    "where": lambda test, a, b: test.choose(a, b),
    "masked_fill": lambda a, test, b: test.choose(b, a),
    "fill": lambda a, b: a * 0 + b,
    "_to_copy": lambda a, **_: a,
    "softplus": lambda a, beta=1, _=None: (a * beta).apply("softplus") / beta,
    "softplus_backward": lambda seed, a, beta, _: seed * (a * beta).apply("sigmoid"),
    "sigmoid_backward": lambda seed, y: seed * (y * (1 - y)),
    "tanh_backward": lambda seed, y: seed * (1 - y * y),
    "sum": lambda a, axes=None, *_: a.reduced("add", axes),
    "amax": lambda a, axes=None, *_: a.reduced("max", axes),
    "amin": lambda a, axes=None, *_: a.reduced("min", axes),
    "linalg_vector_norm": _norm,
    "max": _largest,
    "argmax": lambda a, axis, *_: _largest(a, axis)[1],
    "argmin": lambda a, axis, *_: _largest(0 - a, axis)[1],
    "gather": _gather,
}


class Tracer(TorchDispatchMode):
    """It keeps a node for each number in a tensor's memory, so that views need no rule."""

    def __init__(self, graph: ScalarGraph) -> None:
        super().__init__()
        self.graph = graph
        self._memory: dict[int, tuple[Tensor, np.ndarray]] = {}  # the tensor holds its address

    def _is_traced(self, tensor: Any) -> bool:
        return isinstance(tensor, Tensor) and tensor.untyped_storage().data_ptr() in self._memory

    def _constants(self, tensor: Tensor) -> np.ndarray:
        values = np.array(tensor.tolist(), dtype=float).ravel().tolist()
        return np.array(list(map(self.graph.constant, values)), np.int64).reshape(tensor.shape)

    def _view(self, tensor: Tensor) -> np.ndarray:
        ids = self._memory[tensor.untyped_storage().data_ptr()][1][tensor.storage_offset() :]
        strides = [stride * ids.itemsize for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(ids, tensor.shape, strides)

    def read(self, tensor: Tensor) -> Nodes:
        is_traced = self._is_traced(tensor)
        return Nodes(
            self.graph, self._view(tensor).copy() if is_traced else self._constants(tensor)
        )

    def write(self, tensor: Tensor, ids: Any) -> None:
        if not tensor.numel():
            return
        if not self._is_traced(tensor):  # the rest of its memory holds constants
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            rest = np.zeros(size, np.int64)
            if size > tensor.numel():
                rest = self._constants(tensor.as_strided((size,), (1,), 0))
            self._memory[tensor.untyped_storage().data_ptr()] = tensor, rest
        ids = np.asarray(ids)
        self._view(tensor)[...] = ids.reshape(tensor.shape) if ids.size == tensor.numel() else ids

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__.rstrip("_")
        is_traced = any(map(self._is_traced, tree_leaves((args, kwargs))))
        if operation.is_view or name in _MAKERS or not is_traced:
            return operation(*args, **kwargs)
        if name in _MOVES:
            found = self._moved(operation, args, kwargs)
        elif name in _RULES:
            given, keywords = tree_map_only(Tensor, self.read, (args, kwargs))
            try:
                found = _RULES[name](Nodes(self.graph, ZERO).lift(given[0]), *given[1:], **keywords)
            except (TypeError, ValueError) as error:  # an overload that the rule is not for
                raise Untraceable(f"{operation}: {error}") from error
        else:
            raise Untraceable(str(operation))
        result = operation(*args, **kwargs)
        for tensor, nodes in zip(tree_leaves(result), tree_leaves(found), strict=True):
            is_truth = name == "_to_copy" and tensor.dtype == torch.bool
            self.write(tensor, (ONE - nodes.apply("eq", 0) if is_truth else nodes).ids)
        return result

    def _moved(self, operation: Any, args: Sequence[Any], kwargs: Any) -> Nodes:
        def stand_in(tensor: Tensor) -> Tensor:
            return torch.from_numpy(self.read(tensor).ids)

        is_indexing = operation.overloadpacket.__name__.startswith("index")
        if is_indexing and any(map(self._is_traced, indices := tree_leaves(args[1:]))):
            if len(indices) > 1 or indices[0].dtype == torch.bool:
                raise Untraceable("a mask, or several indices, that depend on the row")
            table, index = self.read(args[0]), self.read(indices[0]).ids
            shape = (-1,) + (1,) * (table.ids.ndim - 1)
            return _gather(table, 0, Nodes(self.graph, index.reshape(shape)))
        data = 1 if is_indexing else len(args)
        moved = operation(*tree_map_only(Tensor, stand_in, args[:data]), *args[data:], **kwargs)
        return Nodes(self.graph, np.reshape(moved.tolist(), moved.shape))
