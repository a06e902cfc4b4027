"""How hard to check a barrier."""

from dataclasses import dataclass

from frtcbf.support.errors import InputError, require_positive


@dataclass(frozen=True)
class ProofSettings:
    """See docs/configuration.md. None means: chosen from the problem's size."""

    enabled: bool = True
    seconds: float | None = None
    batch: int | None = None
    violation_share: float = 1e-5
    confidence: float = 0.999

    def __post_init__(self) -> None:
        require_positive(self.seconds or 0, "proof.seconds", or_zero=True)
        require_positive(1 if self.batch is None else self.batch, "proof.batch")
        for name in ("violation_share", "confidence"):
            if not 0 < getattr(self, name) < 1:
                raise InputError("must lie between 0 and 1", f"proof.{name}")

    def budget(self, states: int) -> float:
        if self.seconds is not None:
            return self.seconds
        return 60.0 if states <= 2 else 240.0

    def box_budget(self, states: int) -> float:
        """Past 6 states boxes rarely end, so the default only gives easy cases their chance."""
        return 20.0 if self.seconds is None and states > 6 else self.budget(states)
