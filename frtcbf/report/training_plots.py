"""The picture of a run's losses and margins."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frtcbf.report.drawing import literal, panels

Row = dict[str, float]
_PHASES = ("policy", "fit", "repair", "refinement")  # by `schedule/phase`
_MARGINS = {
    "initial": "1: W on C (no unit)",
    "constraint": "2: level of X on S (no unit)",
    "barrier": "3: dW/dt + \u03b3W (per unit of time)",
    "loop": "4: dW/dt under the backup (per unit of time)",
}


def training_curves(rows: list[Row]) -> Figure:
    has_margins = any("margin/barrier" in row for row in rows)
    figure, all_axes = panels(1 + has_margins, 5.0, 3.6)
    losses, margins = all_axes[0], all_axes[1] if has_margins else None
    stages = _stages(rows)
    # An attempt starts from new weights, so no line joins it to the one before.
    restarts = [
        step for (_, before, _), (step, now, _) in itertools.pairwise(stages) if now != before
    ]
    for axes, group, marker in zip(all_axes, ("loss/", "margin/"), ("", "."), strict=False):
        for name in dict.fromkeys(name for row in rows for name in row if name.startswith(group)):
            if name == "loss/growth":  # of a run resumed from format 1; it is negative
                continue
            steps, values = np.array([(row["step"], row[name]) for row in rows if name in row]).T
            gaps = np.searchsorted(steps, restarts, side="right")
            label = name.removeprefix(group)
            axes.plot(
                np.insert(steps, gaps, np.nan),
                np.insert(values, gaps, np.nan),
                label=literal(_MARGINS.get(label, label) if axes is margins else label),
                linewidth=1.1,
                marker=marker,
            )
        axes.set(xlabel="step", xlim=(0, 1.02 * max((row["step"] for row in rows), default=1)))
        if axes.lines:
            axes.legend(
                frameon=False,
                fontsize=8,
                ncols=3 - (axes is margins),
                loc="upper center",
                bbox_to_anchor=(0.5, -0.18),
            )
        _mark(axes, stages, restarts)
    if margins is None:
        losses.set(title="Loss terms", yscale="log")
        return figure
    losses.set_yscale("symlog", linthresh=1e-9, linscale=0.5)
    losses.set(title="Loss terms", ylim=(0, 30 * losses.get_ylim()[1]))  # room for the names
    margins.axhline(0, color="#bbbbbb", linewidth=0.8)
    margins.set_yscale("symlog", linthresh=1e-2)
    margins.set_title("Worst margin of each condition (valid above 0)")
    return figure


def _stages(rows: list[Row]) -> list[tuple[float, float, int]]:
    """For each phase of each attempt: the last step logged before it, the attempt, the phase."""
    stages: list[tuple[float, float, int]] = []
    last = 0.0
    for row in rows:
        if "schedule/phase" in row:
            stage = row["schedule/attempt"], min(int(row["schedule/phase"]), len(_PHASES) - 1)
            if not stages or stages[-1][1:] != stage:
                stages.append((last, *stage))
            last = row["step"]
    return stages


def _mark(axes: Axes, stages: list[tuple[float, float, int]], restarts: list[float]) -> None:
    for step, _, phase in stages:
        axes.axvline(
            step, color="#888888", linewidth=0.7, linestyle="-" if step in restarts else ":"
        )
        axes.annotate(
            _PHASES[phase],
            (step, 1),
            xytext=(2, -3),
            xycoords=axes.get_xaxis_transform(),
            textcoords="offset points",
            rotation=90,
            va="top",
            fontsize=7,
            color="#555555",
        )
