"""The training loop: make a guide, fit, repair, prove, add the counterexamples, repeat."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack, unpack
from frtcbf.barrier.network import Barrier
from frtcbf.learning import plan
from frtcbf.learning.initialisation import AttemptState, first_state, with_ellipsoids
from frtcbf.learning.metrics import log_now, margins_of
from frtcbf.learning.module import BarrierModule
from frtcbf.proof.clocks import WorkClock
from frtcbf.proof.search import Findings
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.unfinished import usual_path
from frtcbf.proof.verdict import Verdict, Verifier, shared_search
from frtcbf.runs.callbacks import Checks
from frtcbf.runs.diagnosis import futile
from frtcbf.runs.state import Ending, RunState
from frtcbf.runs.trainer import fit_attempt
from frtcbf.support import ranks
from frtcbf.support.devices import threads
from frtcbf.support.errors import InputError
from frtcbf.support.tensors import Random

# Threads gain nothing on a layer with so few outputs, and stall when the cores are busy.
_FEW_NUMBERS = 2**17
# The share of each wanted margin with which W goes to the proof; thin ones prove slowly. When a
# phase ends, nearly any will do.
_READY, _LAST_CHANCE = 0.25, 1e-3
_COUNTEREXAMPLES = 16  # asked of one proof; as many as the sampler takes in at once
_TRIES_BESIDE_TUBES = 2  # where they already give a shield, more are not worth their time
_DEAR_PROOF_SECONDS = 40.0  # a longer one seldom ends, and would leave no time for a small set


class Loop:
    def __init__(
        self,
        state: RunState,
        make_module: Callable[..., BarrierModule],
        callbacks: Sequence[Callback],
        loggers: Sequence[Logger],
    ) -> None:
        self.state, self.progress, self.settings = state, state.progress, state.settings
        self.make_module, self.callbacks, self.loggers = make_module, callbacks, loggers
        self.experiment, self.proof_threads = state.experiment, torch.get_num_threads()
        self.sizing = plan.sizing(state.problem)

    def rounds(self) -> Iterator[dict[str, float]]:
        """The whole method. At each `yield`, Lightning takes the steps up to the next check.

        What is yielded are the latest margins. After a resume it goes on from `state` alone.
        """
        state, margins = self.state, dict[str, float]()
        while module := state.module or self._guide():
            verdict = None
            while state.module is module:
                if not state.is_check_due():
                    yield margins  # fit W to the guide, and then repair it
                    continue
                findings, is_ready = self._search(module)
                verdict = self._prove(module.candidate(), findings) if is_ready else None
                margins = margins_of(findings) if findings else {}
                log_now(self.loggers, margins, self.progress.total_steps)
                module.remember(findings, verdict)  # the counterexamples join the batches
                state.end_check(verdict)
            yield margins  # so that Lightning can close the attempt

    def run(self) -> Ending:
        """Drive `rounds`, with one `Trainer.fit` for each attempt."""
        state, sampler = self.state, self.settings.sampler
        numbers = (sampler.uniform + sampler.boundary) * max(self.settings.model.hidden or [64])
        with threads(1 if numbers <= _FEW_NUMBERS else self.proof_threads):
            for _ in (rounds := self.rounds()):
                if (module := state.module) and (cause := self._train(module, rounds)):
                    state.save()
                    if module.step and not self.progress.has_valid:  # it may be the best so far
                        state.keep_invalid(module.candidate(), module.score(module.search("last")))
                    return Ending(cause)
        return self.ending

    def resume(self, saved: dict[str, Any]) -> None:
        if saved["stage"]:
            self._start(saved["stage"]).load_state_dict(saved.get("module", {}), strict=False)
            (self.state.optimizer_state,) = saved["optimizer_states"]

    def _guide(self) -> BarrierModule | None:
        """Start the next attempt. If there is none, `ending` says why."""
        state, progress, experiment = self.state, self.progress, self.experiment
        while True:
            state.stop_if_signalled()
            valid = progress.best_barrier() if progress.has_valid else None
            shape = valid.architecture if valid else None
            situation = progress.history, shape, experiment.has_regulator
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
        module = self._start(first_state(experiment, attempt, progress.attempt))
        state.keep_invalid(module.barrier, -float("inf"))
        state.save()
        return module

    def _start(self, start: AttemptState) -> BarrierModule:
        self.state.module = self.make_module(
            self.state.problem, settings=self.settings, experiment=self.experiment, start=start
        )
        return self.state.module

    def _train(self, module: BarrierModule, rounds: Iterator[dict[str, float]]) -> str:
        """To the end of the attempt, or else of the run, whose cause it then gives."""
        state, first = self.state, self.progress.total_steps
        if cause := state.spent_budget():
            return cause
        last, checks = first + module.attempt.steps - module.step, Checks(state, rounds)
        steps = range(first, min(last, self.settings.trainer.max_steps or last))
        is_stopped = fit_attempt(module, steps, checks, self.callbacks, self.loggers, state.folder)
        if checks.has_diverged:
            state.end_attempt(module.attempt.kind, "diverged")
        elif is_stopped and state.module and not state.spent_budget():
            return "a callback stopped it"
        return ""

    def _search(self, module: BarrierModule) -> tuple[Findings | None, bool]:
        """The worst states that a search finds, and whether W is ready for the proof."""
        attempt, key = module.attempt, (self.settings.seed, self.progress.total_steps)
        if module.step < attempt.first_search:  # only a user's callbacks would want the margins
            return module.search(key) if self.callbacks else None, False
        # Where a proof takes minutes, it waits until the weights have come to rest.
        is_eager = self.settings.trainer.stop_when_valid and not self._is_proof_dear()
        needed = _READY if is_eager else float("inf")
        needed = _LAST_CHANCE if module.step in attempt.ends else needed
        random = Random(
            "hunt", key, ranks.rank(), device=module.device, dtype=self.experiment.dtype
        )
        has_fault = any(ranks.gather(module.sampler.hunt(random)))
        # Only the search finds the states of C that a small set has lost.
        is_needed = attempt.kind == "small" or self.callbacks or module.step in attempt.ends
        if has_fault and not is_needed:
            return None, False
        findings = module.search(key)
        self.state.keep_invalid(module.candidate(), min(module.score(findings), 0.0))
        return findings, module.score(findings) > needed and not has_fault

    def _is_proof_dear(self) -> bool:
        module = self.state.module
        return bool(module and module.attempt.kind == "guided" and self.sizing.is_sparse)

    def _prove(self, barrier: Barrier, findings: Findings | None) -> Verdict:
        """A valid barrier is kept, unless there is a better one."""
        state, progress, geometry = self.state, self.progress, self.experiment.geometry
        state.save()  # a proof can take minutes
        key, shows = (self.settings.seed, progress.total_steps), self.settings.trainer.progress_bar
        settings = self.settings.proof
        if settings.seconds is None and self._is_proof_dear():
            settings = dataclasses.replace(settings, seconds=_DEAR_PROOF_SECONDS)
        goes_on = bool(state.module and state.module.step < state.module.attempt.steps)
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
        experiment, base = self.experiment, valid if valid and not valid.layers else None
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
