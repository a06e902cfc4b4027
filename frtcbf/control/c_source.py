"""The barrier and the filter as one file of C99."""

import re
from collections.abc import Iterable
from operator import mul
from string import Template

import numpy as np

from frtcbf.codegen.c_writer import Writer, comment, entries, in_single_precision, table
from frtcbf.codegen.compiler import ieee_guards, templates
from frtcbf.control import active_set, choice, jumps, rate, recovery, zero_order_hold
from frtcbf.control.constraints import Constraint, system_of
from frtcbf.control.control_law import LARGEST_NOMINAL, ControlLaw
from frtcbf.control.single import Margins, rounding_margins
from frtcbf.control.status import Status
from frtcbf.problem.symbolic_dynamics import SymbolicDynamics
from frtcbf.support.errors import InputError, shorten

CAPACITY = 32
_PARTS = (
    "head", "constraints", "jumps", "projection", "active_set", "choice", "rate", "prediction",
    "zero_order_hold", "recovery", "filter",
)  # fmt: skip
_FUNCTIONS = ("piece", "fields", "switch_levels", "level")
_NUMBERS = {
    64: {
        "OVERSHOOT": choice.OVERSHOOT,
        "DEPENDENT": active_set.DEPENDENT,
        "FARTHEST": active_set.FARTHEST,
        "LEEWAY": active_set.LEEWAY,
        "TOLERANCE": zero_order_hold.TOLERANCE,
        "LARGEST_NOMINAL": LARGEST_NOMINAL,
        "LARGEST_PULL": 256.0,
        "TINY": 1e-150,
    },
    32: {
        "OVERSHOOT": 2e-6,
        "DEPENDENT": 1e-4,
        "FARTHEST": 1e3,
        "LEEWAY": 1e-3,
        "TOLERANCE": 0.1,
        "LARGEST_NOMINAL": 1e12,
        "LARGEST_PULL": 60.0,
        "TINY": 1e-15,
    },
}


def _integers(values: Iterable[int]) -> str:
    return "{" + ", ".join(str(int(value)) for value in [*values, 0]) + "}"


def _switch_count(constraint: Constraint) -> int:
    return constraint.jumps.count if constraint.jumps else 0


def halfspace_count(constraint: Constraint) -> int:
    """The most that one copy needs: one for each effect that the controls can have at a jump."""
    in_gains = constraint.jumps.in_gains if constraint.jumps else 0
    return 1 + 2 ** min(in_gains, jumps.MOST_OPEN) if in_gains else 1


def _functions(writer: Writer, constraint: Constraint, index: int) -> list[str]:
    problem, dynamics = constraint.problem, constraint.problem.dynamics
    if not isinstance(dynamics, SymbolicDynamics):
        raise InputError("a Python function cannot become C; write the dynamics as expressions")
    x, texts = entries("x", len(problem.domain)), []
    for number, piece in enumerate(constraint.cbf.barrier.pieces()):
        value, gradient = writer.piece(piece)
        writer.lines += [
            f"for (int i = 0; i < {len(x)}; ++i) gradient[i] = {gradient.name}[i];",
            f"return {value.name}[0];",
        ]
        head = f"double piece_{index}_{number}(const double *x, double *gradient)"
        texts.append(writer.function(head))
    held, found = entries("held", len(dynamics.gridded_controls)), constraint.jumps
    gridded = held + entries("node", len(dynamics.gridded_disturbances))
    writer.lines.append("(void)x, (void)side, (void)held, (void)node;")
    sided, sides = (found.dynamics, entries("side", found.count)) if found else (dynamics, [])
    fields = sided.fields(x + sides, gridded, writer.scalar)
    flat = [entry for field in fields for entry in field[: len(x)]]
    writer.assign(entries("field", len(flat)), flat)
    arguments = "const double *x, const double *side, const double *held, const double *node"
    texts.append(writer.function(f"void fields_{index}({arguments}, double *field)"))
    writer.lines.append("(void)x, (void)held, (void)level;")
    if found:
        writer.assign(entries("level", found.count), found.program(x + held, writer.scalar))
    arguments = "const double *x, const double *held, double *level"
    texts.append(writer.function(f"void switch_levels_{index}({arguments})"))
    writer.lines.append("(void)x;")
    writer.assign(["const double level"], constraint.extent.depth.program(x, writer.scalar))
    writer.lines.append("return level;")
    return [*texts, writer.function(f"double level_{index}(const double *x)")]


