"""What was found in logs, in words."""

from typing import Any

from frtcbf.logs.calibration import Calibration
from frtcbf.logs.replay import Replay

EVIDENCE = "This is evidence about these logs, and no proof about the next."
_SHOWN = 5  # interventions of a log
_DEAREST = 4  # bounds, whose shares of the price are shown
Lines = list[tuple[str, str]]


def describe_replay(replay: Replay) -> Lines:
    result = replay.result
    verdict = (
        f"explained: each log has a path of the model within {replay.factor:.2f} of the bounds"
        if replay.ok
        else f"not explained: the logs need {replay.factor:.3g} times the bounds"
    )
    lines = [("verdict", verdict)]
    for log in result["logs"]:
        lines += [("log", _of_log(log)), *[("  cause?", log["mistake"])] * bool(log["mistake"])]
        lines += _of_shield(log) if log["calls"] else []
    return [*lines, *_closing(result)]


def _closing(result: dict[str, Any]) -> Lines:
    ranges = ", ".join(
        f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in result["visited"].items()
    )
    share = f"{100 * result['share_of_constraint']:.2g}%".replace("1e+02", "100")
    count = sum(each["left_out"] for each in result["logs"])
    left = [
        (
            "left out",
            f"{count} rows at a start or between gaps, where the acting control is not known",
        )
    ]
    return [
        *left * bool(count),
        ("visited", f"{ranges}; that box holds {share} of X"),
        ("mind", EVIDENCE),
    ]


def _of_log(log: dict[str, Any]) -> str:
    start = f"{log['log']}, {log['seconds']:.4g} s: "
    if not (failures := log["failures"]):
        return f"{start}explained, within {log['factor']:.2f} of the bounds"
    worst = max(failures, key=lambda each: each["factor"])
    more = "" if worst is failures[0] else f"; most {_of_failure(worst)}"
    return f"{start}it fails {'first ' * bool(more)}{_of_failure(failures[0])}{more}"


def _of_failure(failure: dict[str, Any]) -> str:
    push = f" and {failure['disturbance']}" if failure["disturbance"] else ""
    place = f"at {failure['time']:.2f} s in {failure['state']}{push}"
    return f"{place}, by a factor of {failure['factor']:.3g}"


def _of_shield(log: dict[str, Any]) -> Lines:
    found = log["interventions"]
    count = sum(each["calls"] for each in found)
    longest = sorted(found, key=lambda each: -each["calls"])[:_SHOWN]
    more = f"; these are the longest of {len(found)} times" * (len(found) > _SHOWN)
    return [("  shield", f"it would have stepped in at {count} of {log['calls']} calls{more}")] + [
        ("", f"{each['start']:.2f} to {each['end']:.2f} s, {each['status']}: {each['reason']}")
        for each in found
        if each in longest
    ]


def describe_calibration(calibration: Calibration) -> Lines:
    problem, result = calibration.problem, calibration.replay.result
    assert problem.loop is not None
    pushes, logs = problem.disturbances, result["logs"]
    seconds = sum(each["seconds"] for each in logs)
    lines = [
        (
            "logs",
            f"{len(logs)}, with {seconds:.4g} s in all; each has a path within the bounds below",
        )
    ]
    for name, (guess, value, error) in calibration.estimates.items():
        found = (
            f"{value:.4g} ± {error:.2g}, from a guess of {guess:g}"
            if error
            else f"{guess:g}, as guessed"
        )
        lines.append((name, found))
    errors = zip(problem.domain.names, problem.loop.error, strict=True)
    lines.append(("loop.error", ", ".join(f"{name} {size:g}" for name, size in errors)))
    limits = zip(pushes.names, pushes.low, pushes.high, strict=True)
    lines += [
        ("disturbances", ", ".join(f"{n} {low:g} to {high:g}" for n, low, high in limits))
    ] * bool(pushes)
    margin = f"the bounds cost {calibration.margin:.2f} times the room of the cheapest"
    if factors := ", ".join(f"{each:.2f}" for each in calibration.held_out):
        margin += f"; parts that were held out were explained at {factors}"
    dearest = sorted(calibration.costs.items(), key=lambda each: -each[1])[:_DEAREST]
    shares = ", ".join(f"{share:.0%} for {name}" for name, share in dearest)
    lines += [("margin", margin), ("room lost", shares)]
    return [*lines, *(("remark", each) for each in calibration.remarks), *_closing(result)]
