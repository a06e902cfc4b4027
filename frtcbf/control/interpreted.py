"""The law's common case for one state, in NumPy and plain floats, for when there is no C compiler.

That case is: inside every safe set, inputs that enter affinely, away from any jump of f, and one
constraint that decides. For any other it gives None, and torch takes over.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from operator import mul
from typing import NamedTuple

import numpy as np

from frtcbf.codegen.numpy_tape import Tape
from frtcbf.control import zero_order_hold
from frtcbf.control.choice import OVERSHOOT
from frtcbf.control.constraints import Constraint
from frtcbf.control.control_law import ControlLaw
from frtcbf.control.status import FilterResult, Status
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics

_EPSILONS = (float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps))
_FARTHEST = 1e3  # half-widths of the controls; a nominal beyond it needs care with rounding

Floats = list[float]
Row = tuple[Floats, float, float]  # gain . u >= need, and the play


def _dot(left: Sequence[float], right: Sequence[float]) -> float:
    return sum(map(mul, left, right))


class _Uncommon(ValueError):
    pass


class _Model:
    """One constraint as tapes."""

    def __init__(self, constraint: Constraint, dynamics: SymbolicDynamics) -> None:
        self.constraint, self.domain, self.pushes = (
            constraint,
            dynamics.domain,
            dynamics.disturbances,
        )
        self.controls, self.pieces = len(dynamics.controls), []
        for piece in constraint.cbf.barrier.pieces():
            tape = Tape(1)
            self.pieces.append(tape.returning(tape.piece(piece)))
        tape = Tape(len(self.domain))
        fields = dynamics.fields(tape.inputs, [], tape.scalar)
        self.entries = tape.returning([entry for field in fields for entry in field])
        self.bands, tape = (
            constraint.jumps.bands if constraint.jumps else (),
            Tape(len(self.domain)),
        )
        levels = constraint.jumps.program(tape.inputs, tape.scalar) if constraint.jumps else []
        self.levels = tape.returning(levels)

    def require_clear_of_jumps(self, *path: Floats) -> None:
        for band, *levels in zip(self.bands, *(self.levels(*x) for x in path), strict=True):
            if not (min(levels) > band or max(levels) < -band):
                raise _Uncommon

    def fields(self, x: Floats) -> list[Floats]:
        entries, count = self.entries(*x), len(x)
        return [entries[start : start + count] for start in range(0, len(entries), count)]

    def piece(self, index: int, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.pieces[index](np.array(x))
        return value.item(), gradient.tolist()

    def states(self, x: Floats, centers: list[Floats]) -> Iterator[Floats]:
        """Its own, for each copy in range."""
        domain, shifted, parameters = (
            self.domain,
            self.constraint.shifted,
            self.constraint.parameters,
        )
        for row in centers if shifted else [[]]:
            own = [x[axis] for axis in self.constraint.axes]
            for axis, entry in zip(shifted + parameters, row, strict=True):
                own[axis] = entry if axis in parameters else own[axis] - entry
            beyond = [i for i, s in enumerate(own) if not domain.low[i] <= s <= domain.high[i]]
            for axis in beyond:
                if domain.periodic[axis] and math.isfinite(own[axis]):
                    own[axis] = (
                        domain.low[axis] + (own[axis] - domain.low[axis]) % domain.width[axis]
                    )
                elif axis not in shifted or math.isnan(own[axis]):
                    raise _Uncommon
            if not beyond or all(domain.periodic[axis] for axis in beyond):
                yield own

    def worst(self, effects: Floats) -> Floats:
        pushes = self.pushes
        if not pushes.is_round:
            parts = zip(effects, pushes.low, pushes.middle, pushes.high, strict=True)
            return [low if e > 0 else high if e < 0 else middle for e, low, middle, high in parts]
        scaled = list(map(mul, effects, pushes.half))
        size = math.hypot(*scaled) or 1.0
        shares = zip(pushes.middle, pushes.half, scaled, strict=True)
        return [middle - half * effect / size for middle, half, effect in shares]

    def moved(self, dt: float, reading: _Reading, inputs: Floats) -> Floats:
        """By an Euler step."""
        factors = [1.0, *inputs]
        rows = zip(reading.x, zip(*reading.fields, strict=True), strict=True)
        return [state + dt * _dot(row, factors) for state, row in rows]

    def midpoint_speed(self, dt: float, reading: _Reading, inputs: Floats) -> Floats:
        factors, fields = [1.0, *inputs], self.fields(self.moved(dt / 2, reading, inputs))
        return [_dot(row, factors) for row in zip(*fields, strict=True)]


class _Reading(NamedTuple):
    model: _Model
    x: Floats
    fields: list[Floats]
    pieces: list[tuple[float, Floats]]
    value: float


class InterpretedFilter:
    def __init__(self, law: ControlLaw, models: list[_Model]) -> None:
        self.dt, self.models, self.weights, self.inputs = (
            law.dt,
            models,
            law.weights,
            law.problem.controls,
        )
        self.bounds = list(zip(self.inputs.low, self.inputs.high, strict=True))
        self.largest = [max(-low, high) for low, high in self.bounds]

    @staticmethod
    def build(law: ControlLaw) -> InterpretedFilter | None:
        models = [
            _Model(each, dynamics)
            for each in law.constraints
            if isinstance(dynamics := each.problem.dynamics, SymbolicDynamics)
            and dynamics.is_affine
            and each.cbf.barrier.network is None
        ]
        serves = len(models) == len(law.constraints) and law.problem.controls
        return InterpretedFilter(law, models) if serves else None

    def __call__(
        self, x: np.ndarray, nominal: np.ndarray, centers: np.ndarray, single: bool
    ) -> FilterResult | None:
        wanted = nominal.tolist()
        try:
            if not all(
                abs(u) <= _FARTHEST * most for u, most in zip(wanted, self.largest, strict=True)
            ):
                return None
            readings = self._read(x.tolist(), centers.tolist())
            u = (self._keep_steps if self.dt else self._keep_rates)(readings, wanted, single)
        except (ValueError, ArithmeticError):
            return None
        control = np.array(u, np.float32 if single else np.float64)
        result = FilterResult(control, Status.UNCHANGED if u == wanted else Status.MODIFIED)
        result.value = min([reading.value for reading in readings], default=math.inf)
        return result

    def _read(self, x: Floats, centers: list[Floats]) -> list[_Reading]:
        readings = []
        for model in self.models:
            for own in model.states(x, centers):
                pieces = [model.piece(index, own) for index in range(len(model.pieces))]
                if not (value := max([value for value, _ in pieces])) >= 0:
                    raise _Uncommon
                if model.bands:
                    model.require_clear_of_jumps(own)
                readings.append(_Reading(model, own, model.fields(own), pieces, value))
        if not math.isfinite(sum(x)):
            raise _Uncommon
        return readings

    def _play(self, gain: Floats, other_terms: float, single: bool) -> float:
        terms = sum(map(mul, map(abs, gain), self.largest))
        return OVERSHOOT * (other_terms + terms) + 4 * _EPSILONS[single] * terms

    def _keep_rates(self, readings: list[_Reading], nominal: Floats, single: bool) -> Floats:
        rows, count = [], len(nominal)
        for model, _, fields, pieces, value in readings:
            gradient = next(gradient for other, gradient in pieces if other == value)
            drift, *gains = [_dot(gradient, field) for field in fields]
            if effects := gains[count:]:
                drift += _dot(effects, model.worst(effects))
            least, gain = -model.constraint.gamma * value, gains[:count]
            rows.append(
                (gain, least - drift, self._play(gain, abs(least) + abs(least - drift), single))
            )
        if len(rows) > 1:
            rows.sort(key=lambda row: row[1] - _dot(row[0], nominal))
        return self._nearest(nominal, rows, single)

    def _keep_steps(self, readings: list[_Reading], nominal: Floats, single: bool) -> Floats:
        cuts: list[Row] = []
        for _ in range(zero_order_hold.EXACT_CUTS + 2):
            u = self._nearest(nominal, cuts, single)
            steps = [(*self._step(reading, u), reading) for reading in readings]
            if all(step[0] >= 0 for step in steps):
                return u
            surplus, slope, speed, d, reading = min(steps, key=lambda step: step[0])
            gain = self._effects(reading, u, d, slope, speed)
            need = _dot(gain, u) - surplus
            tolerance = zero_order_hold.TOLERANCE * reading.model.constraint.margin
            cuts.append((gain, need, self._play(gain, 1 + abs(need), single) + tolerance))
        raise _Uncommon

    def _step(self, reading: _Reading, u: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Its surplus; and for the best piece, the gradient at its end, the speed and the push."""
        assert self.dt
        model, constraint, steps = reading.model, reading.model.constraint, []
        for index, (_, gradient) in enumerate(reading.pieces):
            effects = [_dot(gradient, field) for field in reading.fields[1 + len(u) :]]
            d = model.worst(effects) if effects else effects
            speed = model.midpoint_speed(self.dt, reading, u + d)
            end = [state + self.dt * rate for state, rate in zip(reading.x, speed, strict=True)]
            if model.bands:
                euler = model.moved(self.dt, reading, u + d)
                model.require_clear_of_jumps(reading.x, euler, end)
            steps.append((*model.piece(index, end), speed, d))
        value, slope, speed, d = max(steps, key=lambda step: step[0])
        spare = zero_order_hold.retention(constraint, self.dt) * max(
            reading.value - constraint.margin, 0
        )
        return value - (constraint.margin + spare), slope, speed, d

    def _effects(
        self, reading: _Reading, u: Floats, d: Floats, slope: Floats, speed: Floats
    ) -> Floats:
        assert self.dt
        gain = []
        for j, (middle, half) in enumerate(zip(self.inputs.middle, self.inputs.half, strict=True)):
            nudge = zero_order_hold.NUDGE * (-half if u[j] > middle else half)
            other = reading.model.midpoint_speed(
                self.dt, reading, [*u[:j], u[j] + nudge, *u[j + 1 :], *d]
            )
            change = _dot(
                slope, [after - before for after, before in zip(other, speed, strict=True)]
            )
            gain.append(self.dt * change / nudge if half else 0.0)
        return gain

    def _nearest(self, nominal: Floats, rows: list[Row], single: bool) -> Floats:
        """Under the last row, if that meets the others too."""
        u = self._along(nominal, nominal, 0.0)
        if rows and _dot(rows[-1][0], u) < rows[-1][1] + rows[-1][2]:
            u = self._projected(nominal, rows[-1][0], rows[-1][1] + rows[-1][2])
        if single:
            near = np.array(u, np.float32)
            beyond = self._along(near.tolist(), u, 0.0) != near.astype(np.float64)
            u = np.where(
                beyond, np.nextafter(near, np.array(self.inputs.middle, np.float32)), near
            ).tolist()
        if self.inputs.is_round and self.inputs.gauge(tuple(u)) > 1:
            raise _Uncommon
        for gain, need, play in rows:
            if not _dot(gain, u) - need >= play / 2:
                raise _Uncommon
        return u

    def _along(self, start: Floats, way: Floats, length: float) -> Floats:
        parts = zip(start, way, self.bounds, strict=True)
        return [min(max(u + length * step, low), high) for u, step, (low, high) in parts]

    def _projected(self, nominal: Floats, gain: Floats, need: float) -> Floats:
        """gain . u is piecewise linear along the clamped path: find the piece, and interpolate."""
        way = [entry / weight for entry, weight in zip(gain, self.weights, strict=True)]
        parts = zip(nominal, way, self.bounds, strict=True)
        bends = [(bound - u) / step for u, step, pair in parts if step for bound in pair]
        before = self._along(nominal, way, 0.0)
        for length in sorted(bend for bend in bends if bend > 0):
            after = self._along(nominal, way, length)
            if (reached := _dot(gain, after)) >= need:
                start = _dot(gain, before)
                rest = [end - u for u, end in zip(before, after, strict=True)]
                return self._along(before, rest, (need - start) / (reached - start))
            before = after
        raise _Uncommon
