"""Attempt after attempt, until a barrier is valid or the budget is spent.

All that decides the course of a run is in `Progress` and the current stage. A checkpoint holds
both, so a resumed run repeats the steps of an unbroken one.
"""

import signal
import time
from pathlib import Path
from typing import Any

import torch

from frtcbf import ranks, signals
from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import FILE_NAME
from frtcbf.barrier.network import Barrier
from frtcbf.devices import threads
from frtcbf.errors import Interrupted
from frtcbf.learning import plan
from frtcbf.learning.callbacks import Supervisor
from frtcbf.learning.data import BarrierData
from frtcbf.learning.launch import fit_module
from frtcbf.learning.module import BarrierModule
from frtcbf.learning.progress import Progress, pack, recipe, unpack, write_checkpoint
from frtcbf.learning.stage import Context, Stage, begin_stage, restore_stage
from frtcbf.learning.tracking import Tracker
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, Findings
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.unfinished import usual_path
from frtcbf.proof.verdict import CONDITION_NAMES, Judge, Verdict, shared_search

# A barrier goes to the proof early only with this share of each margin: thin ones prove slowly.
_READY = 0.25
_LAST_CHANCE = 1e-3  # the share that will do when an attempt ends
_WORTHWHILE_GROWTH = 1.01
_COUNTEREXAMPLES = 16  # asked of one proof; as many as the sampler takes in at once


def _is_near_miss(findings: Findings, rate: float) -> bool:
    margins = findings.margins
    return min(margins[INITIAL], margins[CONSTRAINT]) > -0.1 and margins[BARRIER] > -0.5 * rate


