"""Talking to the other processes of a run. With one process, each call is trivial.

A process is alone until it is told of a group. One that a user's program has made for work of its
own, such as training a policy, is none of the run's business.
"""

import contextlib
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as distributed
from torch import Tensor

from frtcbf.support.errors import FrtcbfError

Item = TypeVar("Item")
_group: Any = None
# Rank 0 may work alone for as long as its budget says. Gloo notices a dead rank by its socket.
_LONGEST_WAIT = timedelta(days=7)


def enter_world() -> None:
    """All processes of torch's default group call it, and from then on work together."""
    global _group
    # Counts and counterexamples travel on the CPU, which a group of NCCL alone cannot serve.
    _group = distributed.new_group(backend="gloo", timeout=_LONGEST_WAIT)


def leave() -> None:
    global _group
    _group = None


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """The block starts with no group, and any that it enters ends with it."""
    global _group
    before, _group = _group, None
    try:
        yield
    finally:
        _group = before


def _joined() -> bool:
    return _group is not None and distributed.is_initialized()


def rank() -> int:
    return distributed.get_rank(_group) if _joined() else 0


def count() -> int:
    return distributed.get_world_size(_group) if _joined() else 1


def total(value: Tensor) -> Tensor:
    """The sum over ranks, without gradient."""
    value = value.detach()
    if _joined():
        value = value.clone()
        distributed.all_reduce(value, group=_group if value.is_cpu else None)
    return value


def gather(item: Item) -> list[Item]:
    """Every rank's item, on every rank."""
    if not _joined():
        return [item]
    items: list[Any] = [None] * count()
    distributed.all_gather_object(items, item, group=_group)
    return items


def from_first(work: Callable[[], Item]) -> Item:
    """Rank 0 does the work. Its result, or its refusal, reaches every rank."""
    if not _joined():
        return work()
    outcome: Any = None
    if rank() == 0:
        try:
            outcome = work()
        except FrtcbfError as error:
            outcome = error
    outcome = gather(outcome)[0]
    if isinstance(outcome, FrtcbfError):
        raise outcome
    return outcome
