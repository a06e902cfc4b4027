"""From C sources to a loaded library. Every caller has a slower way for when that fails."""

import ctypes
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from pathlib import Path

import torch

_TIMEOUT = 120


def compile_library(
    sources: Mapping[str, str], flags: Sequence[str], *, for_this_cpu: bool = False
) -> ctypes.CDLL | None:
    """`sources` are texts by file name. The compiler is $CC, or else cc."""
    units = [name for name in sources if name.endswith(".c")]
    # Not every compiler knows -march=native.
    for tuning in (["-march=native"], []) if for_this_cpu else ([],):
        try:
            compiler = shlex.split(os.environ.get("CC", "cc"))
            command = [*compiler, *flags, *tuning, "-fno-fast-math", "-shared", "-fPIC", *units]
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                for name, text in sources.items():
                    Path(folder, name).write_text(text, encoding="utf-8")
                subprocess.run(
                    [*command, "-o", "library.so", "-lm"],
                    cwd=folder,
                    check=True,
                    capture_output=True,
                    timeout=_TIMEOUT,
                )
                return ctypes.CDLL(str(Path(folder, "library.so")))
        except subprocess.CalledProcessError:
            continue
        except (OSError, ValueError, subprocess.TimeoutExpired):
            break
    return None


def templates(package: str) -> dict[str, str]:
    """The C files that a package ships."""
    shipped = (files(package) / "templates").iterdir()
    sources = (file for file in shipped if file.name.endswith((".c", ".h")))
    return {file.name: file.read_text(encoding="utf-8") for file in sources}


@cache
def workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1 + (os.cpu_count() or 1))


if hasattr(os, "register_at_fork"):  # a pool's threads do not survive a fork
    os.register_at_fork(after_in_child=workers.cache_clear)


def in_threads(work: Callable[[int, int], object], count: int, least: int) -> None:
    """Call work(start, end) on shares of range(count), each at least `least` long.

    It uses as many threads as torch does; ctypes lets them run at once.
    """
    shares = max(1, min(torch.get_num_threads(), count // least))
    cuts = [count * share // shares for share in range(shares + 1)]
    others = [workers().submit(work, *cuts[i : i + 2]) for i in range(1, shares)]
    try:
        work(*cuts[:2])
    finally:  # the others still write to the caller's arrays
        for other in others:
            other.result()