class Training:
    def __init__(
        self,
        context: Context,
        folder: Path,
        tracker: Tracker,
        saved: dict[str, Any] | None,
        started: float,
    ) -> None:
        self.context, self.folder, self.tracker = context, folder, tracker
        self.settings, self.problem = context.settings, context.geometry.problem
        self.progress = Progress(**saved["progress"]) if saved else Progress()
        self.started = started - self.progress.seconds
        self.diverged, self.threads = False, torch.get_num_threads()
        self.stage: Stage | None = None
        self.optimizer: torch.optim.Optimizer | None = None
        self.optimizer_state: dict[str, Any] | None = None
        if saved and saved["stage"]:
            self.stage = restore_stage(context, saved["stage"], saved["state_dict"])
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
                if progress.best and (ending := self._finished() or self._out_of_budget()):
                    return ending
                self._begin_stage()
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
                self.context.device,
            )
            if self.diverged:
                return f"the loss turned NaN by step {progress.total_steps}"

    def _finished(self) -> str:
        progress = self.progress
        if not progress.has_valid:
            attempts = self.settings.trainer.attempts
            return f"all {attempts} attempts stalled" if progress.attempt >= attempts else ""
        grown = progress.idle_rounds >= 2 or progress.growth_rounds >= plan.GROWTH_ROUNDS
        return "the barrier is valid" if grown or not self.settings.grow else ""

    def _out_of_budget(self) -> str:
        limit = self.settings.trainer.max_steps
        if limit and self.progress.total_steps >= limit:
            return f"trainer.max_steps={limit} was reached"
        return f"trainer.max_seconds={self._budget():g} ran out" if self.out_of_time() else ""

    def _budget(self) -> float:
        trainer, states = self.settings.trainer, len(self.problem.domain)
        if trainer.max_seconds or trainer.max_steps:
            return trainer.max_seconds or float("inf")
        return 300.0 if states <= 2 else 600.0 if states <= 6 else 1500.0

    def out_of_time(self) -> bool:
        return ranks.gather(time.monotonic() - self.started > self._budget())[0]

    def _begin_stage(self) -> None:
        progress = self.progress
        packed = progress.best if progress.has_valid else progress.near_miss
        previous = unpack(packed) if packed else None
        shape = None if previous is None else previous.architecture
        if shape is not None and progress.has_valid:
            attempt = plan.growth_attempt(shape, self.problem, self.settings)
        else:
            attempt = plan.attempt_number(progress.attempt, self.problem, self.settings, shape)
        self.stage = begin_stage(self.context, attempt, progress.attempt, previous)
        if self.progress.best is None:
            self._keep(self.stage.barrier, -float("inf"), None)
        self.save()

    def _end_stage(self) -> None:
        self.stage = self.optimizer = self.optimizer_state = None
        self.progress.attempt += 1
        self.progress.step = self.progress.checked_step = 0

    def check_is_due(self) -> bool:
        assert self.stage is not None
        progress, trainer = self.progress, self.settings.trainer
        ends = progress.step == self.stage.attempt.steps
        return progress.step > progress.checked_step and (
            ends or progress.step % trainer.check_every == 0
        )

    def check(self) -> bool:
        """Search for violations and, if there is none, judge. True if the attempt is over."""
        stage, progress = self.stage, self.progress
        assert stage is not None
        barrier = stage.average.frozen(self.context.device)
        ends, key = progress.step == stage.attempt.steps, (self.settings.seed, progress.total_steps)
        findings, score = self._search(stage, barrier, key)
        may_stop = self.settings.trainer.stop_when_valid and not stage.attempt.grows
        verdict = None
        if (may_stop and score >= _READY) or (ends and score > _LAST_CHANCE):
            verdict = self._judge(barrier, findings, key)
        margins = {f"margin/{CONDITION_NAMES[c]}": margin for c, margin in findings.margins.items()}
        self.tracker.log(progress.total_steps, margins)
        for condition in findings.broken:
            stage.sampler.remember(condition, findings.states[condition])
        if verdict and verdict.condition is not None:
            state = self.context.geometry.points.new_tensor(verdict.counterexamples * 8)
            stage.sampler.remember(verdict.condition, state)
            self.context.geometry.require_defined(state[self.problem.initial.level(state) >= 0])
        valid = verdict if verdict and verdict.is_valid else None
        if stage.attempt.grows:
            if ends:
                self._finish_growth_round(barrier, valid)
        elif valid or (progress.best is not None and score >= progress.best["score"]):
            self._keep(barrier, min(score, 0.0) if verdict and not valid else score, valid)
        progress.checked_step = progress.step
        if over := ends or valid is not None:
            is_near = _is_near_miss(findings, self.context.room.rate)
            progress.near_miss = pack(barrier) if is_near else None
            self._end_stage()
        self.save()
        return over

    def _search(self, stage: Stage, barrier: Barrier, key: object) -> tuple[Findings, float]:
        """The findings, and the least share of its target that a margin has."""
        findings = shared_search(barrier, self.context.geometry, key)
        targets = stage.objective.targets
        return findings, min(findings.margins[name] / (targets[name] or 1.0) for name in targets)

    def _consider_latest(self) -> None:
        """The budget may end between two checks, with the best weights so far."""
        self.save()
        stage, progress = self.stage, self.progress
        if stage is None or progress.has_valid or progress.step == progress.checked_step:
            return
        barrier = stage.average.frozen(self.context.device)
        _, score = self._search(stage, barrier, "latest")
        if progress.best and score >= progress.best["score"]:
            self._keep(barrier, score, None)

    def _judge(self, barrier: Barrier, findings: Findings, key: object) -> Verdict:
        self.save()  # a proof can take minutes
        judge = Judge(barrier, self.context.geometry, self.settings.proof, key)
        with threads(self.threads):
            verdict = judge.decide(
                findings, self.progress.trials, self.settings.trainer.progress_bar, _COUNTEREXAMPLES
            )
        self.stop_if_signalled()
        self.progress.trials += 1
        self.progress.proof_seconds += verdict.proof["seconds"] if verdict.proof else 0.0
        if verdict.is_valid:
            judge.leave_proof(usual_path(self.folder, barrier, self.problem))
            verdict.safe_set = ranks.gather(safe_set_size(barrier, self.context.geometry))[0]
        return verdict

    def _finish_growth_round(self, barrier: Barrier, verdict: Verdict | None) -> None:
        """A grown barrier replaces the last valid one only if larger and as well certified."""
        progress, gain = self.progress, 0.0
        assert progress.best is not None
        before = progress.best["verdict"]
        if verdict and verdict.safe_set and verdict.verdict in ("proved", before["verdict"]):
            gain = verdict.safe_set["volume"] / max(before["safe_set"]["volume"], 1e-300)
        if gain > 1:
            self._keep(barrier, progress.best["score"], verdict)
        progress.growth_rounds += 1
        progress.idle_rounds = 0 if gain >= _WORTHWHILE_GROWTH else progress.idle_rounds + 1

    def _keep(self, barrier: Barrier, score: float, verdict: Verdict | None) -> None:
        judged = verdict and dict(vars(verdict))
        self.progress.best = pack(barrier) | {"score": score, "verdict": judged}
        if verdict and ranks.rank() == 0:
            CBF(barrier, self.problem, verdict.verdict).save(self.folder / FILE_NAME)

    def stop_if_signalled(self) -> None:
        if number := max(ranks.gather(signals.received())):
            self.save()
            raise Interrupted(
                f"stopped by {signal.Signals(number).name} at step {self.progress.total_steps}; "
                f"continue with resume=true run_dir={self.folder}",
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
