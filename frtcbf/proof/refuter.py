"""From suspects to counterexamples that are certain."""

import torch
from torch import Tensor

from frtcbf.barrier.network import Barrier
from frtcbf.problem.geometry import Geometry
from frtcbf.proof.branching import NEIGHBOURHOOD
from frtcbf.proof.claim import Claim
from frtcbf.proof.descent import descend
from frtcbf.proof.search import CONSTRAINT, INITIAL, Landscapes
from frtcbf.support.tensors import constant, unit
from frtcbf.symbolic.affine import Affine

_NUDGES = (1e-10, 1e-6)  # the second is for a W that is nearly flat


class Refuter:
    def __init__(self, barrier: Barrier, geometry: Geometry, claims: list[Claim]) -> None:
        self.barrier, self.domain, self.claims = barrier, geometry.problem.domain, claims
        self.landscapes = Landscapes(barrier, geometry).by_condition
        self.scale = constant(barrier.architecture.scale, barrier.reference)

    def confirmed(self, condition: int, states: Tensor) -> Tensor | None:
        """The first of the states that really breaks the condition."""
        states = states.to(self.scale)
        if condition != INITIAL:
            states = torch.cat([states, *self._nudged(states)])
        leaders = self.barrier.by_piece(states, gradient=False)[0].argmax(-1).tolist()
        if self.barrier.network is not None:  # it has no enclosure, so plain evaluation decides
            landscape = self.landscapes[condition]
            return next(iter(states[landscape.height(landscape.terms(states)) <= 0]), None)
        pairs = zip(states, leaders, strict=True)
        return next((x for x, piece in pairs if self.claims[piece].confirms(condition, x)), None)

    def least_value(self, states: Tensor) -> Tensor:
        """W, less what rounding may have added to it."""
        if self.barrier.network is not None:
            return self.barrier(states)
        forms = Affine.from_box(states, states)
        return torch.stack([claim.value(forms).lower for claim in self.claims]).amax(0)

    def _nudged(self, states: Tensor) -> list[Tensor]:
        """A search ends on the boundary of S, where rounding hides the side that a state is on.

        The last step inward only just beats that rounding, since a longer one can leave a valley.
        """
        gradient = self.barrier.value_and_gradient(states)[1].nan_to_num() * self.scale
        least = (
            (-2 * self.least_value(states) / gradient.norm(dim=-1))
            .nan_to_num()
            .clamp(0, _NUDGES[-1])
        )
        inward = unit(gradient) * self.scale
        return [self.domain.clamp(states + nudge * inward) for nudge in (*_NUDGES, least[:, None])]

    def among(self, condition: int, states: Tensor, most: int = 1) -> Tensor:
        """Up to `most` counterexamples that lie apart, the worst first."""
        low, high = (constant(bound, self.scale) for bound in (self.domain.low, self.domain.high))
        states, landscape = states.to(low).clamp(low, high), self.landscapes[condition]
        heights = landscape.height(landscape.terms(states))
        if condition == CONSTRAINT:  # on a face, any state of S will do
            on_face = ((states == low) | (states == high)).any(-1) & (self.barrier(states) >= 0)
            heights = torch.where(on_face, heights.clamp(max=0), heights)
        order = heights.argsort()
        suspects, found = states[order[heights[order] <= 0]], [states[:0]]
        while len(suspects) and len(found) <= most:
            if (state := self.confirmed(condition, suspects[:3])) is None:
                break
            found.append(state[None])
            suspects = suspects[((suspects - state) / self.scale).abs().amax(-1) > NEIGHBOURHOOD]
        return torch.cat(found)

    def near(self, condition: int, suspects: Tensor) -> Tensor:
        """A counterexample among the states, or a short descent away."""
        if not len(suspects):
            return suspects
        x = self.domain.clamp(suspects.to(self.scale).nan_to_num())
        moved = descend(self.landscapes[condition], self.domain, x, self.scale.diag(), 30).x
        return self.among(condition, torch.cat([x, moved]))
