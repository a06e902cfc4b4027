"""Pictures of logs: each beside the path that explains it, and where in X they all went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frtcbf.logs.bounds import Bounds
from frtcbf.logs.explanation import Explanation
from frtcbf.logs.replay import Account, Replay
from frtcbf.problem.problem import Problem
from frtcbf.report.drawing import SAFE_FILL, legend, literal, panels, state_pairs

_BINS = 1500  # About so many pixels show a log, so more rows are drawn by their extremes.
_STYLES: dict[str, dict[str, Any]] = {
    "log": {"color": "#888888", "linewidth": 0.6},
    "path": {"color": "#2266cc", "linewidth": 0.9},
    "truth": {"color": "#cc3388", "linewidth": 0.8, "linestyle": "--"},
    "shield": {"color": "#dd8800", "linewidth": 1.0},
}


def _draw(axes: Axes, label: str, time: np.ndarray, values: np.ndarray) -> None:
    time, values = time[np.isfinite(values)], values[np.isfinite(values)]
    if len(time) > 2 * _BINS:
        starts = np.linspace(0, len(time), _BINS, endpoint=False).astype(int)
        extremes = [way.reduceat(values, starts) for way in (np.minimum, np.maximum)]
        time, values = time[starts].repeat(2), np.ravel(extremes, "F")
    if len(time):
        axes.plot(time, values, label=label, **_STYLES[label])


def log_figure(problem: Problem, account: Account) -> Figure:
    """A state has a row of two panels. The disturbances and the controls follow."""
    domain, pushes = problem.domain, problem.disturbances
    bounds = Bounds.of(problem, [each.stretch for each in account.explanations])
    titles = [title for name in domain.names for title in (name, f"log less path: {name}")]
    titles += [*pushes.names, *problem.controls.names]
    figure, every = panels(len(titles), 5.2, 1.55, 2)
    states, others = every[: 2 * len(domain)], every[2 * len(domain) :]
    for explanation in account.explanations:
        _draw_stretch(explanation, states, others)
    for shadow in account.shadows:
        for axes, values in zip(others[len(pushes) :], shadow.controls.T, strict=True):
            starts, ends = (
                np.array([each[side] for each in shadow.interventions]) for side in (0, 1)
            )
            is_in = starts.searchsorted(shadow.time, "right") > ends.searchsorted(shadow.time)
            axes.plot(
                shadow.time[is_in],
                values[is_in],
                ".",
                markersize=3,
                label="shield",
                color=_STYLES["shield"]["color"],
            )
    middles = np.r_[0 * bounds.errors, bounds.middle]
    for axes, middle, size in zip([*states[1::2], *others], middles, bounds.sizes, strict=False):
        axes.axhspan(middle - size, middle + size, color=SAFE_FILL, label="bound", zorder=0)
    for axes, title in zip(every, titles, strict=True):
        axes.set_title(literal(title), fontsize=9, loc="left", pad=2)
        axes.tick_params(labelsize=8)
        for failure in account.failures:
            axes.axvline(failure.time, color="#dd3322", linewidth=0.8, label="not explained")
    for axes in every[-2:]:
        axes.set_xlabel("seconds from the first row", fontsize=9)
    legend(figure)
    return figure


def _draw_stretch(explanation: Explanation, states: list[Axes], others: list[Axes]) -> None:
    stretch, path = explanation.stretch, explanation.path
    for axis, (values, errors) in enumerate(zip(states[::2], states[1::2], strict=True)):
        for label, table in (("log", stretch.measured), ("truth", stretch.truth)):
            _draw(values, label, stretch.time, table[:, axis])
            _draw(errors, label, stretch.time, table[:, axis] - path.states[:, axis])
        _draw(values, "path", stretch.time, path.states[:, axis])
    controls = stretch.sent(stretch.time)
    for axes, values in zip(others[: -controls.shape[1]], path.inputs.T, strict=False):
        _draw(axes, "path", stretch.time[:-1], values)
    for axes, values in zip(others[-controls.shape[1] :], controls.T, strict=True):
        _draw(axes, "log", stretch.time, values)


def visited_figure(replay: Replay) -> Figure:
    """X is shown by its samples, and so as its shadow along the other states."""
    domain, extent = replay.problem.domain, replay.extent
    visited = replay.visited[:: -(-len(replay.visited) // 20_000)]
    pairs = state_pairs(len(domain)) or [(0, 0)]
    figure, every = panels(len(pairs), 3.4, 3.0)
    for axes, pair in zip(every, pairs, strict=True):
        axes.plot(*extent.samples[:, pair].numpy().T, "s", color=SAFE_FILL, markersize=4, label="X")
        axes.plot(
            *visited[:, pair].T, ".", color=_STYLES["path"]["color"], markersize=1, label="logs"
        )
        axes.set(xlabel=literal(domain.names[pair[0]]), ylabel=literal(domain.names[pair[1]]))
    legend(figure, 3)
    return figure
