"""`frtcbf replay`: say whether a problem explains logs, and what its shield would have done."""

from frtcbf.cli.application import Config, output_folder, paths, required_path, run_command


def replay(config: Config) -> int:
    from frtcbf.cli.problems import chosen_problem
    from frtcbf.proof.loading import load
    from frtcbf.report.log_summary import describe_replay
    from frtcbf.report.summary import as_text
    from frtcbf.runs.from_logs import REPORT, RESULT, check_logs, write_replay
    from frtcbf.shield.shield import Shield
    from frtcbf.support.files import new_folder

    cbf = None if config["run"] is None else load(required_path(config, "run", "DIR"))
    if cbf is None and not config.get("system"):
        required_path(config, "problem", "FILE, or run=DIR")
    problem, shield = (
        chosen_problem(config, cbf.problem if cbf else None),
        Shield(cbf) if cbf else None,
    )
    logs, out = paths(config, "logs", True, "[a.csv,b.csv]"), output_folder(config, "out")
    found = check_logs(problem, logs, config["columns"], shield, out=out, progress=True)
    if out is None:
        write_replay(found, out := new_folder(problem.name, "replay_"))
    print(as_text([*describe_replay(found), ("files", f"{out} ({REPORT}, {RESULT})")]))
    return 0 if found.ok else 3


def main() -> None:
    run_command("replay", replay)


if __name__ == "__main__":
    main()
