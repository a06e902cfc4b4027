"""What `frtcbf calibrate` and `frtcbf replay` do, with their files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from frtcbf.logs.calibration import Calibration, calibrate
from frtcbf.logs.columns import Columns
from frtcbf.logs.log import Log, read_log
from frtcbf.logs.replay import Replay, replay
from frtcbf.problem.problem import Problem
from frtcbf.problem.schema import name_list
from frtcbf.report.log_page import log_page
from frtcbf.report.log_summary import EVIDENCE, describe_calibration, describe_replay
from frtcbf.shield.shield import Shield
from frtcbf.support.errors import InputError
from frtcbf.support.files import refuse_overwrite, require_writable, write_atomically, write_json
from frtcbf.support.progress_bars import progress_bar

Place = str | os.PathLike[str]
Source = str | Path | Mapping[str, Any] | None
REPORT, RESULT = "report.html", "replay.json"


def fit_logs(
    problem: Problem,
    logs: Place | Sequence[Place],
    columns: Source = None,
    fit: Sequence[str] = (),
    *,
    out: Place | None = None,
    progress: bool = False,
) -> Calibration:
    """The problem again, with the parameters of `fit`, the delay and all bounds from the logs.

    `out` is a new problem file, beside which the report goes. See docs/logs.md.
    """
    _require_loop(problem)
    known = list(problem.as_written()["system"].get("parameters") or ())
    names = list(dict.fromkeys(name_list(fit if isinstance(fit, str) else list(fit), known, "fit")))
    paths = [] if out is None else [Path(out), report_beside(Path(out))]
    _claim(paths)
    found = calibrate(problem, _read(problem, logs, columns, progress), names, progress)
    if paths:
        page = log_page(found.replay, describe_calibration(found))
        _claim(paths)
        write_atomically(paths[0], f"# Calibrated on logs. {EVIDENCE}\n{found.problem.to_yaml()}")
        write_atomically(paths[1], page)
    return found


def report_beside(out: Path) -> Path:
    return out.parent / f"{out.stem}_{REPORT}"


def check_logs(
    problem: Problem,
    logs: Place | Sequence[Place],
    columns: Source = None,
    shield: Shield | None = None,
    *,
    out: Place | None = None,
    progress: bool = False,
) -> Replay:
    """Whether the problem explains the logs, and where any `shield` would have stepped in.

    `out` is a folder for the report.
    """
    _require_loop(problem)
    if shield and (shield.states, shield.controls) != (
        problem.domain.names,
        problem.controls.names,
    ):
        raise InputError("its states or controls are not those of the problem", "run")
    paths = [] if out is None else [Path(out) / REPORT, Path(out) / RESULT]
    _claim(paths)
    found = replay(
        problem, _read(problem, logs, columns, progress), shield and shield.copy(), progress
    )
    if out is not None:
        write_replay(found, Path(out))
    return found


def write_replay(found: Replay, folder: Path) -> None:
    _claim([folder / REPORT, folder / RESULT])
    write_atomically(folder / REPORT, log_page(found, describe_replay(found)))
    write_json(folder / RESULT, found.result)


def _require_loop(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError("expected a frtcbf.Problem, as from Problem.from_file(path)", "problem")
    if problem.loop is None:
        raise InputError("is missing; add the time between calls, as in loop: {dt: 0.05}", "loop")


def _claim(paths: Sequence[Path]) -> None:
    refuse_overwrite(*paths, key="out")
    for path in paths[:1]:
        require_writable(path.parent)


def _read(
    problem: Problem, logs: Place | Sequence[Place], columns: Source, progress: bool
) -> list[Log]:
    paths = [
        Path(each).expanduser()
        for each in ([logs] if isinstance(logs, str | os.PathLike) else logs)
    ]
    if not paths:
        raise InputError("is empty; give at least one", "logs")
    chosen, found = Columns.of(problem, columns), []
    with progress_bar("logs read", len(paths), progress) as bar:
        for path in {each.resolve(): each for each in paths}.values():  # A copy holds nothing out.
            found.append(read_log(path, problem, chosen))
            bar.update()
    return found
