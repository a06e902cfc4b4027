"""From the worlds that a user gives to the tables of a shield's checker."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from frtcbf.problem.covers import link_names
from frtcbf.problem.problem import Problem
from frtcbf.shield.checker.world import LEAF
from frtcbf.shield.engines import Table
from frtcbf.support.errors import InputError, shorten
from frtcbf.support.tensors import as_tensor
from frtcbf.world.world import Kind, World


def as_fixed(world: Any) -> World:
    return World.of(_require_world(world).groups, is_fixed=True)


def _require_world(world: Any) -> World:
    if not isinstance(world, World):
        raise InputError(f"expected a frtcbf.World, not {shorten(world)}", "world")
    return world


def tables_of(problem: Problem, world: Any) -> list[Table]:
    if (body := problem.body) is None:
        raise InputError("this shield's problem has no `body`; add one, and train again", "world")
    is_fixed = _require_world(world).is_fixed
    if world.dimensions not in (None, body.dimensions):
        raise InputError(
            f"its things have {world.dimensions} dimensions, but the body has {body.dimensions}",
            "world",
        )
    if Kind.PEOPLE in world.tables and (is_fixed or body.world.people_speed is None):
        fix = "give them at each call" if is_fixed else "say how fast under world.people"
        raise InputError(f"people move; {fix}", "world")
    for group in world.groups:
        if group.link:
            _require_base(problem, group.link)
        elif group.is_on_body and is_fixed and body.shift:
            raise InputError(
                "things in the body's frame hold for one call; give them at each", "world"
            )
    return [
        Table(kind, rows, np.empty(index_size(len(rows), body.dimensions)), is_on_body)
        for kind, (rows, is_on_body, _) in world.tables.items()
    ]


def index_size(count: int, dimensions: int) -> int:
    """There are under twice as many leaves as it takes, and twice as many nodes as leaves."""
    return 8 * dimensions * (count // LEAF + 1)


def _require_base(problem: Problem, link: str) -> None:
    """A scene's frame must be that of the model's base."""
    if robot := problem.robot:
        for name, (carrier, pose) in zip(link_names(robot), robot.mounts, strict=True):
            if name == link and carrier < 0 and np.allclose(pose, robot.base, rtol=0, atol=1e-9):
                return
    raise InputError(
        f"its objects are in the frame {shorten(link)}, which is neither `world` nor a model's "
        "base; save them in one of those",
        "world",
    )


def table_of_balls(obstacles: Any, states: Sequence[str]) -> Table:
    """For `obstacles`. They are few as a rule, and in no order, so they get no tree."""
    if not states:
        raise InputError(
            'say where they lie, as in Shield(cbf, obstacle_states=["x", "y"])', "obstacles"
        )
    if obstacles is None:
        raise InputError("is missing; if there are none, give []", "obstacles")
    entries = *states, "radius"
    if getattr(obstacles, "shape", None) == (0,) or (
        isinstance(obstacles, list | tuple) and not obstacles
    ):
        return Table(Kind.BALLS, np.zeros((0, len(entries))))
    balls = as_tensor(obstacles, entries, "obstacles").detach().cpu().double().numpy()
    if balls.ndim > 2:
        raise InputError(f"expected a row for each, not shape {balls.shape}", "obstacles")
    return Table(Kind.BALLS, np.ascontiguousarray(balls.reshape(-1, len(entries))))
