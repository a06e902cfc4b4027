"""Running a command as a Hydra application, with short errors and the documented exit codes."""

import atexit
import gc
import importlib
import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from frtcbf import __version__
from frtcbf.cli import arguments, spelling, sweeps
from frtcbf.cli.configs import CONFIG_FOLDER
from frtcbf.support import signals
from frtcbf.support.errors import FrtcbfError, InputError, Interrupted, suggest
from frtcbf.support.files import LOG_ROOT, storage_error

Config = dict[str, Any]
Command = Callable[[Config], int]


def required_path(config: Config, key: str, example: str) -> Path:
    if config[key] is None:
        raise InputError(f"is missing; add {key}={example}", key)
    if isinstance(config[key], list):
        raise InputError(f"this command takes one, as in {key}={example}", key)
    return Path(str(config[key]))


def paths(config: Config, key: str, required: bool, example: str = "DIR") -> list[Path]:
    """Of a key that takes one path, or a list of them."""
    if isinstance(config[key], list) and config[key]:
        return [Path(str(entry)) for entry in config[key]]
    return [required_path(config, key, example)] if required or config[key] is not None else []


def output_folder(config: Config, key: str) -> Path | None:
    """A sweep job's own folder, or the one given, or None for the command's default."""
    return sweeps.job_folder() or (None if config[key] is None else Path(str(config[key])))


class _Job:
    """One job. It is pickled to other machines by the submitit launcher."""

    def __init__(self, command: Command) -> None:
        self.command, self.exit_code, self.process = command, 0, os.getpid()

    def __call__(self, composed: DictConfig) -> None:
        config: Any = OmegaConf.to_container(composed, resolve=True)
        folder, stop = sweeps.job_folder(), None
        if folder is not None:
            if {"resume", "run_dir"} <= config.keys() and sweeps.has_started(folder):  # a requeue
                config["resume"] = True
            sweeps.record_job(folder, config, None, "it has not finished")
        # One job's fault must not stop the rest of a sweep.
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                self.exit_code, note = self.command(config), ""
        except FrtcbfError as error:
            _report(error)
            self.exit_code, note = error.exit_code, str(error)
            stop = error if isinstance(error, Interrupted) else None
        except Exception as error:
            traceback.print_exc()
            self.exit_code, note = 1, repr(error)
        if folder is not None:
            sweeps.record_job(folder, config, self.exit_code, note)
        if stop and os.getpid() == self.process:  # a signal to the sweep itself does stop it
            sys.exit(stop.exit_code)


def _report(error: object) -> None:
    if sweeps.is_first_process():
        print(f"error: {error}", file=sys.stderr)


def _show_warning(message: object, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _sweep_folder(words: list[str]) -> Path:
    keys = ("hydra.sweep.dir", "run_dir", "out")
    chosen = next(filter(None, (arguments.given(words, key) for key in keys)), None)
    folder = Path(
        chosen or LOG_ROOT / "sweeps" / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{os.getpid()}"
    )
    taken = any(folder.glob("*/job.json")) or (folder / "result.json").exists()
    if taken and (arguments.given(words, "resume") or "").lower() != "true":
        raise InputError(
            f"{folder} holds runs; add resume=true, or choose another folder", "run_dir"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise storage_error(folder, error) from error
    return folder


def _explain(name: str, error: Exception) -> str:
    """Hydra's complaint, without its search path and its advice to add misspelt keys."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}: {choice!r} is unknown; {suggest(choice, error.options)}"
    first = str(error).strip().splitlines()[0]
    if match := re.match(r"Could not override '([^']*)'", first):
        return f"{match[1]}: unknown key; {spelling.right_spelling(name, match[1])}"
    return f"cannot read the command line: {first}. See --help; quote a value that has spaces."


def _launch(name: str, job: _Job) -> int:
    flags, words = spelling.as_overrides(name, sys.argv[1:])
    if arguments.given(words, "problem") and arguments.given(words, "system"):
        raise InputError("give system=NAME or problem=FILE, not both", "problem")
    is_sweep = arguments.is_sweep([*flags, *words])
    # Hydra wants its flags on one side of the overrides.
    sys.argv[1:] = [*flags, *arguments.prepare(words, is_sweep, edits_problem=name != "export")]

    def task(composed: DictConfig) -> None:
        job(composed)

    application = hydra.main(str(CONFIG_FOLDER), name, version_base="1.3")(task)
    if not is_sweep:
        application()
        return job.exit_code
    sweeps.protect_summary(folder := _sweep_folder(words))
    sys.argv.append(f"hydra.sweep.dir={arguments.quoted(str(folder))}")
    try:
        application()
    except Exception as error:
        if not type(error).__module__.startswith("submitit"):
            raise
        cause = str(error).strip().splitlines()[0]
        _report(f"a job was lost ({cause}); others may still run. Later, add resume=true")
        job.exit_code = 1
    finally:
        code = sweeps.summarise(folder) if sweeps.is_first_process() else job.exit_code
    return code or job.exit_code


def load_for_good(module: str) -> None:
    """Import it, and spare the garbage collector all searches through what has been loaded."""
    if module in sys.modules:
        return
    gc.disable()
    try:
        importlib.import_module(module)
        gc.freeze()
    finally:
        gc.enable()


def run_command(name: str, command: Command) -> NoReturn:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors come here, and Hydra prints none
    # Torch and Lightning load a million objects, and searching them for cycles takes seconds.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Greek names in an ASCII terminal
    if "--version" in sys.argv:  # Hydra would give its own
        print(f"frtcbf {__version__}")
        sys.exit(0)
    try:
        with signals.terminable():
            code = _launch(name, _Job(command))
    except FrtcbfError as error:
        _report(error)
        code = error.exit_code
    except (HydraException, OmegaConfBaseException) as error:
        _report(_explain(name, error))
        code = 2
    except KeyboardInterrupt:
        _report("interrupted")
        code = 130
    except BrokenPipeError:  # as from `| head`; the flush at exit must not raise again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141
    sys.exit(code)
