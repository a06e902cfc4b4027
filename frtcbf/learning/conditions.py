"""Conditions 2 and 3 at given states, for the piece of W that is largest at each.

Lengths are in halves of the guide's set, and a Lie derivative is a share of its usual size there.
So one margin suits a problem in any units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.barrier.saturation import allowance_lines
from frtcbf.codegen.fusion import Fused
from frtcbf.learning.guides.guide import Guide
from frtcbf.problem.extent import Extent
from frtcbf.proof.descent import Landscape, spread_of
from frtcbf.proof.quadratic_program import best_in_ball, best_in_cube
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, LOOP, by_leading_piece
from frtcbf.support.tensors import constant, unit, with_finite_gradient

BAND = 0.02  # states this near to W = 0 count as on the boundary
# Where a condition fails, the boundary may also retreat. Moving it in by half of the set's width is
# taken to gain this much slack.
RETREAT = 0.3
_VALLEY = 0.07  # a control must serve the states within about this distance too
_NUDGE = 0.005  # the step of a finite difference
# For the suspects of all conditions. A distance is in halves of the set's width.
RENEWAL = 20  # steps between moving the pool back onto the boundary
TURNOVER = 12  # one particle in this many is replaced at each step
CROWD = 0.1  # suspects this near to each other share their weight, or one fault would flatten W
SHARING = 0.7  # in a crowd of k, each weighs 1 / k**SHARING


class Slacks(NamedTuple):
    """Condition 3 is rate + gamma value > 0."""

    rate: Tensor  # the Lie derivative of W, under the worst disturbance
    value: Tensor  # W, or what a saturation makes of it, in the same unit
    depth: Tensor  # about how far inside S the state is
    clearance: Tensor  # from the nearest boundary of S to X's edge, less what is asked


class Conditions:
    """If `is_exact`, they are as the paper writes them, in the user's units."""

    def __init__(self, barrier: Barrier, extent: Extent, guide: Guide, is_exact: bool) -> None:
        self.barrier, self.extent, self.problem = barrier, extent, extent.problem
        self.guide, self.is_exact, like = guide.to(barrier.reference), is_exact, barrier.reference
        self.margin, self.inset = guide.margin * (1 if is_exact else 1.25), guide.inset / 2
        inside = guide.inside.double()
        size = (inside.amax(0) - inside.amin(0)) / 2 + 1e-6 * extent.half
        speeds = extent.speeds(inside, steered=False)
        rates = extent.speeds(inside, steered=True) / size
        # States that a strong actuator drives say nothing of how fast the set is left.
        self.rate = float(min(rates.quantile(0.5), 4 * rates.quantile(0.25))) or self.problem.gamma
        # It maps the unit ball onto about the set, which is often thin and tilted.
        metric = spread_of(inside, 1e-6 * size)
        metric = metric * size / metric.norm(dim=0)
        self.metric, self.to_ball = metric.to(like), metric.inverse().to(like)
        self.speeds, self.lines = speeds.to(like), allowance_lines(barrier.architecture.saturation)
        # The search's margins, were each condition met with just the slack that is asked.
        self.wanted_margins = {
            INITIAL: min(guide.over_initial, 1 / (barrier.architecture.saturation or 1e-9)),
            CONSTRAINT: self.inset / 4,
            BARRIER: self.margin * self.rate,
        } | ({LOOP: self.margin * self.rate} if barrier.policy else {})
        self.landscapes = {  # in which the sampler's particles descend
            "hard": by_leading_piece(barrier, self._decay_terms, self.problem.controls.is_round),
            "outermost": Landscape.of(extent.distance, self._value),
            "islands": Landscape.of(
                lambda x: -self._value(x), lambda x: self.inset - extent.distance(x)
            ),
        }

    def fused(self, function: Callable[..., Any]) -> Fused:
        is_opaque = bool(self.problem.function or self.barrier.architecture.network)
        return Fused(function, self.barrier.parameters(), is_opaque)

    def __call__(self, x: Tensor, u: Tensor) -> Slacks:
        value, gradient = self.barrier.value_and_gradient(x, saturated=False)
        return self._slacks(x, value, with_finite_gradient(gradient), u)

    def _slacks(self, x: Tensor, value: Tensor, gradient: Tensor, u: Tensor) -> Slacks:
        rate = self.problem.dynamics.rate(x, gradient, u)
        if self.is_exact:
            return Slacks(rate, value, value, torch.ones_like(value))
        depth = value / (gradient.detach() @ self.metric.T).norm(dim=-1).clamp(min=1)
        usual, distance = self.usual_rate(gradient), self.extent.distance(x)
        # W is held fixed here, since raising it would only move the boundary outward.
        allowance = self._allowance(value.detach().abs()) / usual
        is_defined, is_near_edge = rate.isfinite(), distance < BAND + 3 * self.inset
        clearance = torch.where(is_near_edge, distance - depth - self.inset, 1.0)
        return Slacks(
            torch.where(is_defined, rate / usual, -1.0), allowance * is_defined, depth, clearance
        )

    def _value(self, x: Tensor) -> Tensor:
        return self.barrier.by_piece(x, gradient=False, saturated=False)[0].amax(-1)

    def _decay_terms(self, x: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        dynamics = self.problem.dynamics
        if dynamics.is_control_affine:
            rate, gains = dynamics.valley_terms(x, gradient)
        else:
            rate, gains = dynamics.hamiltonian(x, gradient), x[..., :0]
        usual = self.usual_rate(gradient)
        decay = (rate + self.problem.gamma * self._allowance(value)) / usual
        return torch.cat([torch.stack([decay, value], -1), gains / usual[..., None]], -1)

    def _allowance(self, value: Tensor) -> Tensor:
        slopes, offsets = constant(tuple(self.lines), value).T  # as the proof has it
        return (value[..., None] * slopes + offsets).amax(-1)

    def usual_rate(self, gradient: Tensor) -> Tensor:
        """The rate of W under the drift at its usual speed; a little more where W is flat."""
        return ((gradient.detach() * self.speeds).square().sum(-1) + (0.3 * self.rate) ** 2).sqrt()

    @torch.no_grad()
    def under_best_control(self, x: Tensor) -> tuple[Slacks, Tensor]:
        """The slacks, and the control that maximises the least Lie derivative near each state.

        The Hamiltonian is lowest in a thin valley, where the control has no effect on W. The
        bang-bang control of a state beside that valley would hide it from the loss.
        """
        dynamics, controls = self.problem.dynamics, self.problem.controls
        if self.is_exact or not dynamics.is_control_affine:
            value, gradient = self.barrier.value_and_gradient(x, saturated=False)
            u = dynamics.best_control(x, gradient)
            return self._slacks(x, value, gradient, u), u
        # The valley is crossed along the controls' own vector fields.
        fields = dynamics.control_field(x[:, None], constant(controls.half, x).diag()).nan_to_num()
        moves = _NUDGE * unit(fields @ self.to_ball) @ self.metric
        probes = torch.cat([x[:, None], x[:, None] + moves], dim=1)
        values, gradients = self.barrier.by_piece(probes, saturated=False)
        value, piece = values[:, 0].max(-1)
        gradients = gradients.take_along_dim(piece[:, None, None, None], -2)[:, :, 0]
        drifts = (gradients * dynamics.undisturbed(probes, constant(controls.middle, x))).sum(-1)
        gains = (gradients[:, :, None] * fields[:, None]).sum(-1)
        drift_slopes, gain_slopes = (
            (part[:, 1:] - part[:, :1]) / _NUDGE for part in (drifts[..., None], gains)
        )
        # The QP: maximise gains . u - penalty |drift_slopes + gain_slopes u|^2 / 2.
        penalty = _VALLEY**2 / (self.usual_rate(gradients[:, 0]) + gains[:, 0].abs().sum(-1))
        hessian = penalty[:, None, None] * gain_slopes.mT @ gain_slopes
        linear = gains[:, 0] - penalty[:, None] * (gain_slopes * drift_slopes).sum(1)
        best = best_in_ball if controls.is_round else best_in_cube
        u = controls.from_unit(best(hessian.nan_to_num(), linear.nan_to_num()).nan_to_num())
        return self._slacks(x, value, gradients[:, 0], u), u
