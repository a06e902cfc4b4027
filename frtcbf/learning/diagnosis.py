"""Why a run ended without a valid barrier, and what to try."""

import dataclasses

import torch

from frtcbf import ranks
from frtcbf.barrier.network import Barrier
from frtcbf.grid.viability import doomed_state
from frtcbf.learning.optimizers import cycle, make_optimizer
from frtcbf.learning.plan import Attempt
from frtcbf.learning.stage import Context, Stage
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.proof.search import affordable, explore, search
from frtcbf.proof.verdict import Verdict
from frtcbf.tensors import CPU, Random

NOT_VIABLE_REMEDY = "Shrink sets.initial, widen sets.constraint or strengthen the controls."
_MORE = "resume with a larger trainer.max_steps, trainer.max_seconds or trainer.attempts"
_TRIAL_STEPS = 200


def diagnose(context: Context, barrier: Barrier, verdict: Verdict, diverged: bool) -> str:
    geometry, problem = context.geometry, context.geometry.problem
    if diverged:
        return "The last good checkpoint is kept. Lower optimizer.learning_rate."
    if verdict.verdict == "unknown" and min(verdict.margins.values(), default=0) > 1e-4:
        return "No violation was found, but the proof needs more time: raise proof.seconds."
    if verdict.proof and verdict.counterexample:
        return "Only the proof saw this violation. Check the dynamics near it, or " + _MORE + "."
    suspects = geometry.points[barrier(geometry.points).argsort()[:256]]
    if (state := doomed_state(geometry, context.room, suspects)) is not None:
        where = problem.domain.describe(state)
        return (
            f"C is probably not viable: no control tried keeps ({where}) in X. {NOT_VIABLE_REMEDY}"
        )
    if context.settings.loss.form == "paper":
        return "The paper's recipe has no margins and seldom ends valid; use the default one."
    for factor in (1, 5, 50):
        if _passes_with(context, barrier, problem.gamma * factor):
            if factor == 1:
                return f"Training was cut short; {_MORE}."
            return f"gamma is too small: a short trial at gamma={problem.gamma * factor:g} passed."
    return f"No cause stands out. Try another seed or a smaller sets.initial, or {_MORE}."


def _passes_with(context: Context, barrier: Barrier, gamma: float) -> bool:
    """Whether the search finds no fault after a little more training at this gamma."""
    problem, random = context.geometry.problem, Random("diagnosis")
    geometry = Geometry(Problem(problem.to_dict() | {"gamma": gamma}, problem.function))
    samples, shape = affordable(2048, barrier), barrier.architecture
    if ranks.count() == 1 and samples == 2048:  # the loss would wait for the other ranks
        margin = context.settings.loss.margin
        attempt = Attempt(shape.head, shape.hidden, shape.beta, _TRIAL_STEPS, margin, "previous")
        cloud = explore(barrier, geometry, samples, random).inside
        stage = Stage(
            dataclasses.replace(context, geometry=geometry, device=CPU), attempt, barrier, cloud
        )
        optimizer = make_optimizer(stage.barrier.parameters(), "soap", 0.0)
        for step in range(_TRIAL_STEPS):
            batch = stage.sampler.draw(step, Random("diagnosis", step, dtype=context.dtype))
            loss = torch.stack(list(stage.objective(batch).values())).sum()
            if not loss.isfinite():
                return False
            optimizer.param_groups[0]["lr"] = 5e-3 * cycle(step, _TRIAL_STEPS)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        barrier = stage.barrier.frozen()
    return not search(barrier, geometry, random, samples, samples // 16).broken
