"""The filter in continuous time: for each barrier, the rate of W is at least -gamma W.

Each function gives controls (batch, m), and by how much they meet each constraint (batch, copies):
infinity for an obstacle out of range, and minus infinity where the dynamics are undefined.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from frtcbf.control.active_set import Halfspaces
from frtcbf.control.choice import Choice
from frtcbf.control.constraints import Reading, side_by_side
from frtcbf.problem.function_dynamics import FunctionDynamics
from frtcbf.support.tensors import constant

REFINEMENTS = 30
# Of the way to the safest control. The first few only make up for a model's rounding.
_SHARES = (1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2, *(step / 16 for step in range(1, 17)))


def keep_rates(
    readings: Sequence[Reading], choice: Choice, nominal: Tensor
) -> tuple[Tensor, Tensor]:
    if readings[0].constraint.problem.dynamics.gridded_controls:
        control, surplus = _search(readings, choice, nominal)
    else:
        control, surplus = _solve(readings, choice, nominal, nominal[:, :0])
    if functions := [each for each in readings if each.constraint.problem.function is not None]:
        for reading in functions:
            control = _hold_to_function(reading, choice, control)
        real = rate_surplus(readings, control).nan_to_num(-1.0, torch.inf)
        surplus = torch.where(surplus > -torch.inf, real, surplus)
    return control, surplus


def rate_surplus(readings: Sequence[Reading], u: Tensor) -> Tensor:
    def surplus(reading: Reading) -> Tensor:
        held = u.detach()[:, None].expand(-1, reading.x.shape[1], -1)
        rate = reading.constraint.problem.dynamics.rate(reading.x, reading.gradient, held)
        return (rate + reading.constraint.gamma * reading.value).where(reading.present, torch.inf)

    return side_by_side(map(surplus, readings))


def _halfspaces(reading: Reading, linear: Choice, gridded: Tensor) -> tuple[Halfspaces, Tensor]:
    """Also where the dynamics are undefined."""
    dynamics, least = reading.constraint.problem.dynamics, -reading.constraint.gamma * reading.value
    held = gridded.detach()[:, None, None].expand(-1, reading.x.shape[1], 1, -1)
    drift, gain = dynamics.rate_terms(reading.x, reading.gradient, held)
    need, gain = least - drift[..., 0], gain[..., 0, :]
    counts = reading.present & need.isfinite() & gain.isfinite().all(-1)
    gain = gain.where(counts[..., None], 0.0)
    play = linear.play(gain, (least.abs() + need.abs()).where(counts, 0.0))
    need = need.where(counts, -torch.inf)
    return Halfspaces(gain, need, play, reading.value < 0), reading.present & ~counts


def _solve(
    readings: Sequence[Reading], choice: Choice, nominal: Tensor, gridded: Tensor
) -> tuple[Tensor, Tensor]:
    """The best control with the given gridded part."""
    dynamics = readings[0].constraint.problem.dynamics
    linear, wanted = choice.only(dynamics.linear_controls), dynamics.split_control(nominal)[0]
    gridded = choice.only(dynamics.gridded_controls).rounded(gridded)
    parts, undefined = zip(*(_halfspaces(each, linear, gridded) for each in readings), strict=True)
    halfspaces = Halfspaces(*map(side_by_side, zip(*parts, strict=True)))
    first = halfspaces.surplus(linear.inputs.clamp(wanted)).argmin(-1)
    control = linear.nearest(wanted, halfspaces, first)
    surplus = halfspaces.surplus(control).masked_fill(side_by_side(undefined), -torch.inf)
    return dynamics.join_control(control, gridded), surplus


def safety(surplus: Tensor, broken: Tensor) -> Tensor:
    """Ranks controls that fall short: a barrier that still holds comes before a broken one."""
    return surplus.amin(-1) + 1e3 * surplus.masked_fill(broken, 0.0).amin(-1).clamp(max=0)


def _search(readings: Sequence[Reading], choice: Choice, nominal: Tensor) -> tuple[Tensor, Tensor]:
    """Try the nominal gridded part and the proof's candidates; then close in on the former."""
    dynamics, weights = readings[0].constraint.problem.dynamics, constant(choice.weights, nominal)
    inputs, broken = dynamics.gridded_controls, side_by_side(each.value < 0 for each in readings)
    wanted = inputs.clamp(dynamics.split_control(nominal)[1])
    if inputs.is_round:
        point = inputs.to_unit(wanted)
        wanted = torch.where(point.norm(dim=-1, keepdim=True) > 1, inputs.from_unit(point), wanted)
    control, surplus = _solve(readings, choice, nominal, wanted)

    def consider(gridded: Tensor) -> Tensor:
        nonlocal control, surplus
        other, other_surplus = _solve(readings, choice, nominal, gridded)
        # The difference of the two costs, in a form that a far nominal does not swamp.
        nearer = (weights * (other - control) * (other + control - 2 * nominal)).sum(-1) < 0
        own, others = safety(surplus, broken), safety(other_surplus, broken)
        better = torch.where(own >= 0, (others >= 0) & nearer, others > own)
        control = torch.where(better[:, None], other, control)
        surplus = torch.where(better[:, None], other_surplus, surplus)
        return better

    for candidate in constant(dynamics.control_candidates, nominal):
        consider(candidate.expand_as(wanted))
    far = wanted.detach()
    for _ in range(REFINEMENTS):
        between = (dynamics.split_control(control.detach())[1] + far) / 2
        far = torch.where(consider(between)[:, None], far, between)
    return control, surplus


def _hold_to_function(reading: Reading, choice: Choice, control: Tensor) -> Tensor:
    """Move each control toward the safest until f itself agrees."""
    dynamics = reading.constraint.problem.dynamics
    assert isinstance(dynamics, FunctionDynamics)
    if not (short := ~(rate_surplus([reading], control)[:, 0] >= 0)).any():
        return control
    x, gradient = reading.x[short], reading.gradient[short]
    safest = dynamics.safest(x[:, 0], gradient[:, 0])[0]
    trials = control[short][:, None].lerp(safest[:, None], constant(_SHARES, x)[:, None])
    trials = choice.rounded(dynamics.controls.clamp(trials))
    rates = dynamics.rate(x, gradient, trials.detach())
    passes = rates >= -reading.constraint.gamma * reading.value[short]
    first = torch.where(passes.any(-1), passes.int().argmax(-1), len(_SHARES) - 1)
    return control.index_put((short,), trials.take_along_dim(first[:, None, None], 1)[:, 0])
