"""One whole run: from a problem to a folder with a barrier, a verdict and a report."""

import contextlib
import dataclasses
import json
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml

from frtcbf.barrier.cbf import CBF, VALID_VERDICTS
from frtcbf.barrier.file import FILE_NAME
from frtcbf.barrier.network import Barrier
from frtcbf.grid.solution import ValueFunction
from frtcbf.grid.viability import coarse_kernel, doomed_by_grid
from frtcbf.learning.experiment import Experiment
from frtcbf.learning.settings import Settings
from frtcbf.problem.geometry import Geometry
from frtcbf.problem.problem import Problem
from frtcbf.problem.review import ProblemWarning
from frtcbf.problem.scales import Scales
from frtcbf.proof.loading import load, recheck
from frtcbf.proof.statistics import safe_set_size
from frtcbf.proof.verdict import Verdict, Verifier
from frtcbf.report.page import REPORT, write_report
from frtcbf.runs.coverage import coverage, savable
from frtcbf.runs.diagnosis import NOT_VIABLE_REMEDY, diagnose
from frtcbf.runs.folder import RESULT, choose_folder, claim
from frtcbf.runs.keeping import LARGER
from frtcbf.runs.launch import processes
from frtcbf.runs.progress import CHECKPOINT, Progress, read_checkpoint, require_same_run, unpack
from frtcbf.runs.tracking import Tracker, read_metrics
from frtcbf.runs.training import Training
from frtcbf.support import ranks, signals
from frtcbf.support.errors import InputError
from frtcbf.support.files import write_atomically, write_json
from frtcbf.support.options import updated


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


@dataclass(frozen=True)
class Job:
    problem: Problem
    settings: Settings
    run_dir: Path | None
    resume: bool


def fit(
    problem: Problem,
    seed: int | None = None,
    *,
    run_dir: str | Path | None = None,
    resume: bool = False,
    settings: Settings | None = None,
    **changes: Any,
) -> Run:
    """Learn a barrier, check it and write the run folder.

    `changes` are the keys of the train command: `grow=False`, `trainer={"max_seconds": 60}`.
    """
    if not isinstance(problem, Problem):
        raise InputError("expected a frtcbf.Problem; use Problem.from_file(path)", "problem")
    settings = updated(settings or Settings(), changes | ({} if seed is None else {"seed": seed}))
    job = Job(problem, settings, None if run_dir is None else Path(run_dir), resume)
    with signals.deferred(), torch.enable_grad(), processes(settings.trainer, job) as device:
        return run_rank(job, device)


def run_rank(job: Job, device: torch.device) -> Run:
    started, geometry = time.monotonic(), Geometry(job.problem)
    geometry.require_well_posed()
    for remark in geometry.review.warnings if ranks.rank() == 0 else []:
        warnings.warn(str(remark), ProblemWarning, stacklevel=3)
    if job.settings.model.head == "paper" and not job.problem.has_initial:
        raise InputError(
            "the paper's head is built on it; add it, or use model=auto", "sets.initial"
        )
    experiment = Experiment(geometry, Scales(geometry), job.settings, device)
    with contextlib.ExitStack() as stack:
        kernel = ranks.from_first(lambda: _require_viable(experiment))
        folder = ranks.from_first(lambda: _open_folder(job, stack))
        saved = ranks.from_first(
            lambda: read_checkpoint(folder) if (folder / CHECKPOINT).exists() else None
        )
        if saved:
            require_same_run(saved, job.problem, job.settings)
            _require_same_function(saved, job.problem)
            if ranks.from_first(lambda: _is_complete(folder, job.settings)):
                return _stored_run(folder, job.problem)
        config = job.problem.to_dict() | dataclasses.asdict(job.settings)
        if ranks.rank() == 0:
            text = yaml.safe_dump(dataclasses.asdict(job.settings), sort_keys=False)
            write_atomically(folder / "config.yaml", job.problem.to_yaml() + text)
            job.problem.leave_copy(folder)
        step = saved["progress"]["total_steps"] if saved else 0
        tracker, exit_code = Tracker(folder, job.settings.logger, config, step), 1
        try:
            training = Training(experiment, folder, tracker, saved, started)
            run = _conclude(training, training.run(), kernel)
            exit_code = 0
            return run
        finally:
            tracker.finish(exit_code)


def _open_folder(job: Job, stack: contextlib.ExitStack) -> Path:
    folder = choose_folder(job.problem, job.settings, job.run_dir, job.resume)
    stack.enter_context(claim(folder, job.resume))
    return folder


