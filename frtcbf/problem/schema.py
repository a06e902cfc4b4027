"""Checks on the shape of plain problem data."""

import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from frtcbf.support.errors import InputError, require_choice, shorten, suggest
from frtcbf.symbolic.advice import DECIMAL_COMMA, JOIN_WITH_AND
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.parse import parse_expression
from frtcbf.symbolic.program import constant_value

MOST_VARIABLES = 100  # states and inputs together
# Nothing that a proof rests on is lost if one of these is left blank.
_MAY_BE_BLANK = ("name", "parameters", "definitions", "periodic", "may_jump", "may_leave")
_LOOP_FAULTS = ("loop.delay", "loop.error")


def plain(value: Any, key: str = "", depth: int = 0) -> Any:
    """A copy made of dicts, lists, text and numbers. SymPy expressions become text."""
    if depth > 50:
        raise InputError("nested too deeply; flatten it", key[:60])
    prefix = f"{key}." if key else ""
    if isinstance(value, Mapping):
        return {
            unicodedata.normalize("NFC", str(name)): plain(item, f"{prefix}{name}", depth + 1)
            for name, item in value.items()
        }
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if value is None or isinstance(value, bool):
        return value
    if hasattr(value, "tolist"):  # arrays and matrices of NumPy, torch and SymPy
        return plain(value.tolist(), key, depth + 1)
    if type(value).__module__.startswith("sympy"):
        from frtcbf.symbolic.from_sympy import to_text

        return to_text(value, key)
    if isinstance(value, Sequence):
        return [plain(item, f"{prefix}{index}", depth + 1) for index, item in enumerate(value)]
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    raise InputError(f"{shorten(value)} is not a number, text, list or mapping", key)


def without_blanks(data: Any, faults: list[InputError], key: str = "") -> Any:
    """A key with no value may have lost it, to a comment or to a variable that was not set.

    So each is added to `faults`. None says that there is no value on purpose, except for a loop's
    delay and error, since other readers of YAML give None for a blank too.
    """
    if isinstance(data, list):
        return [without_blanks(item, faults, f"{key}{i}.") for i, item in enumerate(data)]
    if not isinstance(data, dict):
        return data
    kept = {}
    for name, value in data.items():
        if value != "" and not (value is None and key + name in _LOOP_FAULTS):
            kept[name] = without_blanks(value, faults, f"{key}{name}.")
        elif not (key == "system." and name in _MAY_BE_BLANK):
            comma = f" (or {DECIMAL_COMMA})" if name[:1].isdigit() else ""
            faults.append(
                InputError(f"is blank; give it a value, or delete the key{comma}", key + name)
            )
    return kept


def mapping(value: Any, key: str) -> dict[str, Any]:
    """A mapping with free keys; an absent one is empty."""
    if value is not None and not isinstance(value, dict):
        raise InputError(f"expected 'name: value' entries, not {shorten(value)}", key)
    return value or {}


def record(
    value: Any, key: str, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Any]:
    """A mapping with fixed keys."""
    entries, prefix = mapping(value, key), f"{key}." if key else ""
    for name in entries:
        if name not in (*required, *optional):
            fix = DECIMAL_COMMA if name[:1].isdigit() else suggest(name, [*required, *optional])
            fix = JOIN_WITH_AND if "<" in name or ">" in name else fix
            raise InputError(f"unknown key; {fix}", prefix + name)
    for name in required:
        if entries.get(name) is None:
            raise InputError("is missing; add it", prefix + name)
    return entries


def constants_of(names: Mapping[str, Expression]) -> dict[str, Expression]:
    return {name: value for name, value in names.items() if not value.symbols}


def constant_list(
    value: Any, meaning: Sequence[str], constants: Mapping[str, Expression], key: str
) -> tuple[Expression, ...]:
    """Exactly as written; `number_list` rounds them to doubles."""
    if not isinstance(value, list) or len(value) != len(meaning):
        comma = (
            f"; {DECIMAL_COMMA}" if isinstance(value, list) and len(value) > len(meaning) else ""
        )
        raise InputError(f"expected [{', '.join(meaning)}], not {shorten(value)}{comma}", key)
    return tuple(parse_expression(item, constants, f"{key}.{i}") for i, item in enumerate(value))


def number_list(
    value: Any, meaning: Sequence[str], constants: Mapping[str, Expression], key: str
) -> tuple[float, ...]:
    return tuple(map(constant_value, constant_list(value, meaning, constants, key)))


def name_list(value: Any, known: Sequence[str], key: str) -> tuple[str, ...]:
    names = [] if value is None else value if isinstance(value, list) else [value]
    for name in names:
        require_choice(name, known, key)
    if len(set(names)) < len(names):
        raise InputError("a name is repeated; list each once", key)
    return tuple(names)
