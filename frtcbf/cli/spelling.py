"""The ways people spell an argument, and the right spelling for one that is wrong."""

import difflib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from frtcbf.cli.configs import CONFIG_FOLDER
from frtcbf.support.errors import InputError, suggest

# Hydra's own flags.
_SWITCHES = (
    "-h", "--help", "--hydra-help", "--resolve", "--run", "-m", "--multirun", "-sc",
    "--shell-completion",
)  # fmt: skip
_TAKE_A_VALUE = (
    "-c", "--cfg", "-p", "--package", "-cp", "--config-path", "-cn", "--config-name", "-cd",
    "--config-dir", "--experimental-rerun", "-i", "--info",
)  # fmt: skip
_BOOLEANS = ("resume", "grow", "animate", "allow_unverified")
_FILE_ENDINGS = (".yaml", ".yml", ".json")
_OTHER_WORDS = {
    "device": "accelerator", "accelerator": "device", "gpus": "devices", "lr": "learning_rate",
    "steps": "max_steps", "epochs": "max_steps", "max_epochs": "max_steps",
    "timeout": "max_seconds", "out": "run_dir", "output": "run_dir", "run_dir": "out",
}  # fmt: skip


def as_overrides(command: str, words: list[str]) -> tuple[list[str], list[str]]:
    """Hydra's own flags, and all else as key=value: `--seed 3`, `--seed=3` or `robot.yaml`."""
    flags, overrides, rest = [], [], list(words)
    subject = "problem" if command in ("train", "reach", "calibrate", "replay") else "run"
    while rest:
        word = rest.pop(0)
        key, equals, value = word.partition("=")
        has_value = (
            not equals and bool(rest) and not rest[0].startswith("--") and "=" not in rest[0]
        )
        if word in _SWITCHES or key in _TAKE_A_VALUE:
            flags += [word, rest.pop(0)] if has_value and key in _TAKE_A_VALUE else [word]
        elif word.startswith("--"):
            key = key[2:].replace("-", "_")
            if key in _BOOLEANS and not equals:
                is_given = has_value and rest[0].lower() in ("true", "false")
                value = rest.pop(0) if is_given else "true"
            elif not equals:
                if not rest or rest[0].startswith("--"):
                    raise InputError(f"it needs a value; write {key}=VALUE", word)
                value = rest.pop(0)
            value = "null" if value == "None" else value  # wandb's agent writes Python's words
            overrides.append(f"{key}={value}")
        elif word.startswith("-"):
            raise InputError("is no option; settings are key=value, and --help lists them", word)
        elif word.startswith("~") or (equals and not os.path.lexists(word)):
            overrides.append(word)
        else:
            if any(each.startswith(f"{subject}=") for each in overrides):
                raise InputError(
                    f"is one too many, since {subject} is given; write key=value", word
                )
            overrides.append(f"{'system' if _is_name(word, subject) else subject}={word}")
    return flags, list(map(_file_as_problem, overrides))


def _is_name(word: str, subject: str) -> bool:
    return subject == "problem" and word.isidentifier() and not Path(word).is_file()


def _file_as_problem(override: str) -> str:
    """`system=robot.yaml` means a file, unless only a shipped system has that name."""
    key, _, value = override.partition("=")
    if key != "system" or not value.endswith(_FILE_ENDINGS):
        return override
    is_shipped = {*value.split(",")} <= {path.name for path in (CONFIG_FOLDER / "system").iterdir()}
    return override if is_shipped and not os.path.lexists(value) else f"problem={value}"


def _dotted(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in config.items():
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{name}.")
        yield prefix + name


def right_spelling(command: str, key: str) -> str:
    """For a key that the command does not have."""
    with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        config: Any = OmegaConf.to_container(compose(command))
    keys = [name for name in _dotted(config) if not name.startswith(("system.", "sets."))]
    leaves = {name: name.rpartition(".")[2] for name in keys}
    leaf = key.rpartition(".")[2]
    near = difflib.get_close_matches(leaf, leaves.values(), n=1)
    for wanted in (leaf, _OTHER_WORDS.get(leaf), *near):
        if found := [name for name in keys if leaves[name] == wanted]:
            return f"did you mean {' or '.join(map(repr, found))}? --help lists the keys"
    return suggest(key, config)
