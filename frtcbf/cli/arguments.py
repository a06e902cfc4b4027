"""Preparing the command line for Hydra.

Hydra can override only keys that its own config has, and only in ASCII. A user's problem file has
other keys, so overrides of the problem travel as `edits` and are applied to the plain data later.
Paths are quoted, so that brackets, spaces and `$` in them stay text.
"""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from frtcbf.support.errors import InputError

_PATHS = (
    "problem", "run", "run_dir", "out", "save", "checkpoint", "obstacle", "world", "logs",
    "columns",
)  # fmt: skip
_EDIT = re.compile(r"[+~]*(gamma$|(loop|body)$|(loop|system|sets|body|world)\.)")
# That of a list may have commas if it is in quotes.
_ENTRY = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")


def quoted(text: str) -> str:
    literal = re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + "\\${", text)
    return QuotedString(literal, Quote.single).with_quotes()


def is_sweep(arguments: list[str]) -> bool:
    return any(word in ("-m", "--multirun", "hydra.mode=MULTIRUN") for word in arguments)


def _unquoted(value: str) -> str:
    """Users who know Hydra add its quotes themselves."""
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def given(arguments: list[str], key: str) -> str | None:
    values = [word.partition("=")[2] for word in arguments if word.startswith(f"{key}=")]
    return _unquoted(values[-1]) if values and values[-1] != "null" else None


def prepare(arguments: list[str], sweeps: bool, edits_problem: bool) -> list[str]:
    """Overrides as Hydra needs them."""
    overrides = []
    for index, word in enumerate(arguments):
        key, equals, value = word.partition("=")
        if edits_problem and _EDIT.match(key):
            swept = sweeps and equals and _is_choice(value)
            overrides += [
                f"+edits.e{index}.key={quoted(key)}",
                f"+edits.e{index}.value={value if swept else quoted(_unquoted(value))}",
            ]
        elif key in ("run", "logs") and _is_list(value):
            paths = [quoted(_unquoted(path.strip())) for path in _ENTRY.findall(value[1:-1])]
            overrides.append(f"{key}=[{','.join(paths)}]")
        elif key in _PATHS and value != "null":
            if not value:
                raise InputError("is empty; give a path", key)
            paths = value.split(",") if sweeps and key in ("problem", "run") else [value]
            overrides.append(f"{key}={','.join(quoted(_unquoted(path)) for path in paths)}")
        elif key == "controller" and not sweeps:
            overrides.append(f"{key}={quoted(_unquoted(value))}")
        else:
            overrides.append(word)
    return overrides


def _is_list(value: str) -> bool:
    return value.startswith("[") and value.endswith("]") and not os.path.lexists(value)


def _is_choice(value: str) -> bool:
    """Whether a value is one of Hydra's sweeps: `1,2`, `[0,1],[0,2]` or `range(1,4)`."""
    try:
        return OverridesParser.create().parse_override(f"key={value}").is_sweep_override()
    except HydraException:  # an expression such as max(a, b) is outside Hydra's grammar
        return False
