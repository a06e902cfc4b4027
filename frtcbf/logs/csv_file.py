"""The columns of a CSV file, as loggers and spreadsheets save one."""

import csv
import itertools
import json
import math
import re
from array import array
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

import numpy as np

from frtcbf.logs.columns import Columns
from frtcbf.support.errors import InputError, shorten

_TITLE_LINES = 200
_DELIMITERS = ",;\t| "
_BLANKS = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_WORDS = {"true": 1.0, "false": 0.0}


def read_csv(path: Path, columns: Columns) -> dict[str, np.ndarray]:
    """Those that `columns` uses. A blank cell is NaN."""
    with path.open("rb") as raw:
        encoding = json.detect_encoding(raw.read(4))
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        try:
            return _read(file, columns)
        except csv.Error as error:
            raise InputError(f"it is no CSV file ({error}); save it as one") from error


def _read(file: TextIO, columns: Columns) -> dict[str, np.ndarray]:
    first = list(itertools.islice(file, _TITLE_LINES))
    skipped, delimiter, header = _find_header(first, columns)
    used = columns.used(header)
    if repeated := [name for name in used if header.count(name) > 1]:
        raise InputError(f"two columns are called {shorten(repeated[0])}; rename one")
    places, numbers, values = [header.index(name) for name in used], _Numbers(), array("d")
    lines = itertools.chain(first[skipped:], file)
    for line, cells in _rows(lines, delimiter, len(header), max(places, default=0), skipped):
        row = [numbers.read(cells[place], line) for place in places]
        if None not in row:
            values.extend(row)  # type: ignore[arg-type]
        elif any(each is not None and math.isfinite(each) for each in row):
            place = places[row.index(None)]
            raise InputError(
                f"line {line}: {shorten(cells[place])} under {shorten(header[place])} is no "
                "number; mend it, or leave the cell blank"
            )
        # Else it has no number at all, like a row of units or a header that is repeated.
    return dict(zip(used, np.array(values).reshape(-1, len(used)).T, strict=True))


def _find_header(lines: list[str], columns: Columns) -> tuple[int, str, list[str]]:
    """The line and the delimiter that give the most of the wanted names, or else of any names."""
    options = [
        (number, delimiter, [cell.strip(" \t\xa0\ufeff#") for cell in cells])
        for number, line in enumerate(lines, 1)
        for delimiter in _DELIMITERS
        for cells in csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True)
    ]
    if not any(any(names) for *_, names in options):
        raise InputError("it is empty")

    def merit(option: tuple[int, str, list[str]]) -> tuple[int, bool, int]:
        names = {name for name in option[2] if name[:1].isalpha()}
        return len(columns.among(option[2])), option[1] != " ", len(names)

    return max(options, key=merit)


def _rows(
    lines: Iterator[str], delimiter: str, width: int, last_used: int, skipped: int
) -> Iterator[tuple[int, list[str]]]:
    """A logger that is switched off leaves its last row short, so that one is dropped."""
    reader, short = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), None
    for cells in reader:
        line = reader.line_num + skipped
        if not any(cell.strip() for cell in cells) or cells[0].startswith("#"):
            continue
        if short:
            yield short
        if any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"line {line} has {len(cells)} cells, and the header {width}; with decimal "
                "commas, put semicolons between the cells"
            )
        short = (line, cells + [""] * width) if len(cells) < min(width, last_used + 2) else None
        if not short:
            yield line, cells


class _Numbers:
    """A file has one decimal mark. The other could only group thousands, which is refused."""

    def __init__(self) -> None:
        self.marks: dict[str, str] = {}

    def read(self, cell: str, line: int) -> float | None:
        try:
            value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            return _other(cell.strip())
        mark = "," if "," in cell else "." if "." in cell else ""
        if mark and mark not in self.marks:
            self.marks[mark] = f"{shorten(cell)} in line {line}"
            if len(self.marks) > 1:
                raise InputError(
                    f"it has both {' and '.join(self.marks.values())}; keep to one decimal mark, "
                    "and do not group thousands"
                )
        return value


def _other(cell: str) -> float | None:
    """A blank, a flag, or a time of ISO 8601 in seconds."""
    if cell.lower() in _BLANKS or cell.lower() in _WORDS:
        return _WORDS.get(cell.lower(), math.nan)
    try:
        stamp = datetime.fromisoformat(f"1970-01-01 {cell}" if re.match(r"\d\d:", cell) else cell)
    except ValueError:
        return None
    return stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp()