def _require_same_function(saved: dict[str, Any], problem: Problem) -> None:
    """A checkpoint without a fingerprint cannot tell, so its verdict must hold again."""
    progress = Progress(**saved["progress"])
    is_in_doubt = problem.function and not saved.get("function") and progress.has_valid
    if is_in_doubt and recheck(CBF(progress.best_barrier(), problem)) not in VALID_VERDICTS:
        raise InputError(
            "the run's barrier is not valid for this function; give the original, or a new run_dir",
            "resume",
        )


def _require_viable(experiment: Experiment) -> ValueFunction | None:
    if not experiment.settings.trainer.check_viability:
        return None
    kernel = coarse_kernel(experiment.geometry)
    state = (
        kernel
        and experiment.geometry.problem.has_initial
        and doomed_by_grid(experiment.geometry, experiment.scales, kernel)
    )
    if state:
        raise InputError(
            "it is not inside the viability kernel of X: no control can save "
            f"({experiment.geometry.problem.domain.describe(state)}). {NOT_VIABLE_REMEDY} "
            "To train anyway, set trainer.check_viability=false.",
            "sets.initial",
        )
    return kernel


def _is_complete(folder: Path, settings: Settings) -> bool:
    if not all((folder / name).exists() for name in (RESULT, REPORT, FILE_NAME)):
        return False
    result = json.loads((folder / RESULT).read_text(encoding="utf-8"))
    stale = (folder / RESULT).stat().st_mtime_ns < (folder / CHECKPOINT).stat().st_mtime_ns
    grown = result["training"].get("grown") or not settings.grows
    return result["verdict"] in VALID_VERDICTS and grown and not stale


def _stored_run(folder: Path, problem: Problem) -> Run:
    result = json.loads((folder / RESULT).read_text(encoding="utf-8"))
    return Run(folder, load(folder, problem.function), result)


def _final_verdict(training: Training) -> tuple[CBF, Verdict]:
    """That of the last valid barrier; without one, the best barrier is judged now."""
    experiment, progress = training.experiment, training.progress
    assert progress.best is not None
    barrier = progress.best_barrier()
    if progress.has_valid:
        verdict = Verdict(**progress.best["verdict"])
    else:
        settings = experiment.settings
        verifier = Verifier(
            barrier.frozen(experiment.device), experiment.geometry, settings.proof, "final"
        )
        verdict = verifier.decide(trial=progress.trials, progress=settings.trainer.progress_bar)
        training.stop_if_signalled()
        verdict.safe_set = safe_set_size(barrier, experiment.geometry)
    return CBF(barrier, training.problem, verdict.verdict), verdict


def _conclude(training: Training, ending: str, kernel: ValueFunction | None) -> Run:
    experiment, progress, folder = training.experiment, training.progress, training.folder
    cbf, verdict = _final_verdict(training)
    architecture, result = cbf.barrier.architecture, verdict.to_result(cbf.problem)
    result["training"] = {
        "seed": experiment.settings.seed,
        "ending": ending,
        "steps": progress.total_steps,
        "attempts": progress.attempt + (training.stage is not None),
        "history": [list(entry) for entry in progress.history],
        "growth_rounds": sum(kind != "small" for kind, _ in progress.history),
        "grown": training.is_done and experiment.settings.grows,
        "seconds": time.monotonic() - training.started,
        "proof_seconds": progress.proof_seconds,
        "head": architecture.head,
        "hidden": list(architecture.hidden),
        "pieces": architecture.pieces,
        "device": experiment.device.type,
        "ranks": ranks.count(),
    }
    result["diagnosis"] = result["larger"] = None
    if ranks.rank() == 0:
        cbf.save(folder / FILE_NAME)
        most = savable(experiment, kernel)

        def size(barrier: Barrier, found: dict[str, Any]) -> dict[str, Any]:
            return found | coverage(experiment, barrier, found["share_of_constraint"], most)

        if verdict.is_valid:
            result["safe_set"] = size(cbf.barrier, result["safe_set"])
        else:
            result["diagnosis"] = diagnose(experiment, verdict, progress.history, most)
        if larger := progress.larger:
            found = {key: larger["verdict"][key] for key in ("verdict", "reason", "statistics")}
            measured = size(unpack(larger), larger["verdict"]["safe_set"])
            result["larger"] = found | {"file": str(folder / LARGER), "safe_set": measured}
        write_json(folder / RESULT, result)
        pictures = write_report(
            folder,
            cbf,
            experiment.geometry,
            result,
            verdict.boxes,
            read_metrics(folder),
            most,
        )
        keys = ("verdict", "margins", "safe_set", "larger", "training")
        summary = {key: result[key] for key in keys}
        files = [folder / name for name in (FILE_NAME, RESULT, LARGER)]
        training.tracker.publish(summary, pictures, list(filter(Path.exists, files)))
    return Run(folder, cbf, result)
