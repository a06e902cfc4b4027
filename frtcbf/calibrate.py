"""`frtcbf calibrate`: take a problem's numbers from logs."""

import shlex

from frtcbf.cli.application import Config, paths, required_path, run_command
from frtcbf.cli.sweeps import job_folder


def calibrate(config: Config) -> int:
    from frtcbf.cli.problems import chosen_problem
    from frtcbf.report.log_summary import describe_calibration
    from frtcbf.report.summary import as_text
    from frtcbf.runs.from_logs import fit_logs, report_beside

    if not config.get("system"):
        required_path(config, "problem", "FILE")
    logs = paths(config, "logs", True, "[a.csv,b.csv]")
    out = (
        folder / "problem.yaml"
        if (folder := job_folder())
        else required_path(config, "out", "FILE")
    )
    names = config["fit"] if isinstance(config["fit"], list) else [config["fit"]]
    names = [str(name) for name in names if name is not None]
    found = fit_logs(chosen_problem(config), logs, config["columns"], names, out=out, progress=True)
    files = [
        ("files", f"{out}, {report_beside(out)}"),
        ("next", f"frtcbf train {shlex.quote(str(out))}"),
    ]
    print(as_text([*describe_calibration(found), *files]))
    return 0


def main() -> None:
    run_command("calibrate", calibrate)


if __name__ == "__main__":
    main()
