"""From sensors and their quantities to the filters of a draft."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from kalmq.payloads.names import LAST_RESORT, identifier, unique
from kalmq.payloads.paths import Path
from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.writing import Remarked

Block = dict[str, Any]

_MOST_QUANTITIES = 24
_MOST_FILTERS = 30
_SPARSE_S = 10
_TOO_MANY = "too many"
_OWN_TOPICS = ["fused/#", "health/#", "kalmq/#"]


class Drafted(NamedTuple):
    block: Block
    members: dict[str | None, list[tuple[Sensor, Quantity | None]]]
    """What each of its `quantities` reads, or under None what the filter does. No quantity is a position."""


def choose(sensors: list[Sensor]) -> None:
    """Settle what is left out."""
    if not any(sensor.taken or sensor.is_placed for sensor in sensors):
        for quantity in (quantity for sensor in sensors for quantity in sensor.quantities):
            quantity.why_not = None if quantity.why_not in LAST_RESORT else quantity.why_not
    for rank, sensor in enumerate([sensor for sensor in sensors if sensor.taken]):
        by_use = sorted(
            sensor.taken, key=lambda quantity: (not quantity.unit, "[" in quantity.path, -quantity.samples)
        )
        for quantity in by_use[_MOST_QUANTITIES if rank < _MOST_FILTERS else 0 :]:
            quantity.why_not = _TOO_MANY


def filters_of(sensors: list[Sensor], taken_names: Iterable[str] = ()) -> dict[str, Drafted]:
    filters: dict[str, Drafted] = {}
    for name, drafted in _blocks(sensors):
        filters[unique(identifier(name), {*filters, *taken_names})] = drafted
    return filters


def _blocks(sensors: list[Sensor]) -> Iterator[tuple[str, Drafted]]:
    """Sensors that give the same quantity of the same devices are fused in one filter."""
    alike: list[list[tuple[Sensor, Quantity | None]]] = []
    for sensor in (sensor for sensor in sensors if not sensor.system):
        for quantity in [*[None] * bool(sensor.position), *sensor.taken]:
            fitting = (members for members in alike if _belongs(members, sensor, quantity))
            if not (members := next(fitting, [])):
                alike.append(members)
            members.append((sensor, quantity))
    fused = {id(quantity) for members in alike if len(members) > 1 for _, quantity in members}
    for sensor in sensors:
        own = [quantity for quantity in sensor.taken if id(quantity) not in fused]
        together = own if sensor.system or len(own) > 1 or any("where" in one.options for one in own) else []
        if "model" in sensor.filter:
            yield sensor.label, Drafted(sensor.filter | {"sensors": {"report": _settings(sensor)}}, {})
        elif together:
            yield sensor.label, _several(sensor, together)
        for members in alike:
            first, quantity = members[0]
            if first is sensor and not any(quantity is other for other in together):
                yield quantity.name if quantity else "position", Drafted(_one(members), {None: members})


def _belongs(
    members: list[tuple[Sensor, Quantity | None]], sensor: Sensor, quantity: Quantity | None
) -> bool:
    first, theirs = members[0]
    if any(one and "where" in one.options for one in (theirs, quantity)):
        return False
    kinds = {one and (identifier(one.name), one.unit) for one in (theirs, quantity)}
    return (
        len(kinds) == 1 and bool(first.devices & sensor.devices) and all(s is not sensor for s, _ in members)
    )


def _settings(sensor: Sensor) -> Block:
    settings = dict(sensor.settings)
    topic = settings["topic"]
    if not sensor.system and (topic[0] in "{+" or topic.partition("/")[0] + "/#" in _OWN_TOPICS):
        settings["exclude"] = [*settings.get("exclude", ()), *_OWN_TOPICS]
    count = len(sensor.devices)
    remarks = [f"{count} device{'s' * (count != 1)}", *sensor.warnings]
    return settings | {"topic": Remarked(topic, ". ".join(remarks))}


def _several(sensor: Sensor, quantities: list[Quantity]) -> Drafted:
    named = named_quantities(quantities)
    block = {
        name: quantity_entry(name, quantity, "publish" in sensor.filter) for name, quantity in named.items()
    }
    return Drafted(
        sensor.filter | {"quantities": block, "sensors": {"report": _settings(sensor)}},
        {name: [(sensor, quantity)] for name, quantity in named.items()},
    )


def named_quantities(quantities: list[Quantity], taken_names: Iterable[str] = ()) -> dict[str, Quantity]:
    counts = Counter([*taken_names, *(identifier(quantity.name) for quantity in quantities)])
    named: dict[str, Quantity] = {}
    for quantity in quantities:
        name = identifier(quantity.name)
        if counts[name] > 1 and quantity.path != BARE:
            name = identifier(" ".join([*Path(quantity.path).steps[-2:-1], quantity.name]))
        named[unique(name, {*named, *taken_names})] = quantity
    return named


def quantity_entry(name: str, quantity: Quantity, with_class: bool) -> Remarked:
    given = {"field": quantity.path if quantity.path != name else None, "unit": quantity.unit}
    given["device_class"] = quantity.device_class if with_class else None
    options = {key: value for key, value in given.items() if value}
    return Remarked(options | quantity.state | quantity.options, quantity.remark)


def _one(members: list[tuple[Sensor, Quantity | None]]) -> Block:
    quantity = members[0][1]
    state = identifier(quantity.name) if quantity else ""
    model: Block = {"use": "random_walk", "axes": state, "noise": "auto"}
    if quantity and quantity.state:
        model["states"] = {state: quantity.state}
    if quantity is None:
        remark = "how much the velocity changes in a second: 0.3 m/s on foot, 1.5 in a car"
        model = {"use": "damped_velocity", "geographic": True, "noise": Remarked(1.5, remark)}
    sensors: Block = {}
    for sensor, own in members:
        if own is None:
            reading: Block = {"repeats": "ignore"} if sensor.repeats_fixes else {}
            reading |= {"use": "gps", **(sensor.position or {}), "std": "auto"}
            if sensor.seconds_between_fixes >= _SPARSE_S:
                reading["std"] = Remarked(
                    10, "metres; the fixes are too far apart to tell noise from movement"
                )
            reading["systematic"] = Remarked(2, "metres that do not average out; it widens the published std")
        else:
            field = {"measures": state, "std": "auto"} | ({"to": own.unit} if own.unit else {}) | own.options
            field |= {"period": own.state["period"]} if own.state else {}
            reading = {"fields": {state if own.path == BARE else own.path: Remarked(field, own.remark)}}
        label = identifier(sensor.label)
        sensors[unique("report" if label == state else label, sensors)] = _settings(sensor) | reading
    shared = {key: value for sensor, _ in members for key, value in sensor.filter.items()}
    return shared | {"model": model, "sensors": sensors}
