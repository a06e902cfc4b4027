"""The training loop: make a guide, fit, repair, prove, add the counterexamples, repeat."""

import dataclasses
from functools import partial

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack, unpack
from frtcbf.barrier.network import Barrier
from frtcbf.learning import plan
from frtcbf.learning.initialisation import (
    first_state,
    needs_policies,
    with_ellipsoids,
)
from frtcbf.learning.module import BarrierModule
from frtcbf.proof.clocks import WorkClock
from frtcbf.proof.search import Findings
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.unfinished import usual_path
from frtcbf.proof.verdict import Verdict, Verifier, shared_search
from frtcbf.runs.diagnosis import futile
from frtcbf.runs.stages import DIVERGED, Stages
from frtcbf.runs.state import Ending
from frtcbf.support import ranks
from frtcbf.support.devices import threads
from frtcbf.support.errors import InputError

# The share of each wanted margin with which W goes to the proof; thin ones prove slowly. When a
# phase ends, nearly any will do.
_READY, _LAST_CHANCE = 0.25, 1e-3
_COUNTEREXAMPLES = 16  # asked of one proof; as many as the sampler takes in at once
_TRIES_BESIDE_TUBES = 2  # where they already give a shield, more are not worth their time
_DEAR_PROOF_SECONDS = 40.0  # a longer one seldom ends, and would leave no time for a small set


class Loop:
    def __init__(self, stages: Stages, proof_threads: int) -> None:
        self.stages, self.state, self.proof_threads = stages, stages.state, proof_threads
        self.progress, self.settings = self.state.progress, self.state.settings
        self.experiment, self.sizing = self.state.experiment, plan.sizing(self.state.problem)

    def run(self) -> Ending:
        """One `Trainer.fit` for each attempt. After a resume it goes on from `state` alone."""
        state = self.state
        while module := state.module if isinstance(state.module, BarrierModule) else self._guide():
            if state.is_check_due():  # the run was stopped before a proof
                self._check(module)
                continue
            cause = self.stages.fit(module, partial(self._check, module))  # fit W, and repair it
            if cause == DIVERGED:
                state.end_attempt(module.attempt.kind, "diverged")
            elif cause:
                state.save()
                if module.step and not self.progress.has_valid:  # it may be the best so far
                    state.keep_invalid(module.candidate(), module.score(module.search("last")))
                return Ending(cause)
        return self.ending

    def _check(self, module: BarrierModule) -> None:
        """After the search. If it found nothing, W goes to the proof."""
        _, findings, has_fault = module.examine(self.progress.total_steps)
        verdict = None
        if findings and module.step >= module.attempt.first_search:
            self.state.keep_invalid(module.candidate(), min(module.score(findings), 0.0))
            # Where a proof takes minutes, it waits until the weights have come to rest.
            is_eager = self.settings.trainer.stop_when_valid and not self._is_proof_dear()
            needed = _READY if is_eager else float("inf")
            needed = _LAST_CHANCE if module.step in module.ends else needed
            if module.score(findings) > needed and not has_fault:
                verdict = self._prove(module.candidate(), findings)
        module.remember(findings, verdict)  # the counterexamples join the batches
        self.state.end_check(verdict)

    def _guide(self) -> BarrierModule | None:
        """Start the next attempt. If there is none, `ending` says why."""
        state, progress, experiment = self.state, self.progress, self.experiment
        while True:
            state.stop_if_signalled()
            valid = state.best_barrier() if progress.has_valid else None
            shape = valid.architecture if valid else None
            situation = progress.history, shape, experiment.has_regulator, experiment.own
            if (attempt := plan.next_attempt(state.problem, self.settings, *situation)) is None:
                self.ending = Ending("the barrier is valid" if valid else progress.stalled(), True)
                return None
            if cause := progress.best and state.spent_budget():
                self.ending = Ending(cause)
                return None
            if not valid and progress.has_tubes and progress.attempt >= _TRIES_BESIDE_TUBES:
                self.ending = Ending(progress.stalled(), True)
                return None
            if not valid and (
                end := ranks.from_first(lambda: futile(experiment, progress.history))
            ):
                self.ending = end
                return None
            if attempt.kind != "ellipsoids":
                break
            state.end_attempt(attempt.kind, self._add_ellipsoids(attempt, valid))
        if needs_policies(experiment, attempt) and (
            cause := self.stages.fit_policies(experiment.game)
        ):
            if progress.best is None:  # every run leaves a barrier, so an ellipsoid stands in
                blank = dataclasses.replace(attempt, kind="small", warm_start="none")
                start = first_state(experiment, blank)["average"]
                state.keep_invalid(unpack(start, experiment.own.network), -float("inf"))
            self.ending = Ending(cause)
            return None
        module = self.stages.start(first_state(experiment, attempt, progress.attempt))
        state.keep_invalid(module.barrier, -float("inf"))
        state.save()
        return module

    def _is_proof_dear(self) -> bool:
        module = self.state.module
        is_guided = isinstance(module, BarrierModule) and module.attempt.kind == "guided"
        return is_guided and self.sizing.is_sparse

    def _prove(self, barrier: Barrier, findings: Findings | None) -> Verdict:
        """A valid barrier is kept, unless there is a better one."""
        state, progress, geometry = self.state, self.progress, self.experiment.geometry
        state.save()  # a proof can take minutes
        key, shows = (self.settings.seed, progress.total_steps), self.settings.trainer.progress_bar
        settings = self.settings.proof
        if settings.seconds is None and self._is_proof_dear():
            settings = dataclasses.replace(settings, seconds=_DEAR_PROOF_SECONDS)
        goes_on = bool(state.module and state.module.step < state.module.steps)
        verifier = Verifier(barrier, geometry, settings, key, WorkClock(state.deadline), goes_on)
        with threads(self.proof_threads):
            verdict = verifier.decide(findings, progress.trials, shows, _COUNTEREXAMPLES)
        state.stop_if_signalled()
        progress.trials += 1
        progress.proof_seconds += verdict.proof["seconds"] if verdict.proof else 0.0
        if verdict.is_valid:
            verifier.leave_proof(usual_path(state.folder, barrier, state.problem))
            size = ranks.gather(safe_set_size(barrier, geometry))[0]
            cbf = CBF(barrier, state.problem, verdict.verdict)
            progress.keep_valid(cbf, dataclasses.replace(verdict, safe_set=size), state.folder)
        return verdict

    def _add_ellipsoids(self, attempt: plan.Attempt, valid: Barrier | None) -> str:
        """They are shaped to be valid, so they go straight to the proof. It gives the outcome."""
        experiment, base = self.experiment, valid if valid and not valid.has_network else None
        if packed := ranks.from_first(
            lambda: (found := with_ellipsoids(experiment, attempt, base)) and pack(found)
        ):
            barrier = unpack(packed).to(experiment.device)
            self.state.keep_invalid(barrier, -1.0)
            findings = shared_search(barrier, experiment.geometry, self.progress.attempt)
            return self._prove(barrier, findings).verdict
        is_last = self.settings.model.hidden == [] or self.settings.trainer.attempts == 1
        if self.progress.best is None and is_last:
            raise InputError(
                "no equilibrium in X can be held; add it, or allow a network and a second attempt",
                "sets.initial",
            )
        return "idle"
