"""The fields of a ROS 2 bag's topics, as columns. Each message is a row, blank for other topics."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from frtcbf.logs.columns import Columns
from frtcbf.support.errors import InputError

_LONGEST_ARRAY = 64  # A longer one is a scan or an image.
Route = tuple[str | int, ...]


def is_bag(path: Path) -> bool:
    return path.is_dir() or path.suffix in (".db3", ".mcap") or path.name == "metadata.yaml"


def read_bag(path: Path, columns: Columns) -> dict[str, np.ndarray]:
    """Those that `columns` uses. `time` is when a message was recorded, in seconds."""
    try:
        from rosbags.highlevel import AnyReader, AnyReaderError
        from rosbags.rosbag2 import ReaderError
        from rosbags.typesys import Stores, TypesysError, get_typestore
    except ImportError as error:
        raise InputError('reading a bag takes an extra: pip install "frtcbf[bags]"') from error
    path = path.parent if path.name == "metadata.yaml" else path
    try:
        # Bags from before ROS 2 Iron do not define their own types.
        with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as reader:
            return _read(reader, columns)
    except (AnyReaderError, ReaderError, TypesysError) as error:
        raise InputError(f"cannot read it as a ROS 2 bag: {error}") from error


def _read(reader: Any, columns: Columns) -> dict[str, np.ndarray]:
    stems = {topic: topic.strip("/").replace("/", ".") for topic in reader.topics}
    fields: dict[str, tuple[str, Route]] = {}
    named = columns.among(list(stems.values()), as_stems=True)
    for topic in (topic for topic in stems if stems[topic] in named):
        for connection, _, data in reader.messages(reader.topics[topic].connections):
            message = _decoded(reader, connection, data)
            for name, route in _fields(message, stems[topic], ()):
                fields[name] = topic, route
                if route == ("data",):
                    fields[stems[topic]] = topic, route
            break
    others = [f"{stem}.*" for stem in stems.values() if stem not in named]
    used = [name for name in columns.used(["time", *fields, *others]) if name in fields]
    connections = [
        each for each in reader.connections if each.topic in {fields[n][0] for n in used}
    ]
    table = np.full((sum(each.msgcount for each in connections), len(used) + 1), np.nan)
    messages = reader.messages(connections) if connections else ()
    for row, (connection, nanoseconds, data) in zip(table, messages, strict=False):
        message, row[-1] = _decoded(reader, connection, data), nanoseconds / 1e9
        for column, name in enumerate(used):
            if fields[name][0] == connection.topic:
                row[column] = _follow(message, fields[name][1])
    return dict(zip([*used, "time"], table.T, strict=True))


def _decoded(reader: Any, connection: Any, data: bytes) -> Any:
    if connection.msgtype not in reader.typestore.types:
        raise InputError(
            f"it does not define {connection.msgtype}, the type of {connection.topic}; record it "
            "with ROS 2 Iron or later, or save the topic as CSV"
        )
    return reader.deserialize(data, connection.msgtype)


def _fields(value: Any, name: str, route: Route) -> Iterator[tuple[str, Route]]:
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _fields(
                getattr(value, field.name), f"{name}.{field.name}", (*route, field.name)
            )
    elif isinstance(value, list | np.ndarray):
        for index, entry in enumerate(value if len(value) <= _LONGEST_ARRAY else ()):
            yield from _fields(entry, f"{name}[{index}]", (*route, index))
    elif not isinstance(value, str):
        yield name, route


def _follow(value: Any, route: Route) -> float:
    for step in route:
        if isinstance(step, int) and step >= len(value):
            return np.nan
        value = value[step] if isinstance(step, int) else getattr(value, step)
    return value
