"""The whole verdict on a stored barrier: with a loop, that of its shield, and the shield's room."""

from pathlib import Path
from typing import Any

import torch

from frtcbf.barrier.cbf import CBF
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.proof import verdict as proof
from frtcbf.proof.settings import ProofSettings
from frtcbf.proof.verdict import Verdict
from frtcbf.shield.room import Room
from frtcbf.support import ranks
from frtcbf.support.tensors import CPU


def check(
    cbf: CBF,
    problem: Problem | None = None,
    settings: ProofSettings | None = None,
    *,
    device: torch.device | str = CPU,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | Path | None = None,
    resume: bool = False,
) -> Verdict:
    """Check a barrier afresh, against its own problem or another with the same states.

    With a loop, the verdict is that of a shield which knows that loop. A proof that runs out of
    time is saved to `checkpoint`; with `resume`, it goes on from there.
    """
    with ranks.alone():
        return judge(
            cbf, problem or cbf.problem, settings, device, seed, progress, checkpoint, resume
        )


def judge(cbf: CBF, problem: Problem, *options: Any, is_saved: bool = False) -> Verdict:
    """`check`, shared out among the ranks. The options are those of `check_together`."""
    if problem.loop and cbf.is_steering_only:
        geometry = Geometry(problem)
        verdict = tube_verdict(Room(CBF(cbf.barrier, problem, backups=cbf.backups), geometry))
        if verdict.is_valid:
            proof.require_no_new_mistake(geometry, cbf.problem)
    else:
        verdict = proof.check_together(cbf, problem, *options)
        if problem.loop and verdict.is_valid and ranks.rank() == 0:
            verdict.shield = Room(CBF(cbf.barrier, problem, "proved"), Geometry(problem)).figures()
    changed = {*problem.differences(cbf.problem)} - {"loop", "sets.initial", "gamma"}
    is_other = problem.loop and not problem.loop.lies_within(cbf.problem.loop)
    if problem.loop and verdict.is_valid and not is_saved and (is_other or changed):
        verdict.warnings.append(
            "the stored shield predicts by its own model and loop, and is not proved for these. "
            "Use one that knows them: verify with save=FILE, and load that file"
        )
    return verdict


def tube_verdict(room: Room) -> Verdict:
    """Each ok call proves the claim for itself. What is left to show is that there are any."""
    verdict, figures = proof.blank_verdict(room.geometry), room.figures()
    if figures["share_of_constraint"] or figures["share_of_initial"]:
        verdict.verdict, verdict.reason, verdict.shield = "proved", proof.PROVED_SHIELD, figures
    else:
        verdict.reason = "no state was found from which a tube stays in X and reaches its end"
    return verdict
