"""The shield of one robot, for Python."""

import math
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from frtcbf.barrier.cbf import CBF
from frtcbf.control.c_source import inward
from frtcbf.control.status import FilterResult, Status
from frtcbf.problem import invariants
from frtcbf.problem.schema import name_list
from frtcbf.proof.loop.condition import require_policy
from frtcbf.shield.c_source import ShieldModel
from frtcbf.shield.constants.barrier import barrier_model
from frtcbf.shield.constants.tubes import tube_model
from frtcbf.shield.engines import Compiled, Interpreted, Table, start_kept_engine
from frtcbf.shield.reasons import Reasons
from frtcbf.shield.worlds import as_fixed, table_of_balls, tables_of
from frtcbf.support.errors import InputError, shorten
from frtcbf.support.tensors import as_tensor, like_input
from frtcbf.world.world import World

_STATUSES = tuple(Status)
_DOUBLE = np.dtype(np.float64)
_USE_WORLD = "this robot has a body, so give its things as world=frtcbf.World(balls=...)"


class Tube(NamedTuple):
    """Row k of `low` and `high` bounds the state from k calls on until the next.

    Of a whole tube, the last `lap` rows repeat for ever. Along a periodic state, bounds hold up
    to whole periods.
    """

    low: np.ndarray
    high: np.ndarray
    lap: int


def require_shield(cbf: Any, allow_unverified: bool) -> None:
    if not isinstance(cbf, CBF):
        raise InputError("expected a barrier, as from frtcbf.load(path) or run.cbf", "cbf")
    if cbf.problem.loop is None:
        raise InputError(
            "this barrier's problem has none, so it has no shield; add one, as in "
            "loop: {dt: 0.01}, and train again, or use frtcbf.SafetyFilter",
            "loop",
        )
    if not cbf.is_steering_only:
        require_policy(cbf.barrier, cbf.problem)
    if cbf.verdict != "proved" and not allow_unverified:
        raise InputError(
            f"the shield's verdict is {cbf.verdict!r}, so an ok would promise nothing; train "
            "until it is proved, or set allow_unverified to use it anyway"
        )


class Design:
    """Which shield a barrier gets. It has tubes if they are asked for, or needed."""

    def __init__(
        self, cbf: CBF, obstacle_states: Sequence[str] | None = None, tubes: bool | None = None
    ) -> None:
        self.cbf, self.ball_axes = cbf, _ball_axes(cbf, obstacle_states)
        self.has_tubes = _has_tubes(cbf, bool(self.ball_axes), tubes)
        self._models: dict[int, ShieldModel] = {}

    def model(self, precision: int = 64) -> ShieldModel:
        if precision not in self._models:
            self._models[precision] = (
                tube_model(self.cbf, precision, self.ball_axes)
                if self.has_tubes
                else barrier_model(self.cbf, precision)
            )
        return self._models[precision]

    def inputs(self) -> str:
        """It names all that the model follows from, and is far quicker to find."""
        return repr((self.cbf.digest(), self.cbf.problem.is_stored, self.has_tubes, self.ball_axes))


def _ball_axes(cbf: CBF, obstacle_states: Sequence[str] | None) -> list[int]:
    domain, key = cbf.problem.domain, "obstacle_states"
    given = obstacle_states if isinstance(obstacle_states, str) else list(obstacle_states or ())
    axes = [domain.names.index(name) for name in name_list(given, domain.names, key)]
    if axes and cbf.problem.body:
        raise InputError(_USE_WORLD, key)
    for axis in axes and {*domain.seams, *invariants.ignored(cbf.problem)} & {*axes}:
        raise InputError(
            f"{domain.names[axis]} is periodic, or has no limit, so a ball has no one place along "
            "it; leave it out, or limit it in sets.constraint",
            key,
        )
    return axes


def _has_tubes(cbf: CBF, has_obstacles: bool, tubes: bool | None) -> bool:
    needs_tubes = has_obstacles or cbf.is_steering_only or cbf.problem.body is not None
    if needs_tubes and tubes is not None and not tubes:
        cause = "obstacles need them" if has_obstacles else "this shield has no other proof"
        raise InputError(f"{cause}; leave it out", "tubes")
    if (needs_tubes or tubes) and cbf.backups is None:
        raise InputError(
            "this shield has no tubes, since its run found no rest or orbit to end them in, or "
            "had shield=barrier; the run's summary says which",
            "obstacle_states" if has_obstacles else "tubes",
        )
    return needs_tubes or bool(tubes)


