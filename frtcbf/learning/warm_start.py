"""A first guess at the safe set, as a cloud of states that a good controller keeps to."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from frtcbf.problem.geometry import Geometry
from frtcbf.problem.room import Room
from frtcbf.tensors import Random, constant, unit

CLOUD = 4096


def lqr_cloud(geometry: Geometry, room: Room, random: Random) -> Tensor | None:
    """The LQR ellipsoid that just holds C. None without a stabilisable equilibrium in C."""
    problem, count = geometry.problem, len(room.size)
    controls = problem.controls
    scale = torch.cat([room.size, constant(controls.half, room.size)])
    origin = torch.cat([room.center, constant(controls.middle, room.size)])

    def linearise(point: Tensor) -> tuple[Tensor, Tensor]:
        nudges = 1e-3 * torch.eye(len(point), dtype=point.dtype, device=point.device)
        probes = origin + scale * (point + torch.cat([0 * nudges[:1], nudges, -nudges]))
        f = (
            problem.dynamics.undisturbed(probes[:, :count], probes[:, count:])
            / room.size
            / room.rate
        )
        ahead, behind = f[1:].chunk(2)
        return f[0], ((ahead - behind) / 2e-3).T

    point = torch.zeros_like(origin)
    # Moving a control is cheap: the equilibrium should be the one nearest to the middle of C.
    freedom = torch.cat([torch.ones_like(room.size), torch.full_like(origin[count:], 30.0)])
    for _ in range(30):
        residual, jacobian = linearise(point)
        if not jacobian.isfinite().all():
            return None
        step = freedom * (torch.linalg.pinv(jacobian * freedom, rtol=1e-6) @ residual)
        point = point - step / (2 * step.norm()).clamp(min=1)
    equilibrium = (origin + scale * point)[:count]
    near = problem.initial.level(equilibrium) >= 0 or point[:count].norm() < 0.05
    if not (near and residual.norm() < 1e-5 and (point[count:].abs() < 0.99).all()):
        return None
    a, b = jacobian[:, :count].numpy(), jacobian[:, count:].numpy()
    b = b if b.size else np.zeros((count, 1))
    effort = np.diag((1 - point[count:].abs().numpy()) ** -2) if controls else np.eye(1)
    try:
        cost = torch.from_numpy(scipy.linalg.solve_continuous_are(a, b, np.eye(count), effort))
        factor = torch.linalg.cholesky(cost)
    except (np.linalg.LinAlgError, ValueError, torch.linalg.LinAlgError):
        return None
    radius = ((room.initial_offsets / room.size - point[:count]) @ factor).norm(dim=-1).max()
    ball = unit(random.normal(CLOUD, count)) * random.uniform(CLOUD, 1) ** (1 / count)
    cloud = (
        equilibrium
        + radius.clamp(min=0.1 * factor.diagonal().min()) * ball @ factor.inverse() * room.size
    )
    return problem.domain.wrap(cloud)


def covering_ellipsoid(points: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """(L, c) with |L p + c| <= 1 on the points, of nearly least volume (Titterington's iteration).

    `floor` is a variance added along each axis, which keeps a flat cloud from a flat ellipsoid.
    """
    weights = torch.full_like(points[:, 0], 1 / len(points))
    for _ in range(20):
        center = weights @ points
        offsets = points - center
        covariance = offsets.T @ (offsets * weights[:, None]) + torch.diag(floor)
        matrix = torch.linalg.cholesky(covariance).inverse()
        squared = (offsets @ matrix.T).square().sum(-1)
        weights = weights * (1 + squared)
        weights /= weights.sum()
    matrix = matrix / squared.max().sqrt().clamp(min=1)
    return matrix, -matrix @ center
