"""A first configuration, drafted from what a recording holds, and later additions to it."""

import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from kalmq.files import FileError, FileOptions, MessageFile
from kalmq.files.options import excerpt
from kalmq.tools.draft import writing
from kalmq.tools.draft.exports import read_export
from kalmq.tools.draft.filters import choose, filters_of
from kalmq.tools.draft.findings import Sensor
from kalmq.tools.draft.grouping import group_topics
from kalmq.tools.draft.inference import infer
from kalmq.tools.draft.solar import claim_solar
from kalmq.tools.draft.survey import LIMITS, Topic, survey
from kalmq.tools.draft.systems import claim
from kalmq.tools.draft.trial import try_out
from kalmq.tools.draft.unfolding import unfold
from kalmq.tools.draft.updating import Existing

__all__ = ["Existing", "draft_config", "update_config"]

_TOPIC_FOR_A_TABLE = "sensors/data"


class _Heard(NamedTuple):
    source: str
    topics: dict[str, Topic]
    sensors: list[Sensor]
    unused: list[str]
    """The topics that no sensor reads."""


def draft_config(
    path: str | os.PathLike[str],
    options: FileOptions | None = None,
    *,
    mqtt: dict[str, Any] | None = None,
    source: str | None = None,
    tell: Callable[[str], object] = lambda line: None,
) -> str:
    """Commented YAML. `source` names what was recorded, and `tell` gets a summary. Raises `FileError`."""
    source, topics, sensors, unused = _hear(path, options or FileOptions(), source)
    try_out(filters_of(sensors), topics)
    left_out = _section("Left out:", writing.left_out(sensors, unused))
    if not (filters := {name: drafted.block for name, drafted in filters_of(sensors).items()}):
        lines = [f"  {excerpt(topic.name)}  {excerpt(topic.example)}" for topic in list(topics.values())[:5]]
        first = f"{source}: found no numbers to follow. Seen:"
        raise FileError("\n".join([first, *(lines or ["  nothing"]), *left_out * bool(sensors)]))
    for line in [*_section("Taken:", writing.taken(sensors)), *left_out]:
        tell(line)
    settings = {"mqtt": mqtt or {"url": "mqtt://localhost:1883"}, "filters": filters}
    return writing.write_config(settings, source, [*left_out, *writing.offered(sensors)])


def update_config(
    existing: Existing,
    path: str | os.PathLike[str],
    options: FileOptions | None = None,
    *,
    source: str | None = None,
    tell: Callable[[str], object] = lambda line: None,
) -> str:
    """The existing text, with what is new in the recording added. Raises `FileError` or `ConfigError`."""
    heard = _hear(path, options or FileOptions(), source, existing.publishes)
    sensors = existing.new_among(heard.sensors)
    try_out(filters_of(sensors), heard.topics)
    added = _section("Added:", writing.taken(sensors))
    for line in [*(added or ["Nothing is new."]), *_section("Left out:", writing.left_out(sensors, []))]:
        tell(line)
    return existing.with_additions(sensors) if added else existing.text


def _hear(
    path: str | os.PathLike[str],
    options: FileOptions,
    source: str | None,
    is_own: Callable[[str], bool] = lambda topic: False,
) -> _Heard:
    file = MessageFile(path, options, limits=LIMITS, default_topic=_TOPIC_FOR_A_TABLE, progress=not source)
    source = file.problems.name = source or file.problems.name
    topics, announced = survey(file, options.interval_ns)
    unknown, used = {name: topic for name, topic in topics.items() if not is_own(name)}, set[str]()
    sensors = [*claim(unknown, announced, used), *claim_solar(unknown, used)]
    sensors += _unknown_sensors(unknown, file, used)
    for warning in dict.fromkeys(warning for sensor in sensors for warning in sensor.warnings):
        file.problems.note(warning)
    if prefix := announced.home_assistant:
        for sensor in sensors:
            sensor.filter["publish"] = {"home_assistant": prefix == "homeassistant" or {"prefix": prefix}}
    choose(sensors)
    return _Heard(source, topics, sensors, [name for name in topics if name not in used])


def _unknown_sensors(topics: dict[str, Topic], file: MessageFile, used: set[str]) -> list[Sensor]:
    for topic in topics.values():
        unfold(topic)
    exports = {name: sensor for name, topic in topics.items() if (sensor := read_export(topic, file.stem))}
    groups = group_topics(topic for name, topic in topics.items() if name not in exports)
    used.update(exports, (topic.name for group in groups for topic in group.topics))
    inferred = [infer(group, group.lone_name or file.stem, sortable=file.is_table) for group in groups]
    return [*exports.values(), *inferred]


def _section(title: str, lines: Iterable[str]) -> list[str]:
    indented = [f"  {line}" for line in lines]
    return [title, *indented] if indented else []
