"""Home Assistant's MQTT discovery: a sensor for each quantity, a tracker, the zones, and the condition."""

import hashlib
import json
import math
import re
from collections.abc import Iterator
from typing import Any

import msgspec

from kalmq.config.publish import EntityConfig, HomeAssistantConfig
from kalmq.diagnostics.condition import CONDITIONS
from kalmq.engine.batch import OWN_CLOCK_BELOW_NS
from kalmq.models.spec import METRES_A_DEGREE, FilterSpec
from kalmq.payloads.decode.units import symbol
from kalmq.payloads.messages import Publication
from kalmq.payloads.topics import fill_topic

_CONDITION, _ZONE = "condition", "zone"
_NO_ZONE, _TIME_UNTIL = "no zone", "time until "
_RADIUS_68 = math.sqrt(-2 * math.log(1 - 0.68))
"""The radius that holds 68% of a circular Gaussian, in standard deviations."""
_STATE_CLASSES: dict[str | None, str] = {
    **dict.fromkeys(("energy", "gas", "monetary", "reactive_energy", "volume", "water"), "total"),
    "wind_direction": "measurement_angle",
}
"""An estimate of a total may fall a little, which `total_increasing` would take for a meter's reset."""


def announcements(
    spec: FilterSpec, options: HomeAssistantConfig, device: str, topic: str
) -> list[Publication]:
    """The retained messages that make a device's estimates, published on `topic`, appear."""
    owner = {"identifiers": [f"kalmq_{_object_id(spec.group, device)}"], "name": f"{device} ({spec.group})"}
    origin = {"device": owner, "origin": {"name": "kalmq"}}
    shared, configs = origin | _availability(spec, options, device, topic), []
    for name, entity in _entities(spec):
        config = _tracker(topic) if entity is None else _sensor(spec, name, entity, options, topic)
        config["unique_id"] = f"kalmq_{_object_id(spec.name, device, name)}"
        configs.append(config | shared)
    for sensor, health_topic in _health_topics(spec, device).items():
        unique_id = f"kalmq_{_object_id(spec.name, device, _CONDITION, sensor)}"
        # It stays available while the device is silent, in order to say so.
        configs.append(_condition(spec, sensor, health_topic) | origin | {"unique_id": unique_id})
    for _, parts, config in _zone_entities(spec):
        unique_id = f"kalmq_{_object_id(spec.name, device, *parts)}"
        configs.append(config | shared | {"state_topic": topic, "unique_id": unique_id})
    pairs = zip(config_topics(spec, device), configs, strict=True)
    return [(where, msgspec.json.encode(config), 1, True) for where, config in pairs]


def config_topics(spec: FilterSpec, device: str) -> list[str]:
    options = spec.config.publish.home_assistant or HomeAssistantConfig()
    kinds = [("sensor" if entity else "device_tracker", [name]) for name, entity in _entities(spec)]
    kinds += [("sensor", [_CONDITION, sensor]) for sensor in _health_topics(spec, device)]
    kinds += [(kind, parts) for kind, parts, _ in _zone_entities(spec)]
    return [
        f"{options.prefix}/{kind}/kalmq/{_object_id(spec.name, device, *parts)}/config"
        for kind, parts in kinds
    ]


def announces(config: dict[str, Any], filter_name: str) -> str | None:
    """The device of a discovery message, if it is from that filter or from one of its quantities."""
    owner = config.get("device")
    title = str(owner.get("name")) if isinstance(owner, dict) else ""
    for group in dict.fromkeys((filter_name, filter_name.rpartition(".")[0])):
        device = title.removesuffix(f" ({group})")
        if owner == {"identifiers": [f"kalmq_{_object_id(group, device)}"], "name": title}:
            name = str(config.get("name"))
            parts = [[filter_name.rpartition(".")[2]], [_CONDITION, name.partition(f"{_CONDITION} of ")[2]]]
            parts += [[_ZONE, ""], [_ZONE, name, "inside"], [_ZONE, name.removeprefix(_TIME_UNTIL), "eta"]]
            own = [f"kalmq_{_object_id(filter_name, device, *each)}" for each in parts]
            return device if group == filter_name or config.get("unique_id") in own else None
    return None


def _entities(spec: FilterSpec) -> list[tuple[str, EntityConfig | None]]:
    """The tracker has no settings."""
    geographic, options = spec.config.model.geographic, spec.config.publish.home_assistant
    entities = options.entities if options else None
    if entities is None:
        entities = {
            name: EntityConfig() for name in spec.names if not (geographic and name in ("lat", "lon"))
        }
    return [*entities.items(), *[("location", None)] * geographic]


