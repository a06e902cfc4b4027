"""From a problem file to a guarded loop: the operator holds full force, and is overruled."""

from pathlib import Path

import numpy as np

import frtcbf

DT = 0.01

problem = frtcbf.Problem.from_file(Path(__file__).with_name("crane.yaml"))
run = frtcbf.fit(problem, seed=0, grow=False)  # the first valid barrier will do here
safe = frtcbf.SafetyFilter(run.cbf, dt=DT)

state, farthest = np.array([6.0, 0.0]), 0.0
for _ in range(3000):
    result = safe(state, np.array([900.0]))
    # The plant, with a steady gust toward the end of the rail.
    acceleration = (result.control[0] + 150 - 40 * state[1]) / 600
    state = state + DT * np.array([state[1] + DT * acceleration / 2, acceleration])
    farthest = max(farthest, state[0])

print(f"{run.verdict}; the last control was {result.status}")
print(f"farthest position: {farthest:.2f} of 12 m")
