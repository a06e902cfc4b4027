"""All that decides the course of a run.

A checkpoint holds the whole of it, so a resumed run repeats the steps of an unbroken one.
Lightning's own checkpoint would not do: a run also stops between attempts, and before a proof.
"""

import dataclasses
import math
import signal
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch

from frtcbf.barrier.file import FILE_NAME, pack, unpack
from frtcbf.barrier.network import Architecture, Barrier
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.module import BarrierModule
from frtcbf.learning.plan import sizing
from frtcbf.learning.policies.module import PolicyModule
from frtcbf.learning.stage import Stage
from frtcbf.proof.verdict import Verdict
from frtcbf.runs.progress import Progress, recipe, write_checkpoint
from frtcbf.support import ranks, signals
from frtcbf.support.errors import Interrupted


class Ending(NamedTuple):
    cause: str
    is_complete: bool = False  # the plan had nothing more to try
    diagnosis: str = ""


class RunState:
    """Every decision is taken on numbers that all ranks share, so all stop at the same step."""

    def __init__(
        self, experiment: Experiment, folder: Path, progress: Progress, started: float
    ) -> None:
        self.experiment, self.folder, self.progress = experiment, folder, progress
        self.settings, self.problem = experiment.settings, experiment.problem
        self.started = started - progress.seconds
        trainer, usual = self.settings.trainer, sizing(self.problem).seconds
        self.seconds = trainer.max_seconds or (math.inf if trainer.max_steps else usual)
        self.deadline = self.started + self.seconds
        self.module: Stage | None = None  # that is under way
        self.optimizer: torch.optim.Optimizer | None = None
        self.optimizer_state: dict[str, Any] | None = None

    def is_check_due(self) -> bool:
        assert self.module is not None
        step, every = self.module.step, self.settings.trainer.check_every
        return (step % every == 0 or step in self.module.ends) and step > self.progress.checked_step

    def end_check(self, verdict: Verdict | None) -> None:
        """A valid barrier ends the attempt, and so does its last step."""
        module = self.module
        assert isinstance(module, BarrierModule)
        if module.step < module.steps and not (verdict and verdict.is_valid):
            self.progress.checked_step = module.step
            self.save()
            return
        self.end_attempt(module.attempt.kind, verdict.verdict if verdict else "unknown")

    def end_check_of_helper(self) -> None:
        """Of a stage that is no attempt at a verdict. Only its last step ends it."""
        assert self.module is not None
        self.progress.checked_step = self.module.step
        if self.module.step == self.module.steps:
            self.end_stage()
        self.save()

    def end_attempt(self, kind: str, outcome: str) -> None:
        self.end_stage()
        self.progress.attempt += 1
        self.progress.history.append((kind, outcome))
        self.save()

    def end_stage(self) -> None:
        self._keep_policies()
        self.module = self.optimizer = self.optimizer_state = None
        self.progress.step = self.progress.checked_step = 0

    def _keep_policies(self) -> None:
        if isinstance(self.module, PolicyModule):
            self.progress.policies[self.module.rollouts.purpose] = self.module.stage_state()

    def keep_invalid(self, barrier: Barrier, score: float) -> None:
        """Until one is valid, the nearest to it stands for the run."""
        best = self.progress.best
        if best is None or (not self.progress.has_valid and score >= best["score"]):
            self.progress.best = pack(barrier) | {"score": score, "verdict": None}

    def best_barrier(self) -> Barrier:
        assert self.progress.best is not None
        return unpack(self.progress.best, self.experiment.own.network)

    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    def spent_budget(self) -> str:
        """Which one has run out, if any."""
        steps = self.settings.trainer.max_steps
        if steps and self.progress.total_steps >= steps:
            return f"trainer.max_steps={steps} was reached"
        return self.spent_time()

    def spent_time(self) -> str:
        is_late = ranks.gather(self.is_late())[0]
        return f"trainer.max_seconds={self.seconds:g} ran out" if is_late else ""

    def stop_if_signalled(self) -> None:
        if number := max(ranks.gather(signals.received())):
            self.save()
            raise self.interruption(number)

    def interruption(self, number: int) -> Interrupted:
        kept = f"the best valid barrier so far is {self.folder / FILE_NAME}; "
        return Interrupted(
            f"stopped by {signal.Signals(number).name} at step {self.progress.total_steps}; "
            f"{kept * self.progress.has_valid}continue with resume=true run_dir={self.folder}",
            128 + number,
        )

    def config(self, shape: Architecture | None = None) -> dict[str, Any]:
        """The problem and the settings, with what `auto` and null stand for in this run."""
        used, experiment = dataclasses.asdict(self.settings), self.experiment
        used["trainer"] |= {
            "accelerator": experiment.device.type,
            "devices": ranks.count(),
            "precision": str(torch.finfo(experiment.dtype).bits),
            "max_seconds": self.seconds if self.seconds < math.inf else None,
        }
        used["proof"]["seconds"] = self.settings.proof.budget(len(self.problem.domain))
        if shape is not None:
            used["model"] = {"head": shape.head, "hidden": list(shape.hidden), "beta": shape.beta}
        return self.problem.to_dict() | used

    def save(self) -> None:
        self.progress.seconds = time.monotonic() - self.started
        if self.optimizer is not None:
            self.optimizer_state = self.optimizer.state_dict()
        self._keep_policies()
        module, entries = (
            self.module if isinstance(self.module, BarrierModule) else None,
            dict[str, Any](),
        )
        if module:
            module.on_save_checkpoint(entries)
        stage = module and (entries.pop("frtcbf", None) or module.attempt_state())
        content = {
            "problem": self.problem.as_written(),
            "function": self.problem.fingerprint,
            "recipe": recipe(self.settings, self.experiment.own),
            "progress": vars(self.progress),
            "state_dict": stage and stage.pop("weights"),
            "stage": stage,
            "module": module and module.state_dict(),  # a subclass may have more weights
            "own_entries": entries,
            "optimizer_states": [self.optimizer_state],
        }
        if ranks.rank() == 0:
            write_checkpoint(self.folder, content)
