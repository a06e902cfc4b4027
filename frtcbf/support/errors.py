"""The errors that reach users as a short message."""

import difflib
from collections.abc import Iterable


class FrtcbfError(Exception):
    """A fault that the user can mend; commands print it and exit with `exit_code`."""

    exit_code = 1


class InputError(FrtcbfError, ValueError):
    """Bad input. `key` is the dotted path of the entry at fault, if there is one."""

    exit_code = 2

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(f"{key}: {message}" if key else message)
        self.text, self.key = message, key


class StorageError(FrtcbfError, OSError):
    """A file could not be written."""

    exit_code = 2


class Interrupted(FrtcbfError):
    """A signal ended the run early."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code

    def __reduce__(self) -> tuple[object, ...]:
        return Interrupted, (str(self), self.exit_code)  # so that it can travel between ranks


def shorten(value: object, limit: int = 60) -> str:
    """Quote a user's value for a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(name: object, known: Iterable[str]) -> str:
    """Name the likely fix for a misspelt name."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    guess = f"did you mean {close[0]!r}? Choose" if close else "choose"
    return f"{guess} from: {', '.join(names[:40]) or '(none)'}"


def require_choice(value: object, choices: Iterable[str], key: str) -> None:
    names = list(choices)
    if value not in names:
        raise InputError(f"{shorten(value)} is unknown; {suggest(value, names)}", key)


def require_positive(value: float, key: str, *, or_zero: bool = False) -> None:
    if not (0 < value < float("inf") or (or_zero and value == 0)):
        bound = "0 or more" if or_zero else "above 0"
        raise InputError(f"must be a finite number {bound}, not {value}", key)
