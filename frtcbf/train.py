"""`frtcbf train`: learn a barrier, check it and report."""

import hashlib
import os

from frtcbf.cli.application import Config, load_for_good, output_folder, run_command
from frtcbf.cli.sweeps import is_first_process, job_labels


def train(config: Config) -> int:
    # Imported here and in the other commands so that --help need not wait for torch.
    from frtcbf.cli.problems import PROBLEM_KEYS, chosen_problem
    from frtcbf.learning.settings import Settings
    from frtcbf.report.summary import as_text, describe_result
    from frtcbf.support.files import LOG_ROOT, folder_name
    from frtcbf.support.options import checked, updated

    is_requeued = bool(int(os.environ.get("SLURM_RESTART_COUNT", "0")))
    resume = checked(config["resume"], bool, "resume")
    problem = chosen_problem(config, may_be_stored=resume or is_requeued)
    own = (*PROBLEM_KEYS, "run_dir", "resume", "fail_if_invalid")
    settings = updated(Settings(), {key: value for key, value in config.items() if key not in own})
    folder = output_folder(config, "run_dir")
    settings = updated(settings, {"logger": job_labels(config, problem.name)})
    fails = checked(config["fail_if_invalid"], bool, "fail_if_invalid")
    # With resume=true, a job takes the problem's latest run, which an earlier job may have begun.
    if folder is None and "SLURM_JOB_ID" in os.environ and not resume:
        # A requeued job must find its folder again, and each command of a job needs its own.
        asked = hashlib.sha256(repr((problem.as_written(), settings)).encode()).hexdigest()[:8]
        folder = (
            LOG_ROOT
            / folder_name(problem.name)
            / f"slurm_{folder_name(os.environ['SLURM_JOB_ID'])}_{asked}"
        )

    load_for_good("frtcbf.runs.fit")
    from frtcbf.runs.fit import fit
    from frtcbf.runs.wandb_logger import sync_command

    run = fit(problem, run_dir=folder, resume=resume or is_requeued, settings=settings)
    if is_first_process():
        files = ("files", f"{run.run_dir} (report.html, cbf.safetensors, result.json)")
        upload = [("to upload", command)] if (command := sync_command(run.run_dir)) else []
        print(as_text([*describe_result(run.result), files, *upload]))
    return run.exit_code if fails else 0


def main() -> None:
    run_command("train", train)


if __name__ == "__main__":
    main()
