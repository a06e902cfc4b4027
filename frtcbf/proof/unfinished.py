"""What is left of a proof that ran out of time, and the file that lets it go on."""

from __future__ import annotations

import dataclasses
import json
from dataclasses import dataclass, field
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

from frtcbf.barrier.file import checksum, describe
from frtcbf.barrier.network import Barrier
from frtcbf.problem.problem import Problem
from frtcbf.proof.branching import Task
from frtcbf.support.errors import InputError
from frtcbf.support.files import write_atomically

FORMAT_VERSION = 1  # it also fixes what each task's name stands for


def claim_id(barrier: Barrier, problem: Problem) -> str:
    """The same only for the same W and the same problem, spelt the same way."""
    weights = {name: weight.cpu() for name, weight in barrier.state_dict().items()}
    shape = describe(barrier)
    about = [shape[key] for key in ("center", "scale", "periodic", "beta", "anchor")]
    about += [shape["saturation"]] if shape["saturation"] else []
    return checksum(json.dumps([about, problem.as_written()]), weights)


def usual_path(folder: Path, barrier: Barrier, problem: Problem) -> Path:
    return folder / f"proof_{claim_id(barrier, problem)[:8]}.safetensors"


@dataclass
class Unfinished:
    """By task: its coordinates, and its open boxes. A task that is proved has none left."""

    tasks: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(len(task["open"]) for task in self.tasks.values())

    def open_boxes(self, name: str) -> Tensor | None:
        return self.tasks[name]["open"] if name in self.tasks else None

    def record(self, name: str, task: Task, boxes: Tensor | None) -> None:
        """Without `boxes`, more than time was lacking, and the task would have to start anew."""
        self.tasks.pop(name, None)
        if boxes is not None:
            parts = {"open": boxes, "low": task.low, "high": task.high, "weights": task.weights}
            parts |= dict(zip(("matrix", "origin"), task.frame or (), strict=False))
            self.tasks[name] = {key: part.cpu().clone().contiguous() for key, part in parts.items()}

    def restored(self, name: str, task: Task) -> Task | None:
        """The task in the coordinates that its open boxes are in."""
        if name not in self.tasks:
            return None
        parts = {key: part.to(task.low) for key, part in self.tasks[name].items()}
        frame = (parts["matrix"], parts["origin"]) if "matrix" in parts else None
        return dataclasses.replace(
            task, low=parts["low"], high=parts["high"], weights=parts["weights"], frame=frame
        )

    def save(self, path: Path, claim: str) -> None:
        tensors = {
            f"{name}/{key}": part for name, task in self.tasks.items() for key, part in task.items()
        }
        metadata = {
            "format_version": str(FORMAT_VERSION),
            "claim": claim,
            "sha256": checksum(claim, tensors),
        }
        write_atomically(path, safetensors.torch.save(tensors, metadata))

    @staticmethod
    def load(path: Path, claim: str) -> Unfinished:
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        except (safetensors.SafetensorError, OSError):
            metadata, tensors = {}, {}
        if "claim" not in metadata or metadata.get("sha256") != checksum(
            metadata["claim"], tensors
        ):
            cause = "is damaged, or is no unfinished proof"
        elif metadata.get("format_version") != str(FORMAT_VERSION):
            cause = f"has format {metadata.get('format_version')}, which needs a newer frtcbf"
        elif metadata["claim"] != claim:
            cause = "is the proof of another barrier or problem"
        else:
            result = Unfinished()
            for name, part in tensors.items():
                task, _, key = name.rpartition("/")
                result.tasks.setdefault(task, {})[key] = part
            return result
        raise InputError(f"{path} {cause}; choose another file, or delete it", "checkpoint")
