"""The pictures of a shield with tubes."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import zoom

from frtcbf.report.drawing import (
    SAFE_FILL,
    Plane,
    legend,
    literal,
    panels,
    slice_center,
    state_pairs,
)
from frtcbf.shield.room import Room

_COLORS = ("#1b7f5c", "#2266cc", "#cc6611")
_MOST_PLANES = 6


class TubePlots:
    def __init__(self, room: Room) -> None:
        self.shield_room, self.geometry, self.problem = room, room.geometry, room.geometry.problem

    def room(self, result: dict[str, Any]) -> Figure:
        domain, room, geometry = self.problem.domain, self.shield_room, self.geometry
        center = slice_center(geometry)
        pairs: list[Any] = self._pairs() or [(0,)]
        # Each state costs a call.
        points = max(8, int(math.sqrt(2 * len(room.samples) / len(pairs))))
        refused = (result["shield"] or {}).get("refused_initial")
        figure, all_axes = panels(len(pairs), *((6.4, 5.6) if len(pairs) == 1 else (4.2, 3.8)))
        for axes, pair in zip(all_axes, pairs, strict=True):
            coarse, fine = Plane(domain, pair, center, points=points), Plane(domain, pair, center)
            allowed = fine.sample(self.problem.allowed.level)
            levels = coarse.sample(room.level)
            accepted = zoom(levels, fine.points / points, order=1, mode="nearest")
            fine.fill(axes, np.where(allowed >= 0, accepted, -0.5))  # a coarse cell may straddle X
            axes.fill([], [], color=SAFE_FILL, label="a first call is ok")
            fine.outline(axes, fine.sample(self.problem.initial.level), "initial set C")
            fine.outline(axes, allowed, "constraint X")
            if refused and len(pair) == 2:
                mark = [refused[axis] for axis in pair]
                axes.plot(*mark, "x", color="#dd0000", label="of C, not ok (projected)")
            fine.label(axes)
        legend(figure)
        return figure

    def _pairs(self) -> list[tuple[int, int]]:
        """A state beside the one that drives it most, where the room is most often cut."""
        extent, count = self.geometry.extent, len(self.problem.domain)
        if count <= 3:
            return state_pairs(count)
        f, x = self.problem.dynamics.undisturbed, extent.samples[:64, None]
        u = x.new_tensor(self.problem.controls.middle)
        drives = ((f(x + 0.01 * extent.half.diag(), u) - f(x, u)) / extent.half).nan_to_num()
        drives = drives.abs().mean(0).T.fill_diagonal_(0)
        drives, pairs = drives / drives.sum(1, keepdim=True).clamp(min=1e-300), []
        for _ in range(min(count // 2, _MOST_PLANES)):
            driven, driver = divmod(int(drives.argmax()), count)
            pairs.append((driven, driver))
            drives[[driven, driver]], drives[:, [driven, driver]] = -1, -1
            drives.fill_diagonal_(-1)
        return sorted(pairs)

    def tubes(self) -> Figure | None:
        room, domain, extent = self.shield_room, self.problem.domain, self.geometry.extent
        shield, x = room.shield, room.samples[room.accepted]
        if not len(x):
            return None
        x = x[shield.cbf.barrier(x).argsort()[torch.arange(len(_COLORS)) * len(x) // 20]]
        figure, all_axes = panels(len(domain), 3.1, 2.4, 3 if len(domain) <= 9 else 4)
        for start, color in zip(x.numpy(), _COLORS, strict=True):
            shield.reset()
            shield(start, np.full(len(shield.controls), np.nan))  # so that the backup begins
            low, high, lap = shield.tube()
            stem, more = len(low) - lap, (len(low) // 4) * (lap == 1)
            low, high = (np.concatenate([part, *[part[-1:]] * more]) for part in (low, high))
            time = shield.dt * np.arange(len(low))
            for axis, axes in enumerate(all_axes):
                # A band would join the two sides of a seam.
                wraps = np.abs(np.diff(low[:, axis], prepend=low[0, axis])) > domain.width[axis] / 2
                band = time, low[:, axis], high[:, axis], ~wraps
                axes.fill_between(*band, step="post", color=color, alpha=0.55, linewidth=0.4)
                axes.plot(time[stem], (low[stem, axis] + high[stem, axis]) / 2, ".", color=color)
        for axis, axes in enumerate(all_axes):
            for bound in self.problem.allowed.bounds() if not domain.periodic[axis] else ():
                if abs(bound[axis] - extent.center[axis]) < 3 * extent.half[axis]:
                    axes.axhline(bound[axis], color="#222222", linestyle="--", linewidth=0.7)
            axes.set(xlabel="time", ylabel=literal(domain.names[axis]))
        return figure
