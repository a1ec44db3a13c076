"""What the messages of an unknown system say about their device, their time and their quantities."""

import math
import re
from collections import Counter
from itertools import groupby, pairwise

import numpy as np

from kalmq.payloads.paths import Path
from kalmq.payloads.scalars import to_text
from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.grouping import Group, number
from kalmq.tools.draft.names import DEVICE, PASSING, TIME, last_key, why_not_measured
from kalmq.tools.draft.stamps import find_times
from kalmq.tools.draft.survey import Sample

_OF_A_FIX = re.compile(
    r"speed|vel|course|cog|heading|bearing|alt(itude)?|ele(vation)?|[hvp]dop|sat(ellite)?s|vac"
)
_ENOUGH_TO_VARY = 20


def infer(group: Group, lone_name: str, *, sortable: bool) -> Sensor:
    """`lone_name` is for a device that nothing names. Rows that are `sortable` may come newest first."""
    sensor = Sensor(group.label, {"topic": "/".join(group.levels)})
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
    taken = {*time_paths, *(sensor.position or {}).values()}
    for path in dict.fromkeys([*counts, *(path for topic in group.topics for path in topic.hints)]):
        hints = [topic.hints[path] for topic in group.topics if path in topic.hints]
        if path in taken or any(pattern.fullmatch(last_key(path)) for pattern in (TIME, DEVICE)):
            continue
        values = np.array([number(sample.values.get(path)) for sample in samples])
        if (
            hints
            or 2 * np.isfinite(values).sum() > counts[path]
            or (path == BARE and np.isfinite(values).any())
        ):
            name = Path(path).steps[-1] if path != BARE else (hints and hints[0].device_class) or group.label
            quantity = Quantity(name, path, why_not=why_not_measured(group.label if path == BARE else path))
            quantity.observe([values[own] for own in ordered])
            quantity.heed(hints)
            if sensor.position and _OF_A_FIX.fullmatch(last_key(path)):
                quantity.why_not = "details of the fix"
            sensor.quantities += [quantity] if quantity.samples or hints else []
    for quantity in sensor.taken if any(quantity.varies for quantity in sensor.taken) else ():
        if not quantity.varies and quantity.samples >= _ENOUGH_TO_VARY and not quantity.unit:
            quantity.why_not = "constant"
    return sensor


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
    for path in [path for path in paths if not last_key(path).endswith("name")] or paths:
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
        return devices
    if levels:
        sensor.settings |= {"device": levels} if len(levels) > 1 else {}
        sensor.devices = set(map(group.device_of, group.topics))
        sensor.use_announced_names({group.device_of(topic): topic for topic in group.topics})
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