class Shield:
    """Call it once every `dt`, and apply what it returns. See docs/shield.md.

    `world` has the things that are fixed around a body.
    `obstacle_states` are those along which the balls of `obstacles` lie. `tubes` chooses them where
    a run has both kinds of proof. With `native`, it runs as C, which is compiled once and kept. If
    there is no C compiler, the same steps run in Python, some hundred times more slowly.
    """

    def __init__(
        self,
        cbf: CBF,
        *,
        world: World | None = None,
        obstacle_states: Sequence[str] | None = None,
        tubes: bool | None = None,
        allow_unverified: bool = False,
        native: bool = True,
    ) -> None:
        require_shield(cbf, allow_unverified)
        problem, design = cbf.problem, Design(cbf, obstacle_states, tubes)
        assert problem.loop is not None
        self.cbf, self.loop, self.dt = cbf, problem.loop, problem.loop.dt
        self.states, self.controls = problem.domain.names, problem.controls.names
        self.has_tubes, self._shapes = (
            design.has_tubes,
            ((len(self.states),), (len(self.controls),)),
        )
        self.obstacle_states = tuple(self.states[axis] for axis in design.ball_axes)
        self.world, fixed = world, None if world is None else as_fixed(world)
        self._reasons = Reasons(problem, fixed)
        self._fixed = None if fixed is None else tables_of(problem, fixed)
        self._middle = np.array(problem.controls.middle)
        self.engine = (
            start_kept_engine(design.inputs(), design.model)
            if native
            else Interpreted(design.model())
        )
        if self._fixed:
            self.engine.index(self._fixed)
        self.reset()

    @property
    def is_native(self) -> bool:
        return isinstance(self.engine, Compiled)

    def copy(self) -> "Shield":
        """One that remembers the same, and goes on by itself. It is far quicker than a new one."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), engine=deepcopy(self.engine))
        return other

    __copy__ = copy  # two robots that shared a memory would follow each other's plans

    def reset(self, control: Any = None) -> None:
        """Forget all. `control` is what the plant holds until the first control arrives."""
        held = self._middle if control is None else _vector(control, self.controls, "control")
        if control is not None and not np.isfinite(held).all():
            raise InputError("it is not finite; give what the plant holds, or None", "control")
        self.held, self._newest = held, -math.inf
        self.engine.reset(held)

    def __call__(
        self,
        x: Any,
        u_nominal: Any,
        obstacles: Any = None,
        *,
        world: World | None = None,
        time: float | None = None,
    ) -> FilterResult:
        """The control to apply, in the type of the arguments: NumPy, torch or lists.

        Args:
            x: the measured state, (states,), in the problem's units; None if none came.
            u_nominal: the control that is wanted, (controls,).
            obstacles: a row for each ball, (balls, obstacle states + 1): its centre, its radius.
            world: the things that are seen now. They add to the fixed ones.
            time: when `x` was measured, in seconds on any steady clock.
        """
        is_alone = obstacles is None and world is None and not self.obstacle_states
        seen = None if is_alone else self._tables(obstacles, world)
        is_plain = type(x) is np.ndarray and type(u_nominal) is np.ndarray
        is_plain = is_plain and x.dtype == _DOUBLE and u_nominal.dtype == _DOUBLE
        is_plain = is_plain and (x.shape, u_nominal.shape) == self._shapes
        measured, wanted = (x, u_nominal) if is_plain else self._vectors(x, u_nominal)
        elapsed = math.nan if time is None else self._elapsed(time)
        control, status = self.engine.decide(measured, wanted, elapsed, self._fixed, seen)
        control = control if is_plain else self._like(control, x, u_nominal)
        result = FilterResult(control, _STATUSES[status])
        result.value = self.engine.state.value
        if status:  # The sentence is made only if it is asked for, from what is known now.
            result.cause = self._reasons, self.engine.why(), wanted.tobytes(), world
        return result

    def _vectors(self, x: Any, nominal: Any) -> tuple[np.ndarray, np.ndarray]:
        lost = np.full(len(self.states), np.nan)
        return lost if x is None else _vector(x, self.states, "x"), _vector(
            nominal, self.controls, "u_nominal"
        )

    def _elapsed(self, time: Any) -> float:
        """Since the newest stamp. One that is not finite counts as an old one."""
        if isinstance(time, bool) or not isinstance(
            time := getattr(time, "tolist", lambda: time)(), Real
        ):
            raise InputError(f"expected a number of seconds, not {shorten(time)}", "time")
        if not self._newest < (stamp := float(time)) < math.inf:
            return 0.0
        elapsed, self._newest = stamp - self._newest, stamp
        return elapsed

    def _tables(self, obstacles: Any, world: Any) -> list[Table]:
        if world is not None and obstacles is None and not self.obstacle_states:
            return tables_of(self.cbf.problem, world)
        if self.cbf.problem.body:
            raise InputError(_USE_WORLD, "obstacles")
        return (
            tables_of(self.cbf.problem, world)
            if world
            else [table_of_balls(obstacles, self.obstacle_states)]
        )

    def clearance(self, x: Any, most: float = 1.0) -> float:
        """From the body at a true state to the fixed world, or between its links; up to `most`.

        It is at most 0 where they touch. A mesh counts with its cover.
        """
        if not self.cbf.problem.body:
            raise InputError("this shield's problem has no `body`", "clearance")
        return min(
            self.engine.clearance(_vector(x, self.states, "x"), self._fixed or [], most), most
        )

    def tube(self, calls: int | None = None) -> Tube:
        """Where the stored plan keeps the state from the last call on, or for so many calls."""
        monitor = self.engine.state.monitor
        if not (self.has_tubes and monitor.memory.is_safe):
            raise InputError(
                "there is none; it takes a shield with tubes, after an ok call", "tube"
            )
        plan, period = monitor.plans[monitor.stored], len(monitor.terminal.period)
        count = max(plan.length - monitor.call, 0) + period if calls is None else calls
        boxes = [
            plan.sections[min(call, plan.length + (call - plan.length) % period)].box
            for call in range(monitor.call, monitor.call + count)
        ]
        low, high = (
            np.array([getattr(box, end)[: len(self.states)] for box in boxes])
            for end in ("low", "high")
        )
        return Tube(
            np.where(self._is_ignored, -np.inf, low),
            np.where(self._is_ignored, np.inf, high),
            period,
        )

    @cached_property
    def _is_ignored(self) -> np.ndarray:
        return np.isin(np.arange(len(self.states)), invariants.ignored(self.cbf.problem))

    def _like(self, control: np.ndarray, x: Any, nominal: Any) -> Any:
        kinds = {
            str(getattr(each, "dtype", "")).rpartition(".")[2]
            for each in (nominal if x is None else x, nominal)
        }
        control = self.in_single_precision(control) if kinds == {"float32"} else control
        original = x if isinstance(x, torch.Tensor) else nominal
        if not isinstance(original, torch.Tensor):
            return control
        return like_input(torch.tensor(control, device="cpu"), original).to(original.device)

    def in_single_precision(self, control: np.ndarray) -> np.ndarray:
        """Within the bounds still. The proof covers this rounding."""
        low, high = self.cbf.problem.controls.low, self.cbf.problem.controls.high
        return control.clip(inward(low, high, 32), inward(high, low, 32)).astype(np.float32)


def _vector(values: Any, names: Sequence[str], key: str) -> np.ndarray:
    if isinstance(values, np.ndarray | list | tuple | float | int):
        try:  # the quick way; what is wrong is named below
            array = np.atleast_1d(values)
            if array.shape == (len(names),) and array.dtype.kind in "biuf":
                return array.astype(_DOUBLE)
        except (ValueError, TypeError, RuntimeError):
            pass
    tensor = as_tensor([values] if np.isscalar(values) else values, names, key)
    if tensor.dim() > 1:
        raise InputError(
            f"a shield serves one robot, so expected shape ({len(names)},), not "
            f"{tuple(tensor.shape)}; give each robot its own shield.copy()",
            key,
        )
    return tensor.detach().cpu().double().numpy()
