"""`system.model`: from a robot's own file to the states and the inputs of a problem."""

from pathlib import Path
from typing import Any

from frtcbf.models.agreement import require_agreement
from frtcbf.models.numbers import Numbers
from frtcbf.models.reading import compile_model
from frtcbf.models.robot import KEY, Robot
from frtcbf.problem.schema import mapping, name_list, record
from frtcbf.support.errors import InputError, require_positive, shorten, suggest
from frtcbf.symbolic.graph import Expression
from frtcbf.symbolic.parse import parse_number

DEFAULT_GAMMA = 2


def with_numbers(data: Any, folder: Path) -> dict[str, Any]:
    """The entry with its file's numbers. If it has them already, no file is read."""
    entries = record(
        {"file": data} if isinstance(data, str) else data,
        KEY,
        ["file"],
        ["lock", "push", "payload", "numbers"],
    )
    if not isinstance(label := entries["file"], str):
        raise InputError(
            f"expected the path of a URDF or MJCF file, not {shorten(label)}", f"{KEY}.file"
        )
    if entries.get("numbers") is not None and Numbers.from_dict(entries["numbers"]).file == label:
        return entries
    compiled = compile_model(folder / Path(label).expanduser(), label)
    require_agreement(compiled)
    return entries | {"numbers": compiled.numbers.to_dict()}


def read_robot(
    entries: dict[str, Any], constants: dict[str, Expression]
) -> tuple[Robot, dict[str, Any]]:
    """With the bounds of its disturbances."""
    numbers, given = (
        Numbers.from_dict(entries["numbers"]),
        mapping(entries.get("lock"), f"{KEY}.lock"),
    )
    lock = {
        name: parse_number(value, constants, f"{KEY}.lock.{name}") for name, value in given.items()
    }
    pushes, disturbances = entries.get("push"), {}
    if pushes is not None and not isinstance(pushes, dict):
        pushes = {joint.name: pushes for joint in numbers.joints if joint.name not in lock}
    for name, source in (pushes or {}).items():
        require_positive(most := parse_number(source, constants, f"{KEY}.push"), f"{KEY}.push")
        disturbances[f"{name}_push"] = [-most, most]
    payloads = mapping(entries.get("payload"), f"{KEY}.payload")
    for name, masses in payloads.items():
        key = f"{KEY}.payload.{name}"
        if not isinstance(masses, list) or len(masses) != 2:
            raise InputError(f"expected [least, most] in kg, not {shorten(masses)}", key)
        require_positive(parse_number(masses[0], constants, key), key, or_zero=True)
        disturbances[f"{name}_payload"] = masses
    return Robot(numbers, lock, tuple(pushes or ()), tuple(payloads)), disturbances


def unbounded(robot: Robot) -> dict[str, list[str]]:
    """What the file gives no bounds for."""
    states = [
        name
        for name, limits in robot.state_limits().items()
        if not limits and name not in robot.wrapping()
    ]
    return {
        "states": states,
        "controls": [each.name for each in robot.actuators if not each.limits],
    }


def written_out(
    system: dict[str, Any], robot: Robot, disturbances: dict[str, Any]
) -> dict[str, Any]:
    """The system with all of its variables. What the user wrote wins over the file."""
    if system.get("dynamics") is not None:
        raise InputError("the model gives them; keep one of the two", "system.dynamics")
    own: dict[str, dict[str, Any]] = {
        "states": robot.state_limits() | dict.fromkeys(robot.wrapping(), ("-pi", "pi")),
        "controls": {each.name: each.limits for each in robot.actuators},
        "disturbances": disturbances,
    }
    given = {group: mapping(system.get(group), f"system.{group}") for group in own}
    for group, entries in given.items():
        for name in entries.keys() - own[group].keys():
            fix = (
                suggest(name, list(own[group]))
                if own[group]
                else f"see {KEY}.push and {KEY}.payload"
            )
            raise InputError(f"the model has no such variable; {fix}", f"system.{group}.{name}")
    for group, names in unbounded(robot).items():
        if missing := [name for name in names if name not in given[group]]:
            raise InputError(
                f"the model's file has no bounds for {', '.join(missing)}; give them here, as in "
                f"{missing[0]}: [-2, 2]",
                f"system.{group}",
            )
    periodic = name_list(system.get("periodic"), robot.states, "system.periodic")
    wrapping = [name for name in robot.wrapping() if name not in (*given["states"], *periodic)]
    groups = {
        group: {name: bounds and list(bounds) for name, bounds in own[group].items()} | given[group]
        for group in own
    }
    return system | groups | {"periodic": [*periodic, *wrapping]}
