"""The paper's figure of W and its boundary, for any barriers with the same states."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from frtcbf.barrier.cbf import CBF
from frtcbf.problem.geometry import Geometry
from frtcbf.report.barrier_plots import BarrierPlots
from frtcbf.report.drawing import Plane, legend, literal, padded_bounds, panels, planes


def barrier_figure(barriers: Mapping[str, CBF]) -> Figure:
    """By their labels. One barrier gets its values in colour, and several a boundary each."""
    plots = {name: BarrierPlots(cbf, Geometry(cbf.problem)) for name, cbf in barriers.items()}
    first = next(iter(plots.values()))
    seen = torch.cat(
        [x for each in plots.values() for x in (each.safe.boundary, each.geometry.points)]
    )
    domain = first.problem.domain
    views = planes(domain, first.center, padded_bounds(domain, seen))
    figure, all_axes = panels(len(views), *((6.0, 5.2) if len(views) == 1 else (4.2, 3.8)))
    if len(plots) == 1 and len(domain) > 1:
        _shade(figure, views, [view.sample(first.barrier) for view in views])
    for axes, view in zip(all_axes, views, strict=True):
        for index, (name, cbf) in enumerate(barriers.items()):
            values = view.sample(cbf.barrier)
            color = colormaps["tab10"](index % 10) if len(plots) > 1 else "#0b4f37"
            verdict = "it only steers tubes" if cbf.is_steering_only else cbf.verdict
            if len(domain) == 1:
                axes.plot(view.ticks[0], values, color=color)
                axes.axhline(0, color="#bbbbbb", linewidth=0.8)
                axes.set_ylabel("$W$")
            elif values.min() < 0 < values.max():
                axes.contour(*view.ticks, values, [0], colors=[color], linewidths=2)
            curve = "$W$" if len(domain) == 1 else "$W = 0$"
            axes.add_line(
                Line2D([], [], color=color, label=f"{curve}: {literal(name)} ({verdict})")
            )
        view.outline(axes, view.sample(first.problem.initial.level), "initial set C")
        view.outline(axes, view.sample(first.problem.constraint.level), "constraint X")
        view.label(axes)
    legend(figure, width=3.2)
    return figure


def _shade(figure: Figure, views: list[Plane], values: list[np.ndarray]) -> None:
    """W falls without bound outside S, so the scale is that of its peak, with light colours."""
    top = max(max(float(np.nanmax(each)) for each in values), 1e-9)
    norm = TwoSlopeNorm(0, -1.5 * top, 1.5 * top)
    for axes, view, each in zip(figure.axes, views, values, strict=True):
        mesh = axes.pcolormesh(*view.ticks, each, norm=norm, cmap="BrBG", rasterized=True)
    figure.colorbar(mesh, ax=figure.axes, label="$W$", shrink=0.9, aspect=30, extend="min")
