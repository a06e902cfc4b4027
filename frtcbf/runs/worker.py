"""A further process of a run on one node. Its parent pipes it the job."""

import contextlib
import os
import pickle
import sys
import threading

import torch

from frtcbf.runs.fit import run_rank
from frtcbf.support import signals
from frtcbf.support.cluster import join
from frtcbf.support.errors import FrtcbfError


def _die_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    signals.listen()
    rank = int(sys.argv[1])
    job, address, threads = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    print("ready", flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe from here on
    torch.set_num_threads(threads)
    trainer = job.settings.trainer
    place = rank, trainer.devices, rank, address
    with contextlib.suppress(FrtcbfError):  # rank 0 reports it
        run_rank(job, join(trainer.accelerator, "trainer.accelerator", *place))


if __name__ == "__main__":
    main()
