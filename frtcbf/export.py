"""`frtcbf export`: write a barrier as C or ONNX."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from frtcbf.cli.application import Config, paths, required_path, run_command
from frtcbf.cli.sweeps import job_folder
from frtcbf.support.errors import InputError, require_choice, require_positive
from frtcbf.support.files import write_atomically
from frtcbf.support.options import checked

if TYPE_CHECKING:
    from frtcbf.barrier.cbf import CBF

# How an export of any release begins. ONNX has two bytes for its version before its producer.
_C_START = b"/* A control barrier function and its safety filter, written by frtcbf."
_ONNX_PRODUCER = b"\x12\x06frtcbf"


def export(config: Config) -> int:
    from frtcbf.control.c_source import require_c_name
    from frtcbf.proof.loading import load

    require_choice(config["format"], ["c", "onnx"], "format")
    require_choice(str(config["precision"]), ["32", "64"], "precision")
    obstacle = None if config["obstacle"] is None else load(str(config["obstacle"]))
    fixed = [load(path) for path in paths(config, "run", required=obstacle is None)]
    barriers = [*fixed, obstacle] if obstacle else fixed
    folder = job_folder() or required_path(config, "out", "DIR")
    require_c_name(prefix := str(config["prefix"]))
    config = config | {
        "prefix": prefix,
        "precision": int(config["precision"]),
        "dt": checked(config["dt"], float | None, "dt"),
        "allow_unverified": checked(config["allow_unverified"], bool, "allow_unverified"),
    }
    is_c = config["format"] == "c"
    has_shield = is_c and obstacle is None and len(fixed) == 1 and bool(fixed[0].problem.loop)
    if config["world"] is not None and not has_shield:
        raise InputError("only the C of a shield with a body takes one", "world")
    if has_shield:
        files = _shield_files(config, fixed[0])
    else:
        files = _filter_files(config, fixed, obstacle) if is_c else _onnx_files(config, barriers)
    for name in files:
        _protect(folder / name)
    for name, content in files.items():
        write_atomically(folder / name, content)
    print(f"wrote {', '.join(str(folder / name) for name in files)}")
    for cbf in barriers:
        caveat = "" if cbf is obstacle else cbf.problem.caveat
        print(f"{cbf.problem.name}: {cbf.verdict}. {caveat}".strip())
    if has_shield:
        call = f"{prefix}_shield{'_in' * bool(fixed[0].problem.body)}"
        print(f"Call {call} once every loop.dt; the proof for the loop is about that call.")
    return 0


def _protect(path: Path) -> None:
    """An export replaces an earlier export, and nothing else."""
    if not (path.exists() or path.is_symlink()):
        return
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(100).removeprefix(b"\xef\xbb\xbf")
        if start.startswith(_C_START) or start[2:].startswith(_ONNX_PRODUCER):
            return
    raise InputError(
        f"{path} exists and is no earlier export; choose another prefix or folder", "out"
    )


def _filter_files(
    config: Config, fixed: list[CBF], obstacle: CBF | None, never_ok: str = ""
) -> Mapping[str, str]:
    from frtcbf.control.assembly import make_law, require_time_step
    from frtcbf.control.c_source import c_files

    require_positive(capacity := checked(config["capacity"], int, "capacity"), "capacity")
    law = make_law(
        fixed,
        config["weights"],
        config["dt"],
        obstacle=obstacle,
        obstacle_states=config["obstacle_states"],
        obstacle_parameters=config["obstacle_parameters"],
        gamma=checked(config["gamma"], float | None, "gamma"),
        fallback=config["fallback"],
        allow_unverified=config["allow_unverified"],
    )
    require_time_step(law)
    return c_files(law, config["prefix"], config["precision"], capacity, never_ok)


def _shield_files(config: Config, cbf: CBF) -> Mapping[str, str | bytes]:
    """The shield, after a filter that is ok only where it may be trusted."""
    from frtcbf.control.assembly import ignores_loop
    from frtcbf.shield.c_source import with_shield
    from frtcbf.shield.shield import Design, require_shield
    from frtcbf.shield.worlds import as_fixed, tables_of
    from frtcbf.world.world import World

    require_shield(cbf, config["allow_unverified"])
    tubes, dt = checked(config["tubes"], bool | None, "tubes"), config["dt"]
    model = Design(cbf, config["obstacle_states"], tubes).model(config["precision"])
    if dt and dt != model.timing.dt:
        raise InputError(
            f"the shield is proved for a step of {model.timing.dt:g}; leave it out, or verify with "
            f"loop.dt={dt:g} save=FILE, and export that file",
            "dt",
        )
    never_ok = ""
    if cbf.is_steering_only:
        never_ok = "the verdict is that of the shield, and W only steers it"
    elif ignores_loop(cbf.problem, dt, config["allow_unverified"]):
        never_ok = "only the shield allows for the loop's delay and error"
    own: Config = {"obstacle_states": None} | (
        {"dt": 0.0, "allow_unverified": True} if never_ok else {}
    )
    files = _filter_files(config | own, [cbf], None, never_ok)
    world = None if config["world"] is None else World.from_file(str(config["world"]))
    fixed = None if world is None else tables_of(cbf.problem, as_fixed(world))
    return with_shield(files, model, config["prefix"], config["precision"], fixed)


def _onnx_files(config: Config, barriers: list[CBF]) -> Mapping[str, str | bytes]:
    """It holds W and its gradient, and no filter, so it needs no step."""
    from frtcbf.codegen.onnx_model import onnx_model
    from frtcbf.control.assembly import ignores_loop, require_valid
    from frtcbf.control.single import rounding_margins

    cbf, precision = barriers[0], config["precision"]
    if len(barriers) > 1:
        raise InputError("an ONNX model holds one barrier; export each on its own", "format")
    require_valid(cbf, config["allow_unverified"])
    if ignores_loop(cbf.problem, config["dt"], config["allow_unverified"]):
        raise InputError(
            "an ONNX model holds W alone, and only the shield allows for the loop's delay and "
            "error; use format=c, or set allow_unverified",
            "format",
        )
    margin = rounding_margins(cbf).value if precision == 32 else 0.0
    return {f"{config['prefix']}.onnx": onnx_model(cbf, precision, margin).SerializeToString()}


def main() -> None:
    run_command("export", export)


if __name__ == "__main__":
    main()
