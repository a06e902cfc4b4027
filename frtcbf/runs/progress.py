"""Where a run stands, and the checkpoint that lets it go on from there."""

import dataclasses
import io
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from frtcbf.barrier.cbf import CBF
from frtcbf.barrier.file import FILE_NAME, pack, unpack
from frtcbf.learning.own_parts import OwnParts
from frtcbf.learning.settings import Settings
from frtcbf.problem.problem import Problem
from frtcbf.proof.verdict import Verdict
from frtcbf.support import ranks
from frtcbf.support.errors import InputError
from frtcbf.support.files import write_atomically

FORMAT_VERSION = 4
LARGER = "cbf_sampled.safetensors"
_MUCH_LARGER = 1.2
CHECKPOINT = Path("checkpoints/last.ckpt")


@dataclass
class Progress:
    """Plain types and tensors only, so that it loads with `weights_only`."""

    attempt: int = 0
    step: int = 0  # within the attempt
    checked_step: int = 0
    total_steps: int = 0
    seconds: float = 0.0
    proof_seconds: float = 0.0
    trials: int = 0  # barriers that went to the verifier
    # The kind and the outcome of each attempt that has ended.
    history: list[tuple[str, str]] = field(default_factory=list)
    best: dict[str, Any] | None = None  # architecture, weights, score, and a verdict if valid
    larger: dict[str, Any] | None = None  # the same of a much larger barrier that is only sampled
    tubes: dict[str, Any] | None = None  # their W and backups, and how the making of them went
    policies: dict[str, Any] = field(default_factory=dict)  # the state of each stage, by purpose
    end: dict[str, Any] | None = None  # where tubes end, and the feedback that holds them there
    steering: dict[str, Any] | None = None  # the W of tubes, once it is trained

    @property
    def has_valid(self) -> bool:
        return self.best is not None and self.best["verdict"] is not None

    @property
    def has_tubes(self) -> bool:
        return self.tubes is not None and not self.tubes["failure"]

    @property
    def lacks_tubes(self) -> bool:
        """Whether the making of them has yet to run to its end."""
        return self.tubes is None or bool(self.tubes["cut"])

    def stalled(self) -> str:
        outcomes = [outcome for _, outcome in self.history]
        spoilt = f", {count} on a NaN loss" if (count := outcomes.count("diverged")) else ""
        return f"all {len(outcomes)} attempts stalled{spoilt}"

    def keep_valid(self, cbf: CBF, verdict: Verdict, folder: Path) -> None:
        """A proof is never traded for size: a much larger, sampled set stays beside the best."""

        def volume(kept: dict[str, Any]) -> float:
            return kept["verdict"]["safe_set"]["volume"]

        new: dict[str, Any] = pack(cbf.barrier) | {"score": 0.0, "verdict": dict(vars(verdict))}
        valid = [kept for kept in (self.best, self.larger, new) if kept and kept["verdict"]]
        self.best = max(
            valid, key=lambda kept: (kept["verdict"]["verdict"] == "proved", volume(kept))
        )
        largest = max(valid, key=volume)
        self.larger = largest if volume(largest) > _MUCH_LARGER * volume(self.best) else None
        for name, kept in ((FILE_NAME, self.best), (LARGER, self.larger)) * (ranks.rank() == 0):
            if kept is None:
                (folder / name).unlink(missing_ok=True)
            else:
                barrier = unpack(kept, cbf.barrier.architecture.network)
                CBF(barrier, cbf.problem, kept["verdict"]["verdict"]).save(folder / name)


def write_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    write_atomically(folder / CHECKPOINT, buffer.getvalue())


def read_checkpoint(folder: Path) -> dict[str, Any]:
    path = folder / CHECKPOINT
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content["format_version"]
    except (
        RuntimeError,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        pickle.UnpicklingError,
    ) as error:
        raise InputError(
            f"{path} is damaged or not a checkpoint; start in a new run_dir"
        ) from error
    if version == 1:
        content = _from_version_1(content)
    elif version not in range(2, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format {version}, not {FORMAT_VERSION}; upgrade frtcbf")
    progress = content["progress"]
    progress.pop("near_miss", None)  # up to format 2, a failed attempt might be gone on from
    if version < 4 and not (content["stage"] or progress["attempt"] or _has_tubes(progress)):
        progress["total_steps"] = 0  # it kept nothing of tubes that were cut short
    if content["stage"]:
        place = {"index": progress["attempt"], "step": progress["step"]}
        content["stage"] |= place | {"weights": content["state_dict"]}
    return content


def _has_tubes(progress: dict[str, Any]) -> bool:
    return bool(progress.get("tubes")) and not progress["tubes"]["cut"]


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Its rounds of growth pushed a valid barrier outward; one under way gives way to a guide."""
    progress, stage = content["progress"], content["stage"]
    rounds, _ = progress.pop("growth_rounds"), progress.pop("idle_rounds")
    progress["history"] = [("small", "unknown")] * (progress["attempt"] - rounds)
    if stage and stage["attempt"].pop("grows"):
        progress |= {"step": 0, "checked_step": 0}
        content |= {"stage": None, "state_dict": None, "optimizer_states": [None]}
    return content


def recipe(settings: Settings, own: OwnParts) -> dict[str, Any]:
    """The settings that shape the weights. Budgets, checks and logging may change on a resume."""
    groups = dataclasses.asdict(settings)
    shaping = {"seed": settings.seed, "shield": settings.shield}
    shaping |= {name: part is not None for name, part in own._asdict().items()}
    for group in ("model", "sampler", "loss", "optimizer"):
        shaping |= {f"{group}.{name}": value for name, value in groups[group].items()}
    return shaping


def require_same_run(
    saved: dict[str, Any], problem: Problem, settings: Settings, own: OwnParts
) -> None:
    stored = saved["problem"]
    is_function = isinstance(stored["system"].get("dynamics"), str)
    is_other = saved.get("function") and not problem.has_function(saved["function"])
    if is_other or is_function != (problem.function is not None):
        changed = ["system.dynamics"]
    else:
        changed = problem.differences(Problem(stored, problem.function, is_stored=True))
    if changed:
        raise InputError(
            f"the run has a different problem ({', '.join(changed)}); give the original one, or "
            "a new run_dir",
            "resume",
        )
    began = dict.fromkeys(OwnParts._fields, False) | saved["recipe"]
    for key, value in recipe(settings, own).items():
        if began.get(key, value) != value:
            given = (
                f"{'a' if began[key] else 'no'} {key} of your own"
                if key in OwnParts._fields
                else f"{key}={began[key]}"
            )
            raise InputError(f"the run began with {given}; repeat that, or start anew", "resume")
