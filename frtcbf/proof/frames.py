"""Coordinates in which boxes fit a barrier better than along the states."""

import dataclasses

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.problem.domain import Domain
from frtcbf.proof.branching import Task
from frtcbf.support.tensors import constant

_NUDGE = 1e-4


def curvatures(barrier: Barrier, x: Tensor) -> Tensor:
    """Rows of the Hessian of W at the states, in normalised states."""
    scale = constant(barrier.architecture.scale, x)
    here, there = (
        barrier.value_and_gradient(x[:, None] + step)[1] for step in (0, _NUDGE * scale.diag())
    )
    return ((there - here) * scale / _NUDGE).flatten(0, 1).nan_to_num(0.0, 0.0, 0.0)


def aligned(task: Task, domain: Domain, rows: Tensor) -> Task | None:
    """The task on the whole domain, turned to the axes along which `rows` are largest and least.

    Only states with walls turn, since a turned box reaches past the domain. The test must accept a
    box that lies beyond a wall.
    """
    walls = list(domain.walls)
    if len(walls) < 2:
        return None
    _, stretch, axes = torch.linalg.svd(rows[:, walls], full_matrices=False)
    if not stretch[-1] > 1e-6 * stretch[0] > 0:
        return None
    to_frame, turned = axes * task.weights[walls], axes.T / task.weights[walls, None]
    middle, half = (task.low + task.high)[walls] / 2, (task.high - task.low)[walls] / 2
    # `turned` inverts `to_frame` only up to rounding. While the defect is below 1e-6, the
    # inverse's rows differ by as little, and 1% more than the domain's image covers it.
    identity = torch.eye(len(domain), dtype=half.dtype, device=half.device)
    reach = to_frame.abs() @ half
    defect = (identity[: len(walls), : len(walls)] - to_frame @ turned).abs()
    defect += 1e-13 * to_frame.abs() @ turned.abs()
    doubt = 1e-13 * to_frame.abs() @ middle.abs()
    if not ((defect @ reach + doubt) < 1e-6 * reach).all():
        return None
    low, high, weights, origin = (
        task.low.clone(),
        task.high.clone(),
        task.weights.clone(),
        0 * task.low,
    )
    low[walls], high[walls], origin[walls] = -1.01 * reach, 1.01 * reach, middle
    weights[walls] = (stretch / stretch.log().mean().exp()).sqrt()
    index = identity.new_tensor(walls).long()
    identity[index[:, None], index] = turned
    return dataclasses.replace(task, low=low, high=high, weights=weights, frame=(identity, origin))
