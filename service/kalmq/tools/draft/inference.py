"""What a group of topics' messages say about their device, their time and their quantities."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.config.payload import TimeOptions
from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS
from kalmq.payloads.dates import AMBIGUOUS
from kalmq.payloads.formats.records import OFFSET, STAMP
from kalmq.payloads.paths import Path
from kalmq.payloads.scalars import to_text
from kalmq.payloads.times import Clock
from kalmq.tools.draft.grouping import Group, number
from kalmq.tools.draft.survey import BARE, Sample

_TIME = re.compile(r"(.*_)?(t|ts|tst|(date)?time(stamp)?|stamp|date|millis|epoch|uptime|at|seen)(_?[mun]?s)?")
_DEVICE = re.compile(r"(.*_)?id|(dev(ice)?|sensor|node|mote|tag|station)_?(id|name|eui)?|mac|serial|bn|host")
_BOOKKEEPING = re.compile(r"(.*_)?(seq|bdseq|f?cnt|count(er)?|f?port|version|index|channel|label|type)")
_RADIO = re.compile(r"batt|rssi|snr|linkquality|freq|^_|^dr$|margin")
_SENTINELS = (-127.0, -999.0, -9999.0, 65535.0)
_LATEST_NS = 4102444800 * 10**9
_LARGEST = 1e100


class Quantity(NamedTuple):
    name: str
    path: str
    low: float
    high: float
    samples: int
    varies: bool
    sentinels: list[float]


@dataclass
class Sensor:
    group: Group
    settings: dict[str, Any] = field(default_factory=dict)
    """`device`, `time` and the like, as they go into the file."""
    devices: set[str] = field(default_factory=set)
    quantities: list[Quantity] = field(default_factory=list)
    position: dict[str, str] | None = None
    """The paths of a GPS fix, by the name of the `gps` sensor's option."""
    repeats_fixes: bool = False
    disorder_s: float = 0.0
    warnings: list[str] = field(default_factory=list)


def infer(group: Group) -> Sensor:
    sensor = Sensor(group)
    kind, each = group.topics[0].shape
    sensor.settings |= {"format": kind} if kind != "json" else {}
    sensor.settings |= {"each": each} if each else {}
    samples = [sample for topic in group.topics for sample in topic.samples]
    counts = Counter(path for sample in samples for path in sample.values if path[0] != "\0")
    devices = _find_devices(sensor, samples, counts)
    sensor.devices = set(devices)
    times, time_paths = _find_times(sensor, samples, counts)
    rows: dict[str, list[int]] = {}
    for row, device in enumerate(devices):
        if times[row] is not None:
            rows.setdefault(device, []).append(row)
    seconds = np.array([(time or 0) / 1e9 for time in times])
    behind = [np.maximum.accumulate(seconds[own]) - seconds[own] for own in rows.values()]
    sensor.disorder_s = float(np.quantile(np.concatenate(behind), 0.99)) if behind else 0.0
    ordered = [np.array(own)[np.argsort(seconds[own], kind="stable")] for own in rows.values()]
    sensor.position = _find_position(samples, counts)
    if sensor.position:
        fixes = [[sample.values.get(sensor.position[key]) for key in ("lat", "lon")] for sample in samples]
        same = [fixes[one] == fixes[other] for own in ordered for one, other in pairwise(own)]
        sensor.repeats_fixes = 2 * sum(same) > len(same)
    taken = {*time_paths, *(sensor.position or {}).values()}
    for path in counts:
        name = _name(path)
        if path in taken or any(pattern.fullmatch(name) for pattern in (_TIME, _DEVICE, _BOOKKEEPING)):
            continue
        values = np.array([number(sample.values.get(path)) for sample in samples])
        if 2 * np.isfinite(values).sum() > counts[path] or (path == BARE and np.isfinite(values).any()):
            series = [values[own] for own in ordered]
            sensor.quantities += _quantity(
                group.label if path == BARE else Path(path).steps[-1], path, series
            )
    if any(quantity.varies for quantity in sensor.quantities):
        sensor.quantities = [quantity for quantity in sensor.quantities if quantity.varies]
    sensor.quantities.sort(key=lambda one: (bool(_RADIO.search(_name(one.path))), -one.samples))
    return sensor


