"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm

from frtcbf.support import ranks


def progress_bar(label: str, total: float | None, shown: bool, **options: Any) -> Any:
    """Only rank 0 shows it, and it redraws seldom where the output is a log file."""
    return tqdm(
        desc=label,
        total=total,
        disable=not shown or ranks.rank() > 0,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() else 15,
        maxinterval=60,
        miniters=0,
        **options,
    )
