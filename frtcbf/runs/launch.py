"""Devices, processes and the Lightning Trainer.

Several devices on one node get workers that are handed the finished problem and settings.
Lightning's own launcher would run the command line again in each, sweep and time stamp included.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Iterator

import torch
import torch.distributed as distributed
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from frtcbf.learning.settings import TrainerSettings
from frtcbf.support import ranks
from frtcbf.support.cluster import join, outside_launch
from frtcbf.support.devices import choose_device, threads
from frtcbf.support.errors import InputError


@contextlib.contextmanager
def processes(settings: TrainerSettings, job: object) -> Iterator[torch.device]:
    """Join or start the run's other processes, and give this one's device."""
    if launched := outside_launch():
        yield join(settings.accelerator, "trainer.accelerator", *launched)
        return
    count = settings.devices
    device = choose_device(settings.accelerator, "trainer.accelerator", count - 1)
    if count == 1:
        yield device
        return
    address = f"tcp://127.0.0.1:{LightningEnvironment().main_port}"
    share = max(1, torch.get_num_threads() // count)
    try:
        message = pickle.dumps((job, address, share))
    except (pickle.PicklingError, AttributeError) as error:
        raise InputError(
            "other processes cannot import the dynamics function; define it in a module",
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
    if b"ready\n" not in iter(worker.stdout.readline, b""):
        raise InputError(
            "a worker could not start (its error is above); a dynamics function must be defined "
            "in an importable module",
            "trainer.devices",
        )


class _Joined(LightningEnvironment):
    """Tells Lightning that the processes exist already."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return ranks.count()

    def global_rank(self) -> int:
        return ranks.rank()

    def local_rank(self) -> int:
        return 0  # each process is shown its own device alone

    def node_rank(self) -> int:
        return ranks.rank()


class _KeepsProcesses(DDPStrategy):
    def teardown(self) -> None:
        """The run goes on after an attempt, on the same device."""


class _KeepsDevice(SingleDeviceStrategy):
    def teardown(self) -> None:
        """The run goes on after an attempt, on the same device."""


def fit_module(
    module: LightningModule, data: LightningDataModule, callback: Callback, device: torch.device
) -> None:
    strategy: DDPStrategy | SingleDeviceStrategy = _KeepsDevice(device)
    if ranks.count() > 1:
        strategy = _KeepsProcesses(cluster_environment=_Joined())
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            Trainer(
                accelerator=device.type,
                devices=[device.index] if device.type == "cuda" else 1,
                num_nodes=ranks.count(),
                strategy=strategy,
                plugins=None if ranks.count() > 1 else [_Joined()],
                max_epochs=1,
                callbacks=[callback],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
            ).fit(module, datamodule=data)
    finally:
        logger.setLevel(level)
