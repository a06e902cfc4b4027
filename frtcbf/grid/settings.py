"""The options of the grid solver. docs/reachability.md explains each."""

from dataclasses import dataclass

from frtcbf.support.errors import InputError, require_choice, require_positive

MOST_STATES = 4
_DEFAULT_POINTS = {1: 2001, 2: 201, 3: 51, 4: 21}


@dataclass(frozen=True)
class GridSettings:
    points: int | list[int] | None = None
    method: str = "level_set"
    scheme: str = "weno5"
    horizon: float | None = None
    dt: float | None = None
    tolerance: float = 1e-4
    compile: bool | None = None
    precision: int = 32
    device: str = "auto"

    def __post_init__(self) -> None:
        require_choice(self.method, ["level_set", "value_iteration"], "grid.method")
        require_choice(self.scheme, ["weno5", "first_order"], "grid.scheme")
        require_choice(str(self.precision), ["32", "64"], "grid.precision")
        for name in ("horizon", "dt", "tolerance"):
            if (value := getattr(self, name)) is not None:
                require_positive(value, f"grid.{name}")

    def shape(self, states: int) -> tuple[int, ...]:
        if states > MOST_STATES:
            raise InputError(
                f"a grid takes up to {MOST_STATES} states, not {states}; train a barrier instead",
                "system.states",
            )
        points = _DEFAULT_POINTS[states] if self.points is None else self.points
        shape = (points,) * states if isinstance(points, int) else tuple(points)
        if len(shape) != states or min(shape) < 5:
            raise InputError(f"give one count of 5 or more, or a list of {states}", "grid.points")
        return shape
