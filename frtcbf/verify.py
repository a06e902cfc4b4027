"""`frtcbf verify`: check a stored barrier afresh."""

import contextlib
import json
from pathlib import Path

from frtcbf.cli.application import Config, output_folder, required_path, run_command
from frtcbf.cli.sweeps import job_folder
from frtcbf.support.errors import InputError, Interrupted


def verify(config: Config) -> int:
    from frtcbf.barrier.cbf import CBF
    from frtcbf.cli.problems import chosen_problem
    from frtcbf.proof.loading import load
    from frtcbf.proof.settings import ProofSettings
    from frtcbf.proof.unfinished import usual_path
    from frtcbf.report.summary import as_text, describe_result
    from frtcbf.shield.verdict import judge, unserved
    from frtcbf.support import ranks, signals
    from frtcbf.support.cluster import cluster_device
    from frtcbf.support.files import write_json
    from frtcbf.support.options import checked, updated

    run = required_path(config, "run", "DIR")
    cbf = load(run)
    problem = chosen_problem(config, cbf.problem)
    out = output_folder(config, "out")
    if out is not None:
        out = out / "result.json" if job_folder() else out
        _protect(out)
    save = None if config["save"] is None else Path(str(config["save"]))
    if save is not None and (save.exists() or job_folder()):
        raise InputError(f"{save} exists, or several jobs would write it; choose another", "save")
    settings, seed = (
        updated(ProofSettings(), config["proof"], "proof."),
        checked(config["seed"], int, "seed"),
    )
    device = cluster_device(config["device"], "device")
    beside = usual_path(run if run.is_dir() else run.parent, cbf.barrier, problem)
    with signals.deferred():  # so that an interrupted proof is saved too
        going_on = config["checkpoint"] or beside, checked(config["resume"], bool, "resume")
        verdict = judge(cbf, problem, settings, device, seed, True, *going_on)
        if verdict.is_valid and not save:
            verdict.unserved = unserved(cbf, problem, settings, device, seed, True)
        stopped_by = signals.received()
    if ranks.rank() == 0:
        result = verdict.to_result(problem) | {"changed": problem.differences(cbf.problem)}
        changed = [("changed", ", ".join(result["changed"]))] if result["changed"] else []
        if save is not None and verdict.is_valid:
            CBF(cbf.barrier, problem, verdict.verdict, cbf.backups if problem.loop else None).save(
                save
            )
            changed.append(("saved", f"{save} has the barrier with this problem and verdict"))
        print(as_text([*describe_result(result), *changed]))
        if out is not None:
            write_json(out, result)
    if stopped_by:
        raise Interrupted("stopped by a signal; continue with resume=true", 128 + stopped_by)
    return verdict.exit_code


def _protect(out: Path) -> None:
    """`out` may replace an earlier result of this command, and nothing else."""
    if not out.exists():
        return
    with contextlib.suppress(OSError, ValueError, TypeError):
        if not out.stat().st_size or {"changed", "verdict"} <= set(json.loads(out.read_bytes())):
            return
    raise InputError(f"{out} exists and is no result of verify; choose another file", "out")


def main() -> None:
    run_command("verify", verify)


if __name__ == "__main__":
    main()
