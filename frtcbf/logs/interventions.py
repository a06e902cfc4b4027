"""Where a shield would have stepped in, had it been asked at each call of a log."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from frtcbf.control.status import Status
from frtcbf.logs.columns import held
from frtcbf.logs.log import Stretch
from frtcbf.shield.shield import Shield


class Intervention(NamedTuple):
    """Calls in a row with one status. The reason is that of the one that changed the most."""

    start: float
    end: float
    calls: int
    status: Status
    reason: str


class Shadow(NamedTuple):
    time: np.ndarray
    controls: np.ndarray
    interventions: list[Intervention]


def shadow(shield: Shield, stretch: Stretch, tick: Callable[[int], Any]) -> Shadow:
    """The robot did not do what the shield said, so after each change the shield starts afresh."""
    count = int((stretch.time[-1] - stretch.time[0]) / shield.dt + 1e-6) + 1
    time = stretch.time[0] + shield.dt * np.arange(count)
    late = time + 1e-7  # A stamp that is due counts, however it was rounded.
    rows = stretch.time.searchsorted(late, "right") - 1
    measured = np.stack([held(column) for column in stretch.measured.T], 1)[rows]
    limits, domain = shield.cbf.problem.controls, shield.cbf.problem.domain
    for axis in domain.seams:
        measured[:, axis] = (measured[:, axis] - domain.low[axis]) % domain.width[
            axis
        ] + domain.low[axis]
    wanted, before = (
        stretch.sent(each).clip(limits.low, limits.high) for each in (late, late - shield.dt)
    )
    controls, found, most, is_fresh = wanted.copy(), list[Intervention](), 0.0, True
    for call, now in enumerate(time.tolist()):
        result = None if is_fresh else shield(measured[call], wanted[call])
        if result is None or not result.ok:
            shield.reset(before[call])
            result = shield(measured[call], wanted[call])
        controls[call], is_fresh = result.control, result.status != Status.UNCHANGED
        tick(int(rows[call] - rows[max(call - 1, 0)]))
        if not is_fresh:
            continue
        if not (
            found and found[-1].status == result.status and now < found[-1].end + 1.5 * shield.dt
        ):
            found.append(Intervention(now, now, 0, result.status, ""))
            most = -1.0
        change = float(
            np.linalg.norm((controls[call] - wanted[call]) / np.maximum(limits.half, 1e-300))
        )
        reason, most = result.reason if change > most else found[-1].reason, max(most, change)
        found[-1] = found[-1]._replace(end=now, calls=found[-1].calls + 1, reason=reason)
    return Shadow(time, controls, found)
