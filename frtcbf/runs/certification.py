"""The checks of a run: a search every so many steps, and the verifier when that finds nothing."""

import dataclasses
from collections.abc import Sequence

import torch
from lightning.pytorch.loggers import Logger

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack
from frtcbf.barrier.network import Barrier
from frtcbf.learning.metrics import log_now, margins_of
from frtcbf.learning.module import BarrierModule
from frtcbf.proof.search import BARRIER, CONSTRAINT, INITIAL, Findings
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.unfinished import usual_path
from frtcbf.proof.verdict import Verdict, Verifier
from frtcbf.runs.keeping import keep_valid
from frtcbf.runs.state import RunState
from frtcbf.support import ranks
from frtcbf.support.devices import threads

# A barrier goes to the proof early only with this share of each margin: thin ones prove slowly.
_READY = 0.25
_LAST_CHANCE = 1e-3  # the share that will do when an attempt ends
# Past 5 states a large set is seldom proved, so it gets only this long; its proof can be resumed.
_SHORT_PROOF = 40.0
_SECOND_LOOK = 3  # the effort of a search that may spare a proof of minutes
_COUNTEREXAMPLES = 16  # asked of one proof; as many as the sampler takes in at once


def _is_near_miss(findings: Findings, rate: float) -> bool:
    margins = findings.margins
    return min(margins[INITIAL], margins[CONSTRAINT]) > -0.1 and margins[BARRIER] > -0.5 * rate


class Certification:
    """If `is_watched`, margins are reported from the first step on, for the user's callbacks."""

    def __init__(self, state: RunState, loggers: Sequence[Logger], is_watched: bool) -> None:
        self.state, self.progress, self.settings = state, state.progress, state.settings
        self.geometry, self.loggers = state.experiment.geometry, loggers
        self.is_watched, self.threads = is_watched, torch.get_num_threads()

    def is_due(self, module: BarrierModule) -> bool:
        is_round = module.step % self.settings.trainer.check_every == 0
        return module.step > self.progress.checked_step and (is_round or _ends_phase(module))

    def check(self, module: BarrierModule) -> dict[str, float]:
        """It may end the attempt. It gives the margins, if it searched."""
        progress, margins = self.progress, {}
        key = (self.settings.seed, progress.total_steps)
        if module.step > module.attempt.first_search:
            margins = self._examine(module, key)
        elif self.is_watched:
            margins = margins_of(module.search(key))
            log_now(self.loggers, margins, progress.total_steps)
        if self.state.module is not None:
            progress.checked_step = progress.step
            self.state.save()
        return margins

    def _examine(self, module: BarrierModule, key: object) -> dict[str, float]:
        state, attempt, barrier = self.state, module.attempt, module.candidate()
        ends, verdict = _ends_phase(module), None
        # Where verifying takes minutes, it waits until the weights have come to rest.
        is_early = self.settings.trainer.stop_when_valid and not self._is_hard_to_verify()
        findings, score = self._search(module, key, ends or is_early)
        if (is_early and score >= _READY) or (ends and score > _LAST_CHANCE):
            verdict = self.verify(barrier, findings, key)
        log_now(self.loggers, margins_of(findings), self.progress.total_steps)
        module.remember(findings)
        if verdict and verdict.condition is not None:
            x = self.geometry.points.new_tensor(verdict.counterexamples * 8)
            module.sampler.remember(verdict.condition, x)
            self.geometry.require_defined(x[state.problem.initial.level(x) >= 0])
        state.keep_invalid(barrier, min(score, 0.0) if verdict else score)
        if module.step >= attempt.steps or (verdict and verdict.is_valid):
            if attempt.kind == "small":
                is_near = _is_near_miss(findings, state.experiment.scales.rate)
                self.progress.near_miss = pack(barrier) if is_near else None
            state.end_attempt(attempt.kind, verdict.verdict if verdict else "unknown")
        return margins_of(findings)

    def _is_hard_to_verify(self) -> bool:
        module = self.state.module
        is_large = module is not None and module.attempt.kind == "guided"
        return is_large and len(self.state.problem.domain) > 5

    def _search(self, module: BarrierModule, key: object, decides: bool) -> tuple[Findings, float]:
        """The findings, and the least share of its target that a margin has."""
        targets = module.objective.targets
        is_dear = decides and len(module.problem.domain) > 4 and self.progress.attempt > 0
        for effort in (1, _SECOND_LOOK)[: 1 + is_dear]:
            findings = module.search(key, effort)
            score = min(findings.margins[name] / (targets[name] or 1.0) for name in targets)
            if score <= _LAST_CHANCE:
                break
        return findings, score

    def consider_latest(self, module: BarrierModule) -> None:
        """A run may end between two checks, with the best weights so far."""
        is_early = 0 < module.step <= module.attempt.first_search  # checks then keep nothing
        if not self.progress.has_valid and (is_early or module.step > self.progress.checked_step):
            self.state.keep_invalid(module.candidate(), self._search(module, "latest", True)[1])

    def verify(self, barrier: Barrier, findings: Findings, key: object) -> Verdict:
        """A valid barrier is kept, unless there is a better one."""
        state, progress, settings = self.state, self.progress, self.settings.proof
        state.save()  # a proof can take minutes
        if self._is_hard_to_verify() and settings.seconds is None:
            settings = dataclasses.replace(settings, seconds=_SHORT_PROOF)
        verifier = Verifier(barrier, self.geometry, settings, key)
        with threads(self.threads):
            verdict = verifier.decide(
                findings, progress.trials, self.settings.trainer.progress_bar, _COUNTEREXAMPLES
            )
        state.stop_if_signalled()
        progress.trials += 1
        progress.proof_seconds += verdict.proof["seconds"] if verdict.proof else 0.0
        if verdict.is_valid:
            verifier.leave_proof(usual_path(state.folder, barrier, state.problem))
            verdict.safe_set = ranks.gather(safe_set_size(barrier, self.geometry))[0]
            cbf = CBF(barrier, state.problem, verdict.verdict)
            keep_valid(progress, cbf, verdict, state.folder)
        return verdict


def _ends_phase(module: BarrierModule) -> bool:
    return module.step in (module.attempt.steps, *module.attempt.ends)
