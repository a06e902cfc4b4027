"""Filling frozen dataclasses of settings from plain data, with the types checked.

OmegaConf's structured configs would refuse NumPy's numbers, resolve a `${` in a user's text, and
take 2 for true.
"""

import dataclasses
import numbers
import types
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

from frtcbf.support.errors import InputError, shorten, suggest

Options = TypeVar("Options")
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def updated(options: Options, changes: Mapping[str, Any], prefix: str = "") -> Options:
    hints, values = typing.get_type_hints(type(options)), {}
    for name, value in changes.items():
        key = f"{prefix}{name}"
        if name not in hints:
            raise InputError(f"unknown key; {suggest(name, hints)}", key)
        current = getattr(options, name)
        if not dataclasses.is_dataclass(current):
            values[name] = checked(value, hints[name], key)
        elif isinstance(value, Mapping | type(current)):
            entries = value if isinstance(value, Mapping) else vars(value)
            values[name] = updated(current, entries, f"{key}.")
        else:
            raise InputError(f"expected a mapping of options, not {shorten(value)}", key)
    return dataclasses.replace(options, **values)  # type: ignore[type-var]


def checked(value: Any, hint: Any, key: str) -> Any:
    """The value as the type that `hint` names."""
    kinds = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    for kind in kinds:
        if typing.get_origin(kind) is list:
            if isinstance(value, list | tuple):
                return [checked(item, typing.get_args(kind)[0], key) for item in value]
        elif is_number and (kind in (float, str) or (kind is int and float(value).is_integer())):
            return kind(value)
        elif type(value) is kind:
            return value
    raise InputError(f"expected {_WORDS.get(kinds[0], 'a list')}, not {shorten(value)}", key)
