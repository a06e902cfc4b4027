"""Plants with known numbers, and logs of them. The simulator shares no code with frtcbf."""

import copy
import math
from typing import NamedTuple

import numpy as np

from frtcbf import Problem

_SUBSTEPS = 2  # A delay may be half a row.


class Plant(NamedTuple):
    problem: dict  # with guesses
    parameters: dict
    delay: float
    errors: tuple
    pushes: tuple
    f: object
    pilot: object  # from a measurement, and set points between -1 and 1


def _problem(states, controls, pushes, guesses, dynamics, constraint, dt, **more):
    system = {"states": states, "controls": controls, "disturbances": pushes}
    system |= {"parameters": guesses, "dynamics": dict(zip(states, dynamics, strict=True)), **more}
    return {"system": system, "sets": {"constraint": constraint}, "gamma": 2, "loop": {"dt": dt}}


CART = Plant(
    _problem(
        {"position": [-6, 6], "speed": [-3, 3]},
        {"force": [-20, 20]},
        {"push": [-1, 1]},
        {"mass": 5, "drag": 1},
        ["speed", "(force - drag*speed + push)/mass"],
        ["abs(position) <= 5", "abs(speed) <= 2.5"],
        0.02,
    ),
    {"mass": 8.0, "drag": 3.0},
    0.04,
    (0.02, 0.05),
    (1.5,),
    lambda x, u, d: (x[1], (u[0] - 3 * x[1] + d[0]) / 8),
    lambda y, r: (10 * (3 * r[0] - y[0]) - 12 * y[1],),
)
# Its gentle pilot leaves it stuck now and then.
STICKY = CART._replace(
    problem=copy.deepcopy(CART.problem),
    parameters={"mass": 8.0, "dry": 4.0},
    f=lambda x, u, d: (x[1], (u[0] - 4 * np.sign(x[1]) + d[0]) / 8),
    pilot=lambda y, r: (8 * (1.5 * r[0] - y[0]) - 6 * y[1],),
)
STICKY.problem["system"]["parameters"] = {"mass": 5, "dry": 2}
STICKY.problem["system"]["dynamics"]["speed"] = "(force - dry*sign(speed) + push)/mass"
PENDULUM = Plant(
    _problem(
        {"angle": [-1, 1], "rate": [-4, 4]},
        {"torque": [-6, 6]},
        {"gust": [-1, 1]},
        {"gravity": 10, "gain": 1},
        ["rate", "gravity*sin(angle) + gain*torque + gust"],
        ["abs(angle) <= 0.8", "abs(rate) <= 3.5"],
        0.02,
    ),
    {"gravity": 7.0, "gain": 2.5},
    0.03,
    (0.01, 0.05),
    (0.5,),
    lambda x, u, d: (x[1], 7 * np.sin(x[0]) + 2.5 * u[0] + d[0]),
    lambda y, r: (4 * r[0] - 11 * y[0] - 2.5 * y[1],),
)
ROVER = Plant(
    _problem(
        {"x": [-9, 9], "y": [-9, 9], "heading": ["-pi", "pi"], "v": [-1, 2], "w": [-2, 2]},
        {"v_command": [-0.5, 1.5], "w_command": [-1.5, 1.5]},
        {"slip": [-0.3, 0.3], "skid": [-0.3, 0.3]},
        {"lag": 0.5, "turn_lag": 0.3},
        [
            "v*(1 + slip)*cos(heading)",
            "v*(1 + slip)*sin(heading)",
            "w*(1 + skid)",
            "(v_command - v)/lag",
            "(w_command - w)/turn_lag",
        ],
        ["abs(x) <= 8", "abs(y) <= 8"],
        0.05,
        periodic=["heading"],
    ),
    {"lag": 0.25, "turn_lag": 0.15},
    0.1,
    (0.05, 0.05, 0.03, 0.03, 0.05),
    (0.1, 0.15),
    lambda x, u, d: (
        x[3] * (1 + d[0]) * np.cos(x[2]),
        x[3] * (1 + d[0]) * np.sin(x[2]),
        x[4] * (1 + d[1]),
        (u[0] - x[3]) / 0.25,
        (u[1] - x[4]) / 0.15,
    ),
    lambda y, r: (0.7 + 0.7 * r[0], r[1] + 0.3 * (y[0] * math.sin(y[2]) - y[1] * math.cos(y[2]))),
)
DRONE = Plant(
    _problem(
        {
            "x": [-3, 3],
            "y": [-3, 3],
            "vx": [-3, 3],
            "vy": [-3, 3],
            "roll": [-1, 1],
            "pitch": [-1, 1],
        },
        {"roll_command": [-0.5, 0.5], "pitch_command": [-0.5, 0.5]},
        {"x_wind": [-1, 1], "y_wind": [-1, 1]},
        {"drag": 0.1, "rate": 10},
        [
            "vx",
            "vy",
            "9.81*tan(pitch) - drag*vx + x_wind",
            "-9.81*tan(roll) - drag*vy + y_wind",
            "rate*(roll_command - roll)",
            "rate*(pitch_command - pitch)",
        ],
        ["abs(x) <= 2.9", "abs(y) <= 2.9"],
        0.01,
    ),
    {"drag": 0.4, "rate": 7.0},
    0.03,
    (0.02, 0.02, 0.06, 0.06, 0.01, 0.01),
    (0.4, 0.3),
    lambda x, u, d: (
        x[2],
        x[3],
        9.81 * np.tan(x[5]) - 0.4 * x[2] + d[0],
        -9.81 * np.tan(x[4]) - 0.4 * x[3] + d[1],
        7 * (u[0] - x[4]),
        7 * (u[1] - x[5]),
    ),
    lambda y, r: (0.3 * (y[1] - 2 * r[0] + y[3]), 0.3 * (2 * r[1] - y[0] - y[2])),
)
PLANTS = {"cart": CART, "pendulum": PENDULUM, "rover": ROVER}


