"""How much room is left: the safe set beside the most that any barrier could free."""

from typing import Any, NamedTuple

import torch

from frtcbf.grid.kernel import falls_short
from frtcbf.grid.solution import ValueFunction
from frtcbf.learning.experiment import Experiment
from frtcbf.problem.sampling import Level
from frtcbf.shield.room import Room
from frtcbf.support.tensors import in_chunks

_POLICY_SAMPLES = 8192


class Savable(NamedTuple):
    method: str  # grid: the viability kernel; policies: a part of it
    level: Level


def savable(experiment: Experiment, coarse: ValueFunction | None) -> Savable | None:
    """A run that does not grow is meant to be quick, and makes do with the `coarse` kernel."""
    if not experiment.settings.grows:
        return None if coarse is None else Savable("grid", coarse.level_at)
    return best_savable(experiment)


def best_savable(experiment: Experiment) -> Savable:
    kernel = experiment.kernel(0.0)
    if kernel is None or falls_short(kernel, experiment.geometry.extent):
        return by_policies(experiment)
    return Savable("grid", kernel.level_at)


def by_policies(experiment: Experiment) -> Savable:
    return Savable("policies", lambda x: experiment.policies.values(x).amax(-1))


@torch.no_grad()
def coverage(
    experiment: Experiment,
    level: Level,
    share_of_constraint: float,
    most: Savable | None,
) -> dict[str, Any]:
    """Of a valid set, so all of it counts as savable whatever the estimate says."""
    if most is None:
        return {"share_of_savable": None, "savable_by": None}
    x = experiment.geometry.extent.samples[: None if most.method == "grid" else _POLICY_SAMPLES]
    safe = in_chunks(level, x) >= 0
    counted = int((safe | (most.level(x) >= 0)).sum())
    # A speck of a set is measured far better by its own samples.
    found = float(safe.sum()) if safe.sum() >= 1000 else share_of_constraint * len(x)
    return {"share_of_savable": min(1.0, found / max(counted, 1)), "savable_by": most.method}


def room_coverage(room: Room, most: Savable | None, tubes: dict[str, Any] | None) -> dict[str, Any]:
    """Without `most`, the backups of any tubes are the policies that it is held against."""
    if most is not None:
        saved, method = most.level(room.samples[:_POLICY_SAMPLES]) >= 0, most.method
    elif tubes:
        saved, method = tubes["saved"][: len(room.samples)], "policies"
    else:
        return {"share_of_savable": None, "savable_by": None}
    accepted = room.accepted[: len(saved)]
    share = int(accepted.sum()) / max(int((accepted | saved).sum()), 1)
    return {"share_of_savable": share, "savable_by": method}
