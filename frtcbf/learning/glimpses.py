"""The size of S and a picture of it as training goes. Each takes a few milliseconds."""

from collections.abc import Iterable

import numpy as np
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger
from matplotlib import colormaps

from frtcbf.barrier.network import Barrier
from frtcbf.problem.geometry import Geometry
from frtcbf.support.tensors import in_chunks

_SAMPLES, _PIXELS = 8192, 96
_NAME = "pictures/barrier"


def size_of(barrier: Barrier, geometry: Geometry) -> dict[str, float]:
    """Of the part of S that lies in X."""
    x = geometry.extent.samples[:_SAMPLES].to(barrier.reference)
    share = float((in_chunks(barrier, x) >= 0).double().mean())
    return {
        "safe_set/share_of_constraint": share,
        "safe_set/volume": share * geometry.extent.volume,
    }


def log_picture(loggers: Iterable[Logger], barrier: Barrier, geometry: Geometry, step: int) -> None:
    """W over the first two states, through the deepest state of C, for loggers that take it."""
    if not (
        takers := [each for each in loggers if isinstance(each, WandbLogger | TensorBoardLogger)]
    ):
        return
    domain, points = geometry.problem.domain, geometry.points
    x = points[geometry.extent.distance(points).argmax()].repeat(_PIXELS, _PIXELS, 1)
    spans = []
    for axis, (name, low, high) in enumerate(
        zip(domain.names[:2], domain.low, domain.high, strict=False)
    ):
        ticks = torch.linspace(low, high, _PIXELS, dtype=x.dtype, device=x.device)
        x[..., axis] = ticks.flip(0)[:, None] if axis else ticks
        spans.append(f"{name} from {low:.3g} to {high:.3g} {'upward' if axis else 'across'}")
    values = in_chunks(barrier, x.flatten(0, 1).to(barrier.reference)).view(_PIXELS, -1).cpu()
    # The jump at 0 draws the boundary of S.
    shades = 0.5 + values.sign() * (0.15 + 0.3 * values.abs().tanh())
    colours = colormaps["PiYG"](shades.numpy(), bytes=True)[..., :3]
    colours[(geometry.extent.distance(x) < 0).numpy()] //= 2
    picture = np.kron(colours, np.ones((3, 3, 1), np.uint8))
    for logger in takers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(_NAME, picture, step - 1, dataformats="HWC")
        else:
            caption = f"W is green in S, and dark outside X; {', '.join(spans)}"
            logger.log_image(_NAME, [picture], step - 1, caption=[caption])
