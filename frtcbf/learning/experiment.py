"""What stays the same through a run."""

from dataclasses import dataclass
from functools import cached_property

import torch

from frtcbf.learning.guide import SLACK
from frtcbf.learning.policies import Policies
from frtcbf.learning.settings import Settings
from frtcbf.learning.warm_start import lqr_cloud
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.scales import Scales
from frtcbf.support.tensors import Random

_FAR_FROM_ZERO = 30  # sizes; beyond that, float32 blurs a state


@dataclass(frozen=True)
class Experiment:
    geometry: Geometry
    scales: Scales
    settings: Settings
    device: torch.device

    @property
    def dtype(self) -> torch.dtype:
        precision = str(self.settings.trainer.precision)
        if precision == "auto":
            is_far = (self.scales.center.abs() / self.scales.size).max() > _FAR_FROM_ZERO
            precision = "64" if is_far else "32"
        return torch.float64 if precision == "64" else torch.float32

    @cached_property
    def has_regulator(self) -> bool:
        return lqr_cloud(self.geometry, self.scales, Random("regulator")) is not None

    @cached_property
    def policies(self) -> Policies:
        """Two where there is something to steer around, and else one."""
        extent, problem = self.geometry.extent, self.geometry.problem
        count = 2 if problem.controls and not extent.is_convex else 1
        random = Random("policies", self.settings.seed, dtype=self.dtype)
        return Policies(extent, count, SLACK * self.settings.loss.margin, random).optimise(
            self.geometry.points
        )
