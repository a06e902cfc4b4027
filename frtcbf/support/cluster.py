"""Joining the other processes of a run."""

import os
from datetime import timedelta

import torch
import torch.distributed as distributed

from frtcbf.support import ranks
from frtcbf.support.devices import choose_device
from frtcbf.support.errors import InputError

_PATIENCE = timedelta(minutes=30)  # for all ranks to start, or to finish one step


def outside_launch() -> tuple[int, int, int, str] | None:
    """Rank, ranks, local rank and rendezvous, if torchrun or srun started several processes."""
    # Lightning's `TorchElasticEnvironment` would miss a scheduler that sets these without torchrun.
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ:
        numbers = (int(os.environ.get(name, "0")) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK"))
        return next(numbers), next(numbers), next(numbers), "env://"
    # A batch script has SLURM_NTASKS too, but only a step of srun has that many processes.
    if (count := int(os.environ.get("SLURM_STEP_NUM_TASKS", "1"))) > 1:
        # With --gpus-per-task=1, each task sees its own GPU as number 0.
        local_rank = 0 if torch.cuda.device_count() == 1 else int(os.environ["SLURM_LOCALID"])
        return int(os.environ["SLURM_PROCID"]), count, local_rank, _slurm_address()
    return None


def _slurm_address() -> str:
    """By Lightning's rules. Its `SLURMEnvironment` itself refuses a plain `srun -n 2`."""
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    given = os.environ.get
    nodes = given("SLURM_STEP_NODELIST") or given("SLURM_NODELIST", "127.0.0.1")
    host = given("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    port = given("MASTER_PORT") or 15_000 + int(given("SLURM_JOB_ID", "0")) % 10_000
    return f"tcp://{host}:{port}"


def join(
    accelerator: str, key: str, rank: int, count: int, local_rank: int, address: str
) -> torch.device:
    if distributed.is_initialized():
        device = choose_device(accelerator, key, local_rank)
    else:
        store = next(distributed.rendezvous(address, rank, count, timeout=_PATIENCE))[0]
        device = _agreed_device(store, accelerator, key, rank, count, local_rank)
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        own = distributed.PrefixStore("group", store)
        distributed.init_process_group(backend, None, _PATIENCE, count, rank, own)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    ranks.enter_world()
    return device


def _agreed_device(
    store: distributed.Store, accelerator: str, key: str, rank: int, count: int, local_rank: int
) -> torch.device:
    """All ranks need one backend, so all use the CPU if one must, and all stop if one must."""
    device = torch.device("cpu")
    try:
        said = (device := choose_device(accelerator, key, local_rank)).type
    except InputError as error:
        said = f"on rank {rank}, {error.text}"
    store.set(f"device/{rank}", said)
    answers = [store.get(f"device/{other}").decode() for other in range(count)]
    for answer in answers:
        if answer not in ("cpu", "cuda"):
            raise InputError(answer, key)
    return torch.device("cpu") if "cpu" in answers else device


def cluster_device(accelerator: str, key: str) -> torch.device:
    """This process's device, after joining any others that torchrun or srun started."""
    launched = outside_launch()
    return join(accelerator, key, *launched) if launched else choose_device(accelerator, key)
