"""What a broker already tells of its devices: the discovery of Home Assistant, Zigbee2MQTT and Tasmota."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec

from kalmq.payloads.paths import path_text

BARE = "."

_STEP = r"""\.(\w+)|\[(?:'([^']*)'|"([^"]*)"|(\d+))\]"""
_AS_IT_IS = r"(?:\s*\|\s*(?:float|int|round|is_defined|default)(?:\([^()]*\))?)*"
_TEMPLATE = re.compile(rf"\s*\{{\{{\s*value(?:_json(?P<path>(?:{_STEP})*))?{_AS_IT_IS}\s*\}}\}}\s*")
_SHORT = {
    "stat_t": "state_topic",
    "val_tpl": "value_template",
    "unit_of_meas": "unit_of_measurement",
    "dev_cla": "device_class",
    "stat_cla": "state_class",
    "ent_cat": "entity_category",
    "dev": "device",
    "o": "origin",
    "cmps": "components",
    "p": "platform",
}
_NO_MEASUREMENT = {
    **dict.fromkeys(("battery", "signal_strength", "linkquality"), "radio and battery"),
    **dict.fromkeys(("duration", "data_size", "device_temperature"), "housekeeping"),
}
"""By Home Assistant's device class, or Zigbee2MQTT's property."""
_SETTABLE, _PUBLISHED = 2, 1
"""Bits of Zigbee2MQTT's `access`."""


class Hint(NamedTuple):
    name: str | None = None
    unit: str | None = None
    device_class: str | None = None
    why_not: str | None = None
    """Why it is no measurement."""
    is_measured: bool = False
    """It is said to be a measurement, whatever its name suggests."""
    is_direction: bool = False


class Announced:
    """An announcement that is not as its system documents it is passed over."""

    def __init__(self) -> None:
        self.fields: dict[str, dict[str, Hint]] = {}
        """By topic, which may have wildcards, and path."""
        self.names: dict[str, str] = {}
        """Of the device behind a topic."""
        self.zigbee_bases: set[str] = set()
        self.home_assistant: str | None = None
        """Its discovery prefix, if it is in use."""
        self.tasmota_homes: dict[str, list[str]] = {}
        """For each pattern under which Tasmota devices report, those of all their topics."""
        self._tasmota: dict[str, dict[str, Any]] = {}

    def hear(self, topic: str, payload: bytes) -> bool:
        """Returns whether the message is an announcement."""
        levels = topic.split("/")
        zigbee, tasmota = topic.endswith("/bridge/devices"), levels[:2] == ["tasmota", "discovery"]
        discovery = levels[-1] == "config" and len(levels) in (4, 5)
        if not (zigbee or tasmota or discovery):
            return False
        # A draft is a guess, and goes on without an announcement that is not of the known form.
        with suppress(ValueError, TypeError, KeyError, IndexError, AttributeError, RecursionError):
            document = msgspec.json.decode(payload)
            if zigbee:
                self._zigbee(topic.removesuffix("/bridge/devices"), document)
            elif tasmota:
                self._tasmota.setdefault(levels[2], {}).update(document)
            else:
                self._discovery(levels, _spelt_out(document))
        return True

    def tasmota_messages(self) -> Iterator[tuple[str, bytes]]:
        """The last readings of each device, as it would send them."""
        for device in self._tasmota.values():
            if isinstance(device.get("t"), str) and isinstance(device.get("sn"), dict):
                topic = self._tasmota_home(device) + "/SENSOR"
                if isinstance(device.get("dn"), str) and device["dn"] != "Tasmota":
                    self.names.setdefault(topic, device["dn"])
                yield topic, msgspec.json.encode(device["sn"])

    def _tasmota_home(self, device: dict[str, Any]) -> str:
        """The topic under which it reports, from its `FullTopic`."""
        full, prefixes = _text(device.get("ft")) or "%prefix%/%topic%/", device.get("tp")
        if not (isinstance(prefixes, list) and len(prefixes) == 3 and all(map(_text, prefixes))):
            prefixes = ["cmnd", "stat", "tele"]
        homes = [full.rstrip("/").replace("%prefix%", prefix) for prefix in prefixes]
        if not set("".join(homes)) & set("{}+#"):
            patterns = [re.sub(r"[^/]*%\w+%[^/]*", "+", home) for home in homes]
            self.tasmota_homes[patterns[2].replace("+", "{device}", 1)] = [f"{one}/+" for one in patterns]
        own = {"topic": device["t"], "hostname": device.get("hn"), "id": str(device.get("mac"))[-6:]}
        return re.sub(r"%(topic|hostname|id)%", lambda found: str(own[found[1]]), homes[2])

    def _zigbee(self, base: str, devices: list[Any]) -> None:
        for device in devices:
            topic = f"{base}/{device['friendly_name']}"
            self.zigbee_bases.add(base)
            definition = {} if device.get("disabled") else device.get("definition") or {}
            for exposed in definition.get("exposes", ()):
                for one in exposed.get("features", ()) if exposed["type"] == "climate" else [exposed]:
                    if one["type"] == "numeric" and one["access"] & _PUBLISHED:
                        why = (
                            "settings"
                            if one["access"] & _SETTABLE
                            else one.get("category") and "housekeeping"
                        )
                        why = why or _NO_MEASUREMENT.get(one["property"])
                        hint = Hint(unit=_text(one.get("unit")), why_not=why, is_measured=True)
                        self.fields.setdefault(topic, {}).setdefault(path_text([one["property"]]), hint)

    def _discovery(self, levels: list[str], config: dict[str, Any]) -> None:
        if config.get("origin", {}).get("name") == "kalmq":
            return
        parts = config["components"].values() if levels[1] == "device" else [{"platform": levels[1]}]
        for part in parts:
            entity = config | _spelt_out(part)
            if entity["platform"] == "sensor" and "state_topic" in entity:
                self.home_assistant = levels[0]
                self._sensor(entity)

    def _sensor(self, entity: dict[str, Any]) -> None:
        topic = re.sub("^~|~$", lambda _: entity.get("~", "~"), entity["state_topic"])
        unit, state_class = _text(entity.get("unit_of_measurement")), entity.get("state_class") or ""
        template = _TEMPLATE.fullmatch(entity.get("value_template") or "{{ value }}")
        if name := _text(entity.get("device", {}).get("name")):
            self.names[topic] = name
        # A template that computes would give the unit to another number than the one that is sent.
        if template is None or not (unit or state_class):
            return
        steps = [int(s[3]) if s[3] else "".join(s[:3]) for s in re.findall(_STEP, template["path"] or "")]
        why = (
            "meter totals"
            if state_class.startswith("total")
            else entity.get("entity_category") and "housekeeping"
        )
        device_class = _text(entity.get("device_class"))
        hint = Hint(
            _text(entity.get("name")),
            unit,
            device_class,
            why or _NO_MEASUREMENT.get(device_class or ""),
            is_measured=bool(state_class or device_class),
            is_direction=state_class == "measurement_angle" or device_class == "wind_direction",
        )
        self.fields.setdefault(topic, {})[path_text(steps) if steps else BARE] = hint


def _spelt_out(config: dict[str, Any]) -> dict[str, Any]:
    return {_SHORT.get(key, key): value for key, value in config.items()}


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) and value and value.isprintable() else None
