"""Shields in a simulator that shares no code with them: safety, work done, and a call's time.

python benchmarks/shield.py RUN ...    Each is a run of a problem in benchmarks/loops/.
"""

import sys
import time
import warnings

import numpy as np
from common import ROOT

import frtcbf

sys.path.append(str(ROOT / "tests/shield"))
from plant import PLANTS, barely_ok, filtered, first_call, roll, shielded

ROLLOUTS, STEPS = 1000, 400
COLUMNS = (
    "problem", "leave X", "not ok after an ok", "leave X with the filter", "call, µs",
    "99th percentile", "filter's call, µs", "ratio",
)  # fmt: skip


def call_times(shield, safe, plant, cbf, random):
    """Of both at the same inputs, along hostile rollouts."""
    first, times = barely_ok(plant, first_call(shield), 10, random), []
    shield.reset()
    shields = [shield.copy() for _ in first]

    def guard(measured, nominal):
        results = []
        for each, x, u in zip(shields, measured, nominal, strict=True):
            pair = []
            for call in (safe, each):
                safe(x, u)  # so that the simulator has not just emptied the caches
                start = time.perf_counter()
                result = call(x, u)
                pair.append(1e6 * (time.perf_counter() - start))
            times.append(pair)
            results.append(result)
        return np.array([each.control for each in results]), [each.ok for each in results]

    roll(plant, guard, first, STEPS, random, cbf.gradient)
    return np.array(times).T


def safety(cbf, shield, plant, random):
    with warnings.catch_warnings(action="ignore"):
        safe = frtcbf.SafetyFilter(cbf, dt=plant.dt, allow_unverified=True)
    first = barely_ok(plant, first_call(shield), ROLLOUTS, random)
    ours, theirs = (
        roll(plant, guard, first, STEPS, random, cbf.gradient)
        for guard in (shielded(shield, ROLLOUTS), filtered(safe))
    )
    peer, own = call_times(shield, safe, plant, cbf, random)
    faults = ours["left"].sum(), (~ours["ok"]).any(0).sum()
    times = (
        np.median(own),
        np.quantile(own, 0.99),
        np.median(peer),
        np.median(own) / np.median(peer),
    )
    cells = [cbf.problem.name, *faults, theirs["left"].sum(), *(f"{each:.1f}" for each in times)]
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return not any(faults)


def goals_in_the_room(cbf, shield, plant, random):
    """The robot heads straight for each goal from C, with the loop's faults at their extremes."""
    goals = random.uniform(-4.5, 4.5, (1000, 2))
    is_clear = (np.hypot(*goals.T) >= 1.5) & (np.hypot(*(goals - [2, 3]).T) >= 1.2)
    goals, first = goals[is_clear][:100], np.tile([-4.0, 0.0], (100, 1))

    def head_for_goal(x):
        return 3 * (goals - x) / np.linalg.norm(3 * (goals - x), axis=-1, keepdims=True).clip(1)

    log = roll(plant, shielded(shield, 100), first, 800, random, cbf.gradient, head_for_goal)
    reached = np.linalg.norm(log["states"] - goals, axis=-1).min(0) < 0.15
    return f"room: {reached.sum()} of 100 goals that lie 0.5 clear are reached"


def set_point(cbf, shield, plant, random):
    def regulator(x):
        return (x - [1.8, 0, 0, 0]) @ np.array([[3.2], [5.0], [45.0], [11.0]])

    log = roll(plant, shielded(shield, 2), np.zeros((2, 4)), 1000, random, cbf.gradient, regulator)
    return f"gym_pole: sent to 1.8 m, it ends at {log['states'][-1, :, 0].min():.2f} m"


def at_a_wall(cbf, shield, plant, random):
    """Under a full, steady push; first with exact measurements, then with the worst noise."""
    push, first, found = np.eye(len(plant.control))[:1] * plant.control, np.zeros((2, 2)), []
    first[:, 1] = -3 * (cbf.problem.name == "room")
    for is_calm in (True, False):
        guard = shielded(shield, 2)
        log = roll(
            plant,
            guard,
            first,
            round(30 / plant.dt),
            random,
            cbf.gradient,
            lambda x: push.repeat(2, 0),
            is_calm,
        )
        last = slice(-round(3 / plant.dt), None)
        change = abs(np.diff(log["controls"][last, 1], axis=0)).max(-1).mean() / (
            2 * plant.control[0]
        )
        found.append(f"{log['states'][-1, 1].round(2)}, a step changing u by {change:.1%}")
    return f"{cbf.problem.name} at a wall: {found[0]}; with noise, {found[1]}"


TASKS = {
    "room": (goals_in_the_room, at_a_wall),
    "gym_pole": (set_point,),
    "double_integrator": (at_a_wall,),
    "pendulum": (at_a_wall,),
}


def main(*runs):
    print("| " + " | ".join(COLUMNS) + " |\n|" + " --- |" * len(COLUMNS))
    lines, passed = [], True
    for run in runs:
        cbf, random = frtcbf.load(run), np.random.default_rng(0)
        given = cbf, frtcbf.Shield(cbf), PLANTS[cbf.problem.name], random
        passed &= safety(*given)
        lines += [task(*given) for task in TASKS.get(cbf.problem.name, ())]
    print("\n".join(lines))
    sys.exit(not passed)


if __name__ == "__main__":
    main(*sys.argv[1:])
