"""Robots' own files: agreement with peers, and shields with MuJoCo as the plant.

python benchmarks/models.py              every model of gymnasium and example-robot-data
python benchmarks/models.py write DIR    the problem files, for certify.py
python benchmarks/models.py RUN ...      hostile rollouts; each is a run of one of those files
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import yaml
from common import ROOT, TimedShield, share_of_savable

import frtcbf

sys.path.append(str(ROOT / "tests/models"))
import robots

ROLLOUTS, STEPS = 200, 100


def survey():
    misses, causes = [], Counter()
    for path in [
        *robots.MJCF.glob("*.xml"),
        *robots.URDF.rglob("*.urdf"),
        *robots.URDF.rglob("*.xacro"),
    ]:
        try:
            with warnings.catch_warnings(action="ignore"):
                misses.append(robots.disagreement(path))
            print(path.name, *(f"{each:.0e}" for each in misses[-1]), flush=True)
        except frtcbf.InputError as error:
            causes[str(error).split(": ")[1][:20]] += 1
            print(path.name, "is refused:", error, flush=True)
    most = max(each[0] for each in misses), max(each[-1] for each in misses if each[1:])
    print("{} load; off MuJoCo by {:.0e}, off Pinocchio by {:.0e}".format(len(misses), *most))
    print("refused:", dict(causes))
    start = time.perf_counter()
    frtcbf.Problem({"system": {"model": {"file": str(robots.FILES["panda.urdf"])}}})
    print(f"the Panda loads in {time.perf_counter() - start:.1f} s")


def write(folder):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, data in robots.PROBLEMS.items():
        data["system"]["name"] = name
        text = yaml.safe_dump(data, sort_keys=False, default_flow_style=None, width=1000)
        Path(folder, f"{name}.yaml").write_text(text)


def roll(runs):
    print(
        "| robot | leave X | have a call not ok | % of savable | call, ms | 99th percentile |\n|"
        + " --- |" * 6
    )
    for run in runs:
        shield = TimedShield(cbf := frtcbf.load(run))
        faults = robots.hostile_rollouts(cbf.problem.name, shield, ROLLOUTS, STEPS)
        times = " | ".join(f"{1e3 * each:.2f}" for each in np.quantile(shield.seconds, [0.5, 0.99]))
        cells = cbf.problem.name, *faults, f"{100 * share_of_savable(cbf):.0f}", times
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    words = sys.argv[1:]
    survey() if not words else write(words[1]) if words[0] == "write" else roll(words)
