"""The making of a shield with tubes: find the ends, train the backups and W, and tune."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from frtcbf.barrier.backups import Backups
from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import pack, unpack
from frtcbf.learning import plan
from frtcbf.learning.initialisation import first_state
from frtcbf.learning.module import BarrierModule
from frtcbf.learning.policies.module import PolicyModule
from frtcbf.learning.settings import Settings
from frtcbf.learning.tubes import ends, tuning
from frtcbf.learning.tubes.backups import BackupRollouts
from frtcbf.learning.tubes.holding import blank_barrier, engine_of, hold_end, with_enough_steps
from frtcbf.learning.tubes.hover import Hover
from frtcbf.problem import invariants
from frtcbf.problem.problem import Problem
from frtcbf.runs.stages import DIVERGED, Stages
from frtcbf.runs.state import RunState
from frtcbf.shield.constants.tubes import require_short_queue
from frtcbf.shield.room import sample_count, starts_to_try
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
    if problem.body and settings.shield == "barrier":
        raise InputError("only a shield with tubes knows a body; leave it out", "shield")
    if problem.loop is None or settings.shield == "barrier":
        return ("barrier",)
    is_small = len(problem.domain) <= _BARRIER_STATES and not (problem.robot or problem.body)
    is_small &= len(in_order(invariants.expressions_of(problem))) <= _BARRIER_OPERATIONS
    if settings.shield == "tubes" or not is_small:
        require_short_queue(problem)
        return ("tubes",)
    try:
        require_short_queue(problem)
    except InputError:
        return ("barrier",)
    return "barrier", "tubes"


def ends_in_stop(state: RunState) -> bool:
    """Then no W is proved beside the tubes. It would take far longer, and seldom succeed."""
    made = state.progress.tubes
    return bool(made and made["backups"]["ends"].get("is_stop"))


def tube_shield(state: RunState) -> CBF | None:
    """That of `make_tubes`, with the verdict `unknown`."""
    made = state.progress.tubes
    return (
        CBF(unpack(made), state.problem, backups=Backups.unpack(made["backups"])) if made else None
    )


def make_tubes(stages: Stages, tuning_threads: int) -> str:
    """It leaves them in the run's progress, and gives what cut the making short, if anything."""
    state, progress = stages.state, stages.state.progress
    is_past = isinstance(state.module, BarrierModule) and state.module.attempt.kind != "steering"
    if is_past or not progress.lacks_tubes:
        return ""
    state.save()
    progress.tubes = _Making(stages, tuning_threads).run()
    state.save()
    return progress.tubes["cut"]


