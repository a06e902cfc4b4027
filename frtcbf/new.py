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


def write_starter(path: Path) -> None:
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists and is never overwritten; choose another name")
    text = (files("frtcbf.cli") / "templates" / "starter.yaml").read_text(encoding="utf-8")
    name = yaml.safe_dump({"name": path.stem}, width=sys.maxsize).strip()
    write_atomically(path, text.replace("name: robot", name))


def main() -> None:
    parser = argparse.ArgumentParser(
        "frtcbf new", description="Write a commented problem file to start from."
    )
    parser.add_argument("file", nargs="?", default="robot.yaml", help="robot.yaml unless given")
    parser.add_argument("--version", action="version", version=f"frtcbf {__version__}")
    path = Path(parser.parse_args().file)
    path = path if path.suffix or not path.name else path.with_suffix(".yaml")
    try:
        write_starter(path)
    except FrtcbfError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    print(f"wrote {path}; edit it, then run: frtcbf train {shlex.quote(str(path))}")
    sys.exit(0)


if __name__ == "__main__":
    main()
