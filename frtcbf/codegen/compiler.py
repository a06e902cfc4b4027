"""From C sources to a loaded library. Every caller has a slower way for when that fails."""

import contextlib
import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.resources import files
from pathlib import Path

import torch

_TIMEOUT = 120
Keep = Callable[[Path], None] | None  # is shown the built file, before that is deleted


class NoLibrary(Exception):
    """Its text says why, and what to do."""


def build_library(
    sources: Mapping[str, str],
    flags: Sequence[str],
    *,
    for_this_cpu: bool = False,
    keep: Keep = None,
) -> ctypes.CDLL:
    """`sources` are texts by file name. The compiler is $CC, or else cc."""
    name = os.environ.get("CC", "cc")
    try:
        if for_this_cpu:  # not every compiler knows -march=native
            with contextlib.suppress(subprocess.CalledProcessError):
                return _build(name, sources, [*flags, "-march=native"], keep)
        return _build(name, sources, flags, keep)
    except FileNotFoundError:
        cause = f"the C compiler {name!r} was not found; install GCC or Clang, or set CC"
    except subprocess.CalledProcessError as error:
        lines = error.stderr.decode(errors="replace").splitlines()
        said = next((line for line in lines if "error" in line), f"exit code {error.returncode}")
        cause = f"the C compiler {name!r} failed ({said[:160]}); set CC to GCC or Clang"
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        cause = f"C code could not be built or loaded ({str(error)[-160:]}); check CC and TMPDIR"
    raise NoLibrary(cause)


def _words(compiler: str) -> list[str]:
    """A path may have spaces, and on Windows backslashes, which POSIX would take for escapes."""
    if shutil.which(compiler):
        return [compiler]
    return [word.strip('"') for word in shlex.split(compiler, posix=os.name != "nt")]


def ieee_guards(precision: int) -> str:
    """C that does not compile under flags which would void its claim."""
    lines = templates("frtcbf.codegen")["ieee.h"].splitlines(keepends=True)
    # The last line is about doubles, and in single precision there are none.
    return "".join(lines if precision == 64 else lines[:-1])


def _build(
    compiler: str, sources: Mapping[str, str], flags: Sequence[str], keep: Keep
) -> ctypes.CDLL:
    units = [name for name in sources if name.endswith(".c")]
    command = [*_words(compiler), *flags, "-fno-fast-math", "-shared", "-fPIC"]
    command += ["-include", "ieee.h", *units]  # since CC may bring flags of its own
    sources = {**sources, "ieee.h": ieee_guards(64)}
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
        if keep:
            keep(Path(folder, "library.so"))
        return ctypes.CDLL(str(Path(folder, "library.so")))


def compile_library(
    sources: Mapping[str, str],
    flags: Sequence[str],
    *,
    for_this_cpu: bool = False,
    keep: Keep = None,
) -> ctypes.CDLL | None:
    """For callers whose slower way gives the same result, so that the cause does not matter."""
    with contextlib.suppress(NoLibrary):
        return build_library(sources, flags, for_this_cpu=for_this_cpu, keep=keep)
    return None


def describe_target() -> bytes:
    """The compiler's own macros, which name its version and the instructions of this CPU."""
    command = [*_words(os.environ.get("CC", "cc")), "-march=native", "-dM", "-E", "-xc", "-"]
    return subprocess.run(
        command, input=b"", check=True, capture_output=True, timeout=_TIMEOUT
    ).stdout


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
