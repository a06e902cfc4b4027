"""The shield as C99: alone, for Python to compile, and within the export."""

from collections.abc import Mapping
from string import Template

from frtcbf.codegen.c_writer import in_single_precision
from frtcbf.codegen.compiler import templates
from frtcbf.codegen.translation import Translation
from frtcbf.shield.core import decision, flow, memory
from frtcbf.shield.core.model import Model
from frtcbf.shield.core.tubes import closure, steering
from frtcbf.shield.core.tubes import decision as tubes

_OWN = "guard"  # the prefix of all that is static; no name of the filter's begins with it
_END_OF_HEADER = "#ifdef __cplusplus\n}"
_INCLUDES = "#include <math.h>\n#include <stddef.h>\n"
_PROBE = """double cbf_probe(cbf_shield_state *state, const double *x, const double *u)
{{ return {}(state, x, u); }}
"""
_SIZE = "int cbf_shield_size(void) { return (int)sizeof(cbf_shield_state); }\n"


def work_bound(model: Model) -> dict[str, int]:
    """The most that one call does. No loop in it depends on the data for longer."""
    if model.has_tubes:
        warming = model.lap + model.young // model.block
        calls = model.longest_stem + warming + closure.SIZES * closure.ROUNDS * model.lap
        steps = (1 + (model.backups + 1) * calls) * sum(model.substeps[: model.next_call + 1])
        rollouts = steering.ROLLOUTS + model.controls + model.backups * (1 + (model.backups > 1))
        return {"steps": steps, "rollouts": rollouts, "calls": model.longest_rollout}
    before, after = sum(model.substeps[: model.queued]), sum(model.substeps[model.queued :])
    trials = 3 + 2 * (model.pieces + 1 if model.pieces > 1 else 1)  # of proposals, and of backups
    looks = sum(model.substeps[model.window :]) or 1
    return {
        "trials": trials,
        "enclosures": (2 * before + trials * after) * flow.ITERATIONS,
        "bounds": trials * looks * model.pieces,
    }


def _work(model: Model) -> str:
    if model.has_tubes:
        text = (
            "A call makes at most {rollouts} rollouts of {calls} steps, and {steps} steps of tubes."
        )
    else:
        text = (
            "A call encloses f at most {enclosures} times, and a piece of W at most {bounds} times."
        )
    return text.format(**work_bound(model))


def _parts(model: Model, prefix: str, precision: int, can_probe: bool = False) -> tuple[str, str]:
    """What goes into the header, and what into the source."""
    translation, has_tubes = Translation(model, _OWN), model.has_tubes
    state = tubes.State if has_tubes else memory.Memory
    members = translation.members(state)
    parts = {name: translation.structures.pop(name) for name in list(translation.structures)}
    probe = _PROBE.format(translation.function(tubes.probe)[0]) if can_probe else ""
    values = {
        "dt": repr(model.dt),
        "members": members,
        "parts": "".join(f"{text}\n\n" for text in parts.values()),
        "work": _work(model),
        "reset": translation.function(tubes.restart if has_tubes else memory.reset)[0],
        "decide": translation.function(tubes.decide_among if has_tubes else decision.decide)[0],
        "no_balls": "NULL, 0, " * has_tubes,
        "ball_size": str(model.ball_states + 1 if has_tubes else 0),
        "middle": translation.constant("control_middle", model.control_middle)[0],
        "core": translation.source() + probe,
    }
    width = precision // 8
    values["state_bytes"] = f"{translation.bytes_of(state, width):,}"
    values["stack_bytes"] = str(translation.stack_bytes(width))
    files, texts = templates("frtcbf.shield"), []
    for end in "hc":
        text = files[f"shield.{end}"] + files[f"tubes.{end}"] * has_tubes
        text = Template(text).safe_substitute(values)
        text = text.replace(f"struct {_OWN}_{state.__name__.lower()} ", "${prefix}_shield_state ")
        for name in parts:  # they are in the header, so two exports must not share their names
            text = text.replace(f"{name} ", name.replace(_OWN, "${prefix}_shield") + " ")
        text = in_single_precision(text) if precision == 32 else text
        texts.append(Template(text).substitute(prefix=prefix, PREFIX=prefix.upper()))
    return texts[0], texts[1]


def alone(model: Model) -> str:
    return "".join([_INCLUDES, *_parts(model, "cbf", 64, model.has_tubes), _SIZE])


def with_shield(
    files: Mapping[str, str], model: Model, prefix: str, precision: int
) -> dict[str, str]:
    """The header and the source of an export, with the shield added."""
    header, source = _parts(model, prefix, precision)
    before, end, after = files[f"{prefix}.h"].rpartition(_END_OF_HEADER)
    return {
        f"{prefix}.h": before + header + end + after,
        f"{prefix}.c": files[f"{prefix}.c"] + source,
    }
