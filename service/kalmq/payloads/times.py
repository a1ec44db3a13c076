"""Timestamps as devices send them, turned into integer nanoseconds."""

import contextlib
import math
import re
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import suggest
from kalmq.config.payload import TimeOptions
from kalmq.engine.batch import NO_TIME
from kalmq.payloads.dates import parse_date
from kalmq.payloads.scalars import NO_VALUE_WORDS, NUMBER, to_text

SPREADSHEET = "spreadsheet"
"""The `format` of days since 1899-12-30."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_MINUTE_NS = 60 * 10**9
_EARLIEST_NS = -1440 * _MINUTE_NS
"""An unset clock's midnight is before the epoch in zones east of Greenwich."""
LATEST_NS = 9 * 10**18
_COARSE_NS = 10**15
"""Past this a float holds microseconds but not nanoseconds, and its further digits are noise."""
_ROUNDED = re.compile(r"[0-9](?:\.[0-9]{1,5})?E\+(?:09|1[0-9])")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+][0-9]{2}:?[0-9]{2})")
_NOT_DECIMAL = str.maketrans("", "", "0123456789.")
_MAX_TRACKED = 500_000


def tick_by_magnitude(stamp: float) -> int:
    """Nanoseconds per unit of a stamp that may be in s, ms, µs or ns."""
    return 10**9 if stamp < 1e11 else 10**6 if stamp < 1e14 else 10**3 if stamp < 1e17 else 1


