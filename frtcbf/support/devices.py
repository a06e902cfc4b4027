"""Choosing where to compute."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from frtcbf.support.errors import InputError, require_choice


def choose_device(name: str, key: str, index: int = 0) -> torch.device:
    """`auto` is CUDA where there is one."""
    require_choice(name, ["auto", "cpu", "cuda", "gpu"], key)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if index >= (found := torch.cuda.device_count()):
        raise InputError(
            f"it needs {index + 1} CUDA device(s) and torch sees {found}; use cpu", key
        )
    return torch.device("cuda", index)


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
