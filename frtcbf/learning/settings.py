"""The recipe, as typed values. docs/configuration.md explains each key."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from frtcbf.barrier.network import HEADS
from frtcbf.proof.settings import ProofSettings
from frtcbf.support.errors import InputError, require_choice, require_positive
from frtcbf.support.options import updated


def _require_positive(settings: object, group: str, *names: str, or_zero: bool = False) -> None:
    for name in names:
        if (value := getattr(settings, name)) is not None:
            require_positive(value, f"{group}.{name}", or_zero=or_zero)


@dataclass(frozen=True)
class ModelSettings:
    head: str = "auto"
    hidden: list[int] | None = None
    beta: float | None = None

    def __post_init__(self) -> None:
        require_choice(self.head, ["auto", *HEADS], "model.head")
        _require_positive(self, "model", "beta")
        for width in self.hidden or []:
            require_positive(width, "model.hidden")
        if self.head == "paper" and self.hidden is not None and not self.hidden:
            raise InputError("the paper's head needs a hidden layer, as in [64,64]", "model.hidden")


@dataclass(frozen=True)
class SamplerSettings:
    method: str = "fast"
    uniform: int = 512
    boundary: int = 512
    inside: int = 256
    hard: int = 256
    epsilon: float = 0.02

    def __post_init__(self) -> None:
        require_choice(self.method, ["fast", "rejection"], "sampler.method")
        _require_positive(self, "sampler", "uniform", "boundary", "epsilon")
        _require_positive(self, "sampler", "inside", "hard", or_zero=True)


@dataclass(frozen=True)
class LossSettings:
    form: str = "scaled"
    supersolution: float = 1.0
    inclusion: float = 1.0
    invariance: float = 1.0
    guide: float = 1.0
    smoothness: float = 1.0
    # With a loop, of a shield that rests on W.
    loop: float = 1.0
    policy_guide: float = 1.0
    policy_smoothness: float = 1.0
    # Of the policies' rollouts.
    leaving: float = 1.0
    shallow: float = 1.0
    effort: float = 1.0
    unrest: float = 1.0
    jitter: float = 1.0
    margin: float = 0.02

    def __post_init__(self) -> None:
        require_choice(self.form, ["scaled", "paper"], "loss.form")
        _require_positive(self, "loss", *self.weights, "margin", or_zero=True)

    @property
    def weights(self) -> dict[str, float]:
        """By the name of each term."""
        return {name: each for name, each in vars(self).items() if name not in ("form", "margin")}


@dataclass(frozen=True)
class OptimizerSettings:
    name: str = "soap"
    learning_rate: float = 5e-3
    schedule: str = "cycle"

    def __post_init__(self) -> None:
        require_choice(self.name, ["soap", "adam"], "optimizer.name")
        require_choice(self.schedule, ["cycle", "constant"], "optimizer.schedule")
        _require_positive(self, "optimizer", "learning_rate")


@dataclass(frozen=True)
class TrainerSettings:
    accelerator: str = "auto"
    devices: int = 1
    precision: str = "auto"
    max_steps: int | None = None
    max_seconds: float | None = None
    attempts: int = 8
    warm_start: str = "auto"
    check_every: int = 100
    stop_when_valid: bool = True
    check_viability: bool = True
    progress_bar: bool = True

    def __post_init__(self) -> None:
        require_choice(self.accelerator, ["auto", "cpu", "cuda", "gpu"], "trainer.accelerator")
        require_choice(str(self.precision), ["auto", "32", "64"], "trainer.precision")
        require_choice(self.warm_start, ["auto", "lqr", "rollout", "none"], "trainer.warm_start")
        names = ("devices", "max_steps", "max_seconds", "attempts", "check_every")
        _require_positive(self, "trainer", *names)


@dataclass(frozen=True)
class LoggerSettings:
    mode: str = "auto"
    project: str | None = None
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: list[str] | None = None
    every: int = 10
    tensorboard: bool = False

    def __post_init__(self) -> None:
        require_choice(self.mode, ["auto", "online", "offline", "disabled"], "logger.mode")
        _require_positive(self, "logger", "every")


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    grow: bool = True
    shield: str = "auto"
    model: ModelSettings = field(default_factory=ModelSettings)
    sampler: SamplerSettings = field(default_factory=SamplerSettings)
    loss: LossSettings = field(default_factory=LossSettings)
    optimizer: OptimizerSettings = field(default_factory=OptimizerSettings)
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    proof: ProofSettings = field(default_factory=ProofSettings)
    logger: LoggerSettings = field(default_factory=LoggerSettings)

    def __post_init__(self) -> None:
        require_choice(self.shield, ["auto", "barrier", "tubes"], "shield")
        if self.loss.form == "paper" and self.model.head != "paper":
            raise InputError("the paper's loss needs its head; set model.head=paper", "loss.form")
        if self.loss.form == "scaled" and not (self.sampler.inside and self.loss.margin):
            raise InputError("it needs sampler.inside and loss.margin above 0", "loss.form")

    @property
    def grows(self) -> bool:
        """The paper's recipe has no such step."""
        return self.grow and self.loss.form == "scaled"


# As in conf/logger.
_LOGGERS: dict[str, dict[str, Any]] = {
    "wandb": {},
    "csv": {"mode": "disabled"},
    "tensorboard": {"mode": "disabled", "tensorboard": True},
}


def from_keywords(
    settings: Settings | Mapping[str, Any] | None, seed: int | None, changes: dict[str, Any]
) -> Settings:
    """What `fit` and `BarrierModule` make of their keywords."""
    base = settings if isinstance(settings, Settings) else updated(Settings(), settings or {})
    if isinstance(name := changes.get("logger"), str):
        require_choice(name, _LOGGERS, "logger")
        changes = changes | {"logger": _LOGGERS[name]}
    return updated(base, changes | ({} if seed is None else {"seed": seed}))
