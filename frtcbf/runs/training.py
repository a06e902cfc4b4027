"""Attempt after attempt, until a barrier is valid or the budget is spent.

All that decides the course of a run is in `Progress` and the current stage. A checkpoint holds
both, so a resumed run repeats the steps of an unbroken one.
"""

import dataclasses
import signal
import time
from pathlib import Path
from typing import Any

import torch

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import FILE_NAME
from frtcbf.barrier.network import Barrier
from frtcbf.learning import plan
from frtcbf.learning.data import BarrierData
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.initialisation import with_ellipsoids
from frtcbf.learning.module import BarrierModule
from frtcbf.learning.stage import Stage, begin_stage, restore_stage
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, Findings
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.unfinished import usual_path
from frtcbf.proof.verdict import CONDITION_NAMES, Verdict, Verifier, shared_search
from frtcbf.runs.callbacks import Supervisor
from frtcbf.runs.keeping import keep_valid
from frtcbf.runs.launch import fit_module
from frtcbf.runs.progress import Progress, pack, recipe, unpack, write_checkpoint
from frtcbf.runs.tracking import Tracker
from frtcbf.support import ranks, signals
from frtcbf.support.devices import threads
from frtcbf.support.errors import InputError, Interrupted

# A barrier goes to the proof early only with this share of each margin: thin ones prove slowly.
_READY = 0.25
_LAST_CHANCE = 1e-3  # the share that will do when an attempt ends
# Past 5 states a large set is seldom proved, so it gets only this long; its proof can be resumed.
_SHORT_PROOF = 40.0
# The default time, by the most states that it is for.
_BUDGETS = ((2, 300.0), (3, 600.0), (5, 900.0), (6, 1050.0), (float("inf"), 1500.0))
_SECOND_LOOK = 3  # the effort of a search that may spare a proof of minutes
_COUNTEREXAMPLES = 16  # asked of one proof; as many as the sampler takes in at once


def _is_near_miss(findings: Findings, rate: float) -> bool:
    margins = findings.margins
    return min(margins[INITIAL], margins[CONSTRAINT]) > -0.1 and margins[BARRIER] > -0.5 * rate


