"""A first configuration, drafted from what a recording holds."""

import os
from collections.abc import Callable
from typing import Any

from kalmq.files import FileError, FileOptions, MessageFile
from kalmq.files.options import excerpt
from kalmq.tools.draft import writing
from kalmq.tools.draft.exports import read_export
from kalmq.tools.draft.filters import choose, filters_of
from kalmq.tools.draft.findings import Sensor
from kalmq.tools.draft.grouping import group_topics
from kalmq.tools.draft.inference import infer
from kalmq.tools.draft.survey import LIMITS, Topic, survey
from kalmq.tools.draft.systems import claim

__all__ = ["draft_config"]

_TOPIC_FOR_A_TABLE = "sensors/data"


def draft_config(
    path: str | os.PathLike[str],
    options: FileOptions | None = None,
    *,
    mqtt: dict[str, Any] | None = None,
    source: str | None = None,
    tell: Callable[[str], object] = lambda line: None,
) -> str:
    """Commented YAML. `source` names what was recorded, and `tell` gets a summary. Raises `FileError`."""
    options = options or FileOptions()
    file = MessageFile(path, options, limits=LIMITS, default_topic=_TOPIC_FOR_A_TABLE, progress=not source)
    source = file.problems.name = source or file.problems.name
    seen, announced = survey(file, options.interval_ns)
    unknown, used = dict(seen), set[str]()
    sensors = [*claim(unknown, announced, used), *_unknown_sensors(unknown, file, used)]
    for sensor in sensors:
        for warning in sensor.warnings:
            file.problems.note(warning)
        if prefix := announced.home_assistant:
            sensor.filter["publish"] = {"home_assistant": prefix == "homeassistant" or {"prefix": prefix}}
    choose(sensors)
    left_out = [
        f"  {line}" for line in writing.left_out(sensors, [name for name in seen if name not in used])
    ]
    left_out = ["Left out:", *left_out] if left_out else []
    if not (filters := filters_of(sensors)):
        lines = [f"  {excerpt(topic.name)}  {excerpt(topic.example)}" for topic in list(seen.values())[:5]]
        first = f"{source}: found no numbers to follow. Seen:"
        raise FileError("\n".join([first, *(lines or ["  nothing"]), *left_out * bool(sensors)]))
    for line in ["Taken:", *(f"  {line}" for line in writing.taken(sensors)), *left_out]:
        tell(line)
    settings = {"mqtt": mqtt or {"url": "mqtt://localhost:1883"}, "filters": filters}
    return writing.write_config(settings, source, left_out)


def _unknown_sensors(topics: dict[str, Topic], file: MessageFile, used: set[str]) -> list[Sensor]:
    exports = {name: sensor for name, topic in topics.items() if (sensor := read_export(topic, file.stem))}
    groups = group_topics(topic for name, topic in topics.items() if name not in exports)
    used.update(exports, (topic.name for group in groups for topic in group.topics))
    inferred = [infer(group, group.lone_name or file.stem, sortable=file.is_table) for group in groups]
    return [*exports.values(), *inferred]