def _zone_entities(spec: FilterSpec) -> Iterator[tuple[str, list[str], dict[str, Any]]]:
    """Each one's kind, the parts of its id, and its settings. The text None makes an entity unknown."""
    quantity = spec.name.removeprefix(spec.group).removeprefix(".")
    if spec.config.zones:
        template = f"{{{{ value_json['zone'] or '{_NO_ZONE}' }}}}"
        yield "sensor", [_ZONE, ""], {"name": f"{quantity} {_ZONE}".strip(), "value_template": template}
    for name, zone in spec.config.zones.items():
        own = f"value_json['zones'][{json.dumps(name)}]"
        state = f"{{{{ {{true: 'ON', false: 'OFF'}}.get({own}['inside']) }}}}"
        kind = {"device_class": "presence"} if zone.when is None or zone.group else {}
        yield "binary_sensor", [_ZONE, name, "inside"], {"name": name, "value_template": state, **kind}
        if zone.group is None:
            time = {"device_class": "duration", "unit_of_measurement": "s", "suggested_display_precision": 0}
            eta = {"name": _TIME_UNTIL + name, "value_template": f"{{{{ {own}['eta'] }}}}"}
            yield "sensor", [_ZONE, name, "eta"], eta | time


def _health_topics(spec: FilterSpec, device: str) -> dict[str, str]:
    """By sensor, or under no name if they share one."""
    template = spec.config.health.topic or ""
    sensors = [sensor.name for sensor in spec.sensors] if "{sensor}" in template else [""]
    return {
        name: fill_topic(template, filter=spec.name, device=device, sensor=name)
        for name in sensors
        if template
    }


def _condition(spec: FilterSpec, sensor: str, topic: str) -> dict[str, Any]:
    quantity = spec.name.removeprefix(spec.group).removeprefix(".")
    worst = "value_json['sensors'].values() | selectattr('condition', 'eq', value_json['condition']) | first"
    attributes = "{'finding': worst['finding'], 'remedy': worst['remedy']}"
    return {
        "name": " ".join(filter(None, [quantity, _CONDITION, sensor and f"of {sensor}"])),
        "entity_category": "diagnostic",
        "device_class": "enum",
        "options": CONDITIONS,
        "state_topic": topic,
        "value_template": "{{ value_json['condition'] }}",
        "json_attributes_topic": topic,
        "json_attributes_template": f"{{% set worst = {worst} %}}{{{{ {attributes} | tojson }}}}",
    }


def offline(spec: FilterSpec, options: HomeAssistantConfig, device: str) -> Publication:
    """Makes a device unavailable until its next estimate."""
    return f"{options.prefix}/sensor/kalmq/{_object_id(spec.name, device)}/availability", b"offline", 1, False


def _availability(spec: FilterSpec, options: HomeAssistantConfig, device: str, topic: str) -> dict[str, Any]:
    if options.expire_after is None:
        return {}
    template = "online"
    if spec.config.publish.retain:
        # The broker hands a retained estimate over however old it is. A device's own clock cannot tell.
        age = "now().timestamp() - value_json['time'] + value_json.get('age', 0)"
        old = f"value_json['time'] > {OWN_CLOCK_BELOW_NS // 10**9} and {age} > {options.expire_after}"
        template = f"{{{{ 'offline' if {old} else 'online' }}}}"
    sources = [{"topic": topic, "value_template": template}, {"topic": offline(spec, options, device)[0]}]
    return {"availability": sources, "availability_mode": "latest"}


def _object_id(*parts: str) -> str:
    """Only letters, digits, _ and - are allowed. A digest keeps ids apart that would then look alike."""
    digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]
    return "_".join([*(re.sub(r"[^A-Za-z0-9-]+", "_", part)[:40] for part in parts), digest])


def _sensor(
    spec: FilterSpec, name: str, entity: EntityConfig, options: HomeAssistantConfig, topic: str
) -> dict[str, Any]:
    unit = entity.unit or spec.unit_of(name)
    config = {
        "name": entity.name or name,
        "state_topic": topic,
        "value_template": f"{{{{ value_json['state'][{json.dumps(name)}] }}}}",
        "state_class": entity.state_class or _STATE_CLASSES.get(entity.device_class, "measurement"),
        "unit_of_measurement": unit and symbol(unit),
        "device_class": entity.device_class,
        "suggested_display_precision": entity.precision,
        "expire_after": options.expire_after and math.ceil(options.expire_after),
    }
    return {key: value for key, value in config.items() if value is not None}


def _tracker(topic: str) -> dict[str, Any]:
    accuracy = f"(value_json['std']['lat'] * {METRES_A_DEGREE * _RADIUS_68:.0f}) | round(1)"
    attributes = f"'latitude': value_json['lat'], 'longitude': value_json['lon'], 'gps_accuracy': {accuracy}"
    return {
        "name": "location",
        "json_attributes_topic": topic,
        "json_attributes_template": f"{{{{ {{{attributes}}} | tojson }}}}",
        "source_type": "gps",
    }