def _record(
    constraint: Constraint, index: int, dt: float, margins: Margins
) -> tuple[list[str], str]:
    """The tables of a `struct barrier`, and its initialiser."""
    domain, dynamics = constraint.problem.domain, constraint.problem.dynamics
    pushes, gridded = dynamics.linear_disturbances, dynamics.gridded_disturbances
    given, pieces = (
        constraint.shifted + constraint.parameters,
        constraint.cbf.barrier.architecture.pieces,
    )
    integers = {
        "axis": constraint.axes,
        "entry": [given.index(i) if i in given else -1 for i in range(len(domain))],
        "periodic": domain.periodic,
    }
    reals = {
        "low": domain.low,
        "high": domain.high,
        "slack": dynamics.slack,
        "resting": constraint.resting,
        "band": constraint.jumps.bands if constraint.jumps else (),
        "push_low": pushes.low,
        "push_high": pushes.high,
        "node": [entry for node in dynamics.disturbance_nodes for entry in node],
        "real_node": [e for node in dynamics.disturbance_nodes for e in gridded.pulled_in(node)],
    }
    listed = ", ".join(f"piece_{index}_{number}" for number in range(pieces))
    tables = [
        *(f"static const int {k}_{index}[] = {_integers(v)};" for k, v in integers.items()),
        *(f"static const double {k}_{index}[] = {table(v)};" for k, v in reals.items()),
        f"static double (*const piece_{index}[])(const double *, double *) = {{{listed}}};",
    ]
    members = {
        "states": len(domain),
        "pieces": pieces,
        "switches": _switch_count(constraint),
        "pushes": len(pushes),
        "nodes": len(dynamics.disturbance_nodes),
        "node_size": len(gridded),
        "round_pushes": int(pushes.is_round),
        "gamma": float(constraint.gamma),
        "retention": zero_order_hold.retention(constraint, dt),
        "hold_margin": constraint.margin + margins.value,
        "value_margin": margins.value,
        "rate_margin": margins.rate,
        **{name: f"{name}_{index}" for name in (*integers, *reals, *_FUNCTIONS)},
    }
    lines = "".join(f"        .{name} = {value},\n" for name, value in members.items())
    return tables, f"    {{\n{lines}    }},"


def _barriers(law: ControlLaw, precision: int) -> str:
    writer, texts, records = Writer(), [], []
    for index, constraint in enumerate(law.constraints):
        texts += _functions(writer, constraint, index)
        margins = rounding_margins(constraint.cbf) if precision == 32 else Margins()
        tables, record = _record(constraint, index, law.dt or 0.0, margins)
        texts += [*tables, ""]
        records.append(record)
    return "\n".join([*texts, "static const struct barrier BARRIERS[] = {", *records, "};"])


def inward(bounds: tuple[float, ...], others: tuple[float, ...], precision: int) -> list[float]:
    """The bounds of the controls as numbers of that precision, and never wider."""
    near, toward = (np.array(part, f"float{precision}") for part in (bounds, others))
    beyond = (near - np.array(bounds)) * np.subtract(others, bounds) < 0
    return np.where(beyond, np.nextafter(near, toward), near).tolist()


