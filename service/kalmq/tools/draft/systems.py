"""Known systems: their presets say how to read them, and the survey says what there is to read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmq.config.loader import parse_yaml
from kalmq.config.payload import DeviceOptions
from kalmq.config.presets import preset
from kalmq.payloads.decode.selection import DeviceNamer
from kalmq.payloads.decode.units import symbol
from kalmq.payloads.names import DEVICE, TIME, kind_of, last_key, why_not_measured
from kalmq.payloads.paths import Path
from kalmq.payloads.topics import TopicPattern
from kalmq.tools.draft.announced import BARE, Announced
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.grouping import number
from kalmq.tools.draft.survey import LIMITS, Topic

_ZIGBEE = "zigbee2mqtt"
_ESPHOME_TOPIC = "{device}/sensor/{quantity}/state"
_TASMOTA_UNITS = {"temperature": "TempUnit", "pressure": "PressureUnit"}
_SHELLY_NAMES = {"tC": "temperature", "rh": "humidity", "apower": "power"}


@dataclass(frozen=True)
class _System:
    name: str
    others: tuple[str, ...]
    """The rest of its topics. `{device}` stands for those that were heard."""
    prefix: str = ""
    """Of the paths of its values."""
    whole: bool = False
    """Its preset needs no choice of quantities."""
    usual_units: bool = False
    home: str = ""
    """The start of its topics, where an installation may announce another."""


_SYSTEMS = (
    _System(_ZIGBEE, (f"{_ZIGBEE}/#",), usual_units=True, home=_ZIGBEE),
    _System("tasmota", ("tele/+/+", "stat/+/+", "cmnd/+/+"), usual_units=True, home="tele/{device}"),
    _System("esphome", ("{device}/+/+/state", "{device}/+/+/command")),
    _System("shelly", ("{device}/events/#", "{device}/status/#"), "params.", usual_units=True),
    _System("owntracks", ("owntracks/#",), whole=True),
    _System("ttn", ("v3/+/devices/#",), "uplink_message.decoded_payload."),
    _System("chirpstack", ("application/+/device/#",), "object."),
    _System("rtl_433", ("rtl_433/#",), usual_units=True),
    _System("espresense", ("espresense/#",), whole=True),
)


def claim(topics: dict[str, Topic], announced: Announced, used: set[str]) -> Iterator[Sensor]:
    """The sensors of the systems that are there. Their topics leave `topics`, and those read join `used`."""
    for system in _SYSTEMS:
        homes = {system.home: system.others}
        if system.name == _ZIGBEE:
            homes |= {
                base: (f"{base}/#",) for base in sorted(announced.zigbee_bases) if not set(base) & set("{}+#")
            }
        elif system.name == "tasmota":
            homes |= {home: tuple(others) for home, others in announced.tasmota_homes.items()}
        for home, others in homes.items():
            yield from _claim(replace(system, others=others), home, topics, used)


def _claim(system: _System, home: str, topics: dict[str, Topic], used: set[str]) -> Iterator[Sensor]:
    block = next(iter(parse_yaml(preset(system.name).text, name=system.name)[0]["filters"].values()))
    settings = next(iter(block.pop("sensors").values()))
    if not system.whole:
        block.pop("model")
        dropped = ("use", "field", "fields", "std", *["where"] * (system.name == "rtl_433"))
        settings = {key: value for key, value in settings.items() if key not in dropped}
    settings = {"topic": _ESPHOME_TOPIC} if system.name == "esphome" else settings
    settings["topic"] = settings["topic"].replace(system.home, home)
    if "exclude" in settings:
        settings["exclude"] = [text.replace(system.home, home) for text in settings["exclude"]]
    pattern, excluded = TopicPattern(settings["topic"]), list(map(TopicPattern, settings.get("exclude", ())))
    own = [
        (topic, levels)
        for name, topic in topics.items()
        if (levels := pattern.match(name)) is not None and all(one.match(name) is None for one in excluded)
    ]
    own = [pair for pair in own if system.name != "esphome" or BARE in pair[0].paths]
    heard = {levels["device"] for _, levels in own if "device" in levels}
    own_names = {topic.name for topic, _ in own}
    is_there = bool(own) or system.name == _ZIGBEE or (system.name == "tasmota" and _has_tasmota(topics))
    for text in system.others if is_there else ():
        for other in {text.replace("{device}", device) for device in heard or [""]}:
            matches = TopicPattern(other.replace("{", "_").replace("}", "_")).match
            for name in [name for name in topics if matches(name) is not None]:
                # What else it announces as a measurement is drafted like any other topic.
                if name in own_names or all(hint.why_not for hint in topics[name].hints.values()):
                    del topics[name]
    if system.name == _ZIGBEE:
        own = [
            (topic, levels)
            for topic, levels in own
            if topic.hints or any(BARE not in s.values for s in topic.samples)
        ]
    if not own:
        return
    if system.name == "shelly" and not any("/" in device for device in heard):
        settings["topic"] = settings["topic"].replace("#", "")
    used |= {topic.name for topic, _ in own}
    sensor = Sensor(
        "zigbee" if system.name == _ZIGBEE else system.name, settings, system=system.name, filter=block
    )
    if not system.whole:
        sensor.quantities = list(_quantities(system, own))
        paths = {quantity.path for quantity in sensor.taken}
        own = [(topic, levels) for topic, levels in own if paths & {*topic.paths, levels.get("quantity")}]
    namer = DeviceNamer(
        DeviceOptions.model_validate(settings.get("device", {})), pattern, (), LIMITS.id_length
    )
    devices = {
        device: topic.device_name
        for topic, levels in own
        for values in [sample.values for sample in topic.samples if namer.in_payload] or [{}]
        if isinstance(device := namer.name(values, levels), str)
    }
    sensor.devices = set(devices)
    sensor.topics = [topic.name for topic, _ in own]
    sensor.use_names({} if namer.in_payload or system.name == _ZIGBEE else devices)
    yield sensor


def _has_tasmota(topics: dict[str, Topic]) -> bool:
    return any(name.startswith("tele/") and name.endswith(("/STATE", "/LWT")) for name in topics)


def _quantities(system: _System, own: list[tuple[Topic, dict[str, str]]]) -> Iterator[Quantity]:
    carriers: dict[tuple[str, str], list[Topic]] = {}
    for topic, levels in own:
        for path in topic.paths:
            if "quantity" in levels:
                carriers.setdefault((levels["quantity"], BARE), []).extend([topic] * (path == BARE))
            elif path.startswith(system.prefix) and path[0] not in "\0.":
                carriers.setdefault((path, path), []).append(topic)
    for (field, path), topics in carriers.items():
        key = field if path == BARE else Path(path).steps[-1]
        if key == "tF" or (path != BARE and any(one.fullmatch(last_key(path)) for one in (TIME, DEVICE))):
            continue
        quantity = Quantity(
            _SHELLY_NAMES.get(key, key), field, why_not=why_not_measured(field.removeprefix(system.prefix))
        )
        if system.name == _ZIGBEE and path == "voltage":
            topics = _on_mains(quantity, topics)
        hints = [topic.hints[path] for topic in topics if path in topic.hints]
        if quantity.why_not and "where" in quantity.options:
            hints = [hint._replace(is_measured=False) for hint in hints]
        quantity.topics = [topic.name for topic in topics]
        kind = kind_of(quantity.name)
        quantity.unit = kind.unit if kind and system.usual_units else None
        quantity.heed(hints)
        if kind and quantity.unit == kind.unit:
            quantity.device_class = quantity.device_class or kind.device_class
        if system.name == "tasmota" and kind and (source := _TASMOTA_UNITS.get(kind.device_class)):
            named: list[Any] = [
                s.values[source] for topic in topics for s in topic.samples if source in s.values
            ]
            quantity.unit = symbol(str(named[0])) if named else quantity.unit
            quantity.options["unit_from"] = source
        quantity.observe([np.array([number(s.values.get(path)) for s in topic.samples]) for topic in topics])
        if quantity.samples or hints:
            yield quantity


def _on_mains(voltage: Quantity, topics: list[Topic]) -> list[Topic]:
    """Beside `battery`, Zigbee2MQTT's `voltage` is that of the battery, in mV."""
    mains = [topic for topic in topics if "battery" not in topic.paths]
    voltage.why_not = None if mains else "radio and battery"
    voltage.options["where"] = {"battery": {"exists": False}}
    return mains or topics
