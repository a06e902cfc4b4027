"""A researcher's own network and guide, and the overrides that a run could not heed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from frtcbf.barrier.own_network import MakeNetwork, require_usable
from frtcbf.learning.settings import Settings
from frtcbf.problem.problem import Problem
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import in_chunks

Value = Callable[[Tensor], Any]  # from states (N, n) to (N,), at least 0 where they are held safe


class OwnParts(NamedTuple):
    network: MakeNetwork | None = None
    guide: Value | None = None

    def require_usable(self, problem: Problem, settings: Settings) -> None:
        """No part may be dropped in silence, nor any setting that it would override."""
        model, has_no_guide = (
            settings.model,
            settings.loss.form == "paper" or settings.model.hidden == [],
        )
        if self.network is not None:
            if problem.loop:
                raise InputError("a shield needs a proof, which it cannot get; omit it", "network")
            if model.hidden is not None or model.beta is not None:
                raise InputError("it replaces model.hidden and model.beta; omit them", "network")
            require_usable(self.network, len(problem.domain) + len(problem.domain.seams))
        if self.guide is not None and not callable(self.guide):
            raise InputError("expected a function from states (N, n) to values (N,)", "guide")
        if self.guide is not None and has_no_guide:
            raise InputError("the paper's loss, and a W without a network, take none", "guide")


@torch.no_grad()
def guide_values(guide: Value, x: Tensor, dtype: torch.dtype) -> Tensor:
    """A module is called on its own device and in its own precision, and a function in `dtype`."""
    like = next(guide.parameters(), None) if isinstance(guide, nn.Module) else None

    def value(rows: Tensor) -> Tensor:
        found = torch.as_tensor(guide(rows.to(dtype) if like is None else rows.to(like))).to(rows)
        if found.shape not in ((len(rows),), (len(rows), 1)):
            raise InputError(f"it must give one value a state, not {tuple(found.shape)}", "guide")
        return found.flatten()

    if (values := in_chunks(value, x)).isnan().any():
        raise InputError("it gives NaN in the domain; give a value below 0 there", "guide")
    return values
