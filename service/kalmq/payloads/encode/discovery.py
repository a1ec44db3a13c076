"""Home Assistant's MQTT discovery: one sensor per quantity, and a tracker for a geographic model."""

import hashlib
import json
import math
import re
from typing import Any

import msgspec

from kalmq.config.publish import EntityConfig, HomeAssistantConfig
from kalmq.models.spec import FilterSpec
from kalmq.payloads.messages import Publication

_METRES_PER_DEGREE = 111_320
_RADIUS_68 = math.sqrt(-2 * math.log(1 - 0.68))
"""The radius that holds 68% of a circular Gaussian, in standard deviations."""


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
    configs = [("sensor", name, _sensor(name, entity, options, topic)) for name, entity in entities.items()]
    if geographic:
        configs.append(("device_tracker", "location", _tracker(topic)))
    owner = {"identifiers": [f"kalmq_{_object_id(spec.name, device)}"], "name": f"{device} ({spec.name})"}
    publications = []
    for component, name, config in configs:
        object_id = _object_id(spec.name, device, name)
        config |= {"unique_id": f"kalmq_{object_id}", "device": owner, "origin": {"name": "kalmq"}}
        where = f"{options.prefix}/{component}/kalmq/{object_id}/config"
        publications.append((where, msgspec.json.encode(config), 1, True))
    return publications


def _object_id(*parts: str) -> str:
    """Only letters, digits, _ and - are allowed. A digest keeps ids apart that would then look alike."""
    digest = hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]
    return "_".join([*(re.sub(r"[^A-Za-z0-9-]+", "_", part)[:40] for part in parts), digest])


def _sensor(name: str, entity: EntityConfig, options: HomeAssistantConfig, topic: str) -> dict[str, Any]:
    config = {
        "name": entity.name or name,
        "state_topic": topic,
        "value_template": f"{{{{ value_json['state'][{json.dumps(name)}] }}}}",
        "state_class": "measurement",
        "unit_of_measurement": entity.unit,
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
