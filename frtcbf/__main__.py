"""`frtcbf COMMAND`, or `python -m frtcbf COMMAND`: one way in to all commands."""

import importlib
import sys

from frtcbf import __version__
from frtcbf.support.errors import InputError, suggest

_COMMANDS = {
    "new": ("robot.yaml", "write a problem file to start from"),
    "calibrate": ("robot.yaml", "take its parameters and bounds from logs"),
    "train": ("robot.yaml", "learn a barrier, prove it, and write a report"),
    "verify": ("RUN", "check a stored barrier afresh"),
    "simulate": ("RUN", "roll out a controller with and without the filter"),
    "replay": ("robot.yaml", "say whether it explains other logs"),
    "export": ("RUN out=DIR", "write the filter as C, or the barrier as ONNX"),
    "reach": ("robot.yaml", "solve a value function on a grid"),
    "figures": ("", "draw the paper's figures"),
}


def _usage() -> str:
    rows = [f"  frtcbf {f'{name} {given}':<23}{does}" for name, (given, does) in _COMMANDS.items()]
    return "\n".join(
        [
            "Neural control barrier functions, with a proof and a safety filter.\n",
            *rows,
            "\nSettings follow as key=value. `frtcbf COMMAND --help` lists them.",
        ]
    )


def main() -> None:
    name = sys.argv[1] if len(sys.argv) > 1 else "--help"
    if name in ("-h", "--help", "help", "--version"):
        print(f"frtcbf {__version__}" if name == "--version" else _usage())
        sys.exit(0)
    if name not in _COMMANDS:
        print(f"error: {name!r} is no command; {suggest(name, _COMMANDS)}", file=sys.stderr)
        sys.exit(InputError.exit_code)
    del sys.argv[1]
    importlib.import_module(f"frtcbf.{name}").main()


if __name__ == "__main__":
    main()
