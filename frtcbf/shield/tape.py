"""Expressions as lines for `core/programs.py`, with few registers."""

from collections.abc import Sequence

from frtcbf.codegen.lowering import EVERYWHERE, Lowering, Value
from frtcbf.problem.sets import Combination, Complement, StateSet
from frtcbf.shield.core.model import LINE_NUMBERS, Op
from frtcbf.symbolic.program import Program

Line = tuple[Op, tuple[int, ...], tuple[float, ...]]  # what it does, to which nodes, with what


class ShieldTape(Lowering):
    """Nodes up to `inputs` are the inputs. A line that is written twice is kept once."""

    def __init__(self, inputs: int, largest: float) -> None:
        self.inputs, self.largest = inputs, largest
        self.nodes: dict[Line, int] = {}
        self.scalings: dict[int, tuple[float, Value]] = {}

    def emit(self, code: Op, inputs: Sequence[Value] = (), numbers: Sequence[float] = ()) -> int:
        line = code, tuple(map(self.node, inputs)), tuple(numbers)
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

    def hyperbolic_tangent(self, value: Value) -> int:
        return self.smooth("tanh", value)

    def results(self, program: Program, count: int) -> list[int]:
        """The program takes the first `count` inputs."""
        return list(map(self.node, program(range(count), self.scalar)))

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
        return self.emit(Op.LEAST, [self.sum([(1.0 if inside else -1.0, level)])])

    def finished(self, results: Sequence[int]) -> tuple[list[int], list[float], list[int], int]:
        """The lines' integers and numbers, the results' registers, and how many registers."""
        needed = set(results)
        for line, node in reversed(self.nodes.items()):
            needed.update(line[1] if node in needed else ())
        lines = {line: node for line, node in self.nodes.items() if node in needed}
        last_use = {node: index for index, line in enumerate(lines) for node in line[1]}
        place, count = {node: node for node in range(self.inputs)}, self.inputs
        free: list[int] = []
        integers: list[int] = []
        reals: list[float] = []
        for index, ((code, inputs, numbers), node) in enumerate(lines.items()):
            place[node] = free.pop() if free else count
            count = max(count, place[node] + 1)
            integers += [code, place[node], *[*(place[each] for each in inputs), 0, 0, 0][:3]]
            reals += [*numbers, *[0.0] * LINE_NUMBERS][:LINE_NUMBERS]
            free += [
                place[each]
                for each in dict.fromkeys(inputs)
                if last_use[each] == index and each >= self.inputs and each not in results
            ]
        return integers, reals, [place[node] for node in results], count