def true_problem(plant):
    system = plant.problem["system"] | {"parameters": plant.parameters}
    pushes = zip(system["disturbances"], plant.pushes, strict=True)
    system["disturbances"] = {name: [-size, size] for name, size in pushes}
    loop = {"delay": plant.delay, "error": dict(zip(system["states"], plant.errors, strict=True))}
    return Problem(plant.problem | {"system": system, "loop": plant.problem["loop"] | loop})


def advance(f, x, u, d, h):
    first = np.array(f(x, u, d))
    second = np.array(f(x + h / 2 * first, u, d))
    third = np.array(f(x + h / 2 * second, u, d))
    return x + h / 6 * (first + 2 * (second + third) + np.array(f(x + h * third, u, d)))


def record(plant, seconds, seed=0, rate=None, gust_seconds=1.0, is_gaussian=False):
    """Columns by name. Gusts and set points jump at random, and half the gusts are extreme."""
    random, system = np.random.default_rng(seed), plant.problem["system"]
    step = 1 / rate if rate else plant.problem["loop"]["dt"]
    count, cuts = round(seconds / step), max(_SUBSTEPS, round(step / 0.005))
    low, high = np.array(list(system["controls"].values())).T
    x, controls, rows = np.zeros(len(plant.errors)), np.zeros((count, len(low))), []
    goals, gusts = np.zeros(len(low)), np.zeros(len(plant.pushes))
    for row in range(count):
        noise = random.normal(0, 1 / 3, len(x)) if is_gaussian else random.uniform(-1, 1, len(x))
        y = x + noise.clip(-1, 1) * plant.errors
        goals = np.where(random.random(len(low)) < step, random.uniform(-1, 1, len(low)), goals)
        controls[row] = np.clip(plant.pilot(y, goals), low, high)
        rows.append([row * step, *y, *controls[row], *x])
        fresh = random.uniform(-2, 2, len(gusts)).clip(-1, 1) * plant.pushes
        gusts = np.where(random.random(len(gusts)) < step / gust_seconds, fresh, gusts)
        for cut in range(cuts):
            acting = math.floor(row + (cut + 0.5) / cuts - plant.delay / step)
            x = advance(plant.f, x, controls[acting] * (acting >= 0), gusts, step / cuts)
    states = list(system["states"])
    names = ["time", *states, *system["controls"], *(f"true_{name}" for name in states)]
    log = dict(zip(names, np.array(rows).T, strict=True))
    for name in system.get("periodic", ()):
        log[name] = (log[name] + math.pi) % math.tau - math.pi
    return log


def save(log, path):
    table = np.array(list(log.values())).T
    np.savetxt(path, table, "%.6f", ",", header=",".join(log), comments="")
    return path
