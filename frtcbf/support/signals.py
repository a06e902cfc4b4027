"""Turning SIGTERM and Ctrl-C into a request that long loops honour at a safe point."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from frtcbf.support.errors import Interrupted

Handler = Callable[[int, FrameType | None], None]
_received: list[int] = []


def received() -> int:
    """The number of the signal that asked for a stop, or 0."""
    return _received[0] if _received else 0


def stop_if_received() -> None:
    """For work that has nothing to save. It may be called from any thread."""
    if number := received():
        raise Interrupted(f"stopped by {signal.Signals(number).name}", 128 + number)


def _note(number: int, frame: FrameType | None) -> None:
    # SLURM sends SIGTERM before a preemption. Submitit lets it pass, and requeues on SIGUSR2.
    if number == signal.SIGTERM and "SUBMITIT_EXECUTOR" in os.environ:
        return
    if number == signal.SIGINT and _received.count(number) >= 2:
        raise KeyboardInterrupt
    _received.append(number)


def _note_and_stop(number: int, frame: FrameType | None) -> None:
    _note(number, frame)
    stop_if_received()


def listen(handler: Handler = _note) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, handler)


@contextlib.contextmanager
def _handled_by(handler: Handler) -> Iterator[None]:
    previous = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    listen(handler)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, earlier in previous.items():
                signal.signal(number, earlier)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    try:
        with _handled_by(_note):
            yield
    finally:
        _received.clear()


@contextlib.contextmanager
def immediate() -> Iterator[None]:
    """Within `deferred`, for a stretch in which all is saved, and no other rank takes part."""
    with _handled_by(_note_and_stop):
        stop_if_received()
        yield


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
