"""The vector field f(x, u, d) and its max-min Hamiltonian.

Inputs that enter affinely are `linear` and optimised in closed form. The others are `gridded`: a
finite set of controls bounds the max from below, and a lattice of disturbances with a slack for
what lies between its nodes bounds the min from below.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.problem.inputs import InputSet, Point, merge_inputs
from frtcbf.support.tensors import Random, constant
from frtcbf.symbolic.program import stack_columns

Fields = list[list[Any]]


def inner_product(covector: Sequence[Any], field: Sequence[Any]) -> Any:
    """Sum of products that skips the constant zeros of a sparse field."""
    result: Any = None
    for weight, entry in zip(covector, field, strict=True):
        if not (isinstance(entry, float) and entry == 0):
            term = weight if isinstance(entry, float) and entry == 1 else weight * entry
            result = term if result is None else result + term
    return 0.0 if result is None else result


def linear_inputs(
    controls: InputSet,
    disturbances: InputSet,
    is_affine: Callable[[list[str], Sequence[str]], bool],
) -> list[str]:
    """As many inputs as pass `is_affine(names, disturbances)`.

    That asks whether f is jointly affine in them, no control's gain depending on a disturbance.
    """
    if is_affine(linear := [*controls.names, *disturbances.names], disturbances.names):
        return linear
    linear = []
    for inputs in (controls, disturbances):
        # An ellipsoid couples its inputs, so they are linear together or not at all.
        for group in [inputs.names] if inputs.is_round else [(name,) for name in inputs.names]:
            if is_affine([*linear, *group], disturbances.names):
                linear += group
    return linear


class Dynamics:
    def __init__(
        self, domain: Domain, controls: InputSet, disturbances: InputSet, linear: Sequence[str]
    ) -> None:
        self.domain, self.controls, self.disturbances = domain, controls, disturbances
        gridded = {*controls.names, *disturbances.names} - set(linear)
        self.linear_controls = controls.only(linear)
        self.linear_disturbances = disturbances.only(linear)
        self.gridded_controls = controls.only(gridded)
        self.gridded_disturbances = disturbances.only(gridded)
        self.is_affine = not gridded

    def __call__(self, x: Tensor, u: Tensor, d: Tensor) -> Tensor:
        """f(x, u, d); the leading axes broadcast."""
        raise NotImplementedError

    def fields(self, x: Sequence[Tensor], gridded: Sequence[Tensor]) -> Fields:
        """The drift, then the vector that multiplies each linear control and linear disturbance.

        `gridded` holds the gridded controls, then the gridded disturbances. Each field is a list
        with a tensor or a float for each state.
        """
        raise NotImplementedError

    @cached_property
    def control_candidates(self) -> tuple[Point, ...]:
        inputs = self.gridded_controls
        levels = {1: 17, 2: 7, 3: 5}.get(len(inputs), 3)
        return tuple(map(inputs.pulled_in, inputs.lattice([levels] * len(inputs))))

    @cached_property
    def disturbance_levels(self) -> list[int]:
        count = len(self.gridded_disturbances)
        return [{1: 9, 2: 5}.get(count, 3)] * count

    @cached_property
    def disturbance_nodes(self) -> tuple[Point, ...]:
        """The corners of every lattice cell that meets the set."""
        inputs, levels = self.gridded_disturbances, self.disturbance_levels
        diagonal = sum((2 / (count - 1)) ** 2 for count in levels) ** 0.5
        return tuple(node for node in inputs.lattice(levels) if inputs.gauge(node) <= 1 + diagonal)

    @cached_property
    def slack(self) -> Point:
        """For each state, how far f can stray from what the nodes span."""
        return (0.0,) * len(self.domain)

    def _by_node(self, x: Tensor, gradient: Tensor, gridded: Tensor) -> tuple[Tensor, ...]:
        """The worst drift, and the two input gains, each for (..., candidate, node)."""
        nodes = constant(self.disturbance_nodes, x)
        columns = x[..., None, None, :].unbind(-1)
        covector = gradient[..., None, None, :].unbind(-1)
        fields = self.fields(columns, [*gridded[..., None, :].unbind(-1), *nodes.unbind(-1)])
        products = stack_columns([inner_product(covector, field) for field in fields], covector[0])
        products = products.expand(*x.shape[:-1], gridded.shape[-2], len(nodes), -1)
        sizes = [1, len(self.linear_controls), len(self.linear_disturbances)]
        drift, control_gain, disturbance_gain = products.split(sizes, dim=-1)
        drift = drift[..., 0]
        if self.linear_disturbances:
            drift = drift - self.linear_disturbances.support(-disturbance_gain)
        return drift, control_gain, disturbance_gain

    def rate_terms(
        self, x: Tensor, gradient: Tensor, gridded: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(a, b) with min over d of gradient . f >= a + b . u, u being the linear controls.

        It is an equality unless a disturbance is gridded. The shapes are (..., candidates) and
        (..., candidates, linear controls), for the given values of the gridded controls or else
        `control_candidates`.
        """
        gridded = constant(self.control_candidates, x) if gridded is None else gridded
        return self._worst_terms(x, gradient, *self._by_node(x, gradient, gridded)[:2])

    def _worst_terms(
        self, x: Tensor, gradient: Tensor, drift: Tensor, gain: Tensor
    ) -> tuple[Tensor, Tensor]:
        if not self.gridded_disturbances:
            return drift.squeeze(-1), gain.squeeze(-2)
        slack = (gradient.abs() * constant(self.slack, x)).sum(-1, keepdim=True)
        return drift.amin(-1) - slack, gain[..., 0, :]

    def hamiltonian(self, x: Tensor, gradient: Tensor) -> Tensor:
        """max over u of min over d of gradient . f; a lower bound if an input is gridded."""
        drift, gain = self.rate_terms(x, gradient)
        best = drift + self.linear_controls.support(gain)
        return best.amax(-1) if self.gridded_controls else best.squeeze(-1)

    def best_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(a, b) of `rate_terms` for the best candidate, and that candidate."""
        drift, gain = self.rate_terms(x, gradient)
        best = (drift + self.linear_controls.support(gain)).argmax(-1, keepdim=True)
        return (
            drift.take_along_dim(best, -1).squeeze(-1),
            gain.take_along_dim(best[..., None], -2).squeeze(-2),
            constant(self.control_candidates, x)[best.squeeze(-1)],
        )

    def split_control(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The linear and the gridded part."""
        if not self.gridded_controls:
            return u, u[..., :0]
        linear, gridded = (
            u[..., [self.controls.names.index(name) for name in part.names]]
            for part in (self.linear_controls, self.gridded_controls)
        )
        return linear, gridded

    def join_control(self, linear: Tensor, gridded: Tensor) -> Tensor:
        return merge_inputs(self.controls, self.linear_controls, linear, gridded)

    def rate(self, x: Tensor, gradient: Tensor, u: Tensor) -> Tensor:
        """min over d of gradient . f(x, u, d); a lower bound if a disturbance is gridded."""
        linear, gridded = self.split_control(u)
        drift, gain = self.rate_terms(x, gradient, gridded[..., None, :])
        return drift.squeeze(-1) + (gain.squeeze(-2) * linear).sum(-1)

    def best_control(self, x: Tensor, gradient: Tensor) -> Tensor:
        _, gain, gridded = self.best_terms(x, gradient)
        return self.join_control(self.linear_controls.extreme_point(gain), gridded)

    def worst_disturbance(self, x: Tensor, gradient: Tensor, u: Tensor) -> Tensor:
        drift, _, gain = self._by_node(x, gradient, self.split_control(u)[1][..., None, :])
        return self._worst_push(drift, gain).squeeze(-2)

    def _worst_push(self, drift: Tensor, gain: Tensor) -> Tensor:
        """The worst disturbance for each candidate, from the results of `_by_node`."""
        worst = drift.argmin(-1)
        gain = gain.take_along_dim(worst[..., None, None], -2).squeeze(-2)
        admissible = tuple(map(self.gridded_disturbances.pulled_in, self.disturbance_nodes))
        linear = self.linear_disturbances
        return merge_inputs(
            self.disturbances,
            linear,
            linear.extreme_point(-gain),
            constant(admissible, gain)[worst],
        )

    def step(self, x: Tensor, u: Tensor, d: Tensor, dt: float | Tensor) -> Tensor:
        """One classical Runge-Kutta step with the inputs held."""
        first = self(x, u, d)
        second = self(self.domain.wrap(x + dt / 2 * first), u, d)
        third = self(self.domain.wrap(x + dt / 2 * second), u, d)
        fourth = self(self.domain.wrap(x + dt * third), u, d)
        return self.domain.wrap(x + dt / 6 * (first + 2 * (second + third) + fourth))

    def undisturbed(self, x: Tensor, u: Tensor) -> Tensor:
        """f at the middle of the disturbance set."""
        return self(x, u, constant(self.disturbances.middle, x))

    def control_field(self, x: Tensor, change: Tensor) -> Tensor:
        """What a change of the control from the middle of its set does to f."""
        middle = constant(self.controls.middle, x)
        return (self.undisturbed(x, middle + change) - self.undisturbed(x, middle - change)) / 2

    @cached_property
    def is_control_affine(self) -> bool:
        """With the disturbance held. A control whose gain depends on it is gridded all the same."""
        if not self.gridded_controls:
            return bool(self.controls)
        x = self.domain.sample(256, Random("affinity"))
        middle, half = constant(self.controls.middle, x), constant(self.controls.half, x)
        shares = torch.linspace(0.4, 0.7, len(half), dtype=x.dtype, device=x.device)
        idle = self.undisturbed(x, middle)
        parts = self.control_field(x[:, None], half.diag()) * shares[:, None]
        error = (self.undisturbed(x, middle + shares * half) - idle - parts.sum(1)).abs()
        # State by state, with room for a function that rounds to float32.
        return not (error > 1e-4 * parts.abs().sum(1) + 1e-5 * idle.abs() + 1e-12).any()

    def valley_terms(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The rate under the middle control, and what each control can add to it.

        If f is control-affine, their sum is about the Hamiltonian, and equals it where the
        controls have no effect. Unlike a grid of controls, it shows the way down to there.
        """
        middle = constant(self.controls.middle, x).expand(*x.shape[:-1], -1)
        fields = self.control_field(x[..., None, :], constant(self.controls.half, x).diag())
        return self.rate(x, gradient, middle), (gradient[..., None, :] * fields).sum(-1)


def broadcast_rows(*tensors: Tensor) -> list[Tensor]:
    # Torch's own function takes most of a second to import SymPy.
    shape = np.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))
    return [tensor.expand(*shape, tensor.shape[-1]) for tensor in tensors]
