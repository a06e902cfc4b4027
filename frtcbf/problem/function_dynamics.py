"""Dynamics given as a torch function, such as a learned model. They can only be sampled."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from frtcbf.errors import InputError
from frtcbf.problem.domain import Domain
from frtcbf.problem.dynamics import Dynamics, Fields, broadcast_rows
from frtcbf.problem.inputs import InputSet
from frtcbf.tensors import Random, constant

DynamicsFunction = Callable[..., Tensor]


class FunctionDynamics(Dynamics):
    """Wraps f(x, u, d) on batches (rows, columns); f(x, u) serves if there is no disturbance."""

    def __init__(
        self, domain: Domain, controls: InputSet, disturbances: InputSet, function: DynamicsFunction
    ) -> None:
        super().__init__(domain, controls, disturbances, [])
        self.function, self.arguments = function, _argument_count(function, disturbances)
        self.precision: torch.dtype | None = None
        try:
            affine = self._is_affine_on_samples()
        except RuntimeError:
            # Such as a closure over a float32 network. Any other fault is raised again.
            self.precision = torch.float32
            affine = self._is_affine_on_samples()
        if affine:
            super().__init__(domain, controls, disturbances, controls.names + disturbances.names)

    def __call__(self, x: Tensor, u: Tensor, d: Tensor) -> Tensor:
        arguments = broadcast_rows(x, u, d)
        shape = arguments[0].shape
        like = x.new_empty(0, dtype=self.precision or x.dtype)
        if isinstance(self.function, torch.nn.Module):
            like = next(self.function.parameters(), like)
        rows = [part.reshape(math.prod(shape[:-1]), part.shape[-1]).to(like) for part in arguments]
        # The model's own weights are not being trained.
        with torch.set_grad_enabled(any(part.requires_grad for part in rows)):
            result = self.function(*rows[: self.arguments])
        if not isinstance(result, Tensor) or result.shape != rows[0].shape:
            raise InputError(
                f"the function must return a tensor shaped like x, {tuple(rows[0].shape)}",
                "system.dynamics",
            )
        return result.to(x).reshape(shape)

    @torch.no_grad()
    def _is_affine_on_samples(self) -> bool:
        random = Random("affinity")
        x = self.domain.sample(512, random)
        u, d = (
            [inputs.sample(512, random) for _ in range(2)]
            for inputs in (self.controls, self.disturbances)
        )
        first, second = self(x, u[0], d[0]), self(x, u[1], d[1])
        between = self(x, 0.3 * u[0] + 0.7 * u[1], 0.3 * d[0] + 0.7 * d[1])
        tolerance = 2e-6 * first.abs().amax(0)  # single precision must pass
        return bool(((between - 0.3 * first - 0.7 * second).abs() <= tolerance).all())

    @torch.no_grad()
    def fields(self, x: Sequence[Tensor], gridded: Sequence[Tensor]) -> Fields:
        columns = torch.stack(torch.broadcast_tensors(*x, *gridded), dim=-1)
        if not self.is_affine:
            sizes = [len(self.domain), len(self.controls), len(self.disturbances)]
            return [list(self(*columns.split(sizes, dim=-1)).unbind(-1))]
        middle = constant(self.controls.middle + self.disturbances.middle, columns)
        half = constant(self.controls.half + self.disturbances.half, columns)
        inputs = middle + torch.cat([torch.zeros_like(half)[None], torch.diag(half)])
        values = self(columns[..., None, :], *inputs.tensor_split([len(self.controls)], dim=-1))
        gains = (values[..., 1:, :] - values[..., :1, :]) / torch.where(half > 0, half, 1)[:, None]
        drift = values[..., 0, :] - (gains * middle[:, None]).sum(-2)
        return [list(field.unbind(-1)) for field in (drift, *gains.unbind(-2))]


def _argument_count(function: DynamicsFunction, disturbances: InputSet) -> int:
    target = function.forward if isinstance(function, torch.nn.Module) else function
    for count in (3,) if disturbances else (3, 2):
        with contextlib.suppress(TypeError):
            inspect.signature(target).bind(*range(count))
            return count
    raise InputError("the function must take (x, u, d)", "system.dynamics")
