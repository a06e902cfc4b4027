"""MuJoCo itself, which is an extra, and is needed only to read a file or to play the plant."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from frtcbf.support.errors import InputError

FILE_KEY = "system.model.file"
_OLDEST = 4  # as in pyproject.toml, which does not bind a MuJoCo that another package installed


def import_mujoco(key: str = FILE_KEY) -> Any:
    fix = f'it needs MuJoCo {_OLDEST} or later; in the checkout, run: pip install ".[models]"'
    try:
        import mujoco
    except ImportError as error:
        raise InputError(fix, key) from error
    if int(mujoco.__version__.partition(".")[0]) < _OLDEST:
        raise InputError(fix, key)
    return mujoco


@contextlib.contextmanager
def quietly(mujoco: Any) -> Iterator[None]:
    """Or else MuJoCo would leave a log file in the current folder, and talk of the file's style."""
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda text: None)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        mujoco.set_mju_user_warning(before)