def to_seconds(time_ns: NDArray[np.int64]) -> NDArray[np.float64]:
    """The floats nearest to the given times, to the microsecond on a large clock."""
    return np.where(time_ns < _COARSE_NS, time_ns / 1e9, ((time_ns + 500) // 1000) / 1e6)


def one_to_seconds(time_ns: int) -> float:
    return time_ns / 1e9 if time_ns < _COARSE_NS else (time_ns + 500) // 1000 / 1e6


class _Course(NamedTuple):
    """How a device's local stamps have run so far."""

    time: int
    step: int = 0
    trend: int = 0
    """Steps forward less steps back, within ±3. Below 0 the stamps come newest first."""

    def after(self, time: int) -> "_Course":
        return _Course(time, time - self.time, max(-3, min(self.trend + (1 if time > self.time else -1), 3)))


class Clock:
    """Reads one sensor's stamps. Its errors are ValueErrors that complete the sentence "the time ..."."""

    def __init__(self, options: TimeOptions) -> None:
        self.zone = _zone(options.zone)
        self.remembers = isinstance(self.zone, ZoneInfo)
        """What a stamp means may depend on those before it."""
        self._tick = options.tick_ns
        self._format = options.format
        self._dateless = _check_format(options.format)
        self._previous: dict[str, _Course] = {}

    def read_numbers(self, stamps: list[Any]) -> NDArray[np.int64] | None:
        """A whole column at once, if it holds only valid numbers of one kind and unit."""
        kinds = set(map(type, stamps))
        if kinds == {str} and not self._format:
            stamps = _plain_numbers(stamps)
            kinds = set(map(type, stamps))
        if self._format or not kinds <= {int, float}:
            return None
        try:
            column = np.array(stamps, np.float64 if float in kinds else np.int64)
        except OverflowError:
            return None
        low, high = column.min().item(), column.max().item()
        tick = self._tick or tick_by_magnitude(high)
        if not (low >= 0 and high * tick < LATEST_NS and tick == (self._tick or tick_by_magnitude(low))):
            return None
        if float not in kinds:
            return column.astype(np.int64, copy=False) * tick
        if tick % 1000 or high * tick >= _COARSE_NS > low * tick:
            return None
        step = 1000 if low * tick >= _COARSE_NS else 1
        return np.rint(column * (tick / step)).astype(np.int64) * step  # type: ignore[no-any-return]

    def read(self, stamp: Any, received: int = NO_TIME, device: str = "") -> int | None:
        """One stamp in nanoseconds, or None if it says that there is none."""
        if type(stamp) is str:
            stamp = stamp.strip()
            if stamp.lower() in NO_VALUE_WORDS:
                return None
            if len(stamp) > 100:
                raise ValueError("is too long to be a time")
        elif stamp is None:
            return None
        elif type(stamp) not in (int, float):
            raise ValueError("is neither a number nor text")
        if self._format:
            time = self._place(self._formatted(to_text(stamp) or "", self._format), received, device)
        elif type(stamp) is not str:
            time = self._epoch(stamp)
        elif NUMBER.fullmatch(stamp):
            if _ROUNDED.fullmatch(stamp):
                raise ValueError("was rounded by a spreadsheet. Save that column as a number with all digits")
            time = self._epoch(int(stamp) if stamp.isdigit() else float(stamp))
        else:
            moment, nanoseconds = parse_date(stamp)
            time = self._place(moment, received, device) + nanoseconds
        if not _EARLIEST_NS <= time < LATEST_NS:
            raise ValueError('is not between the years 1970 and 2255. Check its "unit" or "format"')
        return time

    def _epoch(self, stamp: float) -> int:
        if not 0 <= stamp < math.inf:
            raise ValueError("is negative or not finite")
        tick = self._tick or tick_by_magnitude(stamp)
        if isinstance(stamp, int) or stamp * tick >= LATEST_NS:
            return int(stamp) * tick
        step = 1000 if stamp * tick >= _COARSE_NS else 1
        return round(stamp * (tick / step)) * step

    def _formatted(self, text: str, layout: str) -> datetime:
        try:
            if layout == SPREADSHEET:
                return datetime(1899, 12, 30) + timedelta(milliseconds=round(float(text) * 86_400_000))
            moment = datetime.strptime(text, layout)
        except (ValueError, OverflowError):
            raise ValueError(f'does not fit the format "{layout}"') from None
        return moment.replace(year=1970) if self._dateless else moment

    def _place(self, moment: datetime, received: int, device: str) -> int:
        if moment.tzinfo is not None:
            return _nanoseconds(moment)
        time = first = _nanoseconds(moment.replace(tzinfo=self.zone))
        if not self.remembers:
            return time
        second = _nanoseconds(moment.replace(tzinfo=self.zone, fold=1))
        previous = self._previous.get(device)
        if second > first:
            time = _choose_pass(first, second, received, previous)
        if previous is None or time != previous.time:
            if len(self._previous) >= _MAX_TRACKED:
                self._previous.clear()
            self._previous[device] = previous.after(time) if previous else _Course(time)
        return time


def _plain_numbers(stamps: list[str]) -> list[Any]:
    """The stamps as numbers if all are written with just digits and a point, else as they are."""
    text = "".join(stamps)
    if not text.translate(_NOT_DECIMAL) and len(text) <= 20 * len(stamps):
        with contextlib.suppress(ValueError):
            numbers: list[Any] = list(map(float if "." in text else int, stamps))
            # Beside a fraction, a whole number of nanoseconds would lose digits.
            return numbers if "." not in text or max(numbers) < 2**53 else stamps
    return stamps


def _choose_pass(first: int, second: int, received: int, previous: _Course | None) -> int:
    """When the clocks go back an hour comes twice. Tell which by the arrival, else by the stamp before."""
    nearest = min(first, second, key=lambda time: abs(time - received))
    if abs(nearest - received) <= 10 * _MINUTE_NS:
        return nearest
    if received != NO_TIME and second > received:
        return first
    if previous is None:
        return first
    last, step, trend = previous
    if abs(step) >= second - first and last in (first, second):
        return second if step > 0 else first
    if trend < 0 and last - second < second - first:
        return second if second <= last + 5 * _MINUTE_NS else first
    return first if first >= last - 5 * _MINUTE_NS else second


def _nanoseconds(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND * 1000


def _zone(name: str | None) -> tzinfo:
    if name is None or name.upper() in ("UTC", "Z"):
        return UTC
    if offset := _OFFSET.fullmatch(name):
        return datetime.strptime(offset[1], "%z").tzinfo or UTC
    try:
        if name not in ("localtime", "posixrules"):  # these name the host's own zone
            return ZoneInfo(name)
    except (KeyError, ValueError, IsADirectoryError):
        pass
    remedy = suggest(name, available_timezones() - {"localtime"})
    if not remedy.startswith("Did"):
        remedy = 'Write it like Europe/Oslo, UTC or "+01:00".'
    raise ValueError(f'"{name}" is not a time zone. {remedy}')


def _check_format(layout: str | None) -> bool:
    """Whether a valid format holds only a time of day."""
    if layout is None or layout == SPREADSHEET:
        return False
    codes = re.findall(r"%(.?)", layout)
    if "Z" in codes:
        raise ValueError('a zone\'s abbreviation (%Z) is ambiguous. Write it out as text and set "zone"')
    fields = [code for code in codes if code != "%"]
    if not fields or len(set(fields)) < len(fields) or not set(fields) <= set("aAbBdfHIjmMpSyYz"):
        raise ValueError(f'"{layout}" is not a time format. Write it like "%d/%m/%Y %H:%M:%S"')
    if set(codes) & set("bBdjm") and not set(codes) & set("yY"):
        raise ValueError("a date needs a year: %Y or %y")
    return not set(codes) & set("yY")
