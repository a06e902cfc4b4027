"""What logs leave open, or make doubtful, in a calibration."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from frtcbf.logs.fitting import Unknowns
from frtcbf.logs.replay import Replay
from frtcbf.logs.sizing import Sizing
from frtcbf.problem import invariants
from frtcbf.problem.problem import Problem

_VAGUE = 0.05  # A standard error above this share of a value is remarked on.
_OPEN = 1.5  # So is a bound that moves by this factor as the prices sway.


class Estimate(NamedTuple):
    guess: float
    value: float
    error: float | None  # It is a standard error, or None if the logs leave the value open.


def names_of(problem: Problem) -> list[str]:
    """Of its bounds."""
    return [*(f"the error of {each}" for each in problem.domain.names), *problem.disturbances.names]


def on_estimates(estimates: dict[str, Estimate], unknowns: Unknowns) -> Iterator[str]:
    for name, (_, value, error) in estimates.items():
        enough = unknowns.scales[-1] if name == "loop.delay" else _VAGUE * abs(value)
        if error is None:
            yield (
                f"The logs never excite {name}, or only together with another parameter, so it "
                "keeps its guess. Record with controls that vary more, or fit fewer."
            )
        elif error > enough:
            yield f"The logs hardly excite {name}: it is {value:.3g} only to about ±{error:.2g}."
    if estimates["loop.delay"].value > 0.99 * unknowns.limits[1, -1]:
        yield "The delay is the longest that was looked for. Give a nearer guess in loop.delay."


def on_bounds(replayed: Replay, sized: Sizing, raised: np.ndarray) -> Iterator[str]:
    problem = replayed.problem
    assert problem.loop is not None
    states, pushes = np.array(problem.domain.names), np.array(problem.disturbances.names, str)
    names = np.array(names_of(problem))
    if sized.is_unseen.any():
        yield (
            f"The logs could not have shown {', '.join(pushes[sized.is_unseen])}, so the bounds "
            "there are no less than you gave. Record where that acts."
        )
    if (is_open := sized.spans[1] > _OPEN * sized.spans[0])[len(states) :].any():
        spans = (
            f"{name} {low:.2g} to {high:.2g}"
            for name, (low, high) in zip(names[is_open], sized.spans.T[is_open], strict=True)
        )
        yield (
            "The logs cannot tell error from disturbance. Other bounds explain them too, before "
            f"the margin: {'; '.join(spans)}. A `truth` for those states would narrow that."
        )
    truths = [one.stretch.truth for each in replayed.accounts for one in each.explanations]
    is_judged = np.any([np.isfinite(each).any(0) for each in truths], 0)
    if blind := [states[axis] for axis in invariants.unused(problem) if not is_judged[axis]]:
        yield (
            f"Without a `truth`, no log shows a steady bias of {', '.join(blind)}. Add what you "
            "know of one to loop.error."
        )
    if (raised > 1).any():
        yield f"Other rows needed more of {', '.join(names[raised > 1])}, which was added."
    if not sized.held_out:
        yield "The logs are too short to hold any part out, so the margin is only the least one."
    if (is_wide := np.array(problem.loop.error) > replayed.extent.half.numpy() / 2).any():
        yield (
            f"The error of {', '.join(states[is_wide])} leaves a shield little room. Likely the "
            "model lacks a term or a disturbance, or `keep` should leave out a fault."
        )
