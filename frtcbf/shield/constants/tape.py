"""Expressions as lines for `checker/tapes.py`, with few registers."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from frtcbf.codegen.lowering import EVERYWHERE, Lowering, Value
from frtcbf.problem.sets import Combination, Complement, StateSet
from frtcbf.shield.checker.model import Op, Tape
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.program import Program

Line = tuple[Op, tuple[int, ...], tuple[float, ...]]  # It does this to these nodes, with these.


class ShieldTape(Lowering):
    """Nodes up to `inputs` are the inputs. A line that is written twice is kept once.

    If it `tightens`, the argument of each line that is not linear is bounded over the set first.
    """

    def __init__(self, inputs: int, largest: float, tightens: bool = False) -> None:
        self.inputs, self.largest, self.tightens = inputs, largest, tightens
        self.nodes: dict[Line, int] = {}
        self.scalings: dict[int, tuple[float, Value]] = {}
        self.clips: dict[int, tuple[int, float, float]] = {}

    def emit(self, code: Op, inputs: Sequence[Value] = (), numbers: Sequence[float] = ()) -> int:
        nodes = list(map(self.node, inputs))
        if self.tightens and code not in (Op.CONSTANT, Op.LINEAR, Op.TIGHTEN):
            for place in range(2 if code == Op.MULTIPLY else 1):
                if nodes[place] >= self.inputs:  # An input's radius is tight already.
                    nodes[place] = self.emit(Op.TIGHTEN, [nodes[place]])
        line = code, tuple(nodes), tuple(numbers)
        return self.nodes.setdefault(line, self.inputs + len(self.nodes))

    def sum(self, terms: Sequence[tuple[float, Value]], constant: float = 0.0) -> int:
        if not terms:
            return self.emit(Op.CONSTANT, (), [constant])
        if len(terms) == 1 and terms[0][0] == 1 and not constant:
            return self.node(terms[0][1])
        *rest, (weight, last) = map(self._unscaled, terms)
        if len(rest) > 1:
            rest = [(1.0, self.sum(rest))]
        factor, first = rest[0] if rest else (0.0, last)
        node = self.emit(Op.LINEAR, [first, last], [factor, weight, constant])
        if not (rest or constant):
            self.scalings[node] = weight, last
        return node

    def _unscaled(self, term: tuple[float, Value]) -> tuple[float, Value]:
        """A sum takes over a scaling that feeds it, if the product of the factors is exact."""
        weight, value = term
        factor, source = (
            self.scalings.get(value, (1.0, value)) if isinstance(value, int) else (1.0, value)
        )
        return (weight * factor, source) if abs(weight) == 1 or abs(factor) == 1 else term

    def product(self, left: int, right: int) -> int:
        return self.emit(Op.MULTIPLY, sorted([left, right]))

    def absolute(self, value: Value) -> int:
        return self.emit(Op.ABSOLUTE, [value])

    def where(self, *arguments: Value) -> int:
        return self.emit(Op.WHERE, arguments)

    def smooth(
        self, name: str, value: Value, exponent: float = 0.0, limits: Sequence[float] = EVERYWHERE
    ) -> int:
        # No form reaches past `largest`, and C has no literal for infinity.
        ends = (max(limits[0], -4 * self.largest), min(limits[1], 4 * self.largest))
        return self.emit(Op[name.upper()], [value], [exponent, *ends])

    def scalar(self, node: Expression, *arguments: Any) -> int:
        """A min or a max with a constant is a clip, and two in a row are one."""
        if node.operation == "tan":  # As a quotient it would have five times the remainder.
            return self.smooth("tan", arguments[0])
        bounds = [each for each in arguments if isinstance(each, float)]
        if node.operation not in ("min", "max") or not bounds:
            return super().scalar(node, *arguments)
        (value,) = (each for each in arguments if isinstance(each, int))
        value, *limits = self.clips.get(value, (value, -4 * self.largest, 4 * self.largest))
        low, high = ((min if node.operation == "min" else max)(each, *bounds) for each in limits)
        clipped = self.emit(Op.CLIP, [value], [0.0, low, high])
        self.clips[clipped] = value, low, high
        return clipped

    def hyperbolic_tangent(self, value: Value) -> int:
        return self.smooth("tanh", value)

    def results(self, program: Program, count: int) -> list[int]:
        """The program takes the first `count` inputs."""
        return list(map(self.node, program(range(count), self.scalar)))

    def of(self, program: Program, count: int, jump_symbols: Iterable[int] = ()) -> Tape:
        return self.finished(self.results(program, count), jump_symbols)

    def clearance(self, region: StateSet, inside: bool = True) -> int:
        """Above 0 only if all states are strictly in the set, or strictly outside it."""
        if isinstance(region, Complement):
            return self.clearance(region.part, not inside)
        if isinstance(region, Combination):
            join = Op.BOTH if inside == (region.operation == "min") else Op.EITHER
            found = self.clearance(region.parts[0], inside)
            for part in region.parts[1:]:
                found = self.emit(join, [found, self.clearance(part, inside)])
            return found
        (level,) = self.results(region.program, len(region.domain))
        return self._sign_of(level, 1.0 if inside else -1.0)

    def _sign_of(self, node: int, sign: float) -> int:
        """A line that is above 0 only if sign times the node is. A wall needs no other line."""
        code, inputs, numbers = next(
            (line for line, each in self.nodes.items() if each == node), (None, (), ())
        )
        if code != Op.LINEAR or numbers[0] != 0:
            return self.emit(Op.LEAST, [node], [sign, 0.0, 0.0])
        _, factor, constant = numbers
        if factor and not constant:
            return self._sign_of(inputs[1], math.copysign(1.0, sign * factor))
        return self.emit(Op.LEAST, [inputs[1]], [sign * factor, 0.0, sign * constant])

    def finished(self, results: Sequence[int], jump_symbols: Iterable[int] = ()) -> Tape:
        """The first jumps get those symbols."""
        needed = set(results)
        for line, node in reversed(self.nodes.items()):
            needed.update(line[1] if node in needed else ())
        lines = {line: node for line, node in self.nodes.items() if node in needed}
        last_use = {node: index for index, line in enumerate(lines) for node in line[1]}
        place, count = {node: node for node in range(self.inputs)}, self.inputs
        free: list[int] = []
        written, symbols = [], iter(jump_symbols)
        for index, ((code, inputs, _), node) in enumerate(lines.items()):
            place[node] = free.pop() if free else count
            count = max(count, place[node] + 1)
            x, y, z, *_ = *(place[each] for each in inputs), 0, 0, 0
            symbol = next(symbols, 0) if code == Op.WHERE else 0
            written.append((int(code), place[node], x, y, z, symbol))
            free += [
                place[each]
                for each in dict.fromkeys(inputs)
                if last_use[each] == index and each >= self.inputs and each not in results
            ]
        numbers = tuple((*map(float, line[2]), 0.0, 0.0, 0.0)[:3] for line in lines)
        return Tape(tuple(written), numbers, tuple(place[node] for node in results))


def registers_of(inputs: int, *tapes: Tape) -> int:
    return max([inputs, *(line[1] + 1 for tape in tapes for line in tape.lines)])