def _name(path: str) -> str:
    """The last key of a path, in lower case with underscores."""
    key = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", Path(path).steps[-1].rpartition(".")[2])
    return re.sub(r"[\s\-]+", "_", key.strip()).lower()


def _find_devices(sensor: Sensor, samples: list[Sample], counts: Counter[str]) -> list[str]:
    group = sensor.group
    levels = [group.levels[index] for index in group.device_levels]
    by_topic = [group.device_of(topic) for topic in group.topics for _ in topic.samples]
    best: tuple[int, str, list[str]] | None = None
    paths = [p for p, count in counts.items() if _DEVICE.fullmatch(_name(p)) and count >= 0.99 * len(samples)]
    # A name can be changed, and an id inside an array is that of a gateway or the like.
    paths = [path for path in paths if "[" not in path]
    for path in [path for path in paths if not _name(path).endswith("name")] or paths:
        ids = [to_text(sample.values.get(path)) or "" for sample in samples]
        distinct = len(set(zip(by_topic, ids, strict=True)))
        # An id that is new in most messages numbers the messages.
        if distinct <= max(len(samples) / 2, 1) and (best is None or distinct > best[0]):
            best = distinct, path, ids
    if best is None or (levels and best[0] == len(set(by_topic))):
        sensor.settings |= {"device": levels} if len(levels) > 1 else {}
        return by_topic
    sensor.settings["device"] = [*levels, best[1]] if levels else best[1]
    return [f"{one}:{other}" if levels else other for one, other in zip(by_topic, best[2], strict=True)]


def _find_times(
    sensor: Sensor, samples: list[Sample], counts: Counter[str]
) -> tuple[list[int | None], list[str]]:
    """Each sample's time, and the paths that hold times."""
    arrivals: list[int | None] = [s.position + int(s.values.get(OFFSET, 0) * 1e9) for s in samples]
    if any(STAMP in sample.values for sample in samples):
        own = _read_times(samples, [STAMP], None)[0]
        return [arrival if time is None else time for time, arrival in zip(own, arrivals, strict=True)], []
    common = [path for path, count in counts.items() if count >= 0.9 * len(samples)]
    named = {_name(path): path for path in common}
    choices = [[path] for path in common if path != BARE]
    choices += [[named["date"], named["time"]]] if {"date", "time"} <= set(named) else []
    found = []
    for paths in choices:
        unit = "ms" if re.search("millis|_ms$", _name(paths[0])) else None
        if not any(_read_times(samples[:20], paths, unit)[0]) and not _TIME.fullmatch(_name(paths[-1])):
            continue
        times, ambiguous = _read_times(samples, paths, unit)
        if ambiguous:
            layout, times = _settle_dates(sensor, samples, paths)
        valid = np.array([time for time in times if time is not None], np.int64)
        is_epoch = bool(len(valid) and OWN_CLOCK_BELOW_NS < np.median(valid) < _LATEST_NS)
        rises = len(valid) > 1 and (np.diff(valid) >= 0).mean() > 0.7 and valid.max() > valid.min()
        is_named = bool(_TIME.fullmatch(_name(paths[-1])))
        if len(valid) >= 0.9 * len(samples) and is_named + is_epoch + rises >= 2:
            options = {"format": layout} if ambiguous else {"unit": unit} if unit and not is_epoch else {}
            found.append(((is_epoch, len(set(valid.tolist())), is_named), paths, times, options))
    if not found:
        return arrivals, []
    (is_epoch, _, _), paths, times, options = max(found, key=lambda entry: entry[0])
    all_paths = [path for _, some, _, _ in found for path in some]
    delays = [s.received - t for s, t in zip(samples, times, strict=True) if t and s.received != NO_TIME]
    if is_epoch and delays and abs(np.median(delays)) > 600e9:
        sensor.warnings.append(
            f'"{paths[0]}" is {abs(np.median(delays)) / 3600e9:.1f} hours from the arrival time, '
            "so that is used instead. If it is local time, add your zone, like "
            f"time: {{field: {paths[0]}, zone: Europe/Oslo}}"
        )
        return arrivals, all_paths
    where = paths if len(paths) > 1 else paths[0]
    sensor.settings["time"] = {"field": where, **options} if options else where
    return times, all_paths


