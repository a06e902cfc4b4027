"""Keeping compiled kernels from run to run. None that a verdict rests on is kept."""

import contextlib
import ctypes
import hashlib
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from platformdirs import user_cache_path

from frtcbf.codegen.compiler import compile_library, describe_target


def cached_library(sources: Mapping[str, str], flags: Sequence[str]) -> ctypes.CDLL | None:
    """As `compile_library` for this CPU, which it falls back on if anything is amiss."""
    with contextlib.suppress(OSError, ValueError, subprocess.SubprocessError):
        if folder := _own_folder():
            # Nodes with different processors may share one home folder.
            key = repr((sorted(sources.items()), flags, describe_target()))
            path = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.so"
            with contextlib.suppress(OSError):
                return ctypes.CDLL(str(path))
            return compile_library(
                sources, flags, for_this_cpu=True, keep=lambda built: _store(built, path)
            )
    return compile_library(sources, flags, for_this_cpu=True)


def _own_folder() -> Path | None:
    """None if another user could put code there."""
    if sys.platform == "win32":
        return None
    folder = user_cache_path("frtcbf").absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    is_shared = status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return None if is_shared else folder


def _store(built: Path, path: Path) -> None:
    """Whole or not at all, though many processes do so at once."""
    with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        copy = Path(shutil.copy(built, folder))
        with copy.open("rb") as file:
            os.fsync(file.fileno())
        copy.replace(path)