class _Making:
    """The search for an end and the tuning run compiled shields, on the CPU of rank 0."""

    def __init__(self, stages: Stages, tuning_threads: int) -> None:
        self.stages, self.state, self.progress = stages, stages.state, stages.state.progress
        self.settings, self.experiment = self.state.settings, self.state.experiment
        self.geometry, self.tuning_threads = self.experiment.geometry, tuning_threads

    def _random(self, purpose: str, dtype: torch.dtype = torch.float64) -> Random:
        return Random("tubes", purpose, self.settings.seed, dtype=dtype)

    def _on_first(self, work: Callable[[], Any]) -> tuple[Any, str]:
        """What it gives, and whether the clock cut it short."""
        found = ranks.from_first(work)
        self.state.stop_if_signalled()
        return found, self.state.spent_time()

    def run(self) -> dict[str, Any]:
        progress, extent, cut = self.progress, self.geometry.extent, ""
        if (end := progress.end) is None:
            end, cut = self._on_first(self._find_end)
            progress.end = None if cut else end
        trims, barrier = ends.Trims.unpack(end["trims"]), blank_barrier(extent)
        held = end["backups"] and Backups.unpack(end["backups"])
        random = self._random("policies", self.experiment.dtype)
        rollouts = BackupRollouts(extent, trims, random, held.spread if held else ())
        if not (end["failure"] or cut):
            anchors = torch.cat([self.geometry.initial_points[:1024], *trims.states])
            if not (rollouts.stop or rollouts.brakes_joints):
                cut = self.stages.fit_policies(PolicyModule(rollouts, anchors, self.settings))
            cut = cut or self._fit_steering(rollouts)
        backups = rollouts.backups()
        if held:
            backups = dataclasses.replace(held, policies=backups.policies)
        if progress.steering:
            barrier = unpack(progress.steering)
        if not end["failure"]:
            cbf = CBF(barrier, self.state.problem, backups=backups)
            tuned, late = self._on_first(lambda: self._tune(cbf, rollouts).pack())
            backups, cut = Backups.unpack(tuned), cut or late
        return pack(barrier) | {
            "backups": backups.pack(),
            "failure": end["failure"],
            "cut": cut,
            "saved": rollouts.values(extent.samples[:4096]).amax(-1) > 0,
        }

    @contextlib.contextmanager
    def _watched(self, label: str) -> Iterator[Callable[[], bool]]:
        """A function to call after each trial, which says whether to go on."""
        with progress_bar(label, None, self.settings.trainer.progress_bar) as bar:

            def goes_on() -> bool:
                bar.update()
                return not (signals.received() or self.state.is_late())

            yield goes_on

    def _find_end(self) -> dict[str, Any]:
        with self._watched("an end for the tubes") as goes_on, threads(1):
            held = hold_end(self.geometry, self._random("ends"), goes_on)
        return {
            "trims": (held.trims if held else ends.no_trims(self.geometry.extent)).pack(),
            "backups": held and held.backups.pack(),
            "failure": NO_END if held is None else "" if held.is_proved else NOT_HELD,
        }

    def _fit_steering(self, rollouts: BackupRollouts) -> str:
        """W is fitted to the backups' value and repaired, but goes to no proof."""
        state, progress = self.state, self.progress
        if progress.steering:
            return ""
        if cause := state.spent_budget():
            return cause
        module = state.module
        if not isinstance(module, BarrierModule):
            start = first_state(self.experiment, plan.steering(self.settings), backups=rollouts)
            module = self.stages.start(start)

        def at_check() -> None:
            module.remember(module.examine(progress.total_steps).findings)
            if module.step == module.steps:
                progress.steering = pack(module.candidate())
            state.end_check_of_helper()

        if state.is_check_due():
            at_check()
        cause = self.stages.fit(module, at_check) if state.module else ""
        if cause == DIVERGED:  # a W without a network steers worse, but as safely
            progress.steering, cause = pack(blank_barrier(self.geometry.extent)), ""
            state.end_stage()
        return cause

    def _tune(self, cbf: CBF, rollouts: BackupRollouts) -> Backups:
        def saved(x: Tensor) -> Tensor:
            return x[rollouts.values(x).amax(-1) > 0] if len(x) else x

        geometry, extent = self.geometry, self.geometry.extent
        rests, random = rollouts.trims.states[0], self._random("tuning")
        rests = torch.cat([rests[:1], random.choice(rests[: 1 + len(rests) * 9 // 10], 64)])
        # So many of X, since the backups may save only a few in a hundred.
        x = torch.cat([geometry.initial_points[: _TUNED_ON // 8], extent.samples[-4096:]])
        x = saved(x)[:_TUNED_ON]
        x = x[random.uniform(len(x)).argsort()]
        with self._watched("tuning the tubes") as goes_on, threads(self.tuning_threads):
            backups, engine = with_enough_steps(cbf, geometry, x)
            if not backups.policies:  # it has no feedback to tune
                return backups
            tuned = tuning.most_room(engine, backups.tuning, rests, x, random, goes_on)
            backups, start = (
                dataclasses.replace(backups, tuning=tuned),
                partial(engine_of, cbf, geometry),
            )
            hover = Hover(rollouts.trims, invariants.places(cbf.problem), random, goes_on)
            if (tight := hover.tightened(engine, backups, x, start)) is not backups:
                backups, engine = tight, start(tight)
            starts = saved(torch.cat(starts_to_try(geometry, sample_count(engine, geometry) // 4)))
            tuned = tuning.for_all_starts(engine, backups.tuning, starts, random, goes_on)
        return dataclasses.replace(backups, tuning=tuned)
