"""Attempt after attempt, each a `Trainer.fit`, until the plan has no more or the budget ends."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger

from frtcbf.barrier.file import pack, unpack
from frtcbf.learning import plan
from frtcbf.learning.initialisation import with_ellipsoids
from frtcbf.learning.module import BarrierModule
from frtcbf.learning.start import AttemptState, first_state
from frtcbf.proof.verdict import shared_search
from frtcbf.runs.callbacks import AttemptBar, Checks, Throughput
from frtcbf.runs.certification import Certification
from frtcbf.runs.state import RunState
from frtcbf.runs.trainer import fit_attempt
from frtcbf.support import ranks
from frtcbf.support.devices import threads
from frtcbf.support.errors import InputError

# Threads gain nothing on a layer with so few outputs, and stall when the cores are busy.
_FEW_NUMBERS = 2**17


class Ending(NamedTuple):
    cause: str
    is_complete: bool = False  # the plan had nothing more to try


class Attempts:
    def __init__(
        self,
        state: RunState,
        make_module: Callable[..., BarrierModule],
        callbacks: Sequence[Callback],
        loggers: Sequence[Logger],
    ) -> None:
        self.state, self.progress, self.settings = state, state.progress, state.settings
        self.make_module, self.callbacks, self.loggers = make_module, callbacks, loggers
        self.certification = Certification(state, loggers, is_watched=bool(callbacks))

    def resume(self, saved: dict[str, Any]) -> None:
        if saved["stage"]:
            self._start(saved["stage"]).load_state_dict(saved.get("module", {}), strict=False)
            (self.state.optimizer_state,) = saved["optimizer_states"]

    def run(self) -> Ending:
        sampler, widths = self.settings.sampler, self.settings.model.hidden or [64]
        is_small = (sampler.uniform + sampler.boundary) * max(widths) <= _FEW_NUMBERS
        with threads(1 if is_small else torch.get_num_threads()):
            while (ending := self._advance()) is None:
                pass
        return ending

    def _advance(self) -> Ending | None:
        state, module = self.state, self.state.module
        state.stop_if_signalled()
        if module is None:
            return self._begin_next()
        if self.certification.is_due(module):  # the run was stopped in a check
            self.certification.check(module)
        elif cause := state.spent_budget() or self._train(module):
            state.save()
            self.certification.consider_latest(module)
            return Ending(cause)
        return None

    def _begin_next(self) -> Ending | None:
        state, progress, experiment = self.state, self.progress, self.state.experiment
        valid = progress.best_barrier() if progress.has_valid else None
        near_miss = unpack(progress.near_miss) if progress.near_miss else None
        shapes = (None if each is None else each.architecture for each in (valid, near_miss))
        now = plan.Situation(progress.history, next(shapes), next(shapes), experiment.has_regulator)
        if (attempt := plan.next_attempt(state.problem, self.settings, now)) is None:
            return Ending("the barrier is valid" if valid else self._stalled(), is_complete=True)
        if progress.best and (cause := state.spent_budget()):
            return Ending(cause)
        if attempt.kind == "ellipsoids":
            state.end_attempt(attempt.kind, self._add_ellipsoids(attempt))
        else:
            module = self._start(first_state(experiment, attempt, progress.attempt, near_miss))
            state.keep_invalid(module.barrier, -float("inf"))
            state.save()
        return None

    def _start(self, start: AttemptState) -> BarrierModule:
        state = self.state
        state.module = self.make_module(
            state.problem, settings=self.settings, experiment=state.experiment, start=start
        )
        return state.module

    def _train(self, module: BarrierModule) -> str:
        """It says so if one of the user's callbacks ended the run."""
        state, trainer, first = self.state, self.settings.trainer, self.progress.total_steps
        last = first + module.attempt.steps - module.step
        steps, checks = (
            range(first, min(last, trainer.max_steps or last)),
            Checks(self.certification),
        )
        has_bar = any(isinstance(each, ProgressBar) for each in self.callbacks)
        bar = [AttemptBar()] if trainer.progress_bar and not has_bar else []
        callbacks = [*bar, Throughput(), checks, *self.callbacks]
        is_stopped = fit_attempt(module, steps, callbacks, self.loggers, state.folder)
        if checks.has_diverged:
            state.end_attempt(module.attempt.kind, "diverged")
        elif is_stopped and state.module is not None and not state.spent_budget():
            return "a callback stopped it"
        return ""

    def _stalled(self) -> str:
        outcomes = [outcome for _, outcome in self.progress.history]
        spoilt = f", {count} on a NaN loss" if (count := outcomes.count("diverged")) else ""
        return f"all {len(outcomes)} attempts stalled{spoilt}"

    def _add_ellipsoids(self, attempt: plan.Attempt) -> str:
        """Its outcome."""
        progress, experiment = self.progress, self.state.experiment

        def design() -> dict[str, Any] | None:
            valid = progress.best_barrier() if progress.has_valid else None
            barrier = with_ellipsoids(experiment, attempt, valid)
            return None if barrier is None else pack(barrier)

        if packed := ranks.from_first(design):
            barrier, key = unpack(packed).to(experiment.device), ("ellipsoids", progress.attempt)
            findings = shared_search(barrier, experiment.geometry, key)
            outcome = self.certification.verify(barrier, findings, key).verdict
            self.state.keep_invalid(barrier, -1.0)
            return outcome
        is_last = self.settings.model.hidden == [] or self.settings.trainer.attempts == 1
        if progress.best is None and is_last:
            raise InputError(
                "no equilibrium in X can be held; add it, or allow a network and a second attempt",
                "sets.initial",
            )
        return "idle"
