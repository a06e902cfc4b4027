"""The safety filter: the admissible control nearest to the nominal one that keeps every barrier."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.control.assembly import make_law, require_time_step
from frtcbf.control.choice import Choice
from frtcbf.control.constraints import system_of
from frtcbf.control.control_law import LARGEST_NOMINAL, ControlLaw, Decision
from frtcbf.control.interpreted import InterpretedFilter
from frtcbf.control.native import NativeFilter
from frtcbf.control.status import FilterResult, Status
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import as_tensor, like_input, needs_gradient

_CHUNK = 2048
_DOUBLE, _SINGLE = np.dtype(np.float64), np.dtype(np.float32)
_NO_OBSTACLES = np.zeros((0, 0))


class SafetyFilter:
    """See docs/deployment.md for the options, the statuses and what each does and does not promise.

    `dt` is the seconds between calls, or 0 for a continuous controller. If neither it, nor the
    problem's loop, nor a `SafetyWrapper` gives the step, a call is refused.

    With `native`, states on the CPU go through the exported C code, compiled here and now. If there
    is no C compiler, NumPy and torch compute the same result more slowly.
    """

    def __init__(
        self,
        cbf: CBF | Sequence[CBF] | None = None,
        *,
        obstacle: CBF | None = None,
        obstacle_states: Sequence[str] | None = None,
        obstacle_parameters: Sequence[str] | None = None,
        weights: Sequence[float] | None = None,
        dt: float | None = None,
        gamma: float | None = None,
        fallback: str | Callable[[Any, Any], Any] = "recover",
        allow_unverified: bool = False,
        native: bool = True,
    ) -> None:
        self._fallback, self._wants_native = fallback if callable(fallback) else None, native
        law = make_law(
            cbf,
            weights,
            dt,
            obstacle=obstacle,
            obstacle_states=obstacle_states,
            obstacle_parameters=obstacle_parameters,
            gamma=gamma,
            fallback="nominal" if callable(fallback) else fallback,
            allow_unverified=allow_unverified,
        )
        self._follow(law)

    def _follow(self, law: ControlLaw) -> None:
        self.law, self.cbf = law, system_of(law.constraints).cbf
        self.states, self.controls = law.states, law.problem.controls.names
        self.barriers = tuple(each.name for each in law.constraints if not each.shifted)
        self._entries, count = law.obstacle_entries, len(law.constraints[-1].shifted)
        self.obstacle_states, self.obstacle_parameters = (
            self._entries[:count],
            self._entries[count:],
        )
        self._shapes = (len(self.states),), (len(self.controls),)
        self._native: NativeFilter | None = None
        self._quick: NativeFilter | InterpretedFilter | None = None
        if law.dt is not None:  # or else each call goes the long way, and is refused there
            self._native = NativeFilter.build(law) if self._wants_native else None
            self._quick = self._native or InterpretedFilter.build(law)

    def with_law(self, law: ControlLaw) -> "SafetyFilter":
        other = copy.copy(self)
        other._follow(law)
        return other

    @property
    def is_native(self) -> bool:
        return self._native is not None

    def __call__(self, x: Any, u_nominal: Any, obstacles: Any = None) -> FilterResult:
        """x (..., states), u_nominal (..., controls) and obstacles (..., k, obstacle states
        and parameters) broadcast; NumPy or torch."""
        result = self._one(x, u_nominal, obstacles) if self._quick is not None else None
        if result is None:
            return self._batch(x, u_nominal, obstacles)
        if result.status > Status.MODIFIED:
            if self._fallback is not None:
                return self._batch(x, u_nominal, obstacles)
            result.barriers = self.barriers
        return result

    def _one(self, x: Any, nominal: Any, centers: Any) -> FilterResult | None:
        """The quick way, for one plain state. Anything doubtful goes the long way."""
        assert self._quick is not None
        if type(x) is not np.ndarray or type(nominal) is not np.ndarray:
            x, nominal = _plain(x), _plain([nominal] if np.isscalar(nominal) else nominal)
            if x is None or nominal is None:
                return None
        if (x.shape, nominal.shape) != self._shapes:
            return None
        single = False
        if x.dtype != _DOUBLE or nominal.dtype != _DOUBLE:
            if x.dtype.kind not in "iuf" or nominal.dtype.kind not in "iuf":
                return None
            single = x.dtype == nominal.dtype == _SINGLE
            x, nominal = x.astype(_DOUBLE), nominal.astype(_DOUBLE)
        if centers is None:
            return None if self.obstacle_states else self._quick(x, nominal, _NO_OBSTACLES, single)
        centers = _plain(centers)
        if centers is None or not self.obstacle_states:
            return None
        if centers.shape[1:] != (len(self._entries),) and centers.shape != (0,):
            return None
        return self._quick(x, nominal, centers.astype(_DOUBLE, copy=False), single)

    def as_rows(self, x: Any, u: Any, obstacles: Any) -> tuple[list[Tensor], tuple[int, ...]]:
        """States, controls and centres as tensors with one batch axis, and the batch's shape."""
        require_time_step(self.law)
        parts = [
            as_tensor(x, self.states, "x")[..., None, :],
            as_tensor([u] if np.isscalar(u) else u, self.controls, "u_nominal")[..., None, :],
            self._centers(obstacles),
        ]
        device = parts[not isinstance(x, Tensor)].device
        batch: tuple[int, ...] = ()
        for part, key in zip(parts, ("x", "u_nominal", "obstacles"), strict=True):
            try:  # torch's own function takes most of a second to import SymPy
                batch = np.broadcast_shapes(batch, part.shape[:-2])
            except ValueError as error:
                raise InputError("give it once, or once for each state in x", key) from error
        count = int(np.prod(batch))
        states, controls, centers = (
            part.to(device).expand(*batch, -1, -1).reshape(count, *part.shape[-2:])
            for part in parts
        )
        return [states[:, 0], controls[:, 0], centers], batch

    def _centers(self, obstacles: Any) -> Tensor:
        names = self._entries
        if obstacles is None and names:
            raise InputError("give the centres at each call, or [] if there is none", "obstacles")
        if obstacles is not None and not names:
            raise InputError("make the filter with obstacle= and obstacle_states=", "obstacles")
        if obstacles is None or (hasattr(obstacles, "__len__") and len(obstacles) == 0):
            return torch.zeros(0, len(names), device="cpu")
        return torch.atleast_2d(as_tensor(obstacles, names, "obstacles"))

    def in_precision(self, dtype: torch.dtype, x: Any, u: Any, obstacles: Any) -> FilterResult:
        """A call whose controls fit in `dtype`, however precise the states are."""
        return self._batch(x, u, obstacles, dtype)

    def _batch(
        self, x: Any, u_nominal: Any, obstacles: Any, dtype: torch.dtype | None = None
    ) -> FilterResult:
        rows, batch = self.as_rows(x, u_nominal, obstacles)
        dtype = dtype or torch.promote_types(rows[0].dtype, rows[1].dtype)
        original = x if isinstance(x, Tensor) else u_nominal
        states, nominal, centers = (part.double() for part in rows)
        control, status, value, faults = self.decide(states, nominal, centers, dtype)
        if self._fallback is not None:
            control, status = self._fall_back(rows[0], rows[1], control, status, original, dtype)
        faults = faults[:, : len(self.barriers) + rows[2].shape[1]]
        result = FilterResult(
            like_input(control.to(dtype).reshape(*batch, len(self.controls)), original),
            like_input(status.reshape(batch), original) if batch else Status(int(status)),
        )
        result.value, result.barriers = like_input(value.reshape(batch), original), self.barriers
        result.faults = like_input(faults.reshape(*batch, faults.shape[-1]), original)
        return result

    def decide(
        self, x: Tensor, nominal: Tensor, centers: Tensor, dtype: torch.dtype = torch.float64
    ) -> Decision:
        """The law on float64 rows, by the quickest way that serves them."""
        native = self._native if x.is_cpu and not needs_gradient(x, nominal, centers) else None
        if native and (decision := native.rows(x, nominal, centers, dtype)):
            return decision
        size = max(1, (_CHUNK if x.is_cpu else 64 * _CHUNK) // (1 + centers.shape[1] // 4))
        chunks = zip(*(part.split(size) for part in (x, nominal, centers)), strict=True)
        parts = [self.law(states, u, near, dtype) for states, u, near in chunks]
        return Decision(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def _fall_back(
        self,
        x: Tensor,
        nominal: Tensor,
        control: Tensor,
        status: Tensor,
        original: Any,
        dtype: torch.dtype,
    ) -> tuple[Tensor, Tensor]:
        """The user's function gets one state at a time, and its control is held to the bounds."""
        assert self._fallback is not None
        choice = Choice(self.law.problem.controls, self.law.weights, dtype)
        outside = (status == Status.OUTSIDE_SAFE_SET) | (status == Status.OUTSIDE_DOMAIN)
        control = control.clone()
        for row in outside.nonzero()[:, 0].tolist():
            u = self._fallback(*(like_input(part[row].clone(), original) for part in (x, nominal)))
            u = as_tensor([u] if np.isscalar(u) else u, self.controls, "fallback").to(control)
            if u.dim() > 1:
                raise InputError("it gets one state, and must return one control", "fallback")
            if (u.abs() <= LARGEST_NOMINAL).all():
                control[row] = choice.admissible(u[None])[0]
            else:
                status[row] = int(Status.INVALID_INPUT)
        return control, status


def _plain(values: Any) -> np.ndarray | None:
    """As an array of real numbers, unless it is a tensor or no such thing."""
    try:
        array = None if isinstance(values, Tensor) else np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        return None
    return array if array is not None and array.dtype.kind in "iuf" else None
