"""The instructions of rows.c, and the registers that they use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

UNARY = "abs softplus sigmoid tanh sqrt floor exp log sin cos tan asin acos atan sinh cosh"
BINARY = "add sub mul div min max lt le eq atan2 pow"
OPERATIONS = f"input seed output uniform dot dots total totals where {UNARY} {BINARY}".split()
_CODES = {name: code for code, name in enumerate(OPERATIONS)}
TILE = 4  # `dots` makes this many dot products, and `totals` its square of totals


class Instruction(NamedTuple):
    operation: str
    results: Sequence[int]  # nodes
    sources: Sequence[int]  # nodes
    numbers: Sequence[int]  # places in the arrays, the uniform numbers or the sums


def assemble(steps: list[Instruction]) -> tuple[np.ndarray, int]:
    """The words of the tape, and how many registers it uses."""
    last_use = {part: at for at, step in enumerate(steps) for part in step.sources}
    register: dict[int, int] = {}
    free: list[int] = []
    words: list[int] = []
    used = 0
    for at, (operation, results, nodes, numbers) in enumerate(steps):
        sources, code = [register[part] for part in nodes], _CODES[operation]
        free += [register[part] for part in set(nodes) if last_use[part] == at]
        for result in results:
            register[result], used = (free.pop(), used) if free else (used, used + 1)
        outs = [register[result] for result in results]
        if operation in ("dot", "dots"):
            words += [code, 0, len(sources), 0, 0, *outs, *sources, *numbers]
        elif operation == "totals":
            words += [code, 0, 0, 0, 0, *sources, *numbers]
        else:
            words += [code, *([0] if operation == "total" else outs), *sources, *numbers, 0, 0][:5]
    return np.array(words, dtype=np.int32), used
