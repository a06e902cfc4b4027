"""`frtcbf export`: write a barrier as C or ONNX."""

from frtcbf.cli.application import Config, paths, required_path, run_command
from frtcbf.cli.sweeps import job_folder


def export(config: Config) -> int:
    from frtcbf.control.assembly import make_law, require_valid
    from frtcbf.control.c_source import c_files, require_c_name
    from frtcbf.control.single import rounding_margins
    from frtcbf.proof.loading import load
    from frtcbf.shield.c_source import with_shield
    from frtcbf.shield.shield import require_shield, shield_model
    from frtcbf.support.errors import InputError, require_choice, require_positive
    from frtcbf.support.files import write_atomically
    from frtcbf.support.options import checked

    require_choice(config["format"], ["c", "onnx"], "format")
    require_choice(str(config["precision"]), ["32", "64"], "precision")
    obstacle = None if config["obstacle"] is None else load(str(config["obstacle"]))
    fixed = [load(path) for path in paths(config, "run", required=obstacle is None)]
    barriers = [*fixed, obstacle] if obstacle else fixed
    prefix, precision = str(config["prefix"]), int(config["precision"])
    folder = job_folder() or required_path(config, "out", "DIR")
    require_c_name(prefix)
    allow_unverified = checked(config["allow_unverified"], bool, "allow_unverified")
    files: dict[str, str | bytes] = {}
    has_shield = False
    if config["format"] == "c":
        require_positive(capacity := checked(config["capacity"], int, "capacity"), "capacity")
        has_shield = len(barriers) == 1 and obstacle is None and fixed[0].problem.loop is not None
        if has_shield:
            require_shield(fixed[0], allow_unverified)
            tubes = checked(config["tubes"], bool | None, "tubes")
            model = shield_model(fixed[0], precision, config["obstacle_states"], tubes)
        steers_only = has_shield and fixed[0].is_steering_only
        law = make_law(
            fixed,
            config["weights"],
            checked(config["dt"], float | None, "dt"),
            obstacle=obstacle,
            obstacle_states=None if has_shield else config["obstacle_states"],
            obstacle_parameters=config["obstacle_parameters"],
            gamma=checked(config["gamma"], float | None, "gamma"),
            fallback=config["fallback"],
            allow_unverified=allow_unverified or steers_only,
        )
        sources = c_files(law, prefix, precision, capacity, never_ok=steers_only)
        files |= with_shield(sources, model, prefix, precision) if has_shield else sources
    else:
        from frtcbf.codegen.onnx_model import onnx_model

        if len(barriers) > 1:
            raise InputError("an ONNX model holds one barrier; export each on its own", "format")
        require_valid(barriers[0], allow_unverified)
        margin = rounding_margins(barriers[0]).value if precision == 32 else 0.0
        files[f"{prefix}.onnx"] = onnx_model(barriers[0], precision, margin).SerializeToString()
    for name, content in files.items():
        write_atomically(folder / name, content)
    print(f"wrote {', '.join(str(folder / name) for name in files)}")
    for cbf in barriers:
        caveat = "" if cbf is obstacle else cbf.problem.caveat
        print(f"{cbf.problem.name}: {cbf.verdict}. {caveat}".strip())
    if has_shield:
        print(
            f"Call {prefix}_shield once every loop.dt; the proof for the loop is about that call."
        )
    elif any(cbf.problem.loop for cbf in barriers):
        print("It has no shield, which takes format=c and one run alone.")
    return 0


def main() -> None:
    run_command("export", export)


if __name__ == "__main__":
    main()
