"""A log in a problem's terms: stretches of measurements, and the controls that were sent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from frtcbf.logs.bag_file import is_bag, read_bag
from frtcbf.logs.columns import Columns, held
from frtcbf.logs.csv_file import read_csv
from frtcbf.problem.problem import Problem
from frtcbf.support.errors import InputError

FEWEST_ROWS = 10
_DIGITS = 6  # A double holds the time since 1970 to a microsecond.
_MISSED = 1.5  # A step of so many usual ones has lost a row.
_GAP = 5.5  # After so many usual steps, the controls in between are anyone's guess.
_SLOWEST, _FASTEST = 10, 500  # A row may take so many steps of the loop, and a step so many rows.


class Commands(NamedTuple):
    """Each was sent between its `earliest` and its `time`. Those differ after a lost row."""

    earliest: np.ndarray
    time: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Stretch:
    """Rows that one path must explain. A blank is NaN, and a periodic state is unwound."""

    time: np.ndarray  # It counts seconds from the log's first row.
    measured: np.ndarray
    truth: np.ndarray
    commands: Commands

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice) -> Stretch:
        return replace(
            self, time=self.time[rows], measured=self.measured[rows], truth=self.truth[rows]
        )

    def filled(self) -> np.ndarray:
        """The measurements, with straight lines through the blanks."""
        found = self.measured.copy()
        for column in found.T:
            if (is_known := np.isfinite(column)).any():
                column[:] = np.interp(self.time, self.time[is_known], column[is_known])
        return np.nan_to_num(found)

    def sent(self, time: np.ndarray) -> np.ndarray:
        """The last control that was sent by each time."""
        return self.commands.values[(self.commands.time.searchsorted(time, "right") - 1).clip(0)]


@dataclass(frozen=True)
class Log:
    name: str
    parts: tuple[Stretch, ...]
    rows: int  # So many have a measurement and meet `keep`, whether in a part or not.

    def stretches(self, delay: float) -> list[Stretch]:
        """Without the first rows after a gap, in which controls from before it still act."""
        parts = [
            part[part.time.searchsorted(part.commands.time[0] + delay - 1e-9) :]
            for part in self.parts
        ]
        if not (found := [part for part in parts if len(part) >= FEWEST_ROWS]):
            raise InputError(f"{self.name}: it is too short for a delay of {delay:g} s")
        return found


def read_log(path: Path, problem: Problem, columns: Columns) -> Log:
    try:
        table = (read_bag if is_bag(path) else read_csv)(path, columns)
        return Log(str(path), *_stretches(table, problem, columns))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _stretches(
    table: dict[str, np.ndarray], problem: Problem, columns: Columns
) -> tuple[tuple[Stretch, ...], int]:
    assert problem.loop is not None
    if len(next(iter(table.values()))) < FEWEST_ROWS:
        raise InputError(f"it has under {FEWEST_ROWS} rows of numbers")
    time, table = _in_order(held(columns.evaluate("time", table)), table, problem.loop.dt)
    values = {key: columns.evaluate(key, table) for key in columns.texts}
    for key in (key for key in values if not np.isfinite(values[key]).any()):
        raise InputError(f"{columns.texts[key]!r} has no value in any row", key)
    measured, truth, controls = (
        np.stack([values.get(f"{group}.{name}", np.nan * time) for name in names], 1)
        for group, names in (
            ("states", problem.domain.names),
            ("truth", problem.domain.names),
            ("controls", problem.controls.names),
        )
    )
    is_kept = held(values.get("keep", np.ones(len(time)))) > 0
    if not is_kept.any():
        raise InputError(f"no row has {columns.texts['keep']}; check its units", "keep")
    found, is_used = [], is_kept & np.isfinite(np.c_[measured, truth]).any(1)
    for rows, commands in _between_gaps(time, controls, problem.loop.dt):
        for run in np.split(rows, np.flatnonzero(np.diff(is_kept[rows])) + 1):
            run = run[is_used[run]]
            if len(run) >= FEWEST_ROWS and np.isfinite(measured[run]).any(0).all():
                found.append(
                    _unwound(Stretch(time[run], measured[run], truth[run], commands), problem)
                )
    if not found:
        raise InputError(
            f"it has no {FEWEST_ROWS} rows together with states and controls; check its gaps and "
            "any `keep`"
        )
    return tuple(found), int(is_used.sum())


def usual_step(time: np.ndarray) -> float:
    """It is taken over several rows, since those of different topics come in bursts."""
    rows = min(FEWEST_ROWS, len(time) - 1)
    return float(np.median(time[rows:] - time[:-rows])) / rows if rows > 0 else 0.0


def _period(time: np.ndarray) -> float:
    """From one burst of rows to the next."""
    return float(np.quantile(np.diff(time), 0.8, method="lower")) if len(time) > 1 else 0.0


def _in_order(
    time: np.ndarray, table: dict[str, np.ndarray], dt: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One row for each stamp. Of rows with the same one, the last cell that is not blank counts."""
    rows = np.flatnonzero(np.isfinite(time))
    rows = rows[::-1] if (np.diff(time[rows]) <= 0).all() else rows
    stamps, places = np.unique((time[rows] - np.nanmin(time)).round(_DIGITS), return_inverse=True)
    if not dt / _FASTEST <= (step := usual_step(stamps)) <= _SLOWEST * dt:
        raise InputError(
            f"its rows are {step:.3g} apart, and loop.dt is {dt:g} s. It must be in seconds: for "
            "milliseconds, write `time: time/1000` in a `columns` file",
            "time",
        )
    if (back := -np.diff(time[rows])).max() > _GAP * max(step, dt):
        raise InputError(
            f"it jumps back from {time[rows][back.argmax()]:.15g} to "
            f"{time[rows][back.argmax() + 1]:.15g}; give each recording a file of its own",
            "time",
        )
    merged = {name: np.full(len(stamps), np.nan) for name in table}
    for name, column in table.items():
        is_known = np.isfinite(column := column[rows])
        merged[name][places[is_known]] = column[is_known]
        if (merged[name][places] != column)[is_known].sum() > len(rows) / 3:
            raise InputError("most rows share their stamp with others; log more digits", "time")
    return stamps, merged


def _between_gaps(
    time: np.ndarray, controls: np.ndarray, dt: float
) -> Iterator[tuple[np.ndarray, Commands]]:
    """The rows of each part from its first control on. A control is held while other rows come."""
    values = np.stack([held(column) for column in controls.T], 1)
    is_sent = np.isfinite(controls).any(1) & np.isfinite(values).all(1)
    steps, period, sending = np.diff(time, prepend=time[0]), _period(time), _period(time[is_sent])
    for rows in np.split(np.arange(len(time)), np.flatnonzero(steps > _GAP * period + dt)):
        if len(sent := rows[is_sent[rows]]):
            waits = np.diff(time[sent], prepend=time[sent[0]])
            is_lost = (waits > _MISSED * sending) & (steps[sent] > _MISSED * period)
            doubts = is_lost * np.minimum(waits - sending, steps[sent] - period)
            yield rows[rows >= sent[0]], Commands(time[sent] - doubts, time[sent], values[sent])


def _unwound(stretch: Stretch, problem: Problem) -> Stretch:
    for axis in problem.domain.seams:
        period, column = problem.domain.width[axis], stretch.measured[:, axis]
        is_known = np.isfinite(column)
        column[is_known] = np.unwrap(column[is_known], period=period)
        turns = (stretch.truth[:, axis] - stretch.filled()[:, axis]) / period
        stretch.truth[:, axis] -= period * turns.round()
    return stretch
