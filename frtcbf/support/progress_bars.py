"""Progress: a bar on a terminal, and plain lines anywhere else."""

import sys
from typing import Any

from tqdm import tqdm

from frtcbf.support import ranks

_LINE_INTERVAL = 15  # seconds


class _Lines(tqdm):
    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        """tqdm wipes a bar by an empty message, and moves the cursor if told that it was shown."""
        if msg is None:
            print(self, file=self.fp, flush=True)
        return False


def progress_bar(label: str, total: float | None, shown: bool, **options: Any) -> Any:
    """Only rank 0 shows it."""
    options |= {"desc": label, "total": total, "disable": not shown or ranks.rank() > 0}
    options |= {"leave": False, "miniters": 0, "maxinterval": 60}
    if sys.stderr.isatty():
        return tqdm(mininterval=0.2, **options)
    layout = options.pop("bar_format", "{desc}: {n_fmt}/{total_fmt} [{elapsed}{postfix}]")
    layout = layout.replace("|{bar}|", "") if total else "{desc}: {n_fmt} [{elapsed}]"
    return _Lines(mininterval=_LINE_INTERVAL, bar_format=layout, position=0, **options)
