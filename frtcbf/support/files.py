"""Writing files so that a crash or a full disk leaves the previous version whole."""

import contextlib
import io
import json
import math
import os
import sys
import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any

from frtcbf.support.errors import InputError, StorageError

LOG_ROOT = Path("lightning_logs")


def storage_error(path: Path, error: OSError) -> StorageError:
    return StorageError(
        f"cannot write {path}: {error.strerror or error}. Free some space or choose a writable "
        "folder; files written earlier are intact."
    )


def write_atomically(path: Path, content: bytes | str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise storage_error(path, error) from error


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, json.dumps(_finite(content), indent=2, ensure_ascii=False) + "\n")


def _finite(content: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def folder_name(label: str) -> str:
    """A user's label as one harmless path component."""
    encoding = sys.getfilesystemencoding()  # which may be ASCII
    label = label.encode(encoding, "replace").decode(encoding)
    return "".join(letter if letter.isalnum() else "_" for letter in label)[:60] or "problem"


def new_folder(label: str, prefix: str = "") -> Path:
    """Create a folder that no other run has, even one started in the same second."""
    stamp = f"{prefix}{datetime.now():%Y-%m-%d_%H-%M-%S}"
    folder, count = LOG_ROOT / folder_name(label) / stamp, 1
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        while True:
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                return folder
            count += 1
            folder = folder.with_name(f"{stamp}_{count}")
    except OSError as error:
        raise storage_error(folder, error) from error


def refuse_overwrite(*paths: Path, key: str) -> None:
    for path in paths:
        if os.path.lexists(path):
            fix = "choose another folder or name"
            raise InputError(f"{path} exists and is never overwritten; {fix}", key)


def require_writable(folder: Path) -> None:
    """Fail before the work is done, not after."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise storage_error(folder, error) from error


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """An .npz file that loads without pickle."""
    import numpy as np

    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


def csv_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
