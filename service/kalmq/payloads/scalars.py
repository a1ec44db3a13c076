"""What a single value of a payload means: a number, no value, or text."""

import math
import re
from typing import Any

from kalmq.payloads.messages import BadMessage, Reason

NO_VALUE_WORDS = frozenset(
    {"", "-", "--", "#n/a", "-nan", "n/a", "na", "nan", "nil", "none", "null", "unavailable", "unknown"}
)
NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_KINDS = {bool: "true or false", str: "text", list: "an array", dict: "an object", bytes: "binary data"}


def to_number(value: Any, name: str) -> float:
    """A finite number, or NaN for no value."""
    if math.isinf(number := to_any_number(value, name)):
        raise BadMessage(Reason.OUT_OF_RANGE, f'"{name}" is infinite')
    return number


def to_any_number(value: Any, name: str, *, switch: bool = False) -> float:
    """The same, but it may be infinite. With `switch`, on and off count as 1 and 0."""
    kind = type(value)
    if value is None:
        return math.nan
    if kind is str:
        value = value.strip().lower().replace("−", "-")
        if value in NO_VALUE_WORDS:
            return math.nan
        if switch and value in _SWITCHES:
            return _SWITCHES[value]
    if kind is float or kind is int or (kind is str and NUMBER.fullmatch(value)) or (switch and kind is bool):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    raise BadMessage(Reason.WRONG_TYPE, f'"{name}" is {_KINDS.get(kind, "something else")}, not a number')


def to_text(value: Any) -> str | None:
    """The text by which a value is compared or named, so that 2, 2.0 and "2" agree."""
    kind = type(value)
    if kind is str:
        return str(value)
    if kind is bool:
        return "true" if value else "false"
    if kind is int:
        return str(value) if value.bit_length() < 1000 else None
    if kind is float and math.isfinite(value):
        return str(int(value)) if value.is_integer() else repr(value)
    return None
