"""A problem with the settings for it, and what all attempts at it share."""

import warnings
from functools import cache, cached_property, partial

import torch

from frtcbf.grid.kernel import fitted_kernel
from frtcbf.learning.guides.guide import SLACK
from frtcbf.learning.guides.look_ahead import Heading, heading
from frtcbf.learning.guides.warm_start import lqr_cloud
from frtcbf.learning.own_parts import OwnParts
from frtcbf.learning.policies.games import Game
from frtcbf.learning.policies.module import PolicyModule
from frtcbf.learning.settings import Settings
from frtcbf.learning.trainer import fit_stage
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.problem.review import ProblemWarning
from frtcbf.problem.scales import Scales
from frtcbf.support import ranks
from frtcbf.support.devices import threads
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import CPU, Random

_FAR_FROM_ZERO = 30  # sizes; beyond that, float32 blurs a state


class Experiment:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        device: torch.device = CPU,
        *,
        was_accepted: bool = False,
        own: OwnParts | None = None,
    ) -> None:
        """It refuses a problem that can have no barrier, or that misleads.

        One that `was_accepted` has a checkpoint already, which must open whatever its mistakes.
        """
        self.problem, self.settings, self.device = problem, settings, device
        self.geometry, self.own = Geometry(problem), own or OwnParts()
        self.own.require_usable(problem, settings)
        review = self.geometry.review
        for mistake in [] if was_accepted else review.mistakes:
            raise InputError(mistake.text, mistake.key)
        self.geometry.require_well_posed()
        for remark in [*review.mistakes, *review.warnings] if ranks.rank() == 0 else []:
            warnings.warn(str(remark), ProblemWarning, stacklevel=3)
        if settings.model.head == "paper" and not problem.has_initial:
            raise InputError(
                "the paper's head is built on it; add it, or use model=auto", "sets.initial"
            )
        if problem.loop and "paper" in (settings.model.head, settings.loss.form):
            raise InputError(
                "the paper's head and loss have no backup policy; use the defaults", "loop"
            )
        self.scales = Scales(self.geometry)
        self.kernel = cache(partial(fitted_kernel, self.geometry.extent))  # of a given slack

    @property
    def dtype(self) -> torch.dtype:
        precision = str(self.settings.trainer.precision)
        if precision == "auto":
            is_far = (self.scales.center.abs() / self.scales.size).max() > _FAR_FROM_ZERO
            precision = "64" if is_far else "32"
        return torch.float64 if precision == "64" else torch.float32

    @cached_property
    def heading(self) -> Heading | None:
        return heading(self.geometry.extent)

    @cached_property
    def has_regulator(self) -> bool:
        return lqr_cloud(self.geometry, self.scales, Random("regulator")) is not None

    @cached_property
    def game(self) -> PolicyModule:
        """The policies of a guide. A run trains them as one of its stages, if it needs them."""
        random = Random("policies", self.settings.seed, dtype=self.dtype)
        game = Game(self.geometry.extent, SLACK * self.settings.loss.margin, random)
        return PolicyModule(game, self.geometry.points, self.settings)

    @cached_property
    def policies(self) -> Game:
        """If no stage has trained them, as for a figure of the report, this process does so now."""
        module = self.game
        if not module.step:
            with ranks.alone(), threads(1):
                fit_stage(module, self.device, range(module.steps))
        assert isinstance(module.rollouts, Game)
        return module.rollouts
