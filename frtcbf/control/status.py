"""What the filter says of each control it returns."""

from enum import IntEnum
from typing import Any, NamedTuple


class Status(IntEnum):
    """The C filter returns the same numbers. Only the first two keep the guarantee."""

    UNCHANGED = 0
    MODIFIED = 1
    OUTSIDE_SAFE_SET = 2
    OUTSIDE_DOMAIN = 3
    INFEASIBLE = 4
    INVALID_INPUT = 5

    def __str__(self) -> str:
        return self.name.lower()


class FilterResult(NamedTuple):
    """`status` is a Status for one state, and an array of its numbers for a batch."""

    control: Any
    status: Any

    @property
    def ok(self) -> Any:
        return self.status <= Status.MODIFIED
