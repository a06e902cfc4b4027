"""Why a run ended without a valid barrier, and what to try."""

from frtcbf.barrier.network import Barrier
from frtcbf.grid.viability import doomed_state
from frtcbf.learning.stage import Context
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.proof.search import BARRIER, Findings, affordable, search
from frtcbf.proof.verdict import Verdict
from frtcbf.tensors import Random

NOT_VIABLE_REMEDY = "Shrink sets.initial, widen sets.constraint or strengthen the controls."


def diagnose(context: Context, barrier: Barrier, verdict: Verdict, diverged: bool) -> str:
    geometry, problem = context.geometry, context.geometry.problem
    if diverged:
        return "The last good checkpoint is kept. Lower optimizer.learning_rate, or check the dynamics."
    findings = _search(barrier, geometry)
    if not findings.broken:
        if verdict.verdict == "refuted":
            return (
                "Only a small violation is left. Resume with a larger budget, or raise loss.margin."
            )
        return "No violation was found, but the proof needs more time: raise proof.seconds."
    if findings.broken == [BARRIER] and (gamma := _sufficient_gamma(barrier, problem)):
        return (
            f"gamma is too small: the search finds no fault with this barrier at gamma={gamma:g}."
        )
    suspects = geometry.points[barrier(geometry.points).argsort()[:256]]
    if (state := doomed_state(geometry, context.room, suspects)) is not None:
        return (
            f"C is probably not viable: no control that was tried keeps ({problem.domain.describe(state)}) "
            f"in X. {NOT_VIABLE_REMEDY}"
        )
    return (
        "No cause stands out. Give it more time (trainer.max_seconds, trainer.attempts) or another "
        "seed; a smaller sets.initial or a larger gamma makes the problem easier."
    )


def _sufficient_gamma(barrier: Barrier, problem: Problem) -> float | None:
    for factor in (2, 5, 20, 100, 1000):
        eased = Problem(problem.to_dict() | {"gamma": problem.gamma * factor}, problem.function)
        if not _search(barrier, Geometry(eased)).broken:
            return eased.gamma
    return None


def _search(barrier: Barrier, geometry: Geometry) -> Findings:
    samples = affordable(2048, barrier)
    return search(barrier, geometry, Random("diagnosis"), samples, samples // 16)
