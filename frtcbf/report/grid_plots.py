"""The picture of a value function."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frtcbf.grid.solution import ValueFunction
from frtcbf.problem.problem import Problem
from frtcbf.report.drawing import Plane, legend, literal, panels, planes

TITLES = {
    "frt": "discounted FRT",
    "discounted_brt": "discounted BRT",
    "cbvf": "CBVF",
    "brt": "undiscounted BRT",
    "undiscounted_frt": "undiscounted FRT",
}


def draw_value(
    figure: Figure, axes: Axes, plane: Plane, problem: Problem, solution: ValueFunction
) -> None:
    values = plane.sample(lambda x: solution.interpolate(x).value)
    if len(plane.axes) == 1:
        axes.plot(plane.ticks[0], values, color="#333333", label="value")
    else:
        # The CBVF is unbounded below, which would leave no colours for the rest.
        top = (
            float(values.max())
            if values.max() > 1e-6 * np.abs(values).max() or solution.kind == "cbvf"
            else 0
        )
        limit = top if top > 0 else float(np.abs(values).max()) or 1.0
        image = axes.pcolormesh(
            *plane.ticks, values, cmap="RdBu", vmin=-limit, vmax=limit, alpha=0.8
        )
        figure.colorbar(image, ax=axes, extend="min" if values.min() < -limit else "neither")
    forward = solution.is_forward
    given = problem.initial if forward else problem.constraint
    plane.outline(axes, plane.sample(given.level), "initial set C" if forward else "constraint X")
    plane.outline(
        axes, plane.sample(solution.level_at), "FRT of C" if forward else "viability kernel"
    )
    plane.label(axes)


def value_figure(problem: Problem, solution: ValueFunction) -> Figure:
    """Slices through the grid point that lies deepest in the set, and nearest to the middle."""
    states = solution.mesh.states().flatten(0, -2)
    level = torch.from_numpy(solution.level).flatten()
    deepest = states[level >= level.max() - 1e-6 * level.abs().max()]
    views = planes(
        problem.domain,
        deepest[(deepest - deepest.mean(0)).norm(dim=-1).argmin()].round(decimals=9) + 0.0,
    )
    figure, all_axes = panels(len(views), *((6.2, 5.2) if len(views) == 1 else (4.6, 3.8)))
    for axes, plane in zip(all_axes, views, strict=True):
        draw_value(figure, axes, plane, problem, solution)
    figure.suptitle(literal(f"{problem.name}: {TITLES[solution.kind]} value"))
    legend(figure)
    return figure
