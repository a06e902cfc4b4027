"""A problem with its numbers taken from logs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import NamedTuple

import numpy as np

from frtcbf.logs import sizing
from frtcbf.logs.bounds import Bounds
from frtcbf.logs.explanation import TOLERANCE, Explainer
from frtcbf.logs.fitting import Fit, Unknowns, fit
from frtcbf.logs.log import Log, Stretch
from frtcbf.logs.mistakes import likely_mistake
from frtcbf.logs.prices import hover
from frtcbf.logs.replay import Account, Replay
from frtcbf.problem.problem import Problem
from frtcbf.support.errors import InputError
from frtcbf.support.progress_bars import progress_bar

# Simulated logs of two minutes showed about 0.85 of a bound at whose edge the noise is rare.
LEAST_MARGIN = 1.15
_CHUNK, _CHUNKS = 2000, 20  # The regression takes so many rows at a time, from where most happens.
_VAGUE = 0.05  # A standard error above this share of a value is remarked on.
_OPEN = 1.5  # So is a bound that moves by this factor as the prices sway.


class Estimate(NamedTuple):
    guess: float
    value: float
    error: float | None  # It is a standard error, or None if the logs leave the value open.


@dataclass
class Calibration:
    problem: Problem
    estimates: dict[str, Estimate]  # These are the parameters, and "loop.delay" at its middle.
    margin: float
    held_out: list[float]
    hover: dict[str, float]  # A linear regulator would hold each state within about this.
    remarks: list[str]
    replay: Replay


def calibrate(
    problem: Problem, logs: Sequence[Log], names: Sequence[str], progress: bool
) -> Calibration:
    assert problem.loop is not None
    for mistake in filter(None, (likely_mistake(problem, log) for log in logs)):
        raise InputError(mistake)
    unknowns = Unknowns(
        problem, names, max(np.ptp(each.time) for log in logs for each in log.parts)
    )
    with progress_bar("fitting", 1 + sizing.STEPS, progress) as bar:
        fitted = fit(unknowns, _liveliest(problem, logs, unknowns.longest_delay))
        bar.update()
        latest = 2 * unknowns.delay(fitted.values)[1] + problem.loop.dt  # The delay may yet grow.
        sized = sizing.size(unknowns, fitted, [log.stretches(latest) for log in logs], bar.update)
    values = np.array([_rounded(each, 4) for each in sized.values])
    values = np.where(fitted.errors > 0, values, unknowns.guesses)
    # The bounds cover the hardest fold already, so the next log is taken to be a usual one.
    margin = max(LEAST_MARGIN, float(np.mean(np.maximum(sized.held_out or [1.0], 1))))
    bounds = sized.bounds.times(margin)
    accounts = _accounts(_written(unknowns, fitted, values, bounds), logs, bounds, progress)
    # The windows that no program saw are held out too, and each bound is raised to what they need.
    needs = np.max([one.usage.max(0) for each in accounts for one in each.explanations], 0)
    raised = np.where(needs > 1, needs * TOLERANCE, 1.0)
    if bounds.is_round:
        raised[len(bounds.errors) :] = raised[len(bounds.errors) :].max()
    for account in accounts:
        account.explanations = [
            each._replace(usage=each.usage / raised) for each in account.explanations
        ]
    found = _written(unknowns, fitted, values, replace(bounds, sizes=bounds.sizes * raised))
    numbers = zip(unknowns.guesses.tolist(), values.tolist(), fitted.errors.tolist(), strict=True)
    estimates = {
        name: Estimate(guess, value, error or None)
        for name, (guess, value, error) in zip([*names, "loop.delay"], numbers, strict=True)
    }
    replayed = Replay(found, accounts)
    remarks = [*_on_estimates(estimates, unknowns), *_on_bounds(replayed, sized, raised)]
    flows = unknowns.flows(values, [each.explanations[0].stretch for each in accounts])
    reaches = hover(flows, replayed.extent, Bounds.of(found).sizes)
    held = {} if reaches is None else dict(zip(found.domain.names, reaches.tolist(), strict=True))
    return Calibration(found, estimates, margin, sized.held_out, held, remarks, replayed)


def _liveliest(problem: Problem, logs: Sequence[Log], delay: float) -> list[Stretch]:
    chunks = [
        each[rows[0] : rows[-1] + 1]
        for log in logs
        for each in log.stretches(delay)
        for rows in np.array_split(np.arange(len(each)), -(-len(each) // _CHUNK))
    ]
    spreads = np.array([np.c_[each.filled(), each.sent(each.time)].std(0) for each in chunks])
    return [chunks[each] for each in sizing.foremost(spreads, _CHUNKS)]


def _accounts(
    problem: Problem, logs: Sequence[Log], bounds: Bounds, progress: bool
) -> list[Account]:
    assert problem.loop is not None
    every = [log.stretches(problem.loop.delay[1]) for log in logs]
    rows = sum(len(each) for stretches in every for each in stretches)
    with progress_bar("rows explained", rows, progress) as bar:
        return [
            Account(
                log.name, list(map(Explainer(problem, bounds, bar.update, grows=True), stretches))
            )
            for log, stretches in zip(logs, every, strict=True)
        ]


def _rounded(value: float, digits: int, rounding: str = ROUND_HALF_EVEN) -> float:
    return float(Context(digits, rounding).create_decimal(repr(float(value))))


def _written(unknowns: Unknowns, fitted: Fit, values: np.ndarray, bounds: Bounds) -> Problem:
    """Bounds are rounded outward. What the logs leave open stays as the user wrote it."""
    problem, data = unknowns.problem, unknowns.problem.as_written()
    for name, value, error in zip(unknowns.names, values.tolist(), fitted.errors, strict=False):
        data["system"]["parameters"] |= {name: value} if error else {}
    if fitted.errors[-1]:
        least, most = (round(float(each), 6) for each in unknowns.delay(values))
        data["loop"]["delay"] = [least, most] if least < most else most
    errors = (_rounded(each, 3, ROUND_CEILING) for each in bounds.errors)
    data["loop"]["error"] = dict(zip(problem.domain.names, errors, strict=True))
    pushes = zip(problem.disturbances.names, bounds.middle, bounds.pushes, strict=True)
    if len(bounds.middle):
        data["system"]["disturbances"] = {
            name: _interval(middle, half) for name, middle, half in pushes
        }
    return Problem(data)


def _interval(middle: float, half: float) -> list[float]:
    digits = 3 + int(np.log10(1 + abs(middle) / half))
    return [
        _rounded(middle - half, digits, ROUND_FLOOR),
        _rounded(middle + half, digits, ROUND_CEILING),
    ]


def _on_estimates(estimates: dict[str, Estimate], unknowns: Unknowns) -> Iterator[str]:
    for (name, (_, value, error)), least in zip(
        estimates.items(), [0.0] * len(unknowns.names) + [unknowns.scales[-1] / _VAGUE], strict=True
    ):
        if error is None:
            yield (
                f"The logs never excite {name}, or only together with another parameter, so it "
                "keeps its guess. Record with controls that vary more, or fit fewer."
            )
        elif error > _VAGUE * max(abs(value), least):
            yield f"The logs hardly excite {name}: it is {value:.3g} only to about ±{error:.2g}."
    if estimates["loop.delay"].value > 0.99 * unknowns.limits[1, -1]:
        yield "The delay is the longest that was looked for. Give a nearer guess in loop.delay."


def _on_bounds(replayed: Replay, sized: sizing.Sizing, raised: np.ndarray) -> Iterator[str]:
    problem = replayed.problem
    assert problem.loop is not None
    states, pushes = np.array(problem.domain.names), np.array(problem.disturbances.names, str)
    names = np.r_[[f"the error of {each}" for each in states], pushes]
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
    if (raised > 1).any():
        yield f"Other rows needed more of {', '.join(names[raised > 1])}, which was added."
    if not sized.held_out:
        yield "The logs are too short to hold any part out, so the margin is only the least one."
    if (is_wide := np.array(problem.loop.error) > replayed.extent.half.numpy() / 2).any():
        yield (
            f"The error of {', '.join(states[is_wide])} leaves a shield little room. Likely the "
            "model lacks a term or a disturbance, or `keep` should leave out a fault."
        )
