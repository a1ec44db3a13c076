"""The draft as commented YAML."""

import json
import keyword
import math
import re
import unicodedata
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import Any

from kalmq.files.options import excerpt
from kalmq.models.operations import FUNCTIONS
from kalmq.tools.draft.inference import Quantity, Sensor
from kalmq.tools.draft.survey import BARE

_MAX_QUANTITIES = 6
_MAX_FILTERS = 30
_PLAIN = re.compile(r"[A-Za-z_][A-Za-z0-9_./+\-]*")
_RESERVED = {"true", "false", "null", "pi", "msg", "row", "value", "noise", *FUNCTIONS, *keyword.kwlist}
_OWN_TOPICS = ["fused/#", "health/#", "kalmq/#"]


@dataclass
class _Filter:
    state: str
    members: list[tuple[Sensor, Quantity | None]] = field(default_factory=list)
    """A member without a quantity is a GPS fix."""


def write_config(sensors: list[Sensor], source: str) -> str:
    filters: dict[str, _Filter] = {}
    left_out = []
    for sensor in sensors:
        found: list[Quantity | None] = [None] if sensor.position else []
        for rank, quantity in enumerate([*found, *sensor.quantities]):
            if rank < _MAX_QUANTITIES and len(filters) < _MAX_FILTERS:
                _place(filters, sensor, quantity)
            else:
                left_out.append(
                    f"#   {excerpt('/'.join(sensor.group.levels))}  {quantity.path if quantity else 'GPS'}"
                )
    lines = [
        f"# Drafted from {excerpt(source)}. Remove the filters that you do not need.",
        "# Where a noise is auto, each device learns its own.",
        "mqtt:",
        "  url: mqtt://localhost:1883",
        "",
        "filters:",
    ]
    for name, block in filters.items():
        lines += [f"  {name}:", *(f"    {line}" for line in _filter_lines(block)), ""]
    if left_out:
        lines += ["# Also seen:", *left_out[:100], ""]
    return "\n".join(lines)


def _place(filters: dict[str, _Filter], sensor: Sensor, quantity: Quantity | None) -> None:
    """Sensors that give the same quantity of the same devices are fused in one filter."""
    state = _identifier(quantity.name) if quantity else "position"
    for block in filters.values():
        first, theirs = block.members[0]
        same = block.state == state and (theirs is None) == (quantity is None)
        if (
            same
            and (first.devices & sensor.devices) - {""}
            and all(s is not sensor for s, _ in block.members)
        ):
            block.members.append((sensor, quantity))
            return
    filters[_unique(state, filters)] = _Filter(state, [(sensor, quantity)])


def _filter_lines(block: _Filter) -> Iterator[str]:
    disorder = max(sensor.disorder_s for sensor, _ in block.members)
    if 30 < disorder < 86400:
        yield f"lateness: {math.ceil(2 * disorder)}s    # readings came up to {disorder:.0f} s out of order"
    yield "model:"
    if block.members[0][1]:
        yield from ("  use: random_walk", f"  axes: {block.state}")
        yield "  noise: auto    # how far it wanders in a second"
    else:
        yield from ("  use: damped_velocity", "  geographic: true")
        yield "  noise: 1.5    # how much the velocity changes in a second: 0.3 m/s on foot, 1.5 in a car"
    yield "sensors:"
    names: set[str] = set()
    for sensor, quantity in block.members:
        name = _unique(_identifier(sensor.group.label), names)
        names.add(name)
        yield f"  {name}:"
        yield from (f"    {line}" for line in _sensor_lines(sensor, quantity, block.state))


def _sensor_lines(sensor: Sensor, quantity: Quantity | None, state: str) -> Iterator[str]:
    levels = sensor.group.levels
    count = len(sensor.devices)
    yield f"topic: {_yaml('/'.join(levels))}    # {count} {'device' if count == 1 else 'devices'}"
    if levels[0][:1] in ("{", "+") or levels[0] + "/#" in _OWN_TOPICS:
        yield f"exclude: {_yaml(_OWN_TOPICS)}"
    yield from (f"{key}: {_yaml(value)}" for key, value in sensor.settings.items())
    yield from (f"# {warning}" for warning in sensor.warnings)
    if quantity is None:
        if sensor.repeats_fixes:
            yield "repeats: ignore    # most messages repeat the fix before"
        yield "use: gps"
        yield from (f"{option}: {_yaml(path)}" for option, path in (sensor.position or {}).items())
        yield "std: 5    # metres"
        return
    sentinels = f", no_value: {[int(value) for value in quantity.sentinels]}" if quantity.sentinels else ""
    yield "fields:"
    yield (
        f"  {_text(state if quantity.path == BARE else quantity.path)}: "
        f"{{measures: {state}, std: auto{sentinels}}}"
        f"    # {quantity.samples} values from {quantity.low:.6g} to {quantity.high:.6g}"
    )


def _identifier(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"[^a-z0-9]+", "_", plain.lower()).strip("_")[:40] or "level"
    return f"reading_{name}" if name in _RESERVED or name[0].isdigit() else name


def _unique(name: str, taken: Container[str]) -> str:
    count = 1
    while (candidate := name if count == 1 else f"{name}_{count}") in taken:
        count += 1
    return candidate


def _yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_yaml, value)) + "]"
    return _text(value.replace("${", "$${"))


def _text(text: str) -> str:
    is_plain = _PLAIN.fullmatch(text) and text.lower() not in ("true", "false", "null")
    return text if is_plain else json.dumps(text, ensure_ascii=False)
