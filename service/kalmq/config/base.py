"""What every section of the schema shares."""

import re
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_PART = re.compile(r"(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(us|ms|s|min|m|h|d|w)\s*")
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+| ?[a-z]+)?")
_CENTURY_S = 100 * 365.25 * 86400


class Written(float):
    """A number that remembers its spelling, since `1.10` or `12e34` may also be an id or a password."""

    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = str(text)
        return number

    def __str__(self) -> str:
        return self.text


class Section(BaseModel):
    """A block of the configuration. An unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )


def short_form(key: str) -> Any:
    """For a section's body: a bare value stands for a block with only this key."""

    def expand(cls: type[Section], data: Any) -> Any:
        return data if isinstance(data, dict | cls) else {key: data}

    return model_validator(mode="before")(classmethod(expand))  # type: ignore[arg-type]


def parse_duration(value: Any) -> Any:
    """Turn `90`, `500ms` or `1h30m` into seconds."""
    if not isinstance(value, str | bool):
        return value
    text = str(value).strip().lower()
    if text and not _PART.sub("", text):
        return sum(float(number) * _SECONDS[unit] for number, unit in _PART.findall(text))
    try:
        return float(text)
    except ValueError:
        raise ValueError(f'"{value}" is not a duration. Write it like 500ms, 60s, 5m, 2h or 7d') from None


def _parse_shift(value: Any) -> Any:
    negative = isinstance(value, str) and re.match(r"\s*-[\d.]", value)
    return -parse_duration(value.strip()[1:]) if negative else parse_duration(value)


def as_switch(value: Any) -> bool | None:
    """Whether a setting that may also hold something else says on or off. None if it says neither."""
    return _SWITCH.get(str(value).lower()) if isinstance(value, bool | str) else None


def switch(*keys: str, on: Any = None) -> Any:
    """For a section's body: these settings may say off, which gives None, and perhaps on."""

    def read(value: Any) -> Any:
        return {True: value if on is None else on, False: None, None: value}[as_switch(value)]

    return field_validator(*keys, mode="before")(read)


def _listed(items: list[Any]) -> str:
    """A vector, or a row of a table, as it is written in an expression."""
    return f"[{', '.join(str(_number_or_text(item)) for item in items)}]"


def _number_or_text(value: Any) -> Any:
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        return f"[{', '.join(map(_listed, value))}]"
    if isinstance(value, list) and len(value) == 3:
        return _listed(value)
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("expected a number or an expression. Put an expression with commas in quotes")
    try:
        return float(value)
    except ValueError:
        if DECIMAL_COMMA.fullmatch(str(value)):
            raise ValueError("write the number with a point, not a decimal comma") from None
        return value


Duration = Annotated[float, BeforeValidator(parse_duration), Field(ge=0, le=_CENTURY_S)]
"""Seconds."""

Shift = Annotated[float, BeforeValidator(_parse_shift), Field(ge=-_CENTURY_S, le=_CENTURY_S)]
"""Seconds, of either sign."""

PositiveDuration = Annotated[Duration, Field(gt=0)]

Expression = Annotated[float | str, BeforeValidator(_number_or_text)]
"""A number, or a formula that `kalmq.models.expressions` parses."""
