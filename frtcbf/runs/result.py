"""What a run leaves: the barrier, its verdict and figures, and the report."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.barrier.file import FILE_NAME, unpack
from frtcbf.barrier.network import Barrier
from frtcbf.barrier.own_network import MakeNetwork
from frtcbf.grid.solution import ValueFunction
from frtcbf.grid.viability import MOST_STATES
from frtcbf.learning.module import BarrierModule
from frtcbf.problem.problem import Problem
from frtcbf.problem.stops import find_stop
from frtcbf.proof.loading import load
from frtcbf.proof.verdict import Verdict
from frtcbf.report.page import notebook_card, write_report
from frtcbf.runs.blame import blame_loop
from frtcbf.runs.choice import Choice, choose
from frtcbf.runs.coverage import Savable, coverage, room_coverage, savable
from frtcbf.runs.diagnosis import (
    NOT_VIABLE_REMEDY,
    diagnose,
    diagnose_starts,
    diagnose_tubes,
    why_no_stop,
    why_small,
)
from frtcbf.runs.folder import RESULT
from frtcbf.runs.loggers import read_metrics
from frtcbf.runs.progress import LARGER
from frtcbf.runs.stand_off import describe_body, hover, stand_off
from frtcbf.runs.state import Ending, RunState
from frtcbf.runs.tubes import NOT_HELD
from frtcbf.runs.wandb_logger import GuardedWandbLogger
from frtcbf.support import ranks, signals
from frtcbf.support.devices import describe_device
from frtcbf.support.files import write_json


@dataclass(frozen=True)
class Run:
    run_dir: Path
    cbf: CBF
    result: dict[str, Any]  # as in result.json

    @property
    def verdict(self) -> str:
        return self.result["verdict"]

    @property
    def counterexample(self) -> list[float] | None:
        return self.result["counterexample"]

    @property
    def exit_code(self) -> int:
        return 0 if self.verdict in VALID_VERDICTS else 3

    def __repr__(self) -> str:
        return f"Run(verdict={self.verdict!r}, run_dir={str(self.run_dir)!r})"

    def _repr_html_(self) -> str:
        return notebook_card(self.run_dir, self.result)


def stored_run(folder: Path, problem: Problem, network: MakeNetwork | None) -> Run:
    result = json.loads((folder / RESULT).read_text(encoding="utf-8"))
    return Run(folder, load(folder, problem.function, network=network), result)


def _training_figures(state: RunState, ending: Ending, cbf: CBF) -> dict[str, Any]:
    progress, architecture = state.progress, cbf.barrier.architecture
    return {
        "seed": state.settings.seed,
        "ending": ending.cause,
        "steps": progress.total_steps,
        "attempts": progress.attempt + isinstance(state.module, BarrierModule),
        "history": [list(entry) for entry in progress.history],
        "growth_rounds": sum(kind != "small" for kind, _ in progress.history),
        "grown": ending.is_complete and (state.settings.grows or cbf.is_steering_only),
        "seconds": time.monotonic() - state.started,
        "proof_seconds": progress.proof_seconds,
        "head": architecture.head,
        "hidden": list(architecture.hidden),
        "pieces": architecture.pieces,
        "device": state.experiment.device.type,
        "device_name": describe_device(state.experiment.device),
        "ranks": ranks.count(),
    }


def _is_loop_to_blame(state: RunState, ending: Ending, result: dict[str, Any], cbf: CBF) -> bool:
    """Not if the run was only cut short, or would have failed without its loop too."""
    if result["shield"]:
        return False
    if cbf.is_steering_only and state.progress.tubes:
        return state.progress.tubes["failure"] == NOT_HELD and ending.is_complete
    is_lost = NOT_VIABLE_REMEDY in (result["diagnosis"] or "") or not state.settings.proof.enabled
    has_tried = bool(state.progress.history) and not ending.cause.startswith("trainer.max_steps")
    return bool(state.problem.loop) and has_tried and not is_lost


def _describe_barrier(
    state: RunState, ending: Ending, cbf: CBF, verdict: Verdict, most: Savable | None
) -> dict[str, Any]:
    """Its size, or why there is none."""
    experiment, progress, found = state.experiment, state.progress, dict[str, Any]()

    def size(barrier: Barrier, known: dict[str, Any]) -> dict[str, Any]:
        return known | coverage(experiment, barrier, known["share_of_constraint"], most)

    if (verdict.is_valid or verdict.shield) and verdict.safe_set:
        found["safe_set"] = size(cbf.barrier, verdict.safe_set)
        share = found["safe_set"]["share_of_savable"]
        found["why_small"] = why_small(
            share, progress.history, ending, state.settings, state.problem
        )
    else:
        found["diagnosis"] = ending.diagnosis or diagnose(
            experiment, verdict, progress.history, most
        )
    guided = {outcome for kind, outcome in progress.history if kind == "guided"}
    if experiment.own.guide and verdict.is_valid and guided and not guided & {*VALID_VERDICTS}:
        remark = "guide: no W that was fitted to it became valid, so this one is not made from it"
        found["warnings"] = [*verdict.warnings, remark]
    if larger := progress.larger:
        about = {key: larger["verdict"][key] for key in ("verdict", "reason", "statistics")}
        measured = size(unpack(larger, experiment.own.network), larger["verdict"]["safe_set"])
        found["larger"] = about | {"file": str(state.folder / LARGER), "safe_set": measured}
    return found


def conclude(
    state: RunState,
    ending: Ending | None,
    kernel: ValueFunction | None,
    wandb: GuardedWandbLogger | None,
) -> Run:
    """`ending` is that of W's training, and `kernel` the coarse viability kernel, if any.

    Only rank 0 writes. The others wait, since a launcher stops all ranks when one has failed.
    """
    made, choice = state.progress.tubes, choose(state, ending)
    cbf, verdict = choice.cbf, choice.verdict
    if cbf.is_steering_only and made:
        ending = Ending(made["cut"] or made["failure"] or "the tubes are tuned", not made["cut"])
    assert ending is not None
    result = verdict.to_result(cbf.problem) | {"training": _training_figures(state, ending, cbf)}
    result["diagnosis"] = result["why_small"] = result["larger"] = result["why_no_stop"] = None
    result = ranks.from_first(lambda: _write(state, ending, choice, result, kernel, wandb))
    return Run(state.folder, cbf, result)


@signals.immediate()
def _write(
    state: RunState,
    ending: Ending,
    choice: Choice,
    result: dict[str, Any],
    kernel: ValueFunction | None,
    wandb: GuardedWandbLogger | None,
) -> dict[str, Any]:
    """Complete the result, and leave it with the barrier and the report."""
    experiment, folder, made = state.experiment, state.folder, state.progress.tubes
    cbf, verdict, room, beside = choice
    cbf.save(folder / FILE_NAME)
    most = None
    if not cbf.is_steering_only or len(cbf.problem.domain) <= MOST_STATES:
        most = savable(experiment, kernel)
    if not cbf.is_steering_only:
        result |= _describe_barrier(state, ending, cbf, verdict, most)
    elif not verdict.is_valid:
        result["diagnosis"] = diagnose_tubes(made, cbf)
    if verdict.shield and not verdict.is_valid:
        result["diagnosis"] = diagnose_starts(ending)
    if room and (shield := result["shield"]):
        shield |= room_coverage(room, most, made)
        shield["share_with_tubes"] = beside and beside.share
        shield["why_no_tubes"] = made["failure"] or None if made and not cbf.backups else None
        shield["stand_off"], shield["hover"] = stand_off(room), hover(room)
        shield["body"] = describe_body(room)
        shield["can_stop"] = find_stop(cbf.problem) is not None
    is_held = (result["shield"] or {}).get("stand_off") and cbf.backups
    if cbf.problem.loop and not is_held:
        result["why_no_stop"] = why_no_stop(cbf.problem)
    if _is_loop_to_blame(state, ending, result, cbf):
        result["diagnosis"] = blame_loop(experiment, state.seconds, cbf)
    write_json(folder / RESULT, result)
    kept = state.progress.larger if result["larger"] else None
    beside_it = most, room, unpack(kept, experiment.own.network) if kept else None
    pictures = write_report(
        folder, cbf, experiment.geometry, result, verdict.boxes, read_metrics(folder), *beside_it
    )
    if wandb:
        keys = ("verdict", "margins", "safe_set", "larger", "training", "shield")
        summary = {key: result[key] for key in keys}
        if larger := summary["larger"]:  # its path is of this machine
            summary["larger"] = larger | {"file": LARGER}
        # One number for a sweep to raise: an invalid set is worth nothing.
        size_of = result["shield"] or result["safe_set"]
        summary["valid_share"] = (
            verdict.is_valid * size_of["share_of_constraint"] if size_of else 0.0
        )
        files = [folder / name for name in (FILE_NAME, RESULT, LARGER)]
        wandb.log_hyperparams(state.config(cbf.barrier.architecture))
        wandb.publish(summary, pictures, list(filter(Path.exists, files)))
    return result
