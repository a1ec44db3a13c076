"""Which field holds the time of a reading, and how it is written."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from kalmq.config.payload import TimeOptions
from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS
from kalmq.payloads.dates import AMBIGUOUS
from kalmq.payloads.formats.records import OFFSET, STAMP
from kalmq.payloads.names import TIME, last_key
from kalmq.payloads.times import Clock
from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.findings import Sensor
from kalmq.tools.draft.survey import Sample

_LATEST_NS = 4102444800 * 10**9
_OF_THE_READING = re.compile(r"fix|gps|gnss|measur|sampl|observ|acqui")
_OF_ITS_JOURNEY = re.compile(
    r"server|receiv|rx|ingest|arriv|insert|creat|gateway|upload|process|publish|sent"
)


class _Candidate(NamedTuple):
    paths: list[str]
    times: list[int | None]
    options: dict[str, str]
    is_epoch: bool
    distinct: int
    is_named: bool
    mean: float


def find_times(
    sensor: Sensor, samples: list[Sample], counts: Counter[str]
) -> tuple[list[int | None], list[str]]:
    """Each sample's time, and the paths that hold times."""
    arrivals: list[int | None] = [s.position + int(s.values.get(OFFSET, 0) * 1e9) for s in samples]
    if any(STAMP in sample.values for sample in samples):
        own = _read_times(samples, [STAMP], None)[0]
        return [arrival if time is None else time for time, arrival in zip(own, arrivals, strict=True)], []
    common = [path for path, count in counts.items() if count >= 0.9 * len(samples)]
    named = {last_key(path): path for path in common}
    choices = [[path] for path in common if path != BARE]
    choices += [[named["date"], named["time"]]] if {"date", "time"} <= set(named) else []
    found = []
    for paths in choices:
        unit = "ms" if re.search("millis|_ms$", last_key(paths[0])) else None
        if not any(_read_times(samples[:20], paths, unit)[0]) and not TIME.fullmatch(last_key(paths[-1])):
            continue
        times, ambiguous = _read_times(samples, paths, unit)
        if ambiguous:
            layout, times = _settle_dates(sensor, samples, paths)
        valid = np.array([time for time in times if time is not None], np.int64)
        is_epoch = bool(len(valid) and OWN_CLOCK_BELOW_NS < np.median(valid) < _LATEST_NS)
        rises = (
            len(valid) > 1
            and max((np.diff(valid) >= 0).mean(), (np.diff(valid) <= 0).mean()) > 0.7
            and valid.max() > valid.min()
        )
        is_named = bool(TIME.fullmatch(last_key(paths[-1])))
        if len(valid) >= 0.9 * len(samples) and is_named + is_epoch + rises >= 2:
            options = {"format": layout} if ambiguous else {"unit": unit} if unit and not is_epoch else {}
            distinct = len(set(valid.tolist()))
            found.append(_Candidate(paths, times, options, is_epoch, distinct, is_named, float(valid.mean())))
    if not found:
        return arrivals, []
    paths, times, options, is_epoch, *_ = _of_the_reading(found)
    all_paths = [path for one in found for path in one.paths]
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


def _of_the_reading(found: list[_Candidate]) -> _Candidate:
    """Of the stamps that change with most messages, and unless a name tells, the earliest: the others were
    added on the way."""
    most = max(one.distinct for one in found)

    def merit(one: _Candidate) -> tuple[bool, bool, int, bool, float]:
        name = " ".join(one.paths).lower()
        said = bool(_OF_THE_READING.search(name)) - bool(_OF_ITS_JOURNEY.search(name))
        fine = 2 * one.distinct > most if one.is_epoch else one.distinct == most
        return one.is_epoch, fine, said, one.is_named, -one.mean if one.is_epoch else 0

    return max(found, key=merit)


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
