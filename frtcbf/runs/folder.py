"""Choosing a run's folder, and keeping other runs out of it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from frtcbf.barrier.file import FILE_NAME
from frtcbf.learning.own_parts import OwnParts
from frtcbf.learning.settings import Settings
from frtcbf.problem.problem import Problem
from frtcbf.runs.progress import CHECKPOINT, read_checkpoint, require_same_run
from frtcbf.support.errors import InputError
from frtcbf.support.files import LOG_ROOT, folder_name, storage_error

RESULT = "result.json"
_RUN_FILES = (
    CHECKPOINT,
    FILE_NAME,
    RESULT,
    "report.html",
    "metrics.csv",
    "config.yaml",
    "value.npz",
    "plots",
)


def known_folder(
    problem: Problem, settings: Settings, own: OwnParts, given: Path | None, resume: bool
) -> Path | None:
    """To resume without a folder is to take the latest run of the same problem and recipe."""
    if given is not None or not resume:
        return given
    checkpoints = (LOG_ROOT / folder_name(problem.name)).glob(f"*/{CHECKPOINT}")
    for checkpoint in sorted(checkpoints, key=os.path.getmtime, reverse=True):
        with contextlib.suppress(InputError):
            require_same_run(read_checkpoint(checkpoint.parents[1]), problem, settings, own)
            return checkpoint.parents[1]
    return None


def _was_begun(folder: Path) -> bool:
    """A run writes its config first. A user's own file of that name has no such group."""
    config = folder / "config.yaml"
    return config.is_file() and b"\nsampler:" in config.read_bytes()


@contextlib.contextmanager
def claim(folder: Path, resume: bool) -> Iterator[None]:
    """Hold the folder. The system frees the lock when a process dies, however it dies."""
    holds_run = any((folder / name).exists() for name in _RUN_FILES)
    if holds_run and not resume:
        raise InputError(
            f"{folder} holds a run; add resume=true, or choose another folder", "run_dir"
        )
    finished = any((folder / name).exists() for name in (FILE_NAME, RESULT, "value.npz"))
    if holds_run and not (folder / CHECKPOINT).exists() and (finished or not _was_begun(folder)):
        raise InputError(
            f"{folder} holds files that a run would replace, but no checkpoint; choose another "
            "folder",
            "resume",
        )
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another process is training in {folder}; wait for it", "run_dir"
        ) from None
    except OSError as error:
        raise storage_error(folder, error) from error
    try:
        yield
    finally:
        lock.release()
