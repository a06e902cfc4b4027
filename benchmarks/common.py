"""Timing and memory of a Python subprocess, and stored barriers."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run_measured(arguments, cwd=None):
    """Wall seconds, peak resident megabytes of the largest process, and the output."""
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments], stdout=output, stderr=output, cwd=cwd
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        text = output.read()
    if process.returncode not in (0, 3):
        raise RuntimeError(text)
    return seconds, usage.ru_maxrss / 1024, text


def stored(name):
    """A barrier that the tests keep, so that a benchmark of the filter need not train."""
    import frtcbf

    return frtcbf.load(ROOT / "tests/barriers" / f"{name}.safetensors")


def share_of_savable(cbf):
    """A shield's room, over what it or the policies of a run without a loop can save."""
    import frtcbf
    from frtcbf.learning.experiment import Experiment
    from frtcbf.runs.coverage import best_savable, room_coverage
    from frtcbf.shield.room import Room

    experiment = Experiment(cbf.problem, frtcbf.Settings())
    room, most = Room(cbf, experiment.geometry), best_savable(experiment)
    return room_coverage(room, most, None)["share_of_savable"]


class TimedShield:
    """It keeps the time of each call but the first after a reset."""

    def __init__(self, cbf):
        import frtcbf

        self.shield, self.cbf, self.dt, self.seconds = (
            frtcbf.Shield(cbf),
            cbf,
            cbf.problem.loop.dt,
            [],
        )

    def reset(self):
        self.shield.reset()
        self.is_first = True

    def __call__(self, x, u):
        start = time.perf_counter()
        result = self.shield(x, u)
        self.seconds += [time.perf_counter() - start] * (not self.is_first)
        self.is_first = False
        return result
