"""The making of a shield with tubes: find the ends, train the backups, fit W, tune."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from lightning.pytorch.loggers import Logger

from frtcbf.barrier.backups import Backups, Tuning
from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack, unpack
from frtcbf.learning.metrics import log_now
from frtcbf.learning.settings import Settings
from frtcbf.learning.tubes import ends, policies, tuning
from frtcbf.learning.tubes.holding import hold_end
from frtcbf.learning.tubes.value import fit_value
from frtcbf.problem import invariants
from frtcbf.problem.problem import Problem
from frtcbf.runs.state import RunState
from frtcbf.shield.engines import start_engine
from frtcbf.shield.tube_constants import require_short_queue, tube_model
from frtcbf.support import ranks, signals
from frtcbf.support.devices import threads
from frtcbf.support.errors import InputError
from frtcbf.support.progress_bars import progress_bar
from frtcbf.support.tensors import Random
from frtcbf.symbolic.graph import in_order

# Up to so many states and operations in f, the proof that rests on W ends in minutes. A model
# always gets tubes, so that locking a joint does not change the kind of its shield.
_BARRIER_STATES, _BARRIER_OPERATIONS = 4, 150
_TUNED_ON = 512
NO_END = "no state was found in X at which the system can rest, or orbit, with control to spare"
NOT_HELD = "no feedback was found that provably holds a rest or an orbit under this loop"


def shield_kinds(problem: Problem, settings: Settings) -> tuple[str, ...]:
    """Those that a run makes."""
    if problem.loop is None or settings.shield == "barrier":
        return ("barrier",)
    is_small = len(problem.domain) <= _BARRIER_STATES and problem.robot is None
    is_small &= len(in_order(invariants.expressions_of(problem))) <= _BARRIER_OPERATIONS
    if settings.shield == "tubes" or not is_small:
        require_short_queue(problem)
        return ("tubes",)
    try:
        require_short_queue(problem)
    except InputError:
        return ("barrier",)
    return "barrier", "tubes"


def tube_shield(state: RunState) -> CBF | None:
    """That of `make_tubes`, with the verdict `unknown`."""
    made = state.progress.tubes
    return (
        CBF(unpack(made), state.problem, backups=Backups.unpack(made["backups"])) if made else None
    )


def make_tubes(state: RunState, loggers: Sequence[Logger]) -> None:
    """It leaves them in the run's progress. Without `loggers`, its steps are not the run's."""
    progress = state.progress
    if not progress.lacks_tubes:
        return
    state.save()
    made = ranks.from_first(lambda: _Making(state, loggers).run())
    state.stop_if_signalled()
    progress.tubes = made
    if loggers:
        progress.total_steps = made["steps"]
    state.save()


class _Making:
    """All of it is on the CPU of rank 0, since its networks are small."""

    def __init__(self, state: RunState, loggers: Sequence[Logger]) -> None:
        self.state, self.loggers, self.settings = state, loggers, state.settings
        self.geometry, self.steps, self.cut = state.experiment.geometry, 0, ""

    def _random(self, purpose: str, dtype: torch.dtype = torch.float64) -> Random:
        return Random("tubes", purpose, self.settings.seed, dtype=dtype)

    def run(self) -> dict[str, Any]:
        extent, problem = self.geometry.extent, self.state.problem
        with self._watched("an end for the tubes") as goes_on, threads(1):
            held = hold_end(self.geometry, self._random("ends"), goes_on)
        trims, is_held = held.trims if held else ends.no_trims(extent), held and held.is_proved
        with threads(1):
            random = self._random("policies", self.state.experiment.dtype)
            training = policies.BackupTraining(extent, trims, random)
            if is_held:
                self._train(training)
            if signals.received():
                return {}
            barrier = fit_value(training, min(self.steps, 400), self._random("value"))
        backups = training.backups()
        if held:
            backups = dataclasses.replace(held.backups, policies=backups.policies)
        if is_held:
            tuned = self._tune(CBF(barrier, problem, backups=backups), training)
            backups = dataclasses.replace(backups, tuning=tuned)
        return pack(barrier) | {
            "backups": backups.pack(),
            "failure": "" if is_held else NOT_HELD if held else NO_END,
            "steps": self.steps,
            "cut": self.cut,
            "saved": training.values(extent.samples[:4096]) > 0,
        }

    @contextlib.contextmanager
    def _watched(self, label: str, total: int | None = None) -> Iterator[Callable[[], bool]]:
        """A function to call after each trial, which says whether to go on."""
        with progress_bar(label, total, self.settings.trainer.progress_bar) as bar:

            def goes_on() -> bool:
                bar.update()
                if self.state.is_late():
                    self.cut = f"trainer.max_seconds={self.state.seconds:g} ran out"
                return not (signals.received() or self.state.is_late())

            yield goes_on

    def _train(self, training: policies.BackupTraining) -> None:
        trainer, every = self.settings.trainer, self.settings.logger.every
        iterations = min(training.iterations, trainer.max_steps or training.iterations)
        if iterations < training.iterations:
            self.cut = f"trainer.max_steps={iterations} was reached"
        with self._watched("backup policy", iterations) as goes_on:
            for terms in training.optimise(self.geometry.points, iterations):
                self.steps += 1
                if self.steps % every == 0:
                    metrics = {f"loss/{name}": term for name, term in terms.items()}
                    log_now(self.loggers, metrics | {"loss/total": sum(terms.values())}, self.steps)
                if not goes_on():
                    return

    def _tune(self, cbf: CBF, training: policies.BackupTraining) -> Tuning:
        assert cbf.backups is not None
        geometry, rests, random = self.geometry, training.trims.states[0], self._random("tuning")
        rests = torch.cat([rests[:1], random.choice(rests[: 1 + len(rests) * 9 // 10], 64)])
        x = torch.cat(
            [geometry.initial_points[: _TUNED_ON // 8], geometry.extent.samples[-_TUNED_ON:]]
        )
        x = x[training.values(x) > 0]
        given = cbf.backups.tuning, rests, x[random.uniform(len(x)).argsort()]
        engine = start_engine(tube_model(cbf, geometry=geometry))
        with self._watched("tuning the tubes") as goes_on:
            return tuning.most_room(engine, geometry.extent, *given, random, goes_on)
