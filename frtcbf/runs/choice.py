"""Which barrier, and which kind of shield, stands for a run."""

import math
from typing import NamedTuple

from frtcbf.barrier.cbf import CBF
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.verdict import Verdict, Verifier
from frtcbf.runs.state import Ending, RunState
from frtcbf.runs.tubes import tube_shield
from frtcbf.shield.room import Room
from frtcbf.shield.verdict import add_room, tube_verdict

# Tubes take far longer in each call, so they must give this many times the room.
_WORTH_TUBES = 2.0


class Choice(NamedTuple):
    cbf: CBF
    verdict: Verdict
    room: Room | None  # of its shield
    beside: Room | None  # of the tubes beside a shield that rests on W


def _final_verdict(state: RunState) -> tuple[CBF, Verdict]:
    """That of the best valid barrier; without one, the nearest to it is verified now."""
    experiment, progress, settings = state.experiment, state.progress, state.settings
    assert progress.best is not None
    barrier, geometry = state.best_barrier(), experiment.geometry
    if progress.has_valid:
        verdict = Verdict(**progress.best["verdict"])
    else:
        verifier = Verifier(barrier.frozen(experiment.device), geometry, settings.proof, "final")
        verdict = verifier.decide(trial=progress.trials, progress=settings.trainer.progress_bar)
        state.stop_if_signalled()
        verdict.safe_set = safe_set_size(barrier, geometry)
    return CBF(barrier, state.problem, verdict.verdict), verdict


def choose(state: RunState, ending: Ending | None) -> Choice:
    """A valid shield comes first. Of two such, tubes must be worth their time."""
    geometry, progress, tubes = state.experiment.geometry, state.progress, tube_shield(state)
    by_tubes = None
    if tubes and (progress.has_tubes or not ending):
        room = Room(tubes, geometry)
        by_tubes = Choice(tubes, tube_verdict(room), room, None)
        tubes.verdict = by_tubes.verdict.verdict
    if by_tubes and (not ending or (by_tubes.verdict.shield and not progress.has_valid)):
        return by_tubes
    cbf, verdict = _final_verdict(state)
    if not (cbf.problem.loop and verdict.is_valid):
        return Choice(cbf, verdict, None, None)
    add_room(verdict, room := Room(cbf, geometry))
    cbf.verdict = verdict.verdict
    if by_tubes is None:
        return Choice(cbf, verdict, room, None)
    worth = _WORTH_TUBES if state.settings.grows else math.inf
    if _merit(by_tubes.verdict, 1 / worth) > _merit(verdict, 1):
        return by_tubes
    cbf.backups = by_tubes.cbf.backups
    return Choice(cbf, verdict, room, by_tubes.room)


def _merit(verdict: Verdict, weight: float) -> tuple[bool, bool, float]:
    share = verdict.shield["share_of_constraint"] if verdict.shield else 0.0
    return verdict.is_valid, bool(verdict.shield), weight * share
