"""From logs to a shield.

python benchmarks/logs.py simulated DIR    three plants with known numbers; DIR keeps the files
python benchmarks/logs.py hour DIR         the time and memory of an hour's log of 6 states
python benchmarks/logs.py flights DIR FLIGHT ...    a Crazyflie, calibrated on the first four
"""

import sys
from pathlib import Path

import numpy as np
from common import ROOT, run_measured

import frtcbf

sys.path += [str(ROOT / "tests/shield"), str(ROOT / "tests/logs")]
from plant import Plant, barely_ok, roll
from plants import DRONE, PLANTS, record, save

SECONDS, ROLLOUTS, STEPS = 120, 200, 200
CRAZYFLIE = ROOT / "benchmarks/flights"


def calibrated(folder, name, plant, seconds):
    """By the whole command. It gives the problem, the cells of a row, and the log."""
    guess, out = folder / f"{name}_guess.yaml", folder / f"{name}.yaml"
    guess.write_text(frtcbf.Problem(plant.problem).to_yaml())
    log = save(record(plant, seconds), folder / f"{name}.csv")
    words = [str(guess), f"logs={log}", f"fit=[{','.join(plant.parameters)}]", f"out={out}"]
    taken, megabytes, _ = run_measured(["-m", "frtcbf.calibrate", *words])
    found = frtcbf.Problem.from_file(out)
    values = found.to_dict()["system"]["parameters"]
    off = max(abs(float(values[key]) / value - 1) for key, value in plant.parameters.items())
    late = abs(found.loop.delay[1] - plant.delay) / found.loop.dt
    shares = np.r_[found.loop.error, found.disturbances.half] / np.r_[plant.errors, plant.pushes]
    cells = [name, f"{taken:.0f}", f"{megabytes:.0f}", f"{100 * off:.1f}", f"{late:.2f}"]
    return found, [*cells, f"{shares.min():.2f} to {shares.max():.2f}"], log


def hostile(truth, shield):
    """Rollouts of the true plant, from where a first call is barely ok."""
    problem, random = shield.cbf.problem, np.random.default_rng(0)
    (low, high), held = np.array(problem.allowed.bounds()), np.zeros(len(shield.controls))
    walls = list(problem.domain.walls)
    plant = Plant(
        lambda x, u, d: np.stack(truth.f(x.T, u.T, d.T), -1),
        lambda x: ((low <= x) & (x <= high))[:, walls].all(-1),
        low, high, problem.controls.high, truth.pushes, shield.dt, (truth.delay,) * 2, truth.errors,
    )  # fmt: skip

    def is_ok(x):
        shield.reset(held)
        return shield(x, held).ok

    def toward_safety(x):
        """Down the slope of how far out a state has coasted a moment later."""
        probes = (x[:, None] + 1e-4 * np.r_[[0 * high], np.eye(len(high))]).reshape(-1, len(high))
        idle = (np.zeros((len(probes), len(each))) for each in (held, truth.pushes))
        out = ((plant.step(probes, *idle, 0.2) / high)[:, walls] ** 8).sum(1).reshape(len(x), -1)
        return out[:, :1] - out[:, 1:]

    def guard(measured, wanted):
        results = [each(x, u) for each, x, u in zip(shields, measured, wanted, strict=True)]
        return np.array([each.control for each in results]), np.array([each.ok for each in results])

    first = barely_ok(plant, is_ok, ROLLOUTS, random)
    shield.reset(held)
    shields = [shield.copy() for _ in first]
    return roll(plant, guard, first, STEPS, random, toward_safety)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


HEADS = "plant", "calibrate, s", "MB", "parameters off, %", "delay off, steps", "bounds over true"


def simulated(folder):
    row(*HEADS, "verdict", "leave X", "have a call not ok")
    for name, plant in PLANTS.items():
        problem, cells, _ = calibrated(folder, name, plant, SECONDS)
        run = frtcbf.fit(problem, run_dir=folder / name, logger={"mode": "disabled"})
        log = hostile(plant, frtcbf.Shield(run.cbf))
        row(*cells, run.verdict, log["left"].sum(), (~log["ok"]).any(0).sum())


def hour(folder):
    row(*HEADS, "replay, s", "MB")
    for seconds in (360, 3600):
        _, cells, log = calibrated(folder, name := f"drone_{seconds}", DRONE, seconds)
        words = [str(folder / f"{name}.yaml"), f"logs={log}", f"out={folder / name}"]
        row(*cells, *(f"{each:.0f}" for each in run_measured(["-m", "frtcbf.replay", *words])[:2]))


def flights(folder, *logs):
    columns, out = f"columns={CRAZYFLIE / 'columns.yaml'}", folder / "crazyflie.yaml"
    words = [f"logs=[{','.join(logs[:4])}]", columns, "fit=[drag,gain,rate]", f"out={out}"]
    taken, _, text = run_measured(["-m", "frtcbf.calibrate", CRAZYFLIE / "crazyflie.yaml", *words])
    print(f"{text}in {taken:.0f} s")
    words = [out, f"logs=[{','.join(logs[4:])}]", columns, f"out={folder / 'replay'}"]
    print(run_measured(["-m", "frtcbf.replay", *words])[2])
    print(run_measured(["-m", "frtcbf.train", out, f"run_dir={folder / 'run'}", "logger=csv"])[2])


if __name__ == "__main__":
    (folder := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    {"simulated": simulated, "hour": hour, "flights": flights}[sys.argv[1]](folder, *sys.argv[3:])
