"""Scalar operations for one row of a batch, and their order on the tape of rows.c."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from frtcbf.codegen.instructions import TILE, Instruction, assemble

_T = TypeVar("_T")
_Tiled = dict[int, Instruction | None]  # one node of a tile stands for it, and the others drop out
ZERO, ONE = 0, 1  # the nodes of those numbers


class ScalarGraph:
    """A node is its index. An operation that was made before is not made again.

    The numbers that all rows share are `shared` variables, and then the constants.
    """

    def __init__(self, shared: int) -> None:
        self.shared, self.constants = shared, list[float]()
        self.nodes: list[tuple[Any, ...]] = []
        self._known: dict[Any, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def node(self, *parts: Any) -> int:
        if (found := self._known.get(parts)) is None:
            found = self._known[parts] = len(self.nodes)
            self.nodes.append(parts)
        return found

    def constant(self, value: float) -> int:
        if (key := repr(float(value) + 0.0)) not in self._known:
            self._known[key] = self.node("uniform", self.shared + len(self.constants))
            self.constants.append(float(value))
        return self._known[key]

    def apply(self, operation: str, a: int, *others: int) -> int:
        """0 times anything is taken for 0, which is what makes sparse matrices cheap."""
        b = others[0] if others else a
        if operation == "mul" and min(a, b) <= ONE:
            return ZERO if min(a, b) == ZERO else max(a, b)
        if operation == "add" and min(a, b) == ZERO:
            return max(a, b)
        if (operation, b) in (("sub", ZERO), ("div", ONE)) or (operation == "where" and a == b):
            return a
        if operation == "where" and others[1] <= ONE:
            return a if others[1] else b
        return self.node(operation, a, *others)

    def dot(self, left: Sequence[int], right: Sequence[int]) -> int:
        nodes, weights, values, rest = self.nodes, [], [], ZERO
        for a, b in zip(left, right, strict=True):
            if a > ONE and b > ONE and "uniform" in (nodes[a][0], nodes[b][0]):
                weight, value = (a, b) if nodes[a][0] == "uniform" else (b, a)
                weights.append(nodes[weight][1])
                values.append(value)
            else:
                rest = self.apply("add", rest, self.apply("mul", a, b))
        return self.apply("add", rest, self.node("dot", tuple(weights), *values) if values else 0)

    def _operands(self, node: tuple[Any, ...]) -> tuple[int, ...]:
        if node[0] in ("input", "seed", "uniform"):
            return ()
        return node[2:] if node[0] in ("dot", "output", "total") else node[1:]

    def _products(self, node: int) -> Iterator[tuple[int, ...]]:
        """The node as a sum of products. A weight's gradient then needs no register."""
        operation, *operands = self.nodes[node]
        if operation == "add" and any(self.nodes[part][0] == "mul" for part in operands):
            for part in operands:
                yield from self._products(part)
        elif node != ZERO:
            yield tuple(operands) if operation == "mul" else (node, ONE)

    def _in_order(self, roots: list[int]) -> list[int]:
        """Depth first, so that few results wait in the cache at a time."""
        order, seen, stack = [], set(), roots[::-1]
        while stack:
            if (node := stack.pop()) < 0:
                order.append(~node)
            elif node not in seen:
                seen.add(node)
                stack += [~node, *self._operands(self.nodes[node])[::-1]]
        return order

    def tape(self, outputs: dict[int, list[int]], totals: Sequence[int]) -> tuple[np.ndarray, int]:
        """The instructions, and how many registers they use.

        `outputs` has the columns of each array that is written; `totals` are summed over rows.
        """
        roots = [
            self.node("output", (array, len(columns), column), node)
            for array, columns in outputs.items()
            for column, node in enumerate(columns)
        ]
        for place, total in enumerate(totals):
            pairs = enumerate(self._products(total))  # numbered, since two may be the same
            roots += [self.node("total", (place, count), *pair) for count, pair in pairs]
        order = self._in_order(roots)
        tiled = self._tiled_dots(order) | self._tiled_totals(order)
        steps = (tiled[index] if index in tiled else self._alone(index) for index in order)
        return assemble([step for step in steps if step])

    def _tiled_dots(self, order: list[int]) -> _Tiled:
        """A layer's outputs have the same sources, so one load of each can serve a whole tile."""
        nodes, layers, tiled = self.nodes, defaultdict(list), _Tiled()
        for index in order:
            if nodes[index][0] == "dot":
                layers[nodes[index][2:]].append(index)
        for sources, dots in layers.items():
            for tile in _whole_tiles(dots):
                by_source = zip(*(nodes[dot][1] for dot in tile), strict=True)
                step = Instruction("dots", tile, sources, list(chain(*by_source)))
                tiled |= dict.fromkeys(tile) | {tile[0]: step}
        return tiled

    def _tiled_totals(self, order: list[int]) -> _Tiled:
        """The gradient of a layer's weights is an outer product, which is cut into squares."""
        nodes, by_left, by_right, tiled = self.nodes, defaultdict(list), defaultdict(list), _Tiled()
        position = {index: at for at, index in enumerate(order) if nodes[index][0] == "total"}
        for index in position:
            by_left[nodes[index][2]].append(index)
        for row in chain(*map(_whole_tiles, by_left.values())):
            by_right[tuple(nodes[total][3] for total in row)].append(row)
        for right, rows in by_right.items():
            for square in _whole_tiles(rows):
                totals, left = list(chain(*square)), [nodes[row[0]][2] for row in square]
                places = [nodes[total][1][0] for total in totals]
                step = Instruction("totals", (), (*left, *right), places)
                tiled |= dict.fromkeys(totals) | {max(totals, key=position.__getitem__): step}
        return tiled

    def _alone(self, index: int) -> Instruction:
        operation, first, *_ = node = self.nodes[index]
        if operation in ("output", "total"):
            place = first if operation == "output" else first[:1]
            return Instruction(operation, (), node[2:], place)
        sources = self._operands(node)
        numbers = first if operation == "dot" else () if sources else node[1:]
        return Instruction(operation, (index,), sources, numbers)


def _whole_tiles(parts: list[_T]) -> list[list[_T]]:
    return [parts[start : start + TILE] for start in range(0, len(parts) - TILE + 1, TILE)]
