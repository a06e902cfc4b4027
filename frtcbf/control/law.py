"""The filter's law on batches of tensors. `filter.c` is its twin for one state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.control.hold import Hold
from frtcbf.control.projection import project
from frtcbf.control.status import Status
from frtcbf.problem.function_dynamics import FunctionDynamics
from frtcbf.tensors import constant

# A modified control aims this far past the constraint, relative to its terms, to survive rounding.
OVERSHOOT = 1e-13
REFINEMENTS = 30
LARGEST_NOMINAL = 1e100
# Of the way to the safest control. The first few only make up for a model's rounding.
_SHARES = (1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2, *(step / 16 for step in range(1, 17)))


@dataclass(frozen=True)
class Law:
    """The constraint is that W's rate is at least -gamma W; `hold` adds one for a time step."""

    cbf: CBF
    weights: tuple[float, ...]
    hold: Hold | None

    def __call__(
        self, x: Tensor, nominal: Tensor, known: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Controls and statuses for float64 rows. `known` is W and its gradient, if at hand."""
        problem = self.cbf.problem
        domain, controls = problem.domain, problem.controls
        middle = constant(controls.middle, x)
        bad_state = ~x.isfinite().all(-1)
        bad_nominal = ~(nominal.abs() <= LARGEST_NOMINAL).all(-1)
        nominal = torch.where(bad_nominal[:, None], middle, nominal)
        inside = domain.contains(x)
        x = domain.clamp(x.detach().nan_to_num(0.0, 0.0, 0.0))
        value, gradient = known or self.cbf.on(x.device).value_and_gradient(x)
        least = -problem.gamma * value
        solve = self._search if problem.dynamics.gridded_controls else self._solve
        control, surplus = solve(x, gradient, least, nominal)
        undefined = bad_state | ~surplus.isfinite()
        control = torch.where(undefined[:, None], middle, control)
        fails = surplus < 0
        if self.hold is not None:
            held, passes = self.hold.correct(x, value, gradient, control)
            moved = (held != control).any(-1) & ~undefined
            control = torch.where(moved[:, None], held, control)
            if moved.any():
                rate = problem.dynamics.rate(x, gradient, control.detach())
                fails = torch.where(moved, ~(rate >= least), fails)
        if isinstance(problem.dynamics, FunctionDynamics):
            checked, fails = _hold_to_function(problem.dynamics, x, gradient, least, control)
            control = torch.where(undefined[:, None], control, checked)
        if self.hold is not None:
            fails |= ~passes
        status = (control != nominal).any(-1).long()
        for fault, applies in (
            (Status.INFEASIBLE, fails),
            (Status.OUTSIDE_SAFE_SET, value < 0),
            (Status.OUTSIDE_DOMAIN, ~inside),
            (Status.INVALID_INPUT, undefined | bad_nominal),
        ):
            status = status.masked_fill(applies, int(fault))
        return control, status

    def _solve(
        self,
        x: Tensor,
        gradient: Tensor,
        least: Tensor,
        nominal: Tensor,
        gridded: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The best control with the given gridded part, and by how much it meets the constraint."""
        dynamics = self.cbf.problem.dynamics
        inputs, gridded = dynamics.linear_controls, nominal[:, :0] if gridded is None else gridded
        drift, gain = dynamics.rate_terms(x, gradient, gridded.detach()[:, None])
        need, gain = least - drift[:, 0], gain[:, 0]
        defined = need.isfinite() & gain.isfinite().all(-1)
        need, gain = need.nan_to_num(0.0, 0.0, 0.0), gain.nan_to_num(0.0, 0.0, 0.0)
        largest = torch.maximum(-constant(inputs.low, x), constant(inputs.high, x))
        aim = need + OVERSHOOT * (least.abs() + need.abs() + (gain.abs() * largest).sum(-1))
        wanted, weights = (
            dynamics.split_control(u)[0] for u in (nominal, constant(self.weights, x))
        )
        linear = project(inputs, wanted, weights, gain, aim.nan_to_num())
        surplus = torch.where(defined, (gain * linear.detach()).sum(-1) - need, -torch.inf)
        return dynamics.join_control(linear, gridded), surplus

    def _search(
        self, x: Tensor, gradient: Tensor, least: Tensor, nominal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Try the nominal gridded part and the proof's candidates; then close in on the former."""
        dynamics, weights = self.cbf.problem.dynamics, constant(self.weights, x)
        inputs = dynamics.gridded_controls
        wanted = inputs.clamp(dynamics.split_control(nominal)[1])
        if inputs.is_round:
            point = inputs.to_unit(wanted)
            wanted = torch.where(
                point.norm(dim=-1, keepdim=True) > 1, inputs.from_unit(point), wanted
            )
        control, surplus = self._solve(x, gradient, least, nominal, wanted)

        def consider(gridded: Tensor) -> Tensor:
            nonlocal control, surplus
            other, other_surplus = self._solve(x, gradient, least, nominal, gridded)
            # The difference of the two costs, in a form that a far nominal does not swamp.
            nearer = (weights * (other - control) * (other + control - 2 * nominal)).sum(-1) < 0
            better = torch.where(
                surplus >= 0, (other_surplus >= 0) & nearer, other_surplus > surplus
            )
            control = torch.where(better[:, None], other, control)
            surplus = torch.where(better, other_surplus, surplus)
            return better

        for candidate in constant(dynamics.control_candidates, x):
            consider(candidate.expand_as(wanted))
        far = wanted.detach()
        for _ in range(REFINEMENTS):
            between = (dynamics.split_control(control.detach())[1] + far) / 2
            far = torch.where(consider(between)[:, None], far, between)
        return control, surplus


def _hold_to_function(
    dynamics: FunctionDynamics, x: Tensor, gradient: Tensor, least: Tensor, control: Tensor
) -> tuple[Tensor, Tensor]:
    """Move each control toward the safest until f itself agrees. Also gives where it never does."""
    short = ~(dynamics.rate(x, gradient, control.detach()) >= least)
    if not short.any():
        return control, short
    x, gradient, least = x[short], gradient[short], least[short]
    safest = dynamics.safest(x, gradient)[0]
    trials = control[short][:, None].lerp(safest[:, None], constant(_SHARES, x)[:, None])
    trials = dynamics.controls.clamp(trials)
    rates = dynamics.rate(x[:, None], gradient[:, None], trials.detach())
    passes = rates >= least[:, None]
    first = torch.where(passes.any(-1), passes.int().argmax(-1), len(_SHARES) - 1)
    control, fails = control.clone(), short.clone()
    control[short] = trials.take_along_dim(first[:, None, None], 1)[:, 0]
    fails[short] = ~passes.any(-1)
    return control, fails
