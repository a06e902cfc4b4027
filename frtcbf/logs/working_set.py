"""The cheapest bounds for many windows, from programs that each have only a few.

A program's time grows far faster than its size, but only a few windows bind. So the bounds are
found for the hardest, each other window is tested alone, and any that fails joins those.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from frtcbf.logs.bounds import Bounds
from frtcbf.logs.program import Freedom, cheapest
from frtcbf.logs.windows import Window

_FIRST, _MORE = 6, 4  # So many windows are in the first program, and join it at a time.
_SLIGHT = 1.01  # A window that needs less is left to the margin.


def need(window: Window, like: Bounds, bounds: Bounds, changes: np.ndarray) -> float:
    """Its factor on the bounds, under those changes of the parameters."""
    nothing, fixed = 0 * bounds.sizes, np.array([changes, changes])
    freedom = Freedom(nothing, nothing, bounds.sizes[:, None], 0 * bounds.middle, fixed)
    found = cheapest([window], replace(like, middle=bounds.middle), 1 / bounds.sizes, freedom)[0]
    return float(found.sizes[0] / bounds.sizes[0])


def cheapest_for_all(
    windows: Sequence[Window], needs: np.ndarray, like: Bounds, prices: np.ndarray, freedom: Freedom
) -> tuple[Bounds, np.ndarray, np.ndarray]:
    """As `cheapest`. It starts from a guess at each window's need, and also gives a better one."""
    needs, is_in = needs.copy(), np.zeros(len(windows), bool)
    joining = np.argsort(-needs, kind="stable")[:_FIRST]
    while len(joining):
        is_in[joining] = True
        bounds, changes = cheapest([*compress(windows, is_in)], like, prices, freedom)
        needs[is_in] = 1.0
        needs[~is_in] = [need(each, like, bounds, changes) for each in compress(windows, ~is_in)]
        joining = np.argsort(-needs, kind="stable")[: min((needs > _SLIGHT).sum(), _MORE)]
    needs[is_in] = [need(each, like, bounds, changes) for each in compress(windows, is_in)]
    return bounds, changes, needs
