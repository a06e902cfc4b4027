"""Which valid barriers a run keeps. A proof is never traded for size."""

from pathlib import Path
from typing import Any

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import FILE_NAME, pack, unpack
from frtcbf.proof.verdict import Verdict
from frtcbf.runs.progress import Progress
from frtcbf.support import ranks

LARGER = "cbf_sampled.safetensors"
_MUCH_LARGER = 1.2


def _volume(kept: dict[str, Any]) -> float:
    return kept["verdict"]["safe_set"]["volume"]


def keep_valid(progress: Progress, cbf: CBF, verdict: Verdict, folder: Path) -> None:
    """The best is the largest of the best verdict; a much larger, sampled one stays beside it."""
    new: dict[str, Any] = pack(cbf.barrier) | {"score": 0.0, "verdict": dict(vars(verdict))}
    valid = [kept for kept in (progress.best, progress.larger, new) if kept and kept["verdict"]]
    best = max(valid, key=lambda kept: (kept["verdict"]["verdict"] == "proved", _volume(kept)))
    largest = max(valid, key=_volume)
    progress.best = best
    progress.larger = largest if _volume(largest) > _MUCH_LARGER * _volume(best) else None
    if ranks.rank() != 0:
        return
    for name, kept in ((FILE_NAME, best), (LARGER, progress.larger)):
        if kept is None:
            (folder / name).unlink(missing_ok=True)
        else:
            CBF(unpack(kept), cbf.problem, kept["verdict"]["verdict"]).save(folder / name)
