"""Dates and times written as text.

The standard library reads ISO 8601. The other forms are not left to a general parser such as dateutil, which
makes a date of `09:15`, guesses at `03/04/2026`, and takes `GMT+0100` for an hour west of Greenwich.
"""

import re
from datetime import UTC, datetime, timedelta, timezone

AMBIGUOUS = "is ambiguous: the day or the month may come first"

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<first>[0-9]{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<second>[0-9]{1,2}|[a-z]{3,9})(?:,? |[-/.] ?)"
    r"(?P<third>[0-9]{1,4})"
    r"(?:(?:t|,? +)(?P<hour>[0-9]{1,2}):(?P<minute>[0-9]{2})(?::(?P<seconds>[0-9]{2})(?:[.,][0-9]+)?)?"
    r" ?(?P<half>am|pm)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<hours>[0-9]{1,2}):?(?P<minutes>[0-9]{2})?)?)?"
)
_FRACTION = re.compile(r"(?::[0-9]{2}:[0-9]{2}|[0-9]{6})[.,]([0-9]+)")
_FORMAT_REMEDY = 'Say how it is written, like time: {field: ..., format: "%d/%m/%Y %H:%M:%S"}'


def parse_date(text: str) -> tuple[datetime, int]:
    """A moment, which may have no zone, and the nanoseconds to add to it. Raises ValueError."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _parse_written(" ".join(text.lower().split()))
    else:
        if len(text) < 23 or not ("." in text or "," in text):
            return moment, 0
    fraction = _FRACTION.search(text)
    if fraction is None:
        return moment, 0
    return moment, int(fraction[1][:9].ljust(9, "0")) - 1000 * moment.microsecond


def _parse_written(text: str) -> datetime:
    found = _WRITTEN.fullmatch(text)
    if found is None:
        raise ValueError(f"is neither a number nor an ISO 8601 time. {_FORMAT_REMEDY}")
    year, month, day = _calendar(found["first"], found["second"], found["third"], found["mark"])
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "seconds"))
    try:
        if found["half"]:
            hour = list(range(1, 13)).index(hour) + 1
            hour = hour % 12 + (12 if found["half"] == "pm" else 0)
        zone = UTC if found["utc"] else None
        if found["sign"]:
            offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
            zone = timezone(offset if found["sign"] == "+" else -offset)
        leap = int(second == 60)
        return datetime(year, month, day, hour, minute, second - leap, tzinfo=zone) + timedelta(seconds=leap)
    except (ValueError, OverflowError):
        raise ValueError("is not a date and time that exists") from None


def _calendar(first: str, second: str, third: str, mark: str) -> tuple[int, int, int]:
    """Year, month and day, where the way they are written leaves no doubt."""
    if len(first) == 4 and first.isdigit():
        return int(first), _month(second), int(third)
    if len(third) != 4:
        raise ValueError(f"has no four-digit year, so the order of its parts is unclear. {_FORMAT_REMEDY}")
    if first.isalpha():
        return int(third), _month(first), int(second) if second.isdigit() else 0
    if second.isalpha() or mark == "." or int(first) > 12 or int(first) == int(second):
        return int(third), _month(second), int(first)
    if int(second) > 12:
        return int(third), int(first), int(second)
    raise ValueError(f"{AMBIGUOUS}. {_FORMAT_REMEDY}")


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0)
