"""The barrier function: a softplus MLP N under one of two heads.

paper:      W = h_C(x) + u^2,            (u, v) = N(z)
quadratic:  W = 1 - |L z + c|^2 + N(z),  N being absent if there is no hidden layer

z is the normalised state; a periodic state enters by its cosine and sine, so W has no seam.

W may be the largest of several quadratic-headed pieces of one shape; each weight then has the
pieces as its first axis. Each piece may also be saturated, which saturation.py explains.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from frtcbf.barrier import own_network
from frtcbf.barrier.operations import TENSORS, Layer, Operations
from frtcbf.barrier.policy import Policy
from frtcbf.barrier.saturation import saturate
from frtcbf.problem.smoothing import is_smooth
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import CPU, Random, constant
from frtcbf.symbolic.calculus import derivative, has_period
from frtcbf.symbolic.enclosures import exact_softplus
from frtcbf.symbolic.graph import Expression, number
from frtcbf.symbolic.program import Program

HEADS = ("paper", "quadratic")


@dataclass(frozen=True)
class Architecture:
    """All that defines W besides its weights."""

    states: tuple[str, ...]
    center: tuple[float, ...]
    scale: tuple[float, ...]  # for a periodic state, its period over 2 pi
    periodic: tuple[bool, ...]
    head: str
    hidden: tuple[int, ...]
    beta: float
    anchor: Expression | None = None  # h_C, for the paper's head
    pieces: int = 1
    saturation: float = 0.0
    policy: tuple[int, ...] = ()  # the backup policy's hidden layers, and then its outputs
    network: own_network.MakeNetwork | None = None  # a user's own, in place of the hidden layers

    @property
    def features(self) -> int:
        return len(self.states) + sum(self.periodic)

    @property
    def is_smooth(self) -> bool:
        """By its form. A stored anchor can be any formula."""
        return self.anchor is None or is_smooth(self.anchor)

    def repeats(self, axis: int, low: float, high: float) -> bool:
        """Whether W, anchor included, has the period high - low along a state."""
        if not (self.periodic[axis] and self.scale[axis] == (high - low) / math.tau):
            return False
        return self.anchor is None or has_period(self.anchor, self.states[axis], number(high) - low)


class Barrier(nn.Module):
    def __init__(self, architecture: Architecture, dtype: torch.dtype = torch.float32) -> None:
        """The weights start at zero; call `initialise` or load some."""
        super().__init__()
        self.architecture = architecture
        features, paper = architecture.features, architecture.head == "paper"
        sizes = [features, *architecture.hidden, 2 if paper else 1] if architecture.hidden else []
        pairs, pieces = itertools.pairwise(sizes), architecture.pieces
        self.layers: Any = nn.ModuleList(Layer(pieces, *pair, dtype) for pair in pairs)
        self.network: nn.Module | None = None
        if architecture.network is not None:
            self.network = own_network.build(architecture.network, features, 1 + paper).to(dtype)
        self.quadratic = None if paper else Layer(pieces, features, features, dtype)
        shape = architecture.policy
        self.policy = Policy(pieces, (features, *shape), dtype) if shape else None
        self.anchor: Program | None = None
        if architecture.anchor is not None:
            slopes = [derivative(architecture.anchor, name) for name in architecture.states]
            self.anchor = Program(architecture.states, [architecture.anchor, *slopes])
        self._inverse_scale = tuple(1 / scale for scale in architecture.scale)
        self._selectors = _feature_selectors(architecture.periodic)

    @property
    def reference(self) -> Tensor:
        """A tensor on the barrier's device, in its precision."""
        return next(self.parameters()) if self.quadratic is None else self.quadratic.weight

    @property
    def has_network(self) -> bool:
        return bool(self.layers) or self.network is not None

    def matrices(self) -> list[Tensor]:
        """The weights of the network, without its biases."""
        if self.network is None:
            return [layer.weight for layer in self.layers]
        return [weight for weight in self.network.parameters() if weight.dim() > 1]

    def train(self, mode: bool = True) -> Barrier:
        """W is one function in either mode, whatever layers a user's network has."""
        super().train(mode)
        if self.network is not None:
            self.network.eval()
        return self

    @torch.no_grad()
    def initialise(self, random: Random) -> None:
        """Torch's default distribution, drawn from `random` and not from global state."""
        for layer in self.layers:
            for parameter in layer.parameters():
                draw = 2 * random.uniform(*parameter.shape) - 1
                parameter.copy_(draw / math.sqrt(layer.weight.shape[-1]))
        if self.policy is not None:
            self.policy.initialise(random)
        if self.network is not None and (make := self.architecture.network):
            shape = self.architecture.features, 1 + (self.quadratic is None)
            drawn = own_network.build(make, *shape, seed=int(random.indices(2**31, 1)))
            self.network.load_state_dict(drawn.state_dict())

    def frozen(self, device: torch.device = CPU, dtype: torch.dtype = torch.float64) -> Barrier:
        """A copy without gradients. In float64 it is exactly the same function."""
        copy = Barrier(self.architecture, dtype)
        copy.load_state_dict({name: weight.cpu() for name, weight in self.state_dict().items()})
        return copy.to(device).requires_grad_(False)

    def trainable(self) -> Barrier:
        """With gradients for all weights but those that a user's network keeps fixed."""
        made = Barrier(self.architecture).parameters()
        for weight, as_made in zip(self.parameters(), made, strict=True):
            weight.requires_grad_(as_made.requires_grad)
        return self

    def unsaturated(self) -> Barrier:
        if not self.architecture.saturation:
            return self
        copy = Barrier(replace(self.architecture, saturation=0.0), torch.float64)
        copy.load_state_dict(self.state_dict())
        return copy.to(self.reference.device).requires_grad_(False)

    def pieces(self) -> list[Barrier]:
        """Each as a frozen barrier of its own."""
        if self.architecture.pieces == 1:
            return [self]
        parts = [
            Barrier(replace(self.architecture, pieces=1), torch.float64)
            for _ in range(self.architecture.pieces)
        ]
        for index, part in enumerate(parts):
            part.load_state_dict(
                {name: weight[index] for name, weight in self.state_dict().items()}
            )
        return [part.to(self.reference.device).requires_grad_(False) for part in parts]

    @staticmethod
    def largest_of(parts: Sequence[Barrier]) -> Barrier:
        """The inverse of `pieces`."""
        if len(parts) == 1:
            return parts[0]
        whole = Barrier(replace(parts[0].architecture, pieces=len(parts)), torch.float64)
        states = [part.state_dict() for part in parts]
        whole.load_state_dict({name: torch.stack([s[name] for s in states]) for name in states[0]})
        return whole.requires_grad_(False)

    @torch.no_grad()
    def centers(self) -> Tensor:
        """(pieces, n): about where each ellipsoid is deepest. There are none with a network."""
        shape, like = self.architecture, self.reference
        if self.quadratic is None or self.has_network:
            return like.new_zeros(0, len(shape.states))
        z = -(torch.linalg.pinv(self.quadratic.weight) @ self.quadratic.bias[..., None])
        z, sines = z.reshape(shape.pieces, -1).tensor_split([len(shape.states)], dim=-1)
        axes = [axis for axis, wraps in enumerate(shape.periodic) if wraps]
        for axis, sine in zip(axes, sines.unbind(-1), strict=True):
            z[:, axis] = sine.atan2(z[:, axis])
        return constant(shape.center, like) + constant(shape.scale, like) * z

    def forward(self, x: Tensor) -> Tensor:
        """W: (..., n) -> (...)"""
        values = self.by_piece(x, gradient=False)[0]
        return values.amax(-1) if self.architecture.pieces > 1 else values.squeeze(-1)

    def value_and_gradient(self, x: Tensor, *, saturated: bool = True) -> tuple[Tensor, Tensor]:
        """The gradient is that of the first piece that is largest."""
        values, gradients = self.by_piece(x, saturated=saturated)
        if self.architecture.pieces == 1:
            return values.squeeze(-1), gradients.squeeze(-2)
        value, index = values.max(-1)
        return value, gradients.take_along_dim(index[..., None, None], -2).squeeze(-2)

    def by_piece(
        self, x: Tensor, *, gradient: bool = True, saturated: bool = True
    ) -> tuple[Tensor, Any]:
        """Values (..., pieces), and gradients (..., pieces, n) if asked for."""
        evaluate = self.evaluate if saturated else self._head
        if self.architecture.pieces == 1:
            value, slope, _ = evaluate(x, TENSORS, gradient=gradient)
            return value, None if slope is None else slope.unsqueeze(-2)
        *rows, states = x.shape
        shape = self.architecture.pieces, *rows
        values, slopes, _ = evaluate(x.reshape(1, -1, states), TENSORS, gradient=gradient)
        slopes = None if slopes is None else slopes.reshape(*shape, states).movedim(0, -2)
        return values.reshape(shape).movedim(0, -1), slopes

    def each_piece(self, x: Tensor, *, saturated: bool = True) -> tuple[Tensor, Tensor]:
        """As `by_piece`, with a state for each piece: x is (..., pieces, n)."""
        x = x.movedim(-2, 0)
        evaluate = self.evaluate if saturated else self._head
        values, slopes, _ = evaluate(x.reshape(len(x), -1, x.shape[-1]), TENSORS, gradient=True)
        return values.reshape(x.shape[:-1]).movedim(0, -1), slopes.reshape(x.shape).movedim(0, -2)

    def each_policy(self, x: Tensor) -> Tensor:
        """The output of each piece's backup policy: (..., pieces, n) -> (..., pieces, controls)."""
        assert self.policy is not None
        x = x.movedim(-2, 0)
        outputs = self.policy.evaluate(self.features(x.reshape(len(x), -1, x.shape[-1]))[0])
        return outputs.reshape(*x.shape[:-1], -1).movedim(0, -2)

    def features(self, x: Any, operations: Operations = TENSORS) -> tuple[Any, Any]:
        """z, and the cosine and sine of the normalised state if any state is periodic."""
        like = self.reference
        scaled = (x - constant(self.architecture.center, like)) * constant(
            self._inverse_scale, like
        )
        if not self._selectors:
            return scaled, None
        waves = operations.cos_and_sin(scaled)
        plain, cosine, sine = (
            operations.linear(part, constant(selector, like))
            for part, selector in zip((scaled, *waves), self._selectors, strict=True)
        )
        return plain + cosine + sine, waves

    def evaluate(
        self, x: Any, operations: Operations = TENSORS, *, gradient: bool = True
    ) -> tuple[Any, Any, Any]:
        """W (..., 1), grad W (..., n) and the input of the network's last layer.

        The chain rule is written out, so training needs no second backward pass. Of several
        pieces, only tensors can be asked, as (pieces or 1, rows, n).
        """
        value, slope, hidden = self._head(x, operations, gradient=gradient)
        if sharpness := self.architecture.saturation:
            value, slope = saturate(value, slope, sharpness, operations)
        return value, slope, hidden

    def _head(self, x: Any, operations: Operations, *, gradient: bool) -> tuple[Any, Any, Any]:
        z, waves = self.features(x, operations)
        output, slope, hidden = self._network(z, operations, gradient)
        if self.quadratic is not None:
            residual = operations.linear(z, self.quadratic.weight, self.quadratic.bias)
            value = 1.0 - operations.squared_length(residual)
            value = value if output is None else value + output
            if not gradient:
                return value, None, hidden
            bowl = operations.linear(residual, -2 * self.quadratic.weight.mT)
            slope = bowl if slope is None else bowl + slope
            return value, self._to_states(slope, waves, operations), hidden
        assert self.anchor is not None
        level, level_slope = operations.run(self.anchor, x)
        value = level + operations.squared_length(output)
        if not gradient:
            return value, None, hidden
        return (
            value,
            level_slope + self._to_states(slope * (output * 2.0), waves, operations),
            hidden,
        )

    def anchor_level(self, x: Tensor) -> Tensor:
        """h_C as the paper's head has it."""
        assert self.anchor is not None
        return self.anchor.stacked(x.unbind(-1))[..., 0]

    def outputs(self, hidden: Tensor) -> Tensor:
        """All outputs of the network, from the third result of `evaluate`."""
        if self.network is not None:
            return own_network.outputs_of(self.network, hidden)
        return self.layers[-1](hidden / self.architecture.beta)

    def _network(self, z: Any, operations: Operations, gradient: bool) -> tuple[Any, Any, Any]:
        """The first output and its gradient in z. Activations are kept beta times too large."""
        if self.network is not None:
            if operations is not TENSORS:
                raise InputError("only torch can run a network of your own; omit it", "network")
            if not gradient:
                return own_network.outputs_of(self.network, z)[..., :1], None, z
            return *own_network.output_and_slope(self.network, z), z
        if not self.layers:
            return None, None, None
        *inner, last = self.layers
        beta, gates, hidden = self.architecture.beta, [], z * self.architecture.beta
        for layer in inner:
            before = operations.linear(hidden, layer.weight, layer.bias * beta)
            if operations is TENSORS and not gradient:  # spares the gates
                hidden = exact_softplus(before)
                continue
            hidden, gate = operations.softplus_and_sigmoid(before)
            gates.append(gate)
        output = operations.linear(hidden, last.weight[..., :1, :] / beta, last.bias[..., :1])
        if not gradient:
            return output, None, hidden
        slope = last.weight[0] if self.architecture.pieces == 1 else last.weight
        for layer, gate in zip(inner[::-1], gates[::-1], strict=True):
            slope = operations.linear(gate * slope, layer.weight.mT)
        return output, slope, hidden

    def _to_states(self, slope: Any, waves: Any, operations: Operations) -> Any:
        """A gradient in z as one in the user's units."""
        like = self.reference
        if self._selectors:
            plain, by_cosine, by_sine = (
                operations.linear(slope, constant(selector, like).T) for selector in self._selectors
            )
            slope = plain + by_sine * waves[0] - by_cosine * waves[1]
        return slope * constant(self._inverse_scale, like)


def _feature_selectors(periodic: tuple[bool, ...]) -> list[tuple[tuple[float, ...], ...]]:
    """Three 0/1 matrices that pick, for each feature, a state, its cosine or its sine."""
    if not any(periodic):
        return []
    sources = [(int(wraps), axis) for axis, wraps in enumerate(periodic)]
    sources += [(2, axis) for axis, wraps in enumerate(periodic) if wraps]
    axes = range(len(periodic))
    return [
        tuple(tuple(float(source == (kind, axis)) for axis in axes) for source in sources)
        for kind in range(3)
    ]
