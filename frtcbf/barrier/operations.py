"""The operations that W is made of.

`Barrier.evaluate` is written once against this interface. Tensors run it, affine forms enclose
it, and the exporters record it, so all of them deal with the same function.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from frtcbf.symbolic import enclosures
from frtcbf.symbolic.affine import Affine
from frtcbf.symbolic.program import Program, stack_columns


class Operations:
    """On tensors. Values of any kind also support + - * with each other and with constants."""

    def linear(self, x: Any, weight: Tensor, bias: Tensor | None = None) -> Any:
        """A weight (pieces, outputs, inputs) takes x (pieces or 1, rows, inputs)."""
        if weight.dim() == 2:
            return torch.nn.functional.linear(x, weight, bias)
        x = x.expand(len(weight), -1, -1)
        return x @ weight.mT if bias is None else torch.baddbmm(bias[:, None], x, weight.mT)

    def softplus_and_sigmoid(self, x: Any) -> tuple[Any, Any]:
        return enclosures.exact_softplus(x), x.sigmoid()

    def cos_and_sin(self, x: Any) -> tuple[Any, Any]:
        return x.cos(), x.sin()

    def squared_length(self, x: Any) -> Any:
        """Keeps the last axis, at length 1."""
        return x.square().sum(-1, keepdim=True)

    def run(self, program: Program, x: Any) -> tuple[Any, Any]:
        """The program's first output at length 1, and its others as a vector."""
        columns = x.unbind(-1)
        outputs = stack_columns(program(columns), columns[0])
        return outputs[..., :1], outputs[..., 1:]


class EnclosingOperations(Operations):
    def linear(self, x: Affine, weight: Tensor, bias: Tensor | None = None) -> Affine:
        return x.linear(weight, bias)

    def softplus_and_sigmoid(self, x: Affine) -> tuple[Affine, Affine]:
        return enclosures.softplus_and_sigmoid(x)

    def cos_and_sin(self, x: Affine) -> tuple[Affine, Affine]:
        return enclosures.cos(x), enclosures.sin(x)

    def squared_length(self, x: Affine) -> Affine:
        return (x.dot(x) if x.center.shape[-1] > 1 else enclosures.square(x).column(0)).column(None)

    def run(self, program: Program, x: Affine) -> tuple[Affine, Affine]:
        columns = x.columns()
        outputs: Sequence[Affine] = [
            columns[0].lift(output) for output in program(columns, enclosures.on_forms)
        ]
        return Affine.stack(outputs[:1]), Affine.stack(outputs[1:])


TENSORS = Operations()
FORMS = EnclosingOperations()
