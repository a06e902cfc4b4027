"""How a log's columns give the time, the states and the controls of a problem."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from frtcbf.problem.problem import Problem, locate
from frtcbf.problem.reading import read_yaml
from frtcbf.problem.schema import plain, record
from frtcbf.support.errors import InputError, shorten, suggest
from frtcbf.symbolic.conditions import choose
from frtcbf.symbolic.functions import CONSTANTS
from frtcbf.symbolic.graph import ONE, ZERO, symbol
from frtcbf.symbolic.parse import parse_condition, parse_expression
from frtcbf.symbolic.program import Program

FORMAT_VERSION = 1
# A name with its fields, that is no function and no exponent of a number.
_NAME = re.compile(r"(?<![\w.])[^\W\d](?:\w|\.\w|\[\d+\])*+(?!\s*\()")
_KEYWORDS = {"and", "or", "not", "if", "else", *CONSTANTS}


class Columns:
    """`texts` has an expression for `time`, any `keep`, and keys such as `states.x`."""

    def __init__(self, problem: Problem, data: Any = None) -> None:
        groups = {"states": problem.domain.names, "controls": problem.controls.names}
        keys = ["time", "keep", *groups, "truth", "format_version"]
        given = record(plain(data), "", [], keys)
        if str(given.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise InputError(f"this release reads {FORMAT_VERSION}; upgrade it", "format_version")
        texts = {"time": "time"} | {key: given[key] for key in keys[:2] if key in given}
        for group, names in (groups | {"truth": problem.domain.names}).items():
            entries = {} if group == "truth" else {name: name for name in names}
            entries |= record(given.get(group), group, [], names)
            texts |= {f"{group}.{name}": text for name, text in entries.items()}
        for key, text in texts.items():
            if not isinstance(text, str | int | float) or text == "":
                raise InputError(f"expected a column or an expression, not {shorten(text)}", key)
        self.texts = {key: str(text) for key, text in texts.items()}

    @classmethod
    def of(cls, problem: Problem, source: str | Path | Mapping[str, Any] | None) -> Columns:
        if not isinstance(source, str | Path):
            return cls(problem, source)
        data, lines = read_yaml(Path(source))
        try:
            return cls(problem, data)
        except InputError as error:
            raise locate(error, Path(source), lines) from None

    def among(self, names: Sequence[str], as_stems: bool = False) -> list[str]:
        """Those that the expressions use. A stem may go on with fields."""
        every = "\n".join(self.texts.values())
        found = set(_pattern([name for name in names if name in every], as_stems).findall(every))
        return [name for name in dict.fromkeys(names) if name in found]

    def used(self, names: Sequence[str]) -> list[str]:
        """As `among`, but each column that the expressions need must be there."""
        used = self.among(names)
        for key, text in self.texts.items():
            for name in _NAME.findall(_pattern(used).sub("1", text)):
                if name not in _KEYWORDS:
                    raise InputError(
                        f"it has no column {shorten(name)} for {key}; "
                        f"{suggest(name, filter(None, names))}. Map them in a `columns` file"
                    )
        if not used:
            raise InputError("the `columns` file uses none of its columns")
        return used

    def evaluate(self, key: str, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """It is NaN in rows that have none of its columns. Others count with their last value."""
        pattern = _pattern(list(table))
        used = list(dict.fromkeys(pattern.findall(self.texts[key])))
        # The parser takes identifiers alone. These stay readable in its messages.
        words = {
            name: name if name.isidentifier() else re.sub(r"\W|^(?=\d)", "_", name) + f"_{index}"
            for index, name in enumerate(used)
        }
        text = pattern.sub(lambda match: words[match[0]], self.texts[key])
        symbols = {word: symbol(word) for word in words.values()}
        expression = (
            choose(parse_condition(text, symbols, key), ONE, ZERO)
            if key == "keep"
            else parse_expression(text, symbols, key)
        )
        inputs = [torch.from_numpy(held(table[name])) for name in used]
        (values,) = Program(list(symbols), [expression])(inputs)
        rows = len(next(iter(table.values())))
        is_fresh = np.any([np.isfinite(table[name]) for name in used] or [np.ones(rows)], 0)
        values = np.asarray(values)
        return np.where(is_fresh & np.isfinite(values), values, np.nan)


def held(values: np.ndarray) -> np.ndarray:
    """A column, with its last value in each blank."""
    rows = np.where(np.isfinite(values), np.arange(len(values)), 0)
    return values[np.maximum.accumulate(rows)]


def _pattern(names: Sequence[str], as_stems: bool = False) -> re.Pattern[str]:
    """Whole names, the longest first. A number or a sign is none."""
    words = sorted((each for each in names if re.search(r"[^\W\d]", each)), key=len, reverse=True)
    end = r"(?!\w)" if as_stems else r"(?![\w.\[])"
    return re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, words)) or '(?!)'}){end}")
