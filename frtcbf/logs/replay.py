"""Whether a problem explains some logs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from frtcbf.logs.bounds import Bounds
from frtcbf.logs.explanation import TOLERANCE, Explainer, Explanation, Failure
from frtcbf.logs.interventions import Shadow, shadow
from frtcbf.logs.log import Log
from frtcbf.logs.mistakes import likely_mistake
from frtcbf.problem.extent import Extent
from frtcbf.problem.problem import Problem
from frtcbf.shield.shield import Shield
from frtcbf.support.progress_bars import progress_bar

FORMAT_VERSION = 1


@dataclass
class Account:
    """What was found of one log. Each list has an entry for each of its stretches."""

    log: Log
    explanations: list[Explanation]
    shadows: list[Shadow] = field(default_factory=list)
    mistake: str | None = None

    @property
    def failures(self) -> list[Failure]:
        return [failure for each in self.explanations for failure in each.failures]

    @property
    def factor(self) -> float:
        needs = [each.usage.max() for each in self.explanations]
        return float(max([*needs, *(each.factor for each in self.failures)]))


@dataclass
class Replay:
    problem: Problem
    accounts: list[Account]

    @property
    def factor(self) -> float:
        """The logs have paths within all bounds times this."""
        return max(each.factor for each in self.accounts)

    @property
    def ok(self) -> bool:
        return self.factor <= TOLERANCE

    def __bool__(self) -> bool:
        return self.ok

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.problem)

    @cached_property
    def visited(self) -> np.ndarray:
        """All measurements, within the domain along a periodic state."""
        domain = self.problem.domain
        states = np.concatenate(
            [one.stretch.filled() for each in self.accounts for one in each.explanations]
        )
        return np.where(domain.periodic, (states - domain.low) % domain.width + domain.low, states)

    @cached_property
    def result(self) -> dict[str, Any]:
        """As plain data; see docs/formats.md."""
        low, high, samples = self.visited.min(0), self.visited.max(0), self.extent.samples.numpy()
        return {
            "format_version": FORMAT_VERSION,
            "problem": self.problem.name,
            "explained": self.ok,
            "factor": self.factor,
            "logs": list(map(self._of_log, self.accounts)),
            "visited": dict(zip(self.problem.domain.names, np.c_[low, high].tolist(), strict=True)),
            "share_of_constraint": float(((samples >= low) & (samples <= high)).all(1).mean()),
        }

    def _of_log(self, account: Account) -> dict[str, Any]:
        found = [
            each._asdict() | {"status": str(each.status)}
            for one in account.shadows
            for each in one.interventions
        ]
        return {
            "log": account.log.name,
            "rows": (rows := sum(len(each.stretch) for each in account.explanations)),
            "left_out": account.log.rows - rows,
            "seconds": float(sum(np.ptp(each.stretch.time) for each in account.explanations)),
            "explained": account.factor <= TOLERANCE,
            "factor": account.factor,
            "failures": list(map(self._of_failure, account.failures)),
            "mistake": account.mistake,
            "calls": sum(len(each.time) for each in account.shadows),
            "interventions": found,
        }

    def _of_failure(self, failure: Failure) -> dict[str, Any]:
        """A disturbance is named if the errors alone have less of the blame."""
        states, pushes = np.split(failure.blame, [len(self.problem.domain)])
        return {
            "time": float(failure.time),
            "factor": float(failure.factor),
            "state": self.problem.domain.names[states.argmax()],
            "disturbance": self.problem.disturbances.names[pushes.argmax()]
            if pushes.sum() > states.sum()
            else None,
        }


def replay(problem: Problem, logs: Sequence[Log], shield: Shield | None, progress: bool) -> Replay:
    assert problem.loop is not None
    accounts, every = [], [log.stretches(problem.loop.delay[1]) for log in logs]
    rows = sum(len(each) for stretches in every for each in stretches)
    with progress_bar("rows explained", rows, progress) as bar:
        for log, stretches in zip(logs, every, strict=True):
            explain = Explainer(problem, Bounds.of(problem, stretches), bar.update)
            accounts.append(account := Account(log, list(map(explain, stretches))))
            account.mistake = likely_mistake(problem, log) if account.failures else None
    if shield is not None:
        with progress_bar("rows shown to the shield", rows, progress) as bar:
            for account, stretches in zip(accounts, every, strict=True):
                account.shadows = [shadow(shield, each, bar.update) for each in stretches]
    return Replay(problem, accounts)
