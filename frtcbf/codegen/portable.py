"""The part of Python that `translation.py` turns into C, so that an algorithm is written once.

It has numbers, lists of them, classes that hold those, `if`, `for` over a range, and calls. Lists
and objects are made only at the top level of a function, and are passed by reference. A parameter
named `model` holds constants, which are compiled in. The functions below never raise, as in C.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

Reals = list[float]
Table = Sequence[float]  # is only read
Integers = Sequence[int]

INFINITY, NAN = math.inf, math.nan
isfinite = math.isfinite


def reals(count: int) -> Reals:
    return [0.0] * count


def scratch(count: int) -> Reals:
    """For entries that are written before they are read, which spares C the zeroing."""
    return [NAN] * count


def renew(model: Any, made: Any) -> None:
    """Make an object as it was when new. All of its members must start as 0."""
    made.__init__(model)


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
exp, atan, tanh = _total(math.exp, INFINITY), math.atan, math.tanh
