"""The draft as commented YAML, and in a few words."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from kalmq.files.options import excerpt
from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.findings import Sensor

_PLAIN = re.compile(r"[A-Za-z_°][A-Za-z0-9_./+\-]*|[0-9]+[a-z]")
_BLOCKS = ("mqtt", "filters", "model", "quantities", "sensors", "fields")
_NAMED = ("filters", "sensors")
"""Their entries are blocks too."""
_MOST_LISTED = 8
OFFERED_TITLE = "What you remove of these, kalmq init --update does not add again:"
OFFERED = "  Drafted for "


class Remarked(NamedTuple):
    value: Any
    remark: str


class Variable(NamedTuple):
    """Of the environment."""

    name: str


def write_config(settings: dict[str, Any], source: str, notes: list[str]) -> str:
    lines = [
        f"# Drafted from {excerpt(source)}. Remove what you do not need.",
        "# Unless a noise is given, each device learns its own.",
        *_lines(settings, "", False),
    ]
    return "\n".join([*lines, "", *(f"# {line}" for line in notes), ""])


def block_text(block: dict[str, Any]) -> str:
    return "".join(f"{line}\n" for line in _lines(block, "", False))


def _lines(block: dict[str, Any], indent: str, named: bool) -> Iterator[str]:
    for key, given in block.items():
        value, remark = given if isinstance(given, Remarked) else (given, "")
        if named or (key in _BLOCKS and isinstance(given, dict) and len(indent) <= 8):
            yield f"{indent}{_text(key)}:"
            yield from _lines(value, indent + "  ", key in _NAMED and not named)
        else:
            yield f"{indent}{_text(key)}: {_yaml(value)}" + (
                f"    # {' '.join(remark.split())}" if remark else ""
            )


def _yaml(value: Any) -> str:
    if isinstance(value, Variable):
        return f'"${{{value.name}}}"'
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_text(key)}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    if isinstance(value, str):
        return _text(value.replace("${", "$${"))
    return json.dumps(value).removesuffix(".0")


def _text(text: str) -> str:
    is_plain = _PLAIN.fullmatch(text) and text.lower() not in ("true", "false", "null")
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())


def taken(sensors: list[Sensor]) -> Iterator[str]:
    for sensor in sensors:
        names = [
            quantity.name + (f" ({quantity.unit})" if quantity.unit else "") for quantity in sensor.taken
        ]
        names += ["position"] * bool(sensor.position or sensor.system == "owntracks")
        names += ["distance"] * (sensor.system == "espresense")
        if names:
            yield f"{_listed(names)} of {_listed([_in_words(one, sensor) for one in sorted(sensor.devices)])}"


def _in_words(device: str, sensor: Sensor) -> str:
    """An id that is just a number gets the word before it in the topic, as in `battery 279`."""
    before = re.search(r"([^/{}+#]+)/\{", sensor.settings["topic"])
    is_number = re.fullmatch(r"[0-9]+(:[0-9]+)*", device)
    return f"{before[1] if before else 'device'} {device}" if is_number else device


def offered(sensors: list[Sensor]) -> list[str]:
    """Notes by which an update knows what the user has removed."""
    lines = [
        f"{OFFERED}{json.dumps(sensor.settings['topic'])}: {', '.join(sensor.offers)}"
        for sensor in sensors
        if sensor.offers
    ]
    return [OFFERED_TITLE, *lines]


def left_out(sensors: list[Sensor], topics: list[str]) -> Iterator[str]:
    """`topics` had nothing to follow."""
    for sensor in sensors:
        reasons: dict[str, list[str]] = {}
        for quantity in sensor.quantities:
            if quantity.why_not:
                reasons.setdefault(quantity.why_not, []).append(
                    quantity.name if quantity.path == BARE or "where" in quantity.options else quantity.path
                )
        for why, names in reasons.items():
            yield f"{excerpt(sensor.settings['topic'])}: {_listed(names)} ({why})"
    if topics:
        yield f"{_listed(topics)} (no measurements)"


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(excerpt, names[:_MOST_LISTED])) + more
