"""The README's picture: a car that cannot stop, steered at the obstacle, behind the filter.

python benchmarks/picture.py RUN_DIR OUT.png, for a run whose states are x, y and a heading.
"""

import math
import sys
from pathlib import Path

import numpy as np
import torch

import frtcbf
from frtcbf.report.drawing import Plane, panels, save

DT, STEPS, CARS, HEADINGS = 0.02, 750, 4, 48


def main(run, out):
    cbf = frtcbf.load(run)
    problem, safe = cbf.problem, frtcbf.SafetyFilter(cbf, dt=DT)
    figure, (axes,) = panels(1, 5.6, 4.4)
    headings = np.linspace(-math.pi, math.pi, HEADINGS, endpoint=False)
    planes = [
        Plane(problem.domain, (0, 1), torch.tensor([0, 0, heading]), points=140)
        for heading in headings
    ]
    share = np.mean([plane.sample(cbf.barrier) >= 0 for plane in planes], axis=0)
    shading = axes.pcolormesh(*planes[0].ticks, 100 * share, cmap="Greens", vmin=0, vmax=250)
    level = planes[0].sample(problem.constraint.level)
    axes.contourf(*planes[0].ticks, level, [-np.inf, 0], colors=["#555555"])
    random = np.random.default_rng(0)
    x = random.uniform(problem.domain.low, problem.domain.high, (50 * CARS, 3))
    path = [torch.from_numpy(x[cbf.value(x) > 0.3][:CARS])]
    calm = torch.tensor(problem.disturbances.middle, dtype=torch.float64)
    for step in range(STEPS):
        if step % 400 == 0:
            goals = -2 * path[-1][:, :2]  # straight through the obstacle and the far wall
        way = goals - path[-1][:, :2]
        nominal = 2 * (way[:, 1].atan2(way[:, 0]) - path[-1][:, 2]).sin()[:, None]
        path.append(problem.dynamics.step(path[-1], safe(path[-1], nominal).control, calm, DT))
    path = torch.stack(path)
    assert (problem.constraint.level(path) > 0).all()
    axes.plot(path[..., 0], path[..., 1], color="#17406d", linewidth=0.9)
    axes.plot(path[0, :, 0], path[0, :, 1], "o", color="#17406d", markersize=4)
    planes[0].label(axes, f"Cars steered at the obstacle, behind the filter ({cbf.verdict})")
    axes.set_aspect("equal")
    bar = figure.colorbar(shading, label="headings in the safe set, %", shrink=0.8)
    bar.ax.set_ylim(0, 100)
    save(figure, Path(out))


if __name__ == "__main__":
    main(*sys.argv[1:])
