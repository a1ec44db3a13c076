"""Checks on the options that a user gives to a library entry."""

import keyword
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kalmq.config.base import as_switch, parse_duration
from kalmq.config.errors import Location, SettingError, suggest
from kalmq.models.expressions import ExpressionError, parse
from kalmq.models.library.entries import Entry

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
# YAML or float() would read these as something other than a name.
_NOT_NAMES = {"null", "true", "false", "nan", "inf", "infinity"}
_MOST_ITEMS = 64
_COORDINATES = ("x", "y", "z")


@dataclass(frozen=True)
class Formula:
    """An expression, as opposed to a path or other text."""

    text: str

    @property
    def points(self) -> tuple[tuple[float, float], ...]:
        """If it is a table."""
        return parse(self.text).points


def _constant(value: Any) -> float:
    try:
        if isinstance(value, bool) or not math.isfinite(number := float(value)):
            raise ValueError
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be a finite number") from None
    return number


def _number(value: Any) -> float | Formula:
    if not isinstance(value, str):
        return _constant(value)
    try:
        float(value)
    except ValueError:
        return _formula(value)
    return _constant(value)


def _formula(value: Any) -> Formula:
    """Whole by itself, so that it cannot change the meaning of an equation around it."""
    if not isinstance(value, str) or "#" in value:
        raise ValueError("must be a number or an expression, without #")
    try:
        parse(value)
    except ExpressionError as error:
        raise ValueError(f"has {error}") from None
    return Formula(" ".join(value.split()))


def _table(value: Any) -> Formula:
    if not isinstance(value, list) or not value or not all(isinstance(row, list) for row in value):
        raise ValueError("must be a list of pairs, such as [[0, 3.0], [1, 4.2]]")
    return _formula(str([[_constant(number) for number in row] for row in value]))


def _positive(value: Any) -> float | Formula:
    number = _number(value)
    if isinstance(number, float) and number <= 0:
        raise ValueError("must be above 0")
    return number


def _noise(value: Any) -> float | Formula:
    number = _number(value)
    if isinstance(number, float) and number < 0:
        raise ValueError("must not be negative")
    return number


def _duration(value: Any) -> float | Formula:
    if isinstance(value, str) and not re.match(r"\s*[-+.\d]", value):
        return _formula(value)
    try:
        seconds = parse_duration(value)
    except ValueError:
        raise ValueError("must be a duration such as 500ms, 60s, 5m or 2h, or a parameter") from None
    return _positive(seconds)


def _name(value: Any) -> str:
    valid = isinstance(value, str) and _NAME.fullmatch(value)
    if not valid or keyword.iskeyword(value) or value.lower() in _NOT_NAMES:
        raise ValueError("must be a name of letters, digits and _, such as temperature, or a list of such")
    return str(value)


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise ValueError('must be text. Put quotes around text that starts with "{"')
    return str(value)


def _flag(value: Any) -> bool:
    if (word := as_switch(value)) is None:
        raise ValueError("must be true or false")
    return word


def _list_of(check: Callable[[Any], Any], *, distinct: bool = False) -> Callable[[Any], list[Any]]:
    def convert(value: Any) -> list[Any]:
        given = value if isinstance(value, list | tuple) else [value]
        if not 1 <= len(given) <= _MOST_ITEMS:
            raise ValueError(f"must hold 1 to {_MOST_ITEMS} items")
        items = [check(item) for item in given]
        if distinct and len(set(items)) < len(items):
            raise ValueError("holds an item twice. Remove one")
        return items

    return convert


def _points(value: Any) -> dict[str, dict[str, float]]:
    if not isinstance(value, dict) or not value:
        raise ValueError("must give a position for each id, such as {door: [0, 0], desk: [4.5, 2]}")
    rows = {str(key): _point(str(key), point) for key, point in value.items()}
    first = next(iter(rows))
    for key, row in rows.items():
        if row.keys() != rows[first].keys():
            raise ValueError(
                f'gives {", ".join(row)} for "{key}" but {", ".join(rows[first])} for "{first}". '
                "Give the same for each"
            )
    return rows


def _point(key: str, point: Any) -> dict[str, float]:
    if isinstance(point, list | tuple) and len(point) <= len(_COORDINATES):
        point = dict(zip(_COORDINATES, point, strict=False))
    try:
        if not isinstance(point, dict) or "x" not in point or ("z" in point and "y" not in point):
            raise ValueError
        row = {column: _constant(number) for column, number in point.items()}
    except ValueError:
        raise ValueError(f'needs numbers for "{key}", such as [4.5, 2] or [4.5, 2, 1.8]') from None
    columns = (*_COORDINATES, "offset")
    for column in row.keys() - columns:
        raise ValueError(f'has an unknown key "{column}" in "{key}". {suggest(str(column), columns)}')
    return row


def _by_anchor(value: Any) -> dict[str, float]:
    try:
        return {str(key): _constant(number) for key, number in value.items()}
    except (AttributeError, ValueError):
        raise ValueError("must give a number for each id, such as {door: 0.12, desk: -0.05}") from None


KINDS: dict[str, Callable[[Any], Any]] = {
    "number": _number,
    "numbers": _list_of(_number),
    "positive": _positive,
    "noise": _noise,
    "std": _positive,
    "size": _noise,
    "duration": _duration,
    "formulas": _list_of(_formula),
    "names": _list_of(_name, distinct=True),
    "table": _table,
    "text": _text,
    "paths": _list_of(_text, distinct=True),
    "points": _points,
    "by_anchor": _by_anchor,
    "flag": _flag,
}
NOISE_KINDS = ("noise", "std")


def check_options(entry: Entry, given: Mapping[str, Any], location: Location) -> dict[str, Any]:
    """Every option of the entry, converted, with defaults filled in. None stands for one left off."""
    values: dict[str, Any] = {}
    for key, option in entry.options.items():
        value = given.get(key, option.default)
        if value is None and (option.required or (option.default is not None and not option.optional)):
            raise SettingError((*location, key), f'{entry.name} needs a value for "{key}". {option.help}')
        try:
            values[key] = None if value is None else KINDS[option.kind](value)
        except ValueError as error:
            message = f'"{key}" of {entry.name} {error}'
            raise SettingError((*location, key), message + ("" if message[-1] in ".?" else ".")) from None
    if values.get("offsets"):
        values["anchors"] = _with_offsets(values["anchors"] or {}, values["offsets"], location)
    if values.get("drift_std") and values["anchors"]:
        numbered = enumerate(values["anchors"].items(), start=1)
        values["anchors"] = {key: row | {"number": float(number)} for number, (key, row) in numbered}
    return values


def _with_offsets(
    anchors: dict[str, dict[str, float]], offsets: dict[str, float], location: Location
) -> dict[str, dict[str, float]]:
    for key in offsets.keys() - anchors.keys():
        remedy = suggest(key, anchors) if anchors else 'Give the sensor "anchors".'
        raise SettingError((*location, "offsets", key), f'there is no anchor "{key}". {remedy}')
    return {key: row | {"offset": row.get("offset", 0) + offsets.get(key, 0)} for key, row in anchors.items()}
