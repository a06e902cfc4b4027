"""Turning SIGTERM and Ctrl-C into a request that long loops honour at a safe point."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_received: list[int] = []


def received() -> int:
    """The number of the signal that asked for a stop, or 0."""
    return _received[0] if _received else 0


def _note(number: int, frame: FrameType | None) -> None:
    # SLURM sends SIGTERM before a preemption. Submitit lets it pass, and requeues on SIGUSR2.
    if number == signal.SIGTERM and "SUBMITIT_EXECUTOR" in os.environ:
        return
    if number == signal.SIGINT and _received.count(number) >= 2:
        raise KeyboardInterrupt
    _received.append(number)


def listen() -> None:
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, _note)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    previous = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    listen()
    try:
        yield
    finally:
        _received.clear()
        if threading.current_thread() is threading.main_thread():
            for number, handler in previous.items():
                signal.signal(number, handler)


@contextlib.contextmanager
def terminable() -> Iterator[None]:
    """As process 1 of a container, a program with no handler never sees SIGTERM."""

    def stop(number: int, frame: FrameType | None) -> None:
        os.write(2, b"error: stopped by SIGTERM\n")  # print may be what was interrupted
        raise SystemExit(128 + number)  # which no library takes for a fault of its own

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
