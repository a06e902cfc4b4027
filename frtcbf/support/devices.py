"""Choosing where to compute."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from frtcbf.support.errors import InputError, require_choice

_OLD_DRIVER = "torch sees a GPU but cannot use it, most likely because its driver is too old"


def _fault(index: int) -> tuple[str, str] | None:
    """Why a GPU that torch counts cannot be used, and the remedy."""
    if not torch.cuda.is_available():
        return _OLD_DRIVER, "update the driver"
    try:  # a build without kernels for a card still calls it available
        torch.ones(1, device=torch.device("cuda", index)).add(1).item()
    except RuntimeError as error:
        cause = f"torch cannot run on GPU {index} ({str(error).strip().splitlines()[0]})"
        if "out of memory" in cause or "busy" in cause:
            return cause, "wait for the program that holds it, or set CUDA_VISIBLE_DEVICES"
        return cause, "install a build of torch that supports this card"
    return None


def accelerators() -> list[torch.device]:
    return [torch.device("cuda")] if torch.cuda.is_available() and not _fault(0) else []


def choose_device(name: str, key: str, index: int = 0) -> torch.device:
    """`auto` is CUDA where there is one that works."""
    require_choice(name, ["auto", "cpu", "cuda", "gpu"], key)
    if name == "cpu":
        return torch.device("cpu")
    # The count comes from the driver's own tool, and holds even if CUDA cannot start.
    found = torch.cuda.device_count()
    fault = _fault(min(index, found - 1)) if found else None
    if name == "auto" and (fault or not found):
        if fault:
            warnings.warn(f"{fault[0]}; using the CPU", stacklevel=2)
        return torch.device("cpu")
    require_gpus(index + 1, key)
    if fault:
        raise InputError(f"{fault[0]}; {fault[1]}, or use cpu", key)
    return torch.device("cuda", index)


def require_gpus(count: int, key: str) -> None:
    """It opens none of them, which in exclusive mode would lock another process out."""
    if count > (found := torch.cuda.device_count()):
        raise InputError(f"it needs {count} CUDA device(s) and torch sees {found}; use cpu", key)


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
