"""How far the cheapest bounds are widened, for the logs that are yet to come.

Logs that differ seldom differ in the same bound twice. So each bound gets the same amount of room
to spend, and a cheap one grows by far more than a dear one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frtcbf.logs.bounds import Bounds

# A log seldom reaches a bound's very edge. Simulated ones fell short by up to half of this margin.
LEAST = 1.15
_MOST_SHARE = 3.0  # One unit of widening adds at most so many times a bound to it.
# The part that needed most is within the bounds by now, so it counts only up to this widening. No
# bound then reaches twice its cheapest. On real flights, more seldom explained a further one.
_ENOUGH = 0.2


class Margin:
    """`groups` has a column for each set of bounds that must keep their ratios."""

    def __init__(self, cheapest: Bounds, prices: np.ndarray, groups: np.ndarray) -> None:
        self.cheapest, self.prices, self.least = cheapest, prices, LEAST * cheapest.sizes
        costs = prices * cheapest.sizes @ groups
        shares = costs.mean() / costs.clip(costs.mean() / _MOST_SHARE)
        self.unit = cheapest.sizes * (groups @ shares)

    def bounds(self, widening: float) -> Bounds:
        return replace(self.cheapest, sizes=self.least + widening * self.unit)

    def factor(self, widening: float) -> float:
        """On the price of the cheapest bounds."""
        return float(
            self.prices @ self.bounds(widening).sizes / (self.prices @ self.cheapest.sizes)
        )


def widening_for(needs: Sequence[float]) -> float:
    """From what each part that was held out needed."""
    return max(float(np.median(needs)), min(max(needs), _ENOUGH)) if needs else 0.0
