"""Talking to the other processes of a run. With one process, each call is trivial."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as distributed
from torch import Tensor

from frtcbf.support.errors import FrtcbfError

Item = TypeVar("Item")


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def rank() -> int:
    return distributed.get_rank() if _joined() else 0


def count() -> int:
    return distributed.get_world_size() if _joined() else 1


def total(value: Tensor) -> Tensor:
    """The sum over ranks, without gradient."""
    value = value.detach()
    if _joined():
        value = value.clone()
        distributed.all_reduce(value)
    return value


def gather(item: Item) -> list[Item]:
    """Every rank's item, on every rank."""
    if not _joined():
        return [item]
    items: list[Any] = [None] * count()
    distributed.all_gather_object(items, item)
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