def _settle_dates(sensor: Sensor, samples: list[Sample], paths: list[str]) -> tuple[str, list[int | None]]:
    """The order of day and month that fits more of the dates, and the times that it gives."""
    example = " ".join(str(samples[0].values.get(path)) for path in paths)
    layouts = [_layout(example, date) for date in ("%d/%m/%Y", "%m/%d/%Y")]
    times = [_read_times(samples, paths, None, layout)[0] for layout in layouts]
    misses = [found.count(None) for found in times]
    if misses[0] == misses[1]:
        sensor.warnings.append(f'"{paths[0]}" {AMBIGUOUS}. Check the "format" of the time in the draft.')
    best = misses.index(min(misses))
    return layouts[best], times[best]


def _layout(example: str, date: str) -> str:
    """The format of a time like the example."""
    date = date.replace("/", "-") if "-" in example[:5] else date
    half = example.lower().endswith(("am", "pm"))
    clock = ["", " %H:%M", " %H:%M:%S"][min(example.count(":"), 2)] + (".%f" if "." in example else "")
    return date + (clock.replace("%H", "%I") + " %p" if half else clock)


def _read_times(
    samples: list[Sample], paths: list[str], unit: str | None, layout: str | None = None
) -> tuple[list[int | None], bool]:
    """The times, and whether any date was ambiguous."""
    clock = Clock(TimeOptions(unit=unit, format=layout))
    times: list[int | None] = []
    ambiguous = False
    for sample in samples:
        parts = [sample.values.get(path) for path in paths]
        try:
            times.append(clock.read(parts[0] if len(parts) == 1 else " ".join(map(str, parts))))
        except ValueError as error:
            times.append(None)
            ambiguous |= AMBIGUOUS in str(error)
    return times, ambiguous


def _find_position(samples: list[Sample], counts: Counter[str]) -> dict[str, str] | None:
    names = {
        "lat": ("lat", "latitude"),
        "lon": ("lon", "lng", "long", "longitude"),
        "accuracy": ("acc", "accuracy", "gps_accuracy"),
    }
    paths = {option: path for path in reversed(counts) for option in names if _name(path) in names[option]}
    if not {"lat", "lon"} <= set(paths):
        return None
    latitudes = [number(sample.values.get(paths["lat"])) for sample in samples]
    valid = [latitude for latitude in latitudes if abs(latitude) <= 90]
    return {option: paths[option] for option in names if option in paths} if valid else None


def _quantity(name: str, path: str, series: list[NDArray[np.float64]]) -> list[Quantity]:
    """The quantity, unless its values only count messages."""
    everything = np.concatenate(series or [np.empty(0)])
    usual = np.median(np.nan_to_num(everything)) if len(everything) else 0
    sentinels = [value for value in _SENTINELS if value in everything and abs(value - usual) > 100]
    usable = [(abs(values) < _LARGEST) & ~np.isin(values, sentinels) for values in series]
    series = [values[kept] for values, kept in zip(series, usable, strict=True) if kept.any()]
    if not series:
        return []
    steps = np.concatenate([np.diff(values) for values in series])
    if len(steps) > 10 and (steps == 1).mean() > 0.9:
        return []
    kept = np.concatenate(series)
    low, high = float(kept.min()), float(kept.max())
    return [Quantity(name, path, low, high, len(kept), bool(steps.any()), sentinels)]
