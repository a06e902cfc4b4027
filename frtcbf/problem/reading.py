"""Reading a YAML file as plain data, in the forms in which people save one.

Scalars stay text, so `on`, `no`, `1e-3` and `010` mean what they say; the schema decides where a
number is due. No tag constructs anything and no `${...}` is resolved.
"""

import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from frtcbf.support.errors import InputError, shorten
from frtcbf.symbolic.advice import NO_INDEX

LARGEST_FILE = 1_000_000
MOST_ENTRIES = 20_000
DEEPEST_NESTING = 40

_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_TRAILING = re.compile(r"(?<![ \t])[ \t]+(?=[\r\n#]|\Z)")  # tried once for each run of blanks


class _Loader(yaml.BaseLoader):
    """Lets a value begin with |x|. To YAML, a | there opens a block of text or is an error."""

    def check_plain(self) -> bool:
        return self.peek() == "|" or super().check_plain()

    def fetch_literal(self) -> None:
        if re.match(r"\|[-+0-9]{0,2} *([#\r\n\0]|$)", self.prefix(80)):
            super().fetch_literal()
        else:
            self.fetch_plain()


def read_yaml(path: Path) -> tuple[Any, dict[str, int]]:
    """The file's data, and the line of each dotted key."""
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    if len(raw) > LARGEST_FILE:
        raise InputError(f"{path} is over {LARGEST_FILE} bytes; is it a problem file?")
    try:
        return parse_yaml(_tidied(raw.decode(json.detect_encoding(raw), errors="replace")))
    except InputError as error:
        raise InputError(f"{path}, {error}") from error


def _tidied(text: str) -> str:
    """Without the invisible characters that editors and web pages leave, and YAML would refuse."""
    text = _SPACES.sub(" ", text.replace("\ufeff", "")).rstrip("\x1a")
    return unicodedata.normalize("NFC", _TRAILING.sub(" ", text))


def parse_yaml(text: str) -> tuple[Any, dict[str, int]]:
    if text.lstrip().startswith("{"):  # JSON, in which indents mean nothing and may be tabs
        text = text.replace("\t", " ")
    try:
        _check_size(text)
        documents = [node for node in yaml.compose_all(text, _Loader) if node.value != ""]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        fix = _syntax_advice(str(error.problem), "".join(text.splitlines()[line - 1 : line]))
        raise InputError(f"line {line}: not valid YAML ({error.problem}); {fix}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"line {line}: a control character; delete it") from error
    if len(documents) != 1:
        raise InputError(f"line 1: {len(documents)} YAML documents; write exactly one")
    walker = _Walker()
    return walker.plain(documents[0], "", 0), walker.lines


def _syntax_advice(problem: str, line: str) -> str:
    if "\\t" in problem:
        return "use spaces, not tabs"
    return NO_INDEX if re.search(r"\w\[\d+\]", line) else "check brackets and indents"


def _check_size(text: str) -> None:
    """Refuse before the recursive composer sees the text."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, _Loader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        _check_limits(count, depth, event.start_mark.line + 1 if event.start_mark else 1)


def _check_limits(entries: int, depth: int, line: int) -> None:
    if depth > DEEPEST_NESTING:
        raise InputError(f"line {line}: nested over {DEEPEST_NESTING} deep; flatten it")
    if entries > MOST_ENTRIES:
        raise InputError(f"line {line}: over {MOST_ENTRIES} entries, aliases included; use fewer")


def _refuse_cut_calls(node: yaml.Node) -> None:
    """Within [] or {}, YAML ends a plain value at the comma of max(a, b)."""
    if not getattr(node, "flow_style", False):
        return
    for item in node.value:
        part = item[1] if isinstance(item, tuple) else item
        is_plain = isinstance(part, yaml.ScalarNode) and part.style is None
        if is_plain and part.value.count("(") > part.value.count(")"):
            raise InputError(
                f"line {part.start_mark.line + 1}: {shorten(part.value)} lacks a ')'; within [] or "
                "{}, put an expression that has a comma in quotes"
            )


def _require_decoded(text: str, line: int) -> None:
    """A legacy code page does no harm in a comment; elsewhere its letters would be a guess."""
    if "\ufffd" in text:
        raise InputError(f"line {line}: not valid UTF-8; save the file as UTF-8")


class _Walker:
    def __init__(self) -> None:
        self.lines: dict[str, int] = {}
        self.entries = 0

    def plain(self, node: yaml.Node, key: str, depth: int) -> Any:
        line = node.start_mark.line + 1
        self.entries += 1
        _check_limits(self.entries, depth, line)
        self.lines.setdefault(key, line)
        if not re.fullmatch(r"tag:yaml\.org,2002:(str|int|float|seq|map|null)", node.tag):
            raise InputError(f"line {line}: the tag {shorten(node.tag)} is not data; remove it")
        if isinstance(node, yaml.ScalarNode):
            _require_decoded(node.value, line)
            return None if node.style is None and node.value in ("~", "null") else node.value
        prefix = f"{key}." if key else ""
        _refuse_cut_calls(node)
        if isinstance(node, yaml.SequenceNode):
            return [
                self.plain(item, f"{prefix}{i}", depth + 1) for i, item in enumerate(node.value)
            ]
        own: dict[str, Any] = {}
        for name_node, value in node.value:
            name, line = name_node.value, name_node.start_mark.line + 1
            if not isinstance(name, str):
                raise InputError(f"line {line}: a key must be a name; remove the brackets")
            _require_decoded(name, line)
            if name in own:
                raise InputError(
                    f"line {line}: the key {shorten(name)} is repeated from line "
                    f"{self.lines[prefix + name]}; keep one"
                )
            self.lines[prefix + name] = line
            own[name] = self.plain(value, prefix + name, depth + 1)
        merged = own.pop("<<") if isinstance(own.get("<<"), dict) else {}
        return merged | own