def _constants(law: ControlLaw, capacity: int, precision: int) -> str:
    problem, dynamics = law.problem, law.problem.dynamics
    controls, linear, gridded = (
        problem.controls,
        dynamics.linear_controls,
        dynamics.gridded_controls,
    )
    fixed = sum(not constraint.shifted for constraint in law.constraints)
    pushes = max(len(each.problem.dynamics.linear_disturbances) for each in law.constraints)
    states = max(len(each.axes) for each in law.constraints)
    copies = [capacity if each.shifted else 1 for each in law.constraints]
    switches = max(map(_switch_count, law.constraints))
    sizes = {
        "STATES": len(law.states),
        "MOST_STATES": states,
        "MOST_SWITCHES": switches + 1,
        "MOST_HALFSPACES": sum(map(mul, copies, map(halfspace_count, law.constraints))),
        "MOST": len(controls) + 1,
        "MOST_PUSHES": pushes + 1,
        "MOST_READINGS": fixed + capacity,
        "MOST_CUTS": zero_order_hold.MOST_CUTS if law.dt else 1,
        "FIELD_SIZE": states * (1 + len(linear) + pushes),
    }
    counts = {
        "FIXED": fixed,
        "SYSTEM": law.constraints.index(system_of(law.constraints)),
        "SHIFTS": len(law.constraints[-1].shifted),
        "ENTRIES": len(law.obstacle_entries),
        "HAS_JUMPS": int(switches > 0),
        "MOST_OPEN": jumps.MOST_OPEN,
        "CONTROLS": len(controls),
        "LINEAR": len(linear),
        "GRIDDED": len(gridded),
        "CANDIDATES": len(dynamics.control_candidates),
        "ROUND_CONTROLS": int(controls.is_round),
        "REFINEMENTS": rate.REFINEMENTS,
        "MOST_PIVOTS": active_set.MOST_PIVOTS,
        "EXACT_CUTS": zero_order_hold.EXACT_CUTS,
        "RECOVERY_STEPS": law.recovery.steps if law.recovery else 0,
    }
    numbers = _NUMBERS[precision] | {
        "EPSILON": float(np.finfo(f"float{precision}").eps),
        "FLOAT_EPSILON": float(np.finfo(np.float32).eps),
        "DT": law.dt or 0.0,
        "NUDGE": zero_order_hold.NUDGE,
        "DEEPENING": zero_order_hold.DEEPENING,
        "RECOVERY_DT": law.recovery.dt if law.recovery else 0.0,
        "BERTH": recovery.BERTH,
        "STILL": recovery.STILL,
        "NEARLY_BACK": recovery.NEARLY_BACK,
    }
    # Inside the C code, the linear controls come first.
    order = [controls.names.index(name) for name in linear.names + gridded.names]
    by_control = {
        "LOW": inward(controls.low, controls.high, precision),
        "HIGH": inward(controls.high, controls.low, precision),
        "WEIGHT": law.weights,
        "REST": controls.rest,
    }
    tables = {name: [values[index] for index in order] for name, values in by_control.items()}
    tables["CANDIDATE"] = [entry for point in dynamics.control_candidates for entry in point]
    tables["MIDDLE_NODE"] = list(dynamics.gridded_disturbances.middle)
    return "\n".join(
        [
            *(f"enum {{ {name} = {value} }};" for name, value in sizes.items()),
            *(f"static const int {name} = {value};" for name, value in counts.items()),
            *(f"static const double {name} = {value!r};" for name, value in numbers.items()),
            f"static const int ORDER[] = {_integers(order)};",
            *(f"static const double {k}[] = {table([*v, 0])};" for k, v in tables.items()),
        ]
    )


def require_c_name(prefix: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,40}", prefix):
        raise InputError(f"{shorten(prefix)} is not a C name; use letters, digits and _", "prefix")


def _about(law: ControlLaw) -> str:
    lines = []
    for constraint in law.constraints:
        problem, kind = constraint.problem, "Obstacle" if constraint.shifted else "Problem"
        lines += [f"{kind}: {comment(problem.name)}", f"Verdict: {comment(constraint.cbf.verdict)}"]
        if constraint.shifted:
            for label, axes in (("Centre", constraint.shifted), ("Then", constraint.parameters)):
                names = [comment(problem.domain.names[axis]) for axis in axes]
                lines += [f"{label}: {', '.join(names)}"] * bool(names)
        elif problem.caveat:
            lines.append(comment(problem.caveat))
    lines += [
        f"States: {', '.join(map(comment, law.states))}",
        f"Controls: {', '.join(map(comment, law.problem.controls.names)) or 'none'}",
        f"Time step: {law.dt or 'none (continuous time)'}",
    ]
    return "\n * ".join(lines)


def c_files(
    law: ControlLaw,
    prefix: str,
    precision: int = 64,
    capacity: int = CAPACITY,
    never_ok: str = "",
) -> dict[str, str]:
    """The header and the source, by file name. `capacity` counts the obstacles in range.

    `never_ok` says why the filter must never be ok, beside a shield that alone is safe.
    """
    require_c_name(prefix)
    upper, capacity = prefix.upper(), capacity if law.obstacle else 0
    values = {
        "barriers": _barriers(law, precision),
        "ieee": ieee_guards(precision),
        "constants": _constants(law, capacity, precision),
        "has_network": int(any(each.cbf.barrier.layers for each in law.constraints)),
        "states": len(law.states),
        "controls": len(law.problem.controls),
        "fixed": sum(not constraint.shifted for constraint in law.constraints),
        "shifts": len(law.constraints[-1].shifted),
        "entries": len(law.obstacle_entries),
        "capacity": capacity,
        "never_ok": " || 1 /* only the shield is safe */" * bool(never_ok),
    }
    # These come in last, since a change of precision must leave the user's words alone.
    words = {
        "prefix": prefix,
        "PREFIX": upper,
        "about": _about(law) + f"\n * The filter is never ok, since {never_ok}." * bool(never_ok),
        "statuses": ",\n".join(f"    {upper}_{status.name} = {status.value}" for status in Status),
    }
    parts = templates("frtcbf.control")
    texts = {"h": parts["filter.h"], "c": "\n".join(parts[f"{name}.c"] for name in _PARTS)}
    files = {}
    for ending, text in texts.items():
        text = Template(text).safe_substitute(values)
        text = in_single_precision(text) if precision == 32 else text
        files[f"{prefix}.{ending}"] = Template(text).substitute(words)
    return files
