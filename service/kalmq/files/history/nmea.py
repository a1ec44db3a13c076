"""NMEA 0183: the sentences of each moment as one fix, under the names that the gps preset reads."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby
from typing import Any, NamedTuple

from kalmq.files.history.rows import Row
from kalmq.files.options import Problems
from kalmq.files.source import Lines

SENTENCE = re.compile(rb"\$[A-Z]{4,6},[^$]*")
"""Loggers put their own stamps in front of it."""

_USED = (b"RMC", b"GGA", b"GLL", b"VTG", b"ZDA")
_KNOT = 1852 / 3600
_HALF_A_DAY = timedelta(hours=12)
_NO_DATE = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_WAITING = 100_000
_NUMBERS = {
    "RMC": {"speed": "spd_over_grnd", "course": "true_course"},
    "VTG": {"speed": "spd_over_grnd_kts", "course": "true_track"},
    "GGA": {"altitude": "altitude", "hdop": "horizontal_dil", "satellites": "num_sats"},
}


class _Sentence(NamedTuple):
    line: int
    moment: time | None
    day: date | None
    values: dict[str, Any]


def read_nmea(batches: Iterable[Lines], device: str, problems: Problems) -> Iterator[Row]:
    """Fixes from before the first date wait for it. If none comes, their clock starts at the first
    midnight."""
    last = _NO_DATE
    waiting: list[Row] = []
    for moment, group in groupby(_sentences(batches, problems), lambda sentence: sentence.moment):
        sentences = list(group)
        if moment is None:
            continue
        day = next((sentence.day for sentence in sentences if sentence.day), None)
        counted = datetime.combine(last.date(), moment, UTC)
        counted += timedelta(days=counted < last - _HALF_A_DAY)
        last = datetime.combine(day, moment, UTC) if day else counted
        for _, fix in waiting if day else ():
            fix["ts"] += (last - counted).total_seconds()
        values = {key: value for sentence in sentences for key, value in sentence.values.items()}
        if "lat" in values:
            waiting.append((sentences[0].line, {"device": device, "ts": last.timestamp(), **values}))
        if last.year > _NO_DATE.year or len(waiting) > _MOST_WAITING:
            yield from waiting
            waiting = []
    yield from waiting


def _sentences(batches: Iterable[Lines], problems: Problems) -> Iterator[_Sentence]:
    import pynmea2

    moment, checked = None, False
    for batch in batches:
        for number, line in enumerate(batch.lines, batch.first):
            if (found := SENTENCE.search(line)) is None:
                if b"$" in line:
                    problems.bad_line(number, "the NMEA sentence is damaged or cut short", line)
                continue
            if found[0][3:6] not in _USED or found[0][1:2] == b"P":
                continue
            text, star, checksum = found[0].decode(errors="replace").partition("*")
            checked |= bool(star)
            try:
                sentence = pynmea2.parse(text + star + checksum[:2], check=checked)
                day, values = _content(sentence)
                moment = getattr(sentence, "timestamp", moment)
                if not isinstance(moment, time | None):
                    raise ValueError
            except (ValueError, TypeError):
                problems.bad_line(number, "the NMEA sentence is damaged or cut short", line)
                moment = None
                continue
            yield _Sentence(number, moment, day, values)


def _content(sentence: Any) -> tuple[date | None, dict[str, Any]]:
    """The date, and the values of a valid fix."""
    kind = sentence.sentence_type
    valid = sentence.status == "A" if kind in ("RMC", "GLL") else kind != "GGA" or sentence.gps_qual
    day = sentence.datestamp if kind == "RMC" or (kind == "ZDA" and sentence.year) else None
    if not isinstance(day, date | None):
        raise ValueError
    if not valid:
        return day, {}
    given = {key: getattr(sentence, name) for key, name in _NUMBERS.get(kind, {}).items()}
    values = {key: float(value) for key, value in given.items() if value not in (None, "")}
    if "speed" in values:
        values["speed"] *= _KNOT
    if getattr(sentence, "lat", None) and sentence.lon:
        values |= {"lat": sentence.latitude, "lon": sentence.longitude}
    return day, values
