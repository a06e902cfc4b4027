"""Neural control barrier functions from forward reachability, with a proof and a safety filter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from frtcbf.barrier.cbf import CBF
    from frtcbf.control.cautions import FilterWarning
    from frtcbf.control.safety_filter import SafetyFilter
    from frtcbf.control.status import FilterResult, Status
    from frtcbf.grid import GridSettings, ValueFunction, solve
    from frtcbf.gym.wrappers import SafetyWrapper as SafetyWrapper
    from frtcbf.learning.data import BarrierDataModule
    from frtcbf.learning.module import BarrierModule
    from frtcbf.learning.settings import Settings
    from frtcbf.logs.calibration import Calibration
    from frtcbf.logs.replay import Replay
    from frtcbf.problem.problem import Problem
    from frtcbf.problem.review import ProblemWarning
    from frtcbf.proof.loading import load
    from frtcbf.proof.settings import ProofSettings
    from frtcbf.proof.verdict import Verdict
    from frtcbf.runs.fit import fit
    from frtcbf.runs.from_logs import check_logs, fit_logs
    from frtcbf.runs.result import Run
    from frtcbf.shield.shield import Shield
    from frtcbf.shield.verdict import check
    from frtcbf.support.errors import FrtcbfError, InputError
    from frtcbf.world.world import World

__version__ = "0.2.0"

# Imported on first use: a robot that loads a barrier should not wait for Lightning.
_HOMES = {
    "barrier.cbf": ("CBF",),
    "control.cautions": ("FilterWarning",),
    "control.safety_filter": ("SafetyFilter",),
    "control.status": ("FilterResult", "Status"),
    "gym.wrappers": ("SafetyWrapper",),  # not in __all__: it needs the gym extra
    "support.errors": ("FrtcbfError", "InputError"),
    "grid": ("GridSettings", "ValueFunction", "solve"),
    "learning.data": ("BarrierDataModule",),
    "learning.module": ("BarrierModule",),
    "runs.fit": ("fit",),
    "runs.from_logs": ("check_logs", "fit_logs"),
    "logs.calibration": ("Calibration",),
    "logs.replay": ("Replay",),
    "runs.result": ("Run",),
    "learning.settings": ("Settings",),
    "problem.problem": ("Problem",),
    "problem.review": ("ProblemWarning",),
    "shield.shield": ("Shield",),
    "proof.loading": ("load",),
    "proof.settings": ("ProofSettings",),
    "proof.verdict": ("Verdict",),
    "shield.verdict": ("check",),
    "world.world": ("World",),
}
__all__ = [
    "CBF", "BarrierDataModule", "BarrierModule", "Calibration", "FilterResult", "FilterWarning",
    "FrtcbfError", "GridSettings", "InputError", "Problem", "ProblemWarning", "ProofSettings",
    "Replay", "Run", "SafetyFilter", "Settings", "Shield", "Status", "ValueFunction", "Verdict",
    "World", "check", "check_logs", "fit", "fit_logs", "load", "solve",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"frtcbf.{home}"), name)
    raise AttributeError(f"module 'frtcbf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
