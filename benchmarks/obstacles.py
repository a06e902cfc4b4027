"""Two robots cross 100 random fields of 20 obstacles, and a call among 20 is timed beside cbfpy.

The barriers are those of examples/obstacles, as the default command trained them.
"""

import numpy as np
import torch
from common import stored
from peer import in_jax, jax, peer_filter, print_timings, timings

import frtcbf
from frtcbf.control.field import Field

FIELDS, OBSTACLES, SIZE, SPEED = 100, 20, 6.0, 0.3
DT, SECONDS, ARRIVED = 0.02, 40, 0.3
GOAL = torch.tensor([SIZE + 1, 0.0], dtype=torch.float64)


def heading(x):
    way = GOAL - x[:, :2]
    return way / way.norm(dim=-1, keepdim=True).clamp(min=1)


ROBOTS = {
    "point": (None, "disc", lambda x, time: heading(x)),
    "accelerating": (
        "speed_limit",
        "disc_accelerating",
        lambda x, time: 3 * (heading(x) - x[:, 2:]),
    ),
}


def made(walls, obstacle, **options):
    return frtcbf.SafetyFilter(
        walls and stored(walls), obstacle=stored(obstacle), obstacle_states=["x", "y"], **options
    )


def crossings():
    print(
        "| robot | collide: unfiltered | filtered | while ok | leave S while ok | "
        "fields with a step not ok | "
        "steps not ok | arrive |"
    )
    print("|" + " --- |" * 8)
    for name, (walls, obstacle, controller) in ROBOTS.items():
        field = Field.random(made(walls, obstacle, dt=DT), FIELDS, OBSTACLES, SIZE, SPEED, seed=0)
        safe, free = (field.cross(controller, DT, round(SECONDS / DT), on) for on in (True, False))
        found, counts = safe.summary, list(safe.summary["statuses"].values())
        arrived = ((safe.states[..., :2] - GOAL).norm(dim=-1) < ARRIVED).any(0) & ~safe.violated
        print(
            f"| {name} | {free.summary['violations']} | {found['violations']} | "
            f"{found['violations_while_ok']} | {found['left_safe_set_while_ok']} | "
            f"{found['ever_not_ok']} | "
            f"{sum(counts[2:]) / sum(counts):.2%} | {int(arrived.sum())} |",
            flush=True,
        )


def call_times(walls, obstacle):
    """All 20 obstacles are in range, and the state is safe."""
    safe, random = made(walls, obstacle), np.random.default_rng(0)
    cbf, count = safe.cbf, len(safe.states)
    x = np.pad(random.uniform(-0.5, 0.5, (2000, count - 2)), ((0, 0), (2, 0)))
    centers = random.uniform(-2, 2, (2000, 200, 2))
    is_safe = cbf.value(x[:, None] - np.pad(centers, ((0, 0), (0, 0), (0, count - 2)))) > 0
    centers = [field[kept][:OBSTACLES] for field, kept in zip(centers, is_safe, strict=True)]
    calls = list(zip(x, random.uniform(-1, 1, (2000, 2)), centers, strict=True))
    drift, gain, network = np.eye(count, k=2), np.eye(count)[:, -2:], jax.vmap(in_jax(cbf))

    def shifted(z, centers):
        return network(z - jax.numpy.pad(centers, ((0, 0), (0, count - 2))))

    def circles(z, centers):
        offsets = z[:2] - centers  # for a robot that accelerates, the usual second-order barrier
        return (offsets**2).sum(-1) - 0.25 + (2 * offsets @ z[2:] / 3 if count > 2 else 0)

    filters = {
        f"cbfpy, {name}": peer_filter(cbf.problem, drift, gain, barriers, centers[0])
        for name, barriers in (("the same barrier", shifted), ("hand-written circles", circles))
    }
    return timings(filters | {"frtcbf": safe}, calls)


if __name__ == "__main__":
    crossings()
    print_timings({name: call_times(*robot[:2]) for name, robot in ROBOTS.items()})
