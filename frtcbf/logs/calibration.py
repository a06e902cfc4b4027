"""A problem with its numbers taken from logs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context

import numpy as np

from frtcbf.logs import sizing
from frtcbf.logs.bounds import Bounds
from frtcbf.logs.explanation import TOLERANCE, Explainer
from frtcbf.logs.fitting import Fit, Unknowns, fit
from frtcbf.logs.log import Log, Stretch
from frtcbf.logs.mistakes import likely_mistake
from frtcbf.logs.remarks import Estimate, names_of, on_bounds, on_estimates
from frtcbf.logs.replay import Account, Replay
from frtcbf.problem.problem import Problem
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.support.errors import InputError
from frtcbf.support.progress_bars import progress_bar

_CHUNK, _CHUNKS = 2000, 20  # The regression takes so many rows at a time, from where most happens.
_OPERATIONS = 4000  # A large model gets fewer chunks, so that they have about so many in all.


@dataclass
class Calibration:
    problem: Problem
    estimates: dict[str, Estimate]  # These are the parameters, and "loop.delay" at its middle.
    margin: float  # It is a factor on the price of the cheapest bounds, as are those held out.
    held_out: list[float]
    costs: dict[str, float]  # Each error and disturbance has this share of the bounds' price.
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
    bounds, margin = sized.margin.bounds(sized.widening), sized.margin.factor(sized.widening)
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
    remarks = [*on_estimates(estimates, unknowns), *on_bounds(replayed, sized, raised)]
    costs = sized.margin.prices * bounds.sizes * raised
    shares = dict(zip(names_of(found), (costs / costs.sum()).tolist(), strict=True))
    return Calibration(found, estimates, margin, sized.held_out, shares, remarks, replayed)


def _liveliest(problem: Problem, logs: Sequence[Log], delay: float) -> list[Stretch]:
    chunks = [
        each[rows[0] : rows[-1] + 1]
        for log in logs
        for each in log.stretches(delay)
        for rows in np.array_split(np.arange(len(each)), -(-len(each) // _CHUNK))
    ]
    spreads = np.array([np.c_[each.filled(), each.sent(each.time)].std(0) for each in chunks])
    assert isinstance(problem.dynamics, SymbolicDynamics)
    count = np.clip(_OPERATIONS // (problem.dynamics.program.operations + 1), 2, _CHUNKS)
    return [chunks[each] for each in sizing.foremost(spreads, count)]


def _accounts(
    problem: Problem, logs: Sequence[Log], bounds: Bounds, progress: bool
) -> list[Account]:
    assert problem.loop is not None
    every = [log.stretches(problem.loop.delay[1]) for log in logs]
    rows = sum(len(each) for stretches in every for each in stretches)
    with progress_bar("rows explained", rows, progress) as bar:
        return [
            Account(log, list(map(Explainer(problem, bounds, bar.update, grows=True), stretches)))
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
