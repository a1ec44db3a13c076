"""Messages that hold several readings: in arrays, and under the names of their devices."""

import re
from collections import Counter
from itertools import islice
from typing import Any

from kalmq.payloads.decode.each import KEY, Each
from kalmq.payloads.names import TIME, last_key
from kalmq.payloads.paths import Document, flat, path_text
from kalmq.tools.draft.survey import MAX_SAMPLES, Sample, Topic, is_batch

_LOOKED_AT = 200
_MOST_AROUND = 6
"""More values than these around an array, and it only describes the message."""
_A_PLAIN_WORD = re.compile(r"[A-Za-z_]+")


def unfold(topic: Topic) -> None:
    """Give the topic a sample for each reading."""
    objects = [message.content for message in topic.messages if isinstance(message.content, dict)]
    if 2 * len(objects) <= len(topic.messages) or not (each := _path_of_readings(objects[:_LOOKED_AT])):
        return
    readings = (
        Sample(_beside(around, each) | flat(item), message.received, message.position)
        for message in topic.messages
        for item, around in Each(each).items(message.content, None)
        if isinstance(item, dict)
    )
    topic.each, topic.samples = each, list(islice(readings, MAX_SAMPLES))


def _beside(around: Document, each: str) -> Document:
    """The values that a reading inherits, without the other readings."""
    holders = set(re.split(r"\.|\[\*\]", each))
    own = {}
    for key, value in around.items():
        if isinstance(value, dict) and key in holders:
            own[key] = {name: one for name, one in value.items() if not isinstance(one, dict | list)}
        elif not (is_batch(value) or key in holders - {KEY} or (KEY in around and isinstance(value, dict))):
            own[key] = value
    return flat(own)


def _path_of_readings(objects: list[Document]) -> str | None:
    held: dict[str, list[Document]] = {}
    batches, others = set[str](), list[Document]()
    for one in objects:
        for key, value in one.items():
            if key.isprintable() and (is_batch(value) or isinstance(value, dict)):
                held.setdefault(key, []).extend(value if isinstance(value, list) else [value])
                batches |= {key} if isinstance(value, list) else set()
        others.append(flat({key: value for key, value in one.items() if not is_batch(value)}))
    # An array beside measured values, such as a list of gateways, only describes the message.
    if any(_has_measurement(one) for one in objects):
        return None
    if _keys_are_devices(held, batches, objects):
        return KEY
    if len(batches) == 1 and not any(len(one) > _MOST_AROUND or _has_measurement(one) for one in others):
        (key,) = batches
        if inner := _path_of_readings(held[key][:_LOOKED_AT]):
            return f"{path_text([key])}[*].{inner}"
        return path_text([key]) if any(map(_numbers, held[key])) else None
    if len(held) == 1 and not batches:
        ((key, inside),) = held.items()
        return (inner := _path_of_readings(inside)) and f"{path_text([key])}.{inner}"
    return None


def _keys_are_devices(held: dict[str, list[Document]], batches: set[str], objects: list[Document]) -> bool:
    """They hold the same kind of readings, and have names, have times of their own, or come apart."""
    numbers = [set().union(*map(_numbers, readings)) for readings in held.values()]
    if not numbers or not set.intersection(*numbers):
        return False
    # `readings` or `gyro` is a part of a message, and `Freezer 2` a device.
    has_a_name = not all(map(_A_PLAIN_WORD.fullmatch, held))
    if len(held) == 1:
        return has_a_name and bool(batches)
    counts = Counter(key for one in objects for key in one if key in held)
    timed = all(any(TIME.fullmatch(last_key(path)) for path in flat(own[0])) for own in held.values())
    return has_a_name or timed or batches == held.keys() or max(counts.values()) < len(objects)


def _numbers(reading: Document) -> set[str]:
    return {path for path, value in flat(reading).items() if type(value) in (int, float)}


def _has_measurement(values: dict[str, Any]) -> bool:
    return any(type(value) is float and value < 1e9 for value in values.values())
