"""A problem file to start from, for a robot's model."""

import json
import os
import textwrap
from pathlib import Path

from frtcbf.models.agreement import require_agreement
from frtcbf.models.numbers import Range
from frtcbf.models.reading import Compiled, compile_model
from frtcbf.models.robot import Robot
from frtcbf.problem.model import unbounded


def _span(limits: Range) -> str:
    return "no limits" if limits is None else f"{limits[0]:.4g} to {limits[1]:.4g}"


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _quoted(text: str) -> str:
    """A JSON string is one in YAML too."""
    return json.dumps(text, ensure_ascii=not text.isprintable())


def _needed_locks(compiled: Compiled) -> dict[str, str]:
    """The joints that must be held still, each with why. A follower is held through its leader."""
    joints, needed = compiled.numbers.joints, {}
    for feature in compiled.features:
        for joint in (joints[index] for index in sorted(feature.joints or ())):
            leader = joint.tie.leader if joint.tie else joints.index(joint)
            if leader is not None:
                needed[joints[leader].name] = _quoted(feature.what)[1:-1]
    return needed


def starter_for(model: Path, path: Path) -> tuple[str, list[str]]:
    """Its text, and lines that say what the model has and what it lacks."""
    compiled = compile_model(model.expanduser(), str(model))
    needed = _needed_locks(compiled)
    robot = Robot(compiled.numbers, dict.fromkeys(needed, 0.0))
    require_agreement(compiled, robot)
    file = model if model.is_absolute() else os.path.relpath(model.resolve(), path.resolve().parent)
    limits, lacking, bodies = robot.state_limits(), unbounded(robot), list(robot.places)
    driven = {robot.numbers.joints[each.joint].name for each in robot.actuators}
    joints = [
        f"{joint.name}: a {'hinge' if joint.is_hinge else 'slide'}, "
        f"{'wrapping round' if joint.name in robot.wrapping() else _span(joint.limits)}; "
        f"speed {_span(limits[f'{joint.name}_speed'])}"
        f"{'' if joint.name in driven else '; no actuator'}"
        for joint in robot.joints
    ]
    joints += [
        f"{link.joint.name}: follows {robot.states[state]}, so it has no state of its own"
        for link, (state, _) in zip(robot.links, robot.ties, strict=True)
        if link.joint.tie
    ]
    lock = [f"    # lock: {{{robot.joints[-1].name}: 0}}  # joints that are held still, and where"]
    if needed:
        lock = ["    lock:  # where to hold each still, since frtcbf cannot model what drives it"]
        lock += [f"      {name}: TODO  # {cause}" for name, cause in needed.items()]
    controls = [f"{each.name}: {_span(each.limits)}" for each in robot.actuators]
    last, tip = robot.joints[-1].name, bodies[-1] if bodies else "BODY"
    lines = [
        "# A problem for frtcbf. Fill in what is marked TODO, then run: frtcbf train THIS_FILE",
        "system:",
        f"  name: {_quoted(path.stem)}",
        "  # The states are each joint's position, and then each one's speed, JOINT_speed.",
        *(f"  #   {line}" for line in joints),
        "  # The controls:",
        *(f"  #   {line}" for line in controls or ["none; the file has no actuator"]),
        "  model:",
        f"    file: {_quoted(str(file))}",
        *lock,
        "    # push: 0.1  # the most that an unknown force or torque adds on each joint",
        f"    # payload: {{{tip}: [0, 0.5]}}  # an unknown mass at a body, in kg",
        "    # contacts: ignore  # if parts touch in the start pose, and the robot moves as if not",
    ]
    for group, names in lacking.items():
        lines += [f"  {group}:  # the file has no bounds for these"] * bool(names)
        lines += [f"    {name}: [TODO, TODO]" for name in names]
    lines += [
        "",
        *_comment(
            "The bounds of the states are constraints already. Add any others. Each of these "
            f"bodies and sites has its place in NAME_x, NAME_y and NAME_z: {', '.join(bodies)}."
        ),
        "# sets:",
        f"#   constraint: {tip}_z >= 0.1",
        "",
        "# The real control loop, which the shield is proved for.",
        "loop:",
        "  dt: 0.01  # seconds between calls",
        "  # delay: [0.01, 0.02]  # from measuring to acting: the least and the most",
        f"  # error: {{{last}: 0.0005, {last}_speed: 0.005}}  # the most that a measurement is off",
    ]
    bounds = [f"bounds for {', '.join(names)}" for names in lacking.values() if names]
    bounds += [f"where to lock {', '.join(needed)}"] * bool(needed)
    said = [
        *(f"joint      {line}" for line in joints),
        *(f"control    {line}" for line in controls),
        f"bodies     {', '.join(bodies)}",
        f"to supply  {'; '.join([*bounds, 'your control loop', 'any further constraints'])}",
    ]
    return "\n".join(lines) + "\n", said
