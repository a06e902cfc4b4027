"""Small tensor helpers. Each takes its device and precision from a tensor at hand."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frtcbf.support.errors import InputError

CPU = torch.device("cpu")
_SINGLE_ONLY = ("mps",)  # kinds of device that have no float64
_CACHED_ROWS = 1024


def for_doubles(device: torch.device) -> torch.device:
    return CPU if device.type in _SINGLE_ONLY else device


@functools.lru_cache(maxsize=1024)
def _cached(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def constant(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """A shared, read-only tensor, so that loops copy nothing to the device."""
    return _cached(values, like.dtype, like.device)


def unit(vectors: Tensor) -> Tensor:
    """Each vector at length 1; a zero vector stays zero."""
    largest = vectors.detach().abs().amax(-1, keepdim=True)
    scaled = vectors / torch.where(largest > 0, largest, 1.0)
    return scaled / scaled.norm(dim=-1, keepdim=True).clamp(min=1)


def change_of(value: Tensor) -> Tensor:
    """Zero, with the gradient of `value`."""
    return value - value.detach()


def needs_gradient(*values: Tensor) -> bool:
    return torch.is_grad_enabled() and any(value.requires_grad for value in values)


def with_finite_gradient(value: Tensor) -> Tensor:
    """The same values. Where a later formula has no derivative, the gradient is 0, and not NaN."""
    if not needs_gradient(value):
        return value
    value = value.clone()
    value.register_hook(lambda slope: None if slope is None else slope.nan_to_num(0.0, 0.0, 0.0))
    return value


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, size: int = 8192) -> Tensor:
    return torch.cat([function(chunk) for chunk in rows.split(size)])


def streamed_sum(
    function: Callable[[Tensor], Tensor], rows: Tensor, parameters: Iterable[Tensor]
) -> Tensor:
    """The sum of a function over rows, with its gradient in the parameters.

    On a CPU each chunk is differentiated at once, while it is in the cache, and its graph is freed.
    """
    if len(rows) <= _CACHED_ROWS or not rows.is_cpu or not torch.is_grad_enabled():
        return function(rows).sum()
    weights = list(parameters)
    total, gradients = weights[0].new_zeros(()), [torch.zeros_like(weight) for weight in weights]
    for chunk in rows.split(_CACHED_ROWS):
        total += (part := function(chunk).sum()).detach()
        found = torch.autograd.grad(part, weights, materialize_grads=True)
        for gradient, more in zip(gradients, found, strict=True):
            gradient += more
    pairs = zip(weights, gradients, strict=True)
    return total + sum((change_of(weight) * gradient).sum() for weight, gradient in pairs)


def as_tensor(values: Any, names: Sequence[str], label: str) -> Tensor:
    """A user's array as a floating tensor with one entry for each name on its last axis.

    It is on a device that has float64.
    """
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            if array.dtype.kind not in "biuf":
                raise ValueError(f"its type is {array.dtype}")
        except ValueError as error:
            raise InputError(f"expected an array of real numbers: {error}", label) from error
        kept = np.float32 if array.dtype == np.float32 else np.float64
        values = torch.from_numpy(np.array(array, dtype=kept))
    if values.shape[-1:] != (len(names),):
        raise InputError(
            f"expected shape (..., {len(names)}) for ({', '.join(names)}), "
            f"not {tuple(values.shape)}",
            label,
        )
    values = values.to(for_doubles(values.device))
    return values if values.is_floating_point() else values.double()


def like_input(result: Tensor, original: Any) -> Any:
    """Torch in, torch out; anything else gives NumPy."""
    if not isinstance(original, Tensor):
        return result.detach().cpu().numpy()[()]
    if original.device.type not in _SINGLE_ONLY:
        return result
    return (result.float() if result.dtype == torch.float64 else result).to(original.device)


@functools.lru_cache(maxsize=16)
def spread_evenly(count: int, size: int) -> Tensor:
    """Halton's points in the unit cube. Barrier files rely on their never changing."""
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    bases = np.array(list(itertools.islice(primes, size)), dtype=np.int64)
    rest, points = np.arange(1, count + 1)[:, None], np.zeros((count, size))
    for place in range(1, count.bit_length() + 1):
        rest, digit = np.divmod(rest, bases)
        # Scrambled, or neighbouring large bases would rise in step.
        points += digit * np.maximum(bases * 5 // 13, 1) % bases / bases.astype(float) ** place
    return torch.from_numpy(points)


class Random:
    """Random numbers that depend only on a key, such as (seed, rank, step)."""

    def __init__(
        self, *key: object, device: torch.device = CPU, dtype: torch.dtype = torch.float64
    ) -> None:
        digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
        self.generator = torch.Generator(device).manual_seed(int.from_bytes(digest, "big"))
        self.device, self.dtype = device, dtype

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def indices(self, below: int, count: int) -> Tensor:
        return torch.randint(below, (count,), generator=self.generator, device=self.device)

    def choice(self, rows: Tensor, count: int) -> Tensor:
        return rows.index_select(0, self.indices(len(rows), count))

    def between(self, low: Sequence[float], high: Sequence[float], count: int) -> Tensor:
        share = self.uniform(count, len(low))
        return torch.lerp(constant(tuple(low), share), constant(tuple(high), share), share)
