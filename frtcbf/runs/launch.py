"""The processes of a run.

Several devices on one node get workers that are handed the finished problem and settings.
Lightning's own launcher would run the command line again in each, sweep and time stamp included.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator

import torch
import torch.distributed as distributed
from lightning.fabric.plugins.environments.lightning import find_free_network_port

from frtcbf.learning.settings import TrainerSettings
from frtcbf.support.cluster import join, outside_launch
from frtcbf.support.devices import choose_device, require_gpus, threads
from frtcbf.support.errors import InputError


@contextlib.contextmanager
def processes(settings: TrainerSettings, job: object) -> Iterator[torch.device]:
    """Join or start the run's other processes, and give this one's device."""
    if launched := outside_launch():
        yield join(settings.accelerator, "trainer.accelerator", *launched)
        return
    count = settings.devices
    device = choose_device(settings.accelerator, "trainer.accelerator")
    if device.type == "cuda":
        require_gpus(count, "trainer.accelerator")
    if count == 1:
        yield device
        return
    if distributed.is_initialized():
        raise InputError(
            "this program has a process group already, so the run cannot start one; use 1, or "
            "start the program with torchrun",
            "trainer.devices",
        )
    address = f"tcp://127.0.0.1:{find_free_network_port()}"
    share = max(1, torch.get_num_threads() // count)
    try:
        message = pickle.dumps((job, address, share))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            "other processes cannot import the dynamics function, the module's class or a "
            "callback; define it in a module",
            "trainer.devices",
        ) from error
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "frtcbf.runs.worker"]
    workers = [
        subprocess.Popen(
            [*command, str(rank)], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
        )
        for rank in range(1, count)
    ]
    try:
        for worker in workers:
            assert worker.stdin is not None
            worker.stdin.write(message)
            worker.stdin.flush()
        for worker in workers:
            _await_ready(worker)
        with threads(share):
            yield join(settings.accelerator, "trainer.accelerator", 0, count, 0, address)
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()
        if distributed.is_initialized():
            distributed.destroy_process_group()


def _await_ready(worker: subprocess.Popen[bytes]) -> None:
    """Without this, a worker that died at its start would leave the others waiting."""
    assert worker.stdout is not None
    if b"ready" not in map(bytes.strip, iter(worker.stdout.readline, b"")):  # Windows adds a CR
        raise InputError(
            "a worker could not start (its error is above); a dynamics function, a module's "
            "class or a callback must be defined in an importable module",
            "trainer.devices",
        )
