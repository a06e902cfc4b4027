"""Choosing where to compute."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from frtcbf.support.errors import InputError, require_choice

_OLD_DRIVER = "torch sees a GPU but cannot use it, most likely because its driver is too old"


def accelerators() -> list[torch.device]:
    return [torch.device("cuda")] if torch.cuda.is_available() else []


def choose_device(name: str, key: str, index: int = 0) -> torch.device:
    """`auto` is CUDA where there is one."""
    require_choice(name, ["auto", "cpu", "cuda", "gpu"], key)
    if name == "cpu":
        return torch.device("cpu")
    # The count comes from the driver's own tool, and holds even if CUDA cannot start.
    found, works = torch.cuda.device_count(), torch.cuda.is_available()
    if name == "auto" and not works:
        if found:
            warnings.warn(f"{_OLD_DRIVER}; using the CPU", stacklevel=2)
        return torch.device("cpu")
    if index >= found:
        raise InputError(
            f"it needs {index + 1} CUDA device(s) and torch sees {found}; use cpu", key
        )
    if not works:
        raise InputError(f"{_OLD_DRIVER}; update the driver, or use cpu", key)
    return torch.device("cuda", index)


def describe_device(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def free_memory(device: torch.device) -> int:
    """Bytes that may still be used, a container's limit included."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free
