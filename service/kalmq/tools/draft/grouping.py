"""Topics that carry the same kind of message, and the pattern that matches them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kalmq.payloads.messages import BadMessage
from kalmq.payloads.names import ANY_VALUE, QUANTITY, TIME, last_key, why_not_measured
from kalmq.payloads.scalars import to_number
from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.survey import Topic

_NOT_A_NAME = frozenset({"state", "value", "data", "status", "sensor", "sensors", ""})


@dataclass
class Group:
    topics: list[Topic]
    levels: list[str]
    """The pattern's levels."""
    device_levels: list[int]

    @property
    def label(self) -> str:
        """The last level that says what the messages are."""
        named = [level for level in self.levels if level.lower() not in _NOT_A_NAME and level[0] not in "{+#"]
        return named[-1] if named else "reading"

    @property
    def lone_name(self) -> str | None:
        """For a device that has the topic to itself: the last level that says more than what it measures."""
        levels = [level for level in self.topics[0].name.split("/") if level.lower() not in _NOT_A_NAME]
        is_bare = _is_bare(self.paths)
        named = [level for level in levels[: -1 if is_bare else None] if not _says_what(level)]
        return next(reversed(named or levels), None)

    @property
    def paths(self) -> set[str]:
        return _numeric_paths(self.topics[0])

    def device_of(self, topic: Topic) -> str:
        return ":".join(topic.name.split("/")[index] for index in self.device_levels)


def number(value: Any) -> float:
    """NaN for whatever is not a number."""
    try:
        return to_number(value, "")
    except BadMessage:
        return math.nan


def group_topics(topics: Iterable[Topic]) -> list[Group]:
    clusters: list[tuple[object, set[str], list[Topic]]] = []
    for topic in topics:
        if not (paths := _numeric_paths(topic)):
            continue
        kind = (topic.shape, topic.name.count("/"))
        for other_kind, other_paths, members in clusters:
            if kind == other_kind and _alike(paths, other_paths) and _related(topic, members[0]):
                members.append(topic)
                break
        else:
            clusters.append((kind, paths, [topic]))
    parts = [part for _, paths, members in clusters for part in _by_quantity(members, _is_bare(paths))]
    known = {level for part in parts for index in _varying(part) for level in _column(part, index)}
    return [_group(part, known) for part in parts]


def _numeric_paths(topic: Topic) -> set[str]:
    values = (item for sample in topic.samples[:200] for item in sample.values.items())
    return {path for path, value in values if path[0] != "\0" and math.isfinite(number(value))} | set(
        topic.hints
    )


def _is_bare(paths: set[str]) -> bool:
    """The payload does not say what its number is: `21.5`, or `{"value": 21.5, "ts": …}`."""
    keys = {last_key(path) for path in paths - {BARE}}
    return paths == {BARE} or (
        any(map(ANY_VALUE.fullmatch, keys))
        and all(ANY_VALUE.fullmatch(key) or TIME.fullmatch(key) for key in keys)
    )


def _says_what(level: str) -> bool:
    """Such as `temperature`, `co2` or `bme280_humidity`, but not `temp-3`."""
    known = QUANTITY.search(level) or why_not_measured(level) or re.fullmatch(r"pm\d+", level)
    return bool(known) and not re.search(r"\d", re.sub(r"(?i)co2|pm\d+|^[a-z]{2,3}\d\w{1,4}_", "", level))


def _alike(first: set[str], second: set[str]) -> bool:
    return 2 * len(first & second) > min(len(first), len(second)) or first == second


def _related(first: Topic, second: Topic) -> bool:
    return any(one == other for one, other in zip(first.name.split("/"), second.name.split("/"), strict=True))


def _column(topics: list[Topic], index: int) -> list[str]:
    return [topic.name.split("/")[index] for topic in topics]


def _open_levels(topics: list[Topic]) -> set[int]:
    return {index for topic in topics for index in topic.open_levels}


def _varying(topics: list[Topic]) -> list[int]:
    # A Sparkplug topic's third level is the kind of message.
    skipped = _open_levels(topics) | ({2} if topics[0].shape[0] == "sparkplug" else set())
    indices = range(topics[0].name.count("/") + 1)
    return [index for index in indices if index not in skipped and len(set(_column(topics, index))) > 1]


def _by_quantity(topics: list[Topic], bare: bool) -> list[list[Topic]]:
    """Bare values all look alike, so a level of their topics has to tell what they measure."""
    varying = _varying(topics)
    if not bare or not varying:
        return [topics]
    named = [index for index in varying if any(map(_says_what, _column(topics, index)))]
    announced = {(hint.unit, hint.device_class) for topic in topics for hint in topic.hints.values()}
    if len(varying) == 1 and not named and len(announced) <= 1:
        return [topics]
    parts: dict[str, list[Topic]] = {}
    for level, topic in zip(_column(topics, (named or varying)[-1]), topics, strict=True):
        parts.setdefault(level, []).append(topic)
    return list(parts.values())


def _group(topics: list[Topic], known_devices: set[str]) -> Group:
    anything = _open_levels(topics)
    levels = ["+" if index in anything else level for index, level in enumerate(topics[0].name.split("/"))]
    device_levels = _varying(topics)
    if not device_levels:
        # With one topic, the device is a level that names one elsewhere, or else one that has a digit.
        likely = [index for index, level in enumerate(levels) if level in known_devices]
        numbered = [i for i, level in enumerate(levels) if i and any(map(str.isdigit, level))]
        likely = likely or [index for index in numbered if not _says_what(levels[index])]
        device_levels = likely[-1:]
    pattern = ["+" if set(level) & set("{}+#") or not level.isprintable() else level for level in levels]
    for count, index in enumerate(device_levels, 1):
        pattern[index] = "{device}" if len(device_levels) == 1 else f"{{part{count}}}"
    if topics[0].shape[0] == "sparkplug":
        pattern[2] = "+"
    return Group(topics, pattern, device_levels)
