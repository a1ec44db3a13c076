"""`quantities`: one block that stands for a filter for each of a device's independent values."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from kalmq.config.base import Expression, Section, as_switch, short_form
from kalmq.config.health import HealthConfig
from kalmq.config.payload import Condition, Scalars
from kalmq.config.publish import EVENTS_TOPIC, REJECTED_TOPIC, Delta, PublishConfig, SmoothedConfig

Block = dict[str, Any]

DEFAULT_MODEL = {"use": "random_walk", "noise": "auto"}
_SLOT = "{quantity}"


class QuantityConfig(Section):
    unit: str | None = None
    """Of the estimate. A reading that names another is converted."""
    field: str | None = None
    """The path of its value. By default its name."""
    unit_from: str | None = None
    scale: float = 1.0
    no_value: Scalars = Field(default_factory=list)
    where: dict[str, Condition] = Field(default_factory=dict)
    std: Expression | None = None
    noise: Expression | None = None
    range: tuple[float | None, float | None] | None = None
    period: float | None = Field(default=None, gt=0)
    """It wraps, as a direction does at 360. By default it is then published from 0 to this."""
    total: bool = False
    """It only rises, apart from a reset."""
    delta: Delta | None = None
    device_class: str | None = None

    _short_form = short_form("unit")


def _named(quantities: Any) -> Any:
    return dict.fromkeys(map(str, quantities)) if isinstance(quantities, list) else quantities


Quantities = Annotated[dict[str, QuantityConfig], BeforeValidator(_named)]


def member_name(group: str, quantity: str) -> str:
    return f"{group}.{quantity}"


def members(group: str, block: Block) -> dict[str, Block]:
    """By quantity, its filter as plain data. The block is known to be valid."""
    quantities = {
        name: own if isinstance(own, dict) else {"unit": own}
        for name, own in _named(block["quantities"]).items()
    }
    shared = {key: value for key, value in block.items() if key != "quantities"}
    found = {}
    for name, given in quantities.items():
        own = {key: value for key, value in given.items() if value is not None}
        model = block.get("model", DEFAULT_MODEL) | {"axes": name} | _picked(own, "noise")
        model["states"] = {name: _picked(own, "range", "unit", "period", "total")}
        if "period" in own:
            model["states"][name].setdefault("range", [0, own["period"]])
        sensors = {key: _sensor(name, own, each, len(quantities)) for key, each in block["sensors"].items()}
        health = {"topic": HealthConfig().topic} | block.get("health", {})
        health["topic"] = _topic(health["topic"], group, name)
        publish = _publish(group, name, own, block.get("publish", {}))
        found[name] = shared | {"model": model, "sensors": sensors, "publish": publish, "health": health}
        zones = block.get("zones", {}).items()
        found[name]["zones"] = {key: zone for key, zone in zones if _subject(zone, list(quantities)) == name}
        if block.get("zones") and not found[name]["zones"]:
            found[name].pop("absent_after", None)
    return found


def _subject(zone: Block, quantities: list[str]) -> str:
    """The first quantity that a zone names. Its filter reports any other name as unknown."""
    words = re.findall(r"\w+", str(zone.get("when")))
    named = (name for word in words for name in (word, word.removesuffix("_trend")) if name in quantities)
    return next(named, quantities[0])


def _picked(own: Block, *keys: str) -> Block:
    return {key: own[key] for key in keys if key in own}


def _sensor(name: str, own: Block, sensor: Block, count: int) -> Block:
    path, topic = str(own.get("field", name)), str(sensor["topic"])
    if _SLOT in topic:
        topic, path = topic.replace(_SLOT, path), name
    elif count > 1 and "where" not in own:
        # Nothing would say which of the quantities a bare value is.
        sensor = {"bare": False} | sensor
    field = _picked(own, "unit_from", "scale", "no_value")
    if "unit" in own:
        field |= {"to": own["unit"]} | (_picked(own, "unit") if "unit_from" in own else {})
    where = sensor.get("where", {}) | own.get("where", {})
    reading = {"use": "direct", "topic": topic, "field": [path], "fields": {path: field}, "where": where}
    return {"std": "auto"} | sensor | _picked(own, "std") | reading


def _publish(group: str, name: str, own: Block, given: Block) -> Block:
    publish: Block = {"topic": PublishConfig().topic} | given | _picked(own, "delta")
    publish["topic"] = _topic(publish["topic"], group, name)
    publish["rejected"] = _topic(publish.get("rejected"), group, name, REJECTED_TOPIC)
    publish["events"] = _topic(publish.get("events", True), group, name, EVENTS_TOPIC)
    values = PublishConfig(values=publish.get("values")).values
    publish["values"] = values and _topic(values.replace("{name}", _SLOT), group, name)
    if smoothed := publish.get("smoothed"):
        topic = smoothed.get("topic", SmoothedConfig.model_fields["topic"].default)
        publish["smoothed"] = smoothed | {"topic": _topic(topic, group, name)}
    if isinstance(publish.get("delta"), dict):
        publish["delta"] = publish["delta"].get(name)
    if options := PublishConfig(home_assistant=publish.get("home_assistant")).home_assistant:
        entity = {} if options.entities is None else options.model_dump()["entities"].get(name)
        chosen = {key: value for key, value in (entity or {}).items() if value is not None}
        settings = options.model_dump() | {"entities": {name: _picked(own, "device_class") | chosen}}
        publish["home_assistant"] = entity is not None and settings
    return publish


def _topic(template: Any, group: str, name: str, on: str | None = None) -> str | None:
    """The quantity gets a level of its own, at the end unless the template has a place for it."""
    given = {True: on, False: None, None: template}[as_switch(template)]
    if given is None:
        return None
    text = str(given) if _SLOT in str(given) else f"{given}/{_SLOT}"
    return text.replace("{filter}", group).replace(_SLOT, name)