class Training:
    def __init__(
        self,
        experiment: Experiment,
        folder: Path,
        tracker: Tracker,
        saved: dict[str, Any] | None,
        started: float,
    ) -> None:
        self.experiment, self.folder, self.tracker = experiment, folder, tracker
        self.settings, self.problem = experiment.settings, experiment.geometry.problem
        self.progress = Progress(**saved["progress"]) if saved else Progress()
        self.started = started - self.progress.seconds
        self.diverged, self.is_done, self.threads = False, False, torch.get_num_threads()
        self.stage: Stage | None = None
        self.optimizer: torch.optim.Optimizer | None = None
        self.optimizer_state: dict[str, Any] | None = None
        if saved and saved["stage"]:
            self.stage = restore_stage(experiment, saved["stage"], saved["state_dict"])
            (self.optimizer_state,) = saved["optimizer_states"]

    def run(self) -> str:
        """Train, and say what ended it."""
        # Tensors this small gain nothing from threads, which stall when the cores are busy.
        sampler, widths = self.settings.sampler, self.settings.model.hidden or [64]
        is_small = (sampler.uniform + sampler.boundary) * max(widths) <= 2**17
        with threads(1 if is_small else self.threads):
            return self._attempt_until_done()

    def _attempt_until_done(self) -> str:
        progress = self.progress
        while True:
            if self.stage is None:
                self.stop_if_signalled()
                if (attempt := self._next_attempt()) is None:
                    return self._finished()
                if progress.best and (ending := self._out_of_budget()):
                    return ending
                if attempt.kind == "ellipsoids":
                    self._add_ellipsoids(attempt)
                    continue
                self._begin_stage(attempt)
            self.stop_if_signalled()
            if self.check_is_due() and self.check():
                continue
            if ending := self._out_of_budget():
                self._consider_latest()
                return ending
            assert self.stage is not None
            last = self.stage.attempt.steps
            if limit := self.settings.trainer.max_steps:
                last = min(last, progress.step + limit - progress.total_steps)
            fit_module(
                BarrierModule(self.stage, self.settings, progress, self.optimizer_state),
                BarrierData(self.stage.sampler, self.settings.seed, progress, last),
                Supervisor(self, last),
                self.experiment.device,
            )
            if self.diverged:
                self._end_attempt(self.stage.attempt, "diverged")

    def _next_attempt(self) -> plan.Attempt | None:
        progress = self.progress
        valid, near_miss = (
            packed and unpack(packed).architecture
            for packed in (progress.best if progress.has_valid else None, progress.near_miss)
        )
        now = plan.Situation(
            progress.history, valid or None, near_miss or None, self.experiment.has_regulator
        )
        return plan.next_attempt(self.problem, self.settings, now)

    def _finished(self) -> str:
        self.is_done = True
        if self.progress.has_valid:
            return "the barrier is valid"
        outcomes = [outcome for _, outcome in self.progress.history]
        spoilt = f", {count} on a NaN loss" if (count := outcomes.count("diverged")) else ""
        return f"all {len(outcomes)} attempts stalled{spoilt}"

    def _out_of_budget(self) -> str:
        limit = self.settings.trainer.max_steps
        if limit and self.progress.total_steps >= limit:
            return f"trainer.max_steps={limit} was reached"
        return f"trainer.max_seconds={self._budget():g} ran out" if self.out_of_time() else ""

    def _budget(self) -> float:
        trainer, states = self.settings.trainer, len(self.problem.domain)
        if trainer.max_seconds or trainer.max_steps:
            return trainer.max_seconds or float("inf")
        return next(seconds for most, seconds in _BUDGETS if states <= most)

    def out_of_time(self) -> bool:
        return ranks.gather(time.monotonic() - self.started > self._budget())[0]

    def _begin_stage(self, attempt: plan.Attempt) -> None:
        progress = self.progress
        previous = unpack(progress.near_miss) if progress.near_miss else None
        self.stage = begin_stage(self.experiment, attempt, progress.attempt, previous)
        self._keep_invalid(self.stage.barrier, -float("inf"))
        self.save()

    def _end_attempt(self, attempt: plan.Attempt, outcome: str) -> None:
        self.stage = self.optimizer = self.optimizer_state = None
        self.diverged = False
        self.progress.attempt += 1
        self.progress.history.append((attempt.kind, outcome))
        self.progress.step = self.progress.checked_step = 0
        self.save()

    def _add_ellipsoids(self, attempt: plan.Attempt) -> None:
        progress, outcome = self.progress, "idle"

        def design() -> dict[str, Any] | None:
            valid = progress.best_barrier() if progress.has_valid else None
            barrier = with_ellipsoids(self.experiment, attempt, valid)
            return None if barrier is None else pack(barrier)

        if packed := ranks.from_first(design):
            barrier, key = (
                unpack(packed).to(self.experiment.device),
                ("ellipsoids", progress.attempt),
            )
            verdict = self._judge(
                barrier, shared_search(barrier, self.experiment.geometry, key), key
            )
            outcome = verdict.verdict
            self._keep_invalid(barrier, -1.0)
        elif progress.best is None and (
            self.settings.model.hidden == [] or self.settings.trainer.attempts == 1
        ):
            raise InputError(
                "no equilibrium in X can be held; add it, or allow a network and a second attempt",
                "sets.initial",
            )
        self._end_attempt(attempt, outcome)

    def check_is_due(self) -> bool:
        assert self.stage is not None
        step, attempt = self.progress.step, self.stage.attempt
        ends = step in (attempt.steps, *attempt.ends)
        return step > self.progress.checked_step and (
            ends or step % self.settings.trainer.check_every == 0
        )

    def check(self) -> bool:
        """Search for violations and, if there is none, judge. True if the attempt is over."""
        stage, progress = self.stage, self.progress
        assert stage is not None
        attempt, is_over = stage.attempt, False
        if progress.step > attempt.first_search:
            is_over = self._examine(stage)
        if not is_over:
            progress.checked_step = progress.step
            self.save()
        return is_over

    def _examine(self, stage: Stage) -> bool:
        progress, attempt = self.progress, stage.attempt
        barrier, key = (
            stage.average.frozen(self.experiment.device),
            (self.settings.seed, progress.total_steps),
        )
        ends, verdict = progress.step in (attempt.steps, *attempt.ends), None
        # Where judging takes minutes, it waits until the weights have come to rest.
        is_early = self.settings.trainer.stop_when_valid and not self._is_hard_to_judge()
        findings, score = self._search(stage, barrier, key, ends or is_early)
        if (is_early and score >= _READY) or (ends and score > _LAST_CHANCE):
            verdict = self._judge(barrier, findings, key)
        margins = {f"margin/{CONDITION_NAMES[c]}": margin for c, margin in findings.margins.items()}
        self.tracker.log(progress.total_steps, margins)
        for condition in findings.broken:
            if condition != INITIAL or self.problem.has_initial:
                stage.sampler.remember(condition, findings.states[condition])
        if verdict and verdict.condition is not None:
            state = self.experiment.geometry.points.new_tensor(verdict.counterexamples * 8)
            stage.sampler.remember(verdict.condition, state)
            self.experiment.geometry.require_defined(state[self.problem.initial.level(state) >= 0])
        self._keep_invalid(barrier, min(score, 0.0) if verdict else score)
        if progress.step < attempt.steps and not (verdict and verdict.is_valid):
            return False
        if attempt.kind == "small":
            is_near = _is_near_miss(findings, self.experiment.scales.rate)
            progress.near_miss = pack(barrier) if is_near else None
        self._end_attempt(attempt, verdict.verdict if verdict else "unknown")
        return True

    def _is_hard_to_judge(self) -> bool:
        is_large = self.stage is not None and self.stage.attempt.kind == "guided"
        return is_large and len(self.problem.domain) > 5

    def _search(
        self, stage: Stage, barrier: Barrier, key: object, decides: bool = True
    ) -> tuple[Findings, float]:
        """The findings, and the least share of its target that a margin has."""
        targets = stage.objective.targets
        is_dear = decides and len(self.problem.domain) > 4 and self.progress.attempt > 0
        for effort in (1, _SECOND_LOOK)[: 1 + is_dear]:
            findings = shared_search(barrier, self.experiment.geometry, key, effort)
            score = min(findings.margins[name] / (targets[name] or 1.0) for name in targets)
            if score <= _LAST_CHANCE:
                break
        return findings, score

    def _consider_latest(self) -> None:
        """The budget may end between two checks, with the best weights so far."""
        self.save()
        stage, progress = self.stage, self.progress
        if stage is None or progress.has_valid or progress.step == progress.checked_step:
            return
        barrier = stage.average.frozen(self.experiment.device)
        self._keep_invalid(barrier, self._search(stage, barrier, "latest")[1])

    def _judge(self, barrier: Barrier, findings: Findings, key: object) -> Verdict:
        """A valid barrier is kept, unless there is a better one."""
        self.save()  # a proof can take minutes
        progress, geometry, settings = self.progress, self.experiment.geometry, self.settings.proof
        if self._is_hard_to_judge():
            seconds = _SHORT_PROOF if settings.seconds is None else settings.seconds
            settings = dataclasses.replace(settings, seconds=seconds)
        verifier = Verifier(barrier, geometry, settings, key)
        with threads(self.threads):
            verdict = verifier.decide(
                findings, progress.trials, self.settings.trainer.progress_bar, _COUNTEREXAMPLES
            )
        self.stop_if_signalled()
        progress.trials += 1
        progress.proof_seconds += verdict.proof["seconds"] if verdict.proof else 0.0
        if verdict.is_valid:
            verifier.leave_proof(usual_path(self.folder, barrier, self.problem))
            verdict.safe_set = ranks.gather(safe_set_size(barrier, geometry))[0]
            keep_valid(progress, CBF(barrier, self.problem, verdict.verdict), verdict, self.folder)
        return verdict

    def _keep_invalid(self, barrier: Barrier, score: float) -> None:
        """Until one is valid, the nearest to it stands for the run."""
        best = self.progress.best
        if best is None or (not self.progress.has_valid and score >= best["score"]):
            self.progress.best = pack(barrier) | {"score": score, "verdict": None}

    def stop_if_signalled(self) -> None:
        if number := max(ranks.gather(signals.received())):
            self.save()
            kept = f"the best valid barrier so far is {self.folder / FILE_NAME}; "
            raise Interrupted(
                f"stopped by {signal.Signals(number).name} at step {self.progress.total_steps}; "
                f"{kept * self.progress.has_valid}continue with resume=true run_dir={self.folder}",
                128 + number,
            )

    def save(self) -> None:
        self.progress.seconds = time.monotonic() - self.started
        if self.optimizer is not None:
            self.optimizer_state = self.optimizer.state_dict()
        content = {
            "problem": self.problem.to_dict(),
            "function": self.problem.fingerprint,
            "recipe": recipe(self.settings),
            "progress": vars(self.progress),
            "state_dict": self.stage and self.stage.barrier.state_dict(),
            "optimizer_states": [self.optimizer_state],
            "stage": self.stage and self.stage.state(),
        }
        if ranks.rank() == 0:
            write_checkpoint(self.folder, content)
