"""Attempts that an earlier release stored."""

from frtcbf.barrier.file import unpack
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guides.guide import ellipsoid_guide
from frtcbf.learning.initialisation import AttemptState
from frtcbf.support.tensors import Random


def with_guide(state: AttemptState, experiment: Experiment) -> AttemptState:
    """Up to format 2, a small attempt had no guide. Its own weights so far become one."""
    if "guide" in state:
        return state
    attempt, barrier = state["attempt"], unpack(state["average"]).frozen()
    guide = ellipsoid_guide(barrier, experiment.geometry, attempt["margin"], Random("migration"))
    attempt = attempt | {"kind": "small", "ends": (0, attempt["steps"])}
    return state | {"attempt": attempt, "guide": vars(guide), "samplers": [{}]}
