"""Victron's Venus OS and OpenDTU. Both give each value a topic, number their devices, and send no units."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.grouping import number
from kalmq.tools.draft.survey import Topic

_VICTRON = re.compile(r"N/(?P<portal>[0-9a-f]{12})/(?P<service>[a-z]+)/(?P<instance>[0-9]+)/(?P<path>.+)")
_VICTRON_VALUES = {
    "Voltage": ("voltage", "V"),
    "V": ("voltage", "V"),
    "Current": ("current", "A"),
    "I": ("current", "A"),
    "Power": ("power", "W"),
    "P": ("power", "W"),
    "S": ("apparent power", "VA"),
    "Frequency": ("frequency", "Hz"),
    "F": ("frequency", "Hz"),
    "Soc": ("charge", "%"),
    "Temperature": ("temperature", "°C"),
    "Humidity": ("humidity", "%"),
    "Pressure": ("pressure", "hPa"),
    "Level": ("level", "%"),
    "Remaining": ("remaining", "m³"),
}
"""By the last level of a topic."""
_VICTRON_OTHERS = re.compile(r"(^|/)(Settings|History|Alarms|Info|Hub4|Link)/")
_KEEP_ALIVE = "Venus OS publishes only while some client sends to R/{portal}/keepalive, which kalmq does not"

_OPENDTU = re.compile(r"(?P<base>[^{}+#]+)/(?P<serial>[0-9a-f]{12})/(?P<channel>[0-6])/(?P<value>[a-z]+)")
_OPENDTU_UNITS = {
    "power": "W",
    "powerdc": "W",
    "voltage": "V",
    "current": "A",
    "frequency": "Hz",
    "temperature": "°C",
    "reactivepower": "var",
    "powerfactor": None,
    "efficiency": "%",
    "irradiation": "%",
}


def claim_solar(topics: dict[str, Topic], used: set[str]) -> list[Sensor]:
    """As `systems.claim`."""
    sensors = [*_victron(topics), *_opendtu(topics)]
    used.update(name for sensor in sensors for quantity in sensor.quantities for name in quantity.topics)
    return [sensor for sensor in sensors if sensor.quantities]


def _victron(topics: dict[str, Topic]) -> Iterator[Sensor]:
    services: dict[tuple[str, str], dict[str, dict[str, Topic]]] = {}
    for found in filter(None, map(_VICTRON.fullmatch, list(topics))):
        paths = services.setdefault((found["portal"], found["service"]), {})
        paths.setdefault(found["path"], {})[found["instance"]] = topics.pop(found[0])
    for (portal, service), paths in services.items():
        sensor = Sensor(
            f"victron {service}", {"topic": f"N/{portal}/{service}/{{device}}/{{path#}}"}, system="victron"
        )
        sensor.warnings.append(_KEEP_ALIVE.format(portal=portal))
        for path, own in paths.items():
            *place, last = path.split("/")
            if last in _VICTRON_VALUES and service != "settings" and not _VICTRON_OTHERS.search(path):
                kind, unit = _VICTRON_VALUES[last]
                name = " ".join([*(level.lower() for level in place if level != "0"), kind])
                quantity = Quantity(name, "value", unit, options={"where": {"{path}": path}})
                _add(sensor, quantity, own, "value")
        names = paths.get("ProductName", {}) | {
            key: one for key, one in paths.get("CustomName", {}).items() if _text(one, "value")
        }
        sensor.use_names(
            {
                device: _text(names.get(device), "value") or f"{service} {device}"
                for device in sorted(sensor.devices)
            }
        )
        # Two of one product have one name.
        sensor.use_names(
            {device: f"{service} {device}" for device in sorted(sensor.devices) if device.isdigit()}
        )
        yield sensor


def _opendtu(topics: dict[str, Topic]) -> Iterator[Sensor]:
    heard = [found for found in map(_OPENDTU.fullmatch, topics) if found and found["value"] in _OPENDTU_UNITS]
    for base in dict.fromkeys(found["base"] for found in heard):
        inverters = Sensor("inverter", {"topic": f"{base}/{{device}}/0/{{quantity}}"}, system="opendtu")
        settings: dict[str, Any] = {
            "topic": f"{base}/{{inverter}}/{{input}}/{{quantity}}",
            "exclude": [f"{base}/+/0/+"],
        }
        panels = Sensor("panel", settings | {"device": ["{inverter}", "{input}"]}, system="opendtu")
        values: dict[tuple[bool, str], dict[str, Topic]] = {}
        names: dict[str, str] = {}
        for found in (found for found in heard if found["base"] == base):
            serial, channel = found["serial"], found["channel"]
            device = serial if channel == "0" else f"{serial}:{channel}"
            values.setdefault((channel == "0", found["value"]), {})[device] = topics[found[0]]
            inverter = _text(topics.get(f"{base}/{serial}/name"), BARE) or f"inverter {serial}"
            own_name = _text(topics.get(f"{base}/{serial}/{channel}/name"), BARE)
            names[device] = inverter if channel == "0" else own_name or f"{inverter} input {channel}"
        for (is_inverter, name), own in values.items():
            _add(inverters if is_inverter else panels, Quantity(name, name, _OPENDTU_UNITS[name]), own, BARE)
        for sensor in (inverters, panels):
            sensor.use_names({device: names[device] for device in sorted(sensor.devices)})
            yield sensor
        parts = {"ac", "dc", "dtu", *(found["serial"] for found in heard)}
        for name in [name for name in topics if name.startswith(tuple(f"{base}/{part}/" for part in parts))]:
            del topics[name]


def _add(sensor: Sensor, quantity: Quantity, by_device: dict[str, Topic], path: str) -> None:
    quantity.topics = [topic.name for topic in by_device.values()]
    quantity.observe(
        [np.array([number(s.values.get(path)) for s in topic.samples]) for topic in by_device.values()]
    )
    if quantity.samples:
        sensor.quantities.append(quantity)
        sensor.devices |= by_device.keys()


def _text(topic: Topic | None, path: str) -> str | None:
    value = topic.samples[-1].values.get(path) if topic and topic.samples else None
    return value if isinstance(value, str) and value.isprintable() else None
