"""The part of Python that `translation/` turns into C, so that an algorithm is written once.

It has numbers, nested lists of them, classes that hold those, `if`, `for` over a range, and calls.
Wherever the Python gives a result, the C gives the same one, but for how it rounds. What C would
read differently is refused.

- Lists and objects are made at the top level of a function, and are passed by reference.
- A frozen dataclass holds constants, which are compiled in. So is the `len` of a list, and a
  function is written out once for each size that it is called with.
- An integer is never negative, since `%`, `//` and an index would then differ. A difference that
  the translator cannot show to be at least 0 must be written as `max(a - b, 0)`.
- Only the module that defines a `Sealed` class may change one.
- The functions below never raise, as in C.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

Reals = list[float]
Matrix = list[Reals]
Table = Sequence[float]  # It is only read.
Tables = Sequence[Table]
Integers = Sequence[int]

INFINITY, NAN = math.inf, math.nan
isfinite = math.isfinite


class Sealed:
    """The base of a class whose members other modules may read, and never write."""


def reals(count: int) -> Reals:
    return [0.0] * count


def matrix(rows: int, columns: int) -> Matrix:
    return [reals(columns) for _ in range(rows)]


def scratch(*shape: int) -> Any:
    """A list or a matrix that is written before it is read, which spares C the zeroing."""
    return [scratch(*shape[1:]) for _ in range(shape[0])] if shape[1:] else [NAN] * shape[0]


def borrowed() -> Table:
    """A member that refers to a table of the caller's, which may have any length."""
    return ()


class Lent(list[float]):
    """A list of the caller's. An object that is copied or cleared leaves its numbers alone."""


def lent() -> Reals:
    """The same, for a list that may be written."""
    return Lent()


def assign(out: Any, source: Any) -> None:
    """Copy a list or an object into another of the same size."""
    if isinstance(out, list) and out and not hasattr(out[0], "real"):
        for pair in zip(out, source, strict=True):
            assign(*pair)
    elif isinstance(out, list):
        assert len(out) == len(source)
        out[:] = source
    else:
        for name, member in vars(source).items():
            if hasattr(member, "real") or isinstance(member, tuple | Lent):
                setattr(out, name, member)
            else:
                assign(getattr(out, name), member)


def clear(out: Any) -> None:
    """Set every number of a list or an object to 0."""
    members: Any = out if isinstance(out, list) else vars(out)
    for key in range(len(out)) if isinstance(out, list) else members:
        if hasattr(members[key], "real") or isinstance(members[key], tuple | Lent):
            members[key] = 0 if isinstance(members[key], int) else type(members[key])()
        else:
            clear(members[key])


def _total(function: Callable[..., float], overflow: float = NAN) -> Callable[..., float]:
    def call(*arguments: float) -> float:
        try:
            return function(*arguments)
        except (ValueError, ZeroDivisionError):
            return NAN
        except OverflowError:
            return overflow

    return call


sin, cos, asin, log = _total(math.sin), _total(math.cos), _total(math.asin), _total(math.log)
sqrt, fmod, power = _total(math.sqrt), _total(math.fmod), _total(math.pow)
exp, tan, atan, tanh = _total(math.exp, INFINITY), _total(math.tan), math.atan, math.tanh
