"""Which barrier, and which kind of shield, stands for a run."""

from frtcbf.barrier.cbf import CBF
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.verdict import Verdict, Verifier
from frtcbf.runs.state import Ending, RunState
from frtcbf.runs.tubes import tube_shield
from frtcbf.shield.room import Room
from frtcbf.shield.verdict import tube_verdict

# Tubes take some fifty times as long in each call, so they must give this many times the room.
_WORTH_TUBES = 2.0


def _final_verdict(state: RunState) -> tuple[CBF, Verdict]:
    """That of the best valid barrier; without one, the nearest to it is verified now."""
    experiment, progress, settings = state.experiment, state.progress, state.settings
    assert progress.best is not None
    barrier, geometry = progress.best_barrier(), experiment.geometry
    if progress.has_valid:
        verdict = Verdict(**progress.best["verdict"])
    else:
        verifier = Verifier(barrier.frozen(experiment.device), geometry, settings.proof, "final")
        verdict = verifier.decide(trial=progress.trials, progress=settings.trainer.progress_bar)
        state.stop_if_signalled()
        verdict.safe_set = safe_set_size(barrier, geometry)
    return CBF(barrier, state.problem, verdict.verdict), verdict


def choose(state: RunState, ending: Ending | None) -> tuple[CBF, Verdict, Room | None, Room | None]:
    """The barrier of the run, its verdict, its shield's room, and that of any tubes beside it."""
    geometry, progress, tubes = state.experiment.geometry, state.progress, tube_shield(state)
    by_tubes = Room(tubes, geometry) if tubes and (progress.has_tubes or not ending) else None
    if ending and (progress.has_valid or not (by_tubes and by_tubes.share)):
        cbf, verdict = _final_verdict(state)
        room = Room(cbf, geometry) if cbf.problem.loop and verdict.is_valid else None
        is_outdone = room and by_tubes and by_tubes.share > _WORTH_TUBES * room.share
        if not (is_outdone and state.settings.grows):
            cbf.backups = tubes.backups if tubes and room and by_tubes else None
            verdict.shield = room.figures() if room else None
            return cbf, verdict, room, by_tubes if room else None
    assert tubes is not None and by_tubes is not None
    verdict = tube_verdict(by_tubes)
    tubes.verdict = verdict.verdict
    return tubes, verdict, by_tubes, None
