"""Home Assistant's MQTT discovery: one sensor per quantity, and a tracker for a geographic model."""

import hashlib
import json
import math
import re
from typing import Any

import msgspec

from kalmq.config.publish import EntityConfig, HomeAssistantConfig
from kalmq.engine.batch import OWN_CLOCK_BELOW_NS
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.units import symbol
from kalmq.payloads.messages import Publication

_METRES_PER_DEGREE = 111_320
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
    geographic = spec.config.model.geographic
    entities = options.entities
    if entities is None:
        entities = {
            name: EntityConfig() for name in spec.names if not (geographic and name in ("lat", "lon"))
        }
    configs = [
        ("sensor", name, _sensor(spec, name, entity, options, topic)) for name, entity in entities.items()
    ]
    if geographic:
        configs.append(("device_tracker", "location", _tracker(topic)))
    owner = {"identifiers": [f"kalmq_{_object_id(spec.name, device)}"], "name": f"{device} ({spec.name})"}
    publications = []
    for component, name, config in configs:
        object_id = _object_id(spec.name, device, name)
        config |= {"unique_id": f"kalmq_{object_id}", "device": owner, "origin": {"name": "kalmq"}}
        config |= _availability(spec, options, device, topic)
        where = f"{options.prefix}/{component}/kalmq/{object_id}/config"
        publications.append((where, msgspec.json.encode(config), 1, True))
    return publications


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


def _unit_of(spec: FilterSpec, name: str) -> str | None:
    """What a field that measures the state as it is gets converted to."""
    fields = (field for sensor in spec.sensors for field in sensor.config.fields.values())
    return next((field.to for field in fields if field.to and field.measures == name), None)


def _object_id(*parts: str) -> str:
    """Only letters, digits, _ and - are allowed. A digest keeps ids apart that would then look alike."""
    digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]
    return "_".join([*(re.sub(r"[^A-Za-z0-9-]+", "_", part)[:40] for part in parts), digest])


def _sensor(
    spec: FilterSpec, name: str, entity: EntityConfig, options: HomeAssistantConfig, topic: str
) -> dict[str, Any]:
    unit = entity.unit or _unit_of(spec, name)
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
    accuracy = f"(value_json['std']['lat'] * {_METRES_PER_DEGREE * _RADIUS_68:.0f}) | round(1)"
    attributes = f"'latitude': value_json['lat'], 'longitude': value_json['lon'], 'gps_accuracy': {accuracy}"
    return {
        "name": "location",
        "json_attributes_topic": topic,
        "json_attributes_template": f"{{{{ {{{attributes}}} | tojson }}}}",
        "source_type": "gps",
    }
