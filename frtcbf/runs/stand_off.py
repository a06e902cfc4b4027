"""How near to a wall or a thing a robot can stand with a first call ok, and how still."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from frtcbf.learning.tubes.ends import find_trims
from frtcbf.problem import invariants, kinematics
from frtcbf.problem.sampling import shoot_rays
from frtcbf.shield.first_calls import hover_at
from frtcbf.shield.room import Room
from frtcbf.world.world import World

_HALVINGS = 16


def stand_off(room: Room) -> dict[str, float]:
    """For each state of its place: the most on either side of its deepest rest, as measured."""
    extent, shield = room.geometry.extent, room.shield
    problem, trims = extent.problem, next(find_trims(extent), None)
    if trims is None or trims.ends.lap_seconds:
        return {}
    domain, rest, held = problem.domain, trims.states[0][0], trims.controls[0][0].numpy()

    def level(x: Tensor) -> Tensor:
        found = []
        for measured in x.numpy():
            shield.reset(held)
            found.append(shield(measured, held).ok - 0.5)
        return x.new_tensor(found)

    axes = invariants.places(problem)
    if not axes or level(rest[None]) < 0:
        return {}
    ways = torch.tensor(domain.width, dtype=rest.dtype).diag()[axes]
    wall, last = (
        shoot_rays(each, domain, rest, torch.cat([ways, -ways]), _HALVINGS)
        for each in (problem.allowed.level, level)
    )
    gaps = (wall - last).abs().sum(-1).view(2, -1).amax(0)
    return {domain.names[axis]: gap for axis, gap in zip(axes, gaps.tolist(), strict=True)}


def hover(room: Room) -> dict[str, float]:
    """How far a feedback provably lets each state of its place stray from its deepest rest."""
    shield, problem = room.shield, room.geometry.problem
    trims = next(find_trims(room.geometry.extent), None)
    if not (trims and shield.has_tubes) or shield.engine.model.ends_in_stop:
        return {}
    if trims.ends.lap_seconds or (reach := hover_at(shield.engine, trims.states[0][0])) is None:
        return {}
    return {problem.domain.names[axis]: float(reach[axis]) for axis in invariants.places(problem)}


def describe_body(room: Room) -> dict[str, Any] | None:
    """The `shield.body` of a result."""
    problem = room.geometry.problem
    if (body := problem.body) is None:
        return None
    most = max(body.parts, key=lambda part: part.added)
    return {
        "parts": len(body.parts),
        "pairs": len(room.shield.engine.model.body.pairs),
        "most_added": most.added,
        "most_added_to": most.name if most.added else None,
        "stand_off": {
            frame: _from_a_point(room, frame) for frame in ("world", "body")[: 1 + bool(body.shift)]
        },
    }


def _from_a_point(room: Room, frame: str) -> float | None:
    """At a rest, the most over points that lie outward from the body along each axis."""
    problem, shield, trims = (
        room.geometry.problem,
        room.shield,
        next(find_trims(room.geometry.extent), None),
    )
    assert problem.body is not None

    def is_ok(x: np.ndarray, held: np.ndarray, point: Any) -> bool:
        shield.reset(held)
        return shield(x, held, world=World(points=point, frame=frame)).ok

    rests = zip(trims.states[0].numpy(), trims.controls[0].numpy(), strict=True) if trims else ()
    if (rest := next((each for each in rests if is_ok(*each, [])), None)) is None:
        return None
    body, states, x = problem.body, problem.domain.names, rest[0][None]
    own, pose = (
        kinematics.outline(body, states, x)[0],
        kinematics.frames_at(body, states, x)[0, body.mount],
    )
    gaps, longest = [], float(max(problem.domain.width))
    for direction in np.r_[np.eye(body.dimensions), -np.eye(body.dimensions)]:
        near, far, tip = 0.0, longest, own[(own @ direction).argmax()]
        for _ in range(_HALVINGS + 4):
            point = tip + (middle := (near + far) / 2) * direction
            point = point if frame == "world" else (point - pose[:-1, -1]) @ pose[:-1, :-1]
            near, far = (near, middle) if is_ok(*rest, point) else (middle, far)
        gaps.append(far)
    return max(gaps)
