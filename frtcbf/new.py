"""`frtcbf new robot.yaml`: write a problem file to start from."""

import argparse
import shlex
import sys
from importlib.resources import files
from pathlib import Path

import yaml

from frtcbf import __version__
from frtcbf.support.errors import FrtcbfError, InputError
from frtcbf.support.files import write_atomically


def write_starter(path: Path, model: Path | None = None) -> list[str]:
    """It gives what the user must still supply."""
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists and is never overwritten; choose another name")
    if model is not None:
        from frtcbf.cli.model_starter import starter_for

        text, lacking = starter_for(model, path)
        write_atomically(path, text)
        return lacking
    text = (files("frtcbf.cli") / "templates" / "starter.yaml").read_text(encoding="utf-8")
    name = yaml.safe_dump({"name": path.stem}, width=sys.maxsize).strip()
    write_atomically(path, text.replace("name: robot", name))
    return []


def main() -> None:
    parser = argparse.ArgumentParser(
        "frtcbf new", description="Write a commented problem file to start from."
    )
    parser.add_argument("file", nargs="?", default="robot.yaml", help="robot.yaml unless given")
    parser.add_argument("model", nargs="?", help="as in model=arm.urdf: a URDF or MJCF file")
    parser.add_argument("--version", action="version", version=f"frtcbf {__version__}")
    words = [word for word in vars(parser.parse_args()).values() if word is not None]
    models = [Path(word.removeprefix("model=")) for word in words if word.startswith("model=")]
    paths = [word for word in words if not word.startswith("model=")] or ["robot.yaml"]
    if len(paths) > 1 or len(models) > 1:
        parser.error("give one problem file, and at most one model=FILE")
    path = Path(paths[0])
    path = path if path.suffix or not path.name else path.with_suffix(".yaml")
    try:
        lacking = write_starter(path, *models)
    except FrtcbfError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    for line in lacking:
        print(line)
    print(f"wrote {path}; edit it, then run: frtcbf train {shlex.quote(str(path))}")
    sys.exit(0)


if __name__ == "__main__":
    main()
