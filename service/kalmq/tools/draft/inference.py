"""What the messages of an unknown system say about their device, their time and their quantities."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np

from kalmq.payloads.decode.each import KEY
from kalmq.payloads.names import ANY_VALUE, DEVICE, PASSING, TIME, last_key, why_not_measured
from kalmq.payloads.paths import Path
from kalmq.payloads.scalars import to_text
from kalmq.tools.draft.announced import BARE, Hint
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.grouping import Group, number
from kalmq.tools.draft.labels import Field, split_by_labels
from kalmq.tools.draft.stamps import find_times
from kalmq.tools.draft.survey import Sample

_OF_A_FIX = re.compile(
    r"speed|vel|course|cog|heading|bearing|alt(itude)?|ele(vation)?|[hvp]dop|sat(ellite)?s|vac"
)
_ENOUGH_TO_VARY = 20


def infer(group: Group, lone_name: str, *, sortable: bool) -> Sensor:
    """`lone_name` is for a device that nothing names. Rows that are `sortable` may come newest first."""
    sensor = Sensor(group.label, {"topic": "/".join(group.levels)})
    sensor.topics = [topic.name for topic in group.topics]
    kind, each = group.topics[0].shape
    sensor.settings |= {"format": kind} if kind != "json" else {}
    sensor.settings |= {"each": each} if each else {}
    samples = [sample for topic in group.topics for sample in topic.samples]
    counts = Counter(path for sample in samples for path in sample.values if path[0] != "\0")
    devices = _find_devices(sensor, group, samples, counts, lone_name)
    times, time_paths = find_times(sensor, samples, counts)
    rows: dict[str, list[int]] = {}
    for row, device in enumerate(devices):
        if times[row] is not None:
            rows.setdefault(device, []).append(row)
    seconds = np.array([(time or 0) / 1e9 for time in times])
    disorder = min(
        _disorder([seconds[own][::step] for own in rows.values()]) for step in (1, -1)[: 1 + sortable]
    )
    if 30 < disorder < 86400:
        sensor.filter["lateness"] = f"{math.ceil(2 * disorder)}s"
    ordered = [np.array(own)[np.argsort(seconds[own], kind="stable")] for own in rows.values()]
    sensor.position = _find_position(samples, counts)
    if sensor.position:
        fixes = [[sample.values.get(sensor.position[key]) for key in ("lat", "lon")] for sample in samples]
        same = [fixes[one] == fixes[other] for own in ordered for one, other in pairwise(own)]
        sensor.repeats_fixes = 2 * sum(same) > len(same)
        gaps = [gap for own in ordered for gap in np.diff(seconds[own])]
        sensor.seconds_between_fixes = float(np.median(gaps or [0]))
    fields = list(_fields(group, samples, counts, {*time_paths, *(sensor.position or {}).values(), KEY}))
    for field, quantity, chosen in split_by_labels(fields, samples, ordered):
        hints = _hints(group, quantity.path)
        quantity.heed(hints)
        quantity.observe([field.values[own[chosen[own]]] for own in ordered])
        if sensor.position and _OF_A_FIX.fullmatch(last_key(quantity.path)):
            quantity.why_not = "details of the fix"
        sensor.quantities += [quantity] if quantity.samples or hints else []
    for quantity in sensor.taken if any(quantity.varies for quantity in sensor.taken) else ():
        if not quantity.varies and quantity.samples >= _ENOUGH_TO_VARY and not quantity.unit:
            quantity.why_not = "constant"
    return sensor


def _fields(group: Group, samples: list[Sample], counts: Counter[str], taken: set[str]) -> Iterator[Field]:
    """Those that hold numbers or were announced, apart from the paths that are `taken` for other uses."""
    carried = {topic.name: topic.paths for topic in group.topics}
    for path in dict.fromkeys([*counts, *(path for topic in group.topics for path in topic.hints)]):
        if path in taken or any(pattern.fullmatch(last_key(path)) for pattern in (TIME, DEVICE)):
            continue
        hints = _hints(group, path)
        values = np.array([number(sample.values.get(path)) for sample in samples])
        is_unnamed = path == BARE or bool(ANY_VALUE.fullmatch(last_key(path)))
        if hints or np.isfinite(values).sum() > (0 if is_unnamed else counts[path] / 2):
            name = (hints and hints[0].device_class) or group.label if is_unnamed else Path(path).steps[-1]
            whole = Quantity(name, path, why_not=why_not_measured(group.label if is_unnamed else path))
            whole.topics = [topic for topic, own in carried.items() if path in own]
            yield Field(whole, values, is_unnamed)


def _hints(group: Group, path: str) -> list[Hint]:
    return [topic.hints[path] for topic in group.topics if path in topic.hints]


def _disorder(series: list[np.ndarray]) -> float:
    behind = [np.maximum.accumulate(seconds) - seconds for seconds in series]
    return float(np.quantile(np.concatenate(behind), 0.99)) if behind else 0.0


def _find_devices(
    sensor: Sensor, group: Group, samples: list[Sample], counts: Counter[str], lone_name: str
) -> list[str]:
    """Each sample's device."""
    levels = [group.levels[index] for index in group.device_levels]
    by_topic = [group.device_of(topic) for topic in group.topics for _ in topic.samples]
    best: tuple[int, str, list[str]] | None = None
    common = [path for path, count in counts.items() if count >= 0.99 * len(samples)]
    # A name can be changed, and an id inside an array is that of a gateway or the like.
    paths = [
        p
        for p in common
        if DEVICE.fullmatch(last_key(p)) and not PASSING.fullmatch(last_key(p)) and "[" not in p
    ]
    names = [path for path in common if last_key(path).endswith("name")]
    if KEY in counts:
        paths, best = [], (0, KEY, [sample.values[KEY] for sample in samples])
    for path in [path for path in paths if path not in names] or paths:
        ids = [to_text(sample.values.get(path)) or "" for sample in samples]
        distinct = len(set(zip(by_topic, ids, strict=True)))
        # An id that is new in most messages numbers them. One that never comes back numbers sessions.
        passing = levels and len(list(groupby(zip(by_topic, ids, strict=True)))) == distinct
        if distinct <= max(len(samples) / 2, 1) and not passing and (best is None or distinct > best[0]):
            best = distinct, path, ids
    if best is not None and not (levels and best[0] == len(set(by_topic))):
        sensor.settings["device"] = [*levels, best[1]] if levels else best[1]
        devices = [
            f"{one}:{other}" if levels else other for one, other in zip(by_topic, best[2], strict=True)
        ]
        sensor.devices = set(devices)
        if names and not levels and all(map(str.isdigit, sensor.devices)):
            pairs = set(
                zip(devices, (to_text(sample.values.get(names[0])) for sample in samples), strict=True)
            )
            is_of_device = "dev" in names[0].lower() and len(pairs) == len(sensor.devices)
            sensor.use_names(dict(sorted(pairs, key=str)) if is_of_device else {})
        return devices
    if levels:
        sensor.settings |= {"device": levels} if len(levels) > 1 else {}
        sensor.devices = set(map(group.device_of, group.topics))
        sensor.use_names({group.device_of(topic): topic.device_name for topic in group.topics})
    else:
        name = group.topics[0].device_name or lone_name
        sensor.settings["device"], sensor.devices = {"id": name}, {name}
    return by_topic


def _find_position(samples: list[Sample], counts: Counter[str]) -> dict[str, str] | None:
    names = {
        "lat": ("lat", "latitude"),
        "lon": ("lon", "lng", "long", "longitude"),
        "accuracy": ("acc", "accuracy", "gps_accuracy"),
    }
    paths = {option: path for path in reversed(counts) for option in names if last_key(path) in names[option]}
    if not {"lat", "lon"} <= set(paths):
        return None
    latitudes = [number(sample.values.get(paths["lat"])) for sample in samples]
    valid = [latitude for latitude in latitudes if abs(latitude) <= 90]
    return {option: paths[option] for option in names if option in paths} if valid else None
