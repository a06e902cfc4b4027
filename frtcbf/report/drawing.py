"""What all plots share: colours, planes through the state space, and safe text."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image
from torch import Tensor

from frtcbf.problem.domain import Domain
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.scales import Scales
from frtcbf.support.files import write_atomically
from frtcbf.support.tensors import CPU, in_chunks

STYLES: dict[str, dict[str, Any]] = {
    "initial set C": {"color": "#cc3388", "linestyle": "--"},
    "constraint X": {"color": "#222222", "linestyle": "-"},
    "safe set S": {"color": "#1b7f5c", "linestyle": "-"},
    "larger set, only sampled": {"color": "#6633aa", "linestyle": "-"},
    "FRT of C": {"color": "#2266cc", "linestyle": "-."},
    "shield: a first call is ok": {"color": "#aa2211", "linestyle": "-"},
    "viability kernel": {"color": "#dd8800", "linestyle": ":"},
}
STYLES["saved by policies"] = STYLES["viability kernel"]
SAFE_FILL, SAVABLE_FILL = "#dcf1e8", "#fde9cc"
_UNDATED = {".png": {"Software": None}, ".pdf": {"CreationDate": None}}  # so that a run repeats
_TITLE_WIDTH = 55  # letters; matplotlib wraps at the edge of the figure, and not of a panel


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def panels(
    count: int, width: float = 4.2, height: float = 3.8, most: int = 3
) -> tuple[Figure, list[Axes]]:
    columns = 2 if count == 4 and most == 3 else min(count, most)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns + 0.6, height * rows + 0.5), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def as_bytes(figure: Figure, suffix: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=suffix[1:], dpi=100, metadata=_UNDATED[suffix])
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> Path:
    write_atomically(path, as_bytes(figure, path.suffix))
    return path


def save_animation(figure: Figure, draw: Callable[[int], None], count: int, path: Path) -> None:
    """As a GIF of every third frame."""
    canvas, frames = FigureCanvasAgg(figure), []
    for frame in range(0, count, 3):
        draw(frame)
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    save_frames(frames, path)


def save_frames(frames: list[Image.Image], path: Path) -> None:
    buffer = io.BytesIO()
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=70, loop=0)
    write_atomically(path, buffer.getvalue())


def legend(figure: Figure, scale: float = 1.0, width: float = 1.6) -> None:
    """One legend below the panels, each label once. `width` is that of a column, in inches."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place: Any = "outside lower center"
    columns = max(2, int(figure.get_figwidth() / width))
    figure.legend(
        entries.values(), list(entries), loc=place, ncols=columns, frameon=False, markerscale=scale
    )


def state_pairs(count: int) -> list[tuple[int, int]]:
    """Every pair of a few states; of many, enough pairs to show each one."""
    if count <= 4:
        return list(itertools.combinations(range(count), 2))
    return [(axis, (axis + 1) % count) for axis in range(0, count, 2)]


def padded_bounds(domain: Domain, states: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The domain, or a part around the states if they would be a speck in it."""
    low, high = states.amin(0).numpy(), states.amax(0).numpy()
    small = (high - low < 0.2 * np.array(domain.width)) & (high > low)
    return (
        np.where(small, np.maximum(2 * low - high, domain.low), domain.low),
        np.where(small, np.minimum(2 * high - low, domain.high), domain.high),
    )


@dataclass
class Plane:
    """The states that differ from `through` only along `axes`: one axis or two."""

    domain: Domain
    axes: tuple[int, ...]
    through: Tensor
    bounds: tuple[Any, Any] | None = None
    points: int = 200

    def __post_init__(self) -> None:
        low, high = self.bounds or (self.domain.low, self.domain.high)
        self.ticks = [np.linspace(low[axis], high[axis], self.points) for axis in self.axes]
        self.states = self.embed(np.stack(np.meshgrid(*self.ticks), axis=-1))

    def embed(self, coordinates: np.ndarray) -> Tensor:
        states = self.through.repeat(*coordinates.shape[:-1], 1)
        states[..., list(self.axes)] = torch.as_tensor(coordinates, device=CPU)
        return states

    def sample(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        with torch.no_grad():
            return (
                in_chunks(function, self.states.flatten(0, -2))
                .reshape(self.states.shape[:-1])
                .numpy()
            )

    def label(self, axes: Axes, title: str | None = None) -> None:
        names = self.domain.names
        axes.set(xlabel=literal(names[self.axes[0]]), xlim=self.ticks[0][[0, -1]])
        if len(self.axes) == 2:
            axes.set(ylabel=literal(names[self.axes[1]]), ylim=self.ticks[1][[0, -1]])
        axes.locator_params(nbins=5)
        title = textwrap.fill(self.held(), _TITLE_WIDTH) if title is None else title
        axes.set_title(title, fontsize=9, wrap=True)

    def held(self) -> str:
        """Where a slice is taken."""
        others = [axis for axis in range(len(self.domain)) if axis not in self.axes]
        values = {self.domain.names[axis]: float(self.through[axis]) for axis in others}
        if len(others) > 3:
            values = {name: value for name, value in values.items() if value}
        parts = [f"{name} = {value:.3g}" for name, value in values.items()]
        parts += ["0 in the other states"] * (len(values) < len(others))
        return literal("slice at " + ", ".join(parts)) if parts else ""

    def outline(self, axes: Axes, values: np.ndarray, name: str) -> None:
        """Where the values cross 0, in the style that `name` has everywhere."""
        style = STYLES[name]
        if not ((values > 0).any() and (values < 0).any()):
            return
        if len(self.axes) == 2:
            axes.contour(
                *self.ticks,
                values,
                [0],
                colors=style["color"],
                linestyles=style["linestyle"],
                linewidths=1.4,
            )
        else:
            for crossing in self.ticks[0][1:][np.diff(values >= 0)]:
                axes.axvline(crossing, **style)
        axes.add_line(Line2D([], [], label=name, **style))

    def fill(self, axes: Axes, values: np.ndarray, color: str = SAFE_FILL) -> None:
        if len(self.axes) == 1:
            axes.fill_between(
                self.ticks[0],
                0,
                1,
                where=values >= 0,
                color=color,
                transform=axes.get_xaxis_transform(),
            )
        elif (values > 0).any():
            axes.contourf(*self.ticks, values, [0, np.inf], colors=[color])


def planes(domain: Domain, through: Tensor, bounds: tuple[Any, Any] | None = None) -> list[Plane]:
    pairs: list[Any] = state_pairs(len(domain)) or [(0,)]
    points = 160 if len(domain) > 2 else 240 if len(domain) == 2 else 2000
    return [Plane(domain, axes, through, bounds, points) for axes in pairs]


def tidy_center(points: Tensor, center: Tensor) -> Tensor:
    """The middle of C, rounded to what its size makes meaningful."""
    step = 10 ** (points.amax(0) - points.amin(0)).clamp(min=1e-12).log10().floor() / 4
    return (center / step).round() * step + 0.0


def slice_center(geometry: Geometry) -> Tensor:
    """The middle of C; or, if that is not in X, a state of X that shares all it can with it."""
    points, depth, domain = geometry.points, geometry.extent.distance, geometry.problem.domain
    middle, candidates = (
        domain.clamp(tidy_center(points, x)) for x in (Scales(geometry).center, points)
    )
    if depth(middle) > 0:
        return middle
    found = candidates[depth(candidates).argmax()]
    for is_axis in torch.eye(len(middle), dtype=torch.bool, device=middle.device):
        moved = torch.where(is_axis, middle, found)
        found = moved if depth(moved) >= depth(found) / 2 else found
    return found
