"""Fitting the stages of a run, with its callbacks, loggers, budget and checkpoints."""

from collections.abc import Callable, Sequence
from typing import Any

from lightning import Callback
from lightning.pytorch.loggers import Logger

from frtcbf.learning.initialisation import AttemptState
from frtcbf.learning.module import BarrierModule
from frtcbf.learning.policies.module import PolicyModule
from frtcbf.learning.stage import Stage
from frtcbf.learning.trainer import fit_stage
from frtcbf.runs.callbacks import Checks, Throughput
from frtcbf.runs.state import RunState

DIVERGED = "the loss turned NaN"


class Stages:
    def __init__(
        self,
        state: RunState,
        make_module: Callable[..., BarrierModule],
        callbacks: Sequence[Callback],
        loggers: Sequence[Logger],
    ) -> None:
        self.state, self.make_module = state, make_module
        self.callbacks, self.loggers = callbacks, loggers

    def resume(self, saved: dict[str, Any]) -> None:
        (self.state.optimizer_state,) = saved["optimizer_states"]
        if saved["stage"]:
            module = self.start(saved["stage"])
            if more := saved.get("own_entries"):
                module.on_load_checkpoint(more | {"frtcbf": module.checkpoint_entry()})
            module.load_state_dict(saved.get("module", {}), strict=False)

    def start(self, start: AttemptState) -> BarrierModule:
        state = self.state
        state.module = module = self.make_module(
            state.problem, settings=state.settings, experiment=state.experiment, start=start
        )
        module.is_watched = bool(self.callbacks)
        for logger in self.loggers:
            logger.log_hyperparams(state.config(module.barrier.architecture))
        return module

    def fit(self, module: Stage, at_check: Callable[[], None]) -> str:
        """Until `at_check` ends the stage. If something else does, it gives the cause."""
        state, first = self.state, self.state.progress.total_steps
        if cause := state.spent_budget():
            return cause
        last, checks = first + module.steps - module.step, Checks(state, at_check)
        steps = range(first, min(last, state.settings.trainer.max_steps or last))
        # A policy has none of the metrics of W, which is what a user's callbacks monitor.
        is_barrier = isinstance(module, BarrierModule)
        theirs = [c for c in self.callbacks if is_barrier or not getattr(c, "monitor", None)]
        callbacks, device = [Throughput(), checks, *theirs], state.experiment.device
        fit_stage(module, device, steps, callbacks, self.loggers, state.folder)
        if checks.has_diverged:
            return DIVERGED
        return "" if state.module is None else state.spent_budget() or "a callback stopped it"

    def fit_policies(self, module: PolicyModule) -> str:
        """From where the run left them. It gives what cut them short, if anything."""
        state = self.state
        if stored := state.progress.policies.get(module.rollouts.purpose):
            module.restore(stored)
        if module.step == module.steps:
            return ""
        state.module = module
        state.save()
        cause = self.fit(module, state.end_check_of_helper)
        if cause == DIVERGED:  # no verdict rests on them, so their last checkpoint will do
            module.restore(state.progress.policies[module.rollouts.purpose])
            module.step, cause = module.steps, ""
            state.end_check_of_helper()
        state.save()
        return cause
