"""Where an attempt stands, as plain data: from here a module starts, or goes on."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from frtcbf.barrier.file import pack
from frtcbf.barrier.network import Barrier
from frtcbf.learning import initialisation
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.guide import Guide
from frtcbf.learning.plan import Attempt
from frtcbf.support import ranks
from frtcbf.support.tensors import Random

# attempt, and its index in the run; step; the barrier's weights; their running average, with the
# architecture; the state of each rank's sampler; and a guide, or else a cloud of states around C.
AttemptState = dict[str, Any]


def pack_origin(origin: Guide | Tensor) -> AttemptState:
    return {"guide": vars(origin)} if isinstance(origin, Guide) else {"cloud": origin}


def unpack_origin(state: AttemptState) -> Guide | Tensor:
    return Guide(**state["guide"]) if "guide" in state else state["cloud"]


def first_state(
    experiment: Experiment, attempt: Attempt, index: int = 0, previous: Barrier | None = None
) -> AttemptState:
    """Rank 0 makes it and hands it to the others."""

    def make() -> AttemptState:
        random = Random("start", experiment.settings.seed, index)
        origin: Guide | Tensor
        if attempt.kind == "guided":
            barrier, origin = initialisation.guided_start(experiment, attempt, random)
            planned = attempt if experiment.heading is None else attempt.fitted_closely()
        else:
            barrier, origin = initialisation.small_start(experiment, attempt, previous, random)
            planned = attempt
        packed = pack(barrier)
        place = {"attempt": asdict(planned), "index": index, "step": 0, "samplers": [{}]}
        return place | {"weights": packed["weights"], "average": packed} | pack_origin(origin)

    return ranks.from_first(make)
