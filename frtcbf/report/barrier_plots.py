"""The pictures of a trained barrier."""

import dataclasses
from typing import Any

import numpy as np
import torch
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from torch import Tensor

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.network import Barrier
from frtcbf.grid.solution import ValueFunction
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.sampling import Level
from frtcbf.proof.search import affordable, explore
from frtcbf.proof.verdict import CONDITION_NAMES
from frtcbf.report.drawing import (
    SAFE_FILL,
    SAVABLE_FILL,
    STYLES,
    Plane,
    legend,
    padded_bounds,
    panels,
    planes,
    slice_center,
)
from frtcbf.shield.room import Room
from frtcbf.support.tensors import Random


class BarrierPlots:
    def __init__(
        self,
        cbf: CBF,
        geometry: Geometry,
        tube: ValueFunction | None = None,
        savable: tuple[str, Level] | None = None,
        larger: Barrier | None = None,
    ) -> None:
        self.barrier, self.problem, self.geometry = cbf.barrier, cbf.problem, geometry
        self.tube, self.savable, self.larger, domain = tube, savable, larger, cbf.problem.domain
        self.safe = explore(
            self.barrier, geometry, affordable(3000, self.barrier), Random("report")
        )
        x = geometry.extent.samples[:3000]
        beside = x[:0] if larger is None else x[larger(x) >= 0]
        seen = torch.cat([self.safe.boundary, geometry.points, beside])
        self.bounds = padded_bounds(domain, seen)
        self.center = slice_center(geometry)
        self.planes = planes(domain, self.center, self.bounds)
        # h_X has no natural height, so it is drawn at one that clears W on C.
        ratios = self.barrier(geometry.points) / geometry.clearance(geometry.points)
        self.ceiling_scale = 1.1 * float(ratios.nan_to_num(1.0, 1.0, 1.0).max().clamp(min=1))

    def hamiltonian(self, x: Tensor) -> Tensor:
        return self.problem.dynamics.hamiltonian(x, self.barrier.value_and_gradient(x)[1])

    def draw_sets(self, axes: Axes, plane: Plane) -> np.ndarray:
        values = plane.sample(self.barrier)
        plane.fill(axes, values)
        plane.outline(axes, plane.sample(self.problem.initial.level), "initial set C")
        plane.outline(axes, plane.sample(self.problem.constraint.level), "constraint X")
        plane.label(axes)
        return values

    def _draw_savable(self, axes: Axes, plane: Plane) -> None:
        if self.savable is None:
            return
        method, level = self.savable
        if method == "policies":  # each state costs a rollout
            plane = dataclasses.replace(plane, points=48)
        values = plane.sample(level)
        plane.fill(axes, values, SAVABLE_FILL)
        plane.outline(axes, values, "viability kernel" if method == "grid" else "saved by policies")

    def safe_set(self, room: Room | None = None) -> Figure:
        single = len(self.planes) == 1
        figure, all_axes = panels(len(self.planes), *((6.4, 5.6) if single else (4.2, 3.8)))
        curves = []
        for axes, plane in zip(all_axes, self.planes, strict=True):
            self._draw_savable(axes, plane)
            values = self.draw_sets(axes, plane)
            if room is not None:  # each state costs a call
                coarse = dataclasses.replace(
                    plane, points=plane.points if room.shield.is_native else 24
                )
                coarse.outline(axes, coarse.sample(room.level), "shield: a first call is ok")
            if self.larger is not None:
                plane.outline(axes, plane.sample(self.larger), "larger set, only sampled")
            if self.tube is not None:
                plane.outline(axes, plane.sample(self.tube.level_at), "FRT of C")
            if len(plane.axes) == 1:
                axes.plot(plane.ticks[0], plane.sample(self.hamiltonian), label="Hamiltonian")
                plane.outline(axes, values, "safe set S")
                continue
            axes.fill([], [], color=SAFE_FILL, label="safe set S")
            for line in contour_generator(plane.ticks[0], plane.ticks[1], values).lines(0.0):
                points = np.asarray(line)
                segments = np.stack([points[:-1], points[1:]], axis=1)
                rates = self.hamiltonian(plane.embed(segments.mean(1))).nan_to_num().numpy()
                curves.append(
                    LineCollection(
                        list(segments), array=rates, linewidths=3.5, zorder=3, capstyle="round"
                    )
                )
                axes.add_collection(curves[-1])
        if curves:
            rates = np.concatenate([np.asarray(curve.get_array()) for curve in curves])
            top = max(rates.max(), 1e-12)
            negative = rates.min() < 0
            norm = TwoSlopeNorm(0, rates.min(), top) if negative else Normalize(0, top)
            for curve in curves:
                curve.set(norm=norm, cmap="coolwarm_r" if negative else "viridis")
            unit = f"(W per unit of time; lowest drawn: {rates.min():.2g})"
            label = f"Hamiltonian on the boundary of S\n{unit}"
            figure.colorbar(curves[0], ax=all_axes, label=label, shrink=0.9, aspect=30)
        legend(figure)
        return figure

    def projections(self) -> Figure:
        figure, all_axes = panels(len(self.planes))
        clouds = {"safe set S": self.safe.boundary, "initial set C": self.geometry.initial_points}
        for axes, plane in zip(all_axes, self.planes, strict=True):
            for name, cloud in clouds.items():
                if not len(cloud):
                    continue
                points = cloud[:, list(plane.axes)].T
                axes.plot(
                    *points, ".", markersize=2, alpha=0.5, color=STYLES[name]["color"], label=name
                )
            plane.label(axes, "projection: all other states free")
        legend(figure, 5)
        return figure

    def values(self) -> Figure:
        """W beside h_C, h_X and V along each axis through the middle of C."""
        domain = self.problem.domain
        figure, all_axes = panels(
            len(domain), 4.2 if len(domain) <= 4 else 3.1, 2.9, 3 if len(domain) <= 6 else 4
        )
        for axis, axes in enumerate(all_axes):
            line = Plane(domain, (axis,), self.center, self.bounds, 400)
            ticks, values = line.ticks[0], line.sample(self.barrier)
            axes.axhline(0, color="#bbbbbb", linewidth=0.8)
            axes.plot(ticks, values, label="$W$", linewidth=2, **STYLES["safe set S"])
            if self.problem.has_initial:
                initial = line.sample(self.problem.initial.level)
                axes.plot(ticks, initial, label="$h_C$", **STYLES["initial set C"])
            ceiling = self.ceiling_scale * line.sample(self.geometry.clearance)
            axes.plot(ticks, ceiling, label="$h_X$, scaled", **STYLES["constraint X"])
            if self.tube is not None:
                discounted = line.sample(lambda x: self.tube.interpolate(x).value)  # type: ignore[union-attr]
                axes.plot(ticks, discounted, label=r"$V_\gamma$", **STYLES["FRT of C"])
            top = 1.1 * max(1.3 * self.ceiling_scale / 1.1, float(np.nan_to_num(values).max()))
            axes.set_ylim(-0.6 * top, top)
            line.label(axes, line.held() if len(domain) <= 4 else "")
        legend(figure)
        return figure

    def proof(self, result: dict[str, Any], boxes: list[Any]) -> Figure | None:
        """The counterexample, in slices through it; else the proof's boxes; else what is open."""
        state, domain = result["counterexample"], self.problem.domain
        parts = [(result["proof"] or {}).get(name, {}) for name in CONDITION_NAMES.values()]
        marks = [state] if state else [x for part in parts for x in part.get("open_states", [])]
        if not marks and not boxes:
            return None
        views = planes(domain, self.center.new_tensor(state)) if state else self.planes
        figure, all_axes = panels(len(views), *((6.0, 5.6) if len(views) == 1 else (4.2, 3.8)))
        for axes, plane in zip(all_axes, views, strict=True):
            if boxes and not state:
                _draw_boxes(axes, plane, np.array(boxes))
            plane.outline(axes, self.draw_sets(axes, plane), "safe set S")
            if marks:
                points = np.array(marks)[:, list(plane.axes)].T
                height = points[1] if len(points) == 2 else np.full(len(marks), 0.5)
                label = "counterexample" if state else "open boxes, projected"
                axes.plot(
                    points[0],
                    height,
                    "x",
                    color="#dd0000",
                    markersize=11 if state else 4,
                    markeredgewidth=2 if state else 1,
                    label=label,
                    clip_on=not state,
                    zorder=4,
                )
        legend(figure)
        return figure


def _draw_boxes(axes: Axes, plane: Plane, boxes: np.ndarray) -> None:
    color, label = "#667788", "boxes proving condition 3"
    if boxes.shape[-1] == 1:
        axes.vlines(np.unique(boxes), 0, 1, color=color, linewidth=0.4, label=label)
    elif boxes.shape[-1] == 2:
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": color, "linewidths": 0.35}
        outlines = PolyCollection(list(boxes), zorder=1.5, **style)  # above the fill of S
        axes.add_collection(outlines)
        axes.plot([], [], color=color, linewidth=0.6, label=label)
    else:
        first, second = boxes[:, 0, list(plane.axes)].T
        axes.plot(first, second, ".", color=color, markersize=1.5, label="box centres, projected")
