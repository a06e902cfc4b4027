"""`python -m frtcbf.export`: write a barrier as C or ONNX."""

from frtcbf.cli.application import Config, required_path, run_command
from frtcbf.cli.sweeps import job_folder


def export(config: Config) -> int:
    from frtcbf.control.c_source import c_files, require_c_name
    from frtcbf.control.safety_filter import make_law, require_valid
    from frtcbf.errors import require_choice
    from frtcbf.files import write_atomically
    from frtcbf.options import checked
    from frtcbf.proof.loading import load

    require_choice(config["format"], ["c", "onnx"], "format")
    cbf, prefix = load(required_path(config, "run", "DIR")), str(config["prefix"])
    folder = job_folder() or required_path(config, "out", "DIR")
    require_c_name(prefix)
    require_valid(cbf, checked(config["allow_unverified"], bool, "allow_unverified"))
    files: dict[str, str | bytes] = {}
    if config["format"] == "c":
        law = make_law(cbf, config["weights"], checked(config["dt"], float | None, "dt"))
        files |= c_files(law, prefix)
    else:
        from frtcbf.control.onnx_model import onnx_model

        files[f"{prefix}.onnx"] = onnx_model(cbf).SerializeToString()
    for name, content in files.items():
        write_atomically(folder / name, content)
    print(f"wrote {', '.join(str(folder / name) for name in files)}")
    print(f"{cbf.problem.name}: {cbf.verdict}. {cbf.problem.caveat}".strip())
    return 0


def main() -> None:
    run_command("export", export)


if __name__ == "__main__":
    main()
