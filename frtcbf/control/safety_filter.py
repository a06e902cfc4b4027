"""The safety filter: the admissible control nearest to the nominal one that keeps the barrier."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.control.hold import Hold, hold_margin
from frtcbf.control.law import Law
from frtcbf.control.native import NativeFilter
from frtcbf.control.status import FilterResult, Status
from frtcbf.errors import InputError, require_positive
from frtcbf.problem.dynamics import broadcast_rows
from frtcbf.tensors import as_tensor, like_input

_CHUNK = 2048


def require_valid(cbf: CBF, allow_unverified: bool) -> None:
    if cbf.verdict not in VALID_VERDICTS and not allow_unverified:
        raise InputError(
            f"the barrier's verdict is {cbf.verdict!r}, so it may not keep the system safe; train "
            "until it is proved, or set allow_unverified to use it anyway"
        )


def make_law(cbf: CBF, weights: Sequence[float] | None, dt: float | None) -> Law:
    names = cbf.problem.controls.names
    chosen = (
        [1.0] * len(names) if weights is None else as_tensor(weights, names, "weights").tolist()
    )
    if np.ndim(chosen) != 1:
        raise InputError("expected one number for each control", "weights")
    for weight in chosen:
        require_positive(weight, "weights")
    require_positive(dt or 0, "dt", or_zero=True)
    return Law(cbf, tuple(chosen), Hold(cbf, float(dt), hold_margin(cbf, dt)) if dt else None)


class SafetyFilter:
    """See docs/deployment.md for the statuses, and for what `dt` does and does not guarantee.

    With `native`, single NumPy states go through the exported C code, compiled here and now. If
    there is no C compiler, torch computes the same result more slowly.
    """

    def __init__(
        self,
        cbf: CBF,
        *,
        weights: Sequence[float] | None = None,
        dt: float | None = None,
        allow_unverified: bool = False,
        native: bool = True,
    ) -> None:
        if not isinstance(cbf, CBF):
            raise InputError("expected a barrier, as from frtcbf.load(path) or run.cbf", "cbf")
        require_valid(cbf, allow_unverified)
        self.cbf, self.law = cbf, make_law(cbf, weights, dt)
        self._native = NativeFilter.build(self.law) if native else None

    @property
    def is_native(self) -> bool:
        return self._native is not None

    def __call__(self, x: Any, u_nominal: Any) -> FilterResult:
        """x (..., states) and u_nominal (..., controls) broadcast; NumPy or torch."""
        if self._native is not None and (result := self._native(x, u_nominal)) is not None:
            return result
        problem = self.cbf.problem
        states = as_tensor(x, problem.domain.names, "x")
        is_scalar = np.isscalar(u_nominal) and len(problem.controls) == 1
        nominal = as_tensor(
            [u_nominal] if is_scalar else u_nominal, problem.controls.names, "u_nominal"
        )
        leader, original = (states, x) if isinstance(x, torch.Tensor) else (nominal, u_nominal)
        dtype = torch.promote_types(states.dtype, nominal.dtype)
        try:
            states, nominal = broadcast_rows(
                *(part.to(leader.device, torch.float64) for part in (states, nominal))
            )
        except ValueError as error:
            raise InputError("it needs one row, or one for each state in x", "u_nominal") from error
        batch = states.shape[:-1]
        rows = [part.reshape(batch.numel(), part.shape[-1]) for part in (states, nominal)]
        size = _CHUNK if leader.device.type == "cpu" else 64 * _CHUNK
        parts = [
            self.law(*chunk) for chunk in zip(*(part.split(size) for part in rows), strict=True)
        ]
        control, status = (torch.cat(column) for column in zip(*parts, strict=True))
        if dtype != torch.float64:
            control, status = self._narrowed(rows[0], control, status, dtype)
        return FilterResult(
            like_input(control.reshape(nominal.shape), original),
            like_input(status.reshape(batch), original) if batch else Status(int(status)),
        )

    def _narrowed(
        self, x: torch.Tensor, control: torch.Tensor, status: torch.Tensor, dtype: torch.dtype
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Round a control to lower precision on the side of the bounds and of the constraint."""
        problem = self.cbf.problem
        x, controls = problem.domain.clamp(x.detach().nan_to_num(0.0, 0.0, 0.0)), problem.controls
        value, gradient = self.cbf.on(x.device).value_and_gradient(x)
        exact, least = control.detach(), -problem.gamma * value
        safest = problem.dynamics.best_control(x, gradient).nan_to_num()
        result, settled = exact.to(dtype), torch.zeros_like(status, dtype=torch.bool)
        for share in (0, 4, 64, 4096):
            trial = torch.lerp(exact, safest, min(share * torch.finfo(dtype).eps, 1)).to(dtype)
            beyond = controls.clamp(trial.double()) != trial
            if controls.is_round:
                beyond |= controls.to_unit(trial.double()).norm(dim=-1, keepdim=True) > 1
            middle = trial.new_tensor(controls.middle).expand_as(trial)
            trial = torch.where(beyond, trial.nextafter(middle), trial)
            holds = problem.dynamics.rate(x, gradient, trial.double()) >= least
            result = torch.where((~settled & (holds | (share == 0)))[:, None], trial, result)
            status = status.masked_fill(
                ~settled & holds & (status == 0) & (share > 0), int(Status.MODIFIED)
            )
            settled |= holds | (status > Status.MODIFIED)
        return result + (control - exact).to(dtype), status.masked_fill(
            ~settled, int(Status.INFEASIBLE)
        )
