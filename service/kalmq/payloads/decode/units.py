"""Unit conversions, worked out once by pint and then applied as a factor and an offset."""

import functools
import json
import math
import re
from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NamedTuple

from kalmq.kernels.apart import apart
from kalmq.kernels.folder import cached
from kalmq.kernels.sources import digest

# Units only, with small powers: pint would also evaluate arithmetic such as 9**9**9.
_TERM = r"(?:[^\W\d]|[°%‰])+(?:(?:\^|\*\*)?-?[0-9²³])?"
_UNIT = re.compile(rf"(?:1|{_TERM})(?: ?[/*· ] ?{_TERM}){{0,4}}")
_MAX_LENGTH = 40

# Spellings that devices use, in lower case, for which pint knows another meaning or none.
_ALSO_WRITTEN = {
    "degC": "c °c ℃ cel celsius",
    "degF": "f °f ℉ fahrenheit",
    "K": "k kelvin",
    "km/h": "km/h kmh kph km_h kmph",
    "m/s": "m_s mps",
    "mph": "mph mi_h",
    "knot": "kn kt kts knots",
    "degree": "° lat lon degrees",
    "degree/s": "°/s dps",
    "hPa": "hpa mb mbar",
    "kPa": "kpa",
    "Pa": "pa",
    "psi": "psi",
    "mmHg": "mmhg",
    "inHg": "inhg",
    "percent": "% %rh %h %el",
    "dimensionless": "/ ratio",
    "standard_gravity": "g",
    "millistandard_gravity": "mg",
    "sensor_gauss": "gauss gs",
    "millisensor_gauss": "mgauss milligauss",
}
_SPELLINGS = {spelling: unit for unit, spellings in _ALSO_WRITTEN.items() for spelling in spellings.split()}
_SYMBOLS = {
    "degc": "°C",
    "degf": "°F",
    "degree": "°",
    "deg": "°",
    "degree/s": "°/s",
    "deg/s": "°/s",
    "percent": "%",
    "knot": "kn",
    "lux": "lx",
    "l": "L",
    "l/s": "L/s",
    "l/min": "L/min",
    "l/h": "L/h",
    "meter": "m",
    "metre": "m",
    "inch": "in",
    "watt": "W",
    "volt": "V",
    "ampere": "A",
    "kwh": "kWh",
}
_AS_WRITTEN = ("g", "mg", "mb", "mbar", "kn", "/", "ratio")
"""In lower case. They have a second meaning, or are symbols already."""
# Pint sees no difference between these, but none turns into another.
_QUANTITIES = ("lat", "lon", "%rh", "%el")


class Conversion(NamedTuple):
    factor: float = 1.0
    offset: float = 0.0


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    # Pint's own gauss is of another system of units, and does not convert to tesla.
    registry.define("sensor_gauss = 1e-4 * tesla")
    return registry


def _meanings(text: str) -> list[Any]:
    """What a unit may stand for: `F` is farad or Fahrenheit, and only the other unit can tell."""
    text = text.strip()
    names = [_SPELLINGS[text.lower()]] if text.lower() in _SPELLINGS else []
    if len(text) <= _MAX_LENGTH and _UNIT.fullmatch(text):
        names.append(re.sub(r"(?<=[A-Za-z])(-?[0-9])(?![A-Za-z])", r"**\1", text))
    units = []
    for name in names:
        try:
            units.append(_registry().Unit(name))
        except Exception:  # pint lets the errors of its tokenizer and of arithmetic through
            continue
    return units


def _root(unit: Any) -> Any:
    """An angle, a ratio and a count of bits all have no dimension, but their roots differ."""
    return _registry().get_root_units(unit, check_nonmult=False)[1]


def symbol(unit: str) -> str:
    """As people write it, and as Home Assistant demands it: °C for degC, μg/m³ for ug/m3."""
    if unit.lower() in _AS_WRITTEN:
        return unit
    unit = _SPELLINGS.get(unit.lower(), unit)
    unit = _SYMBOLS.get(unit.lower(), unit)
    unit = re.sub(r"\b(m|cm|mm|km|ft|in|s)(?:\^|\*\*)?([23])\b", lambda m: m[1] + "²³"[int(m[2]) - 2], unit)
    return re.sub(r"^[uµ](?=[gsSAVm]\b)", "μ", unit)


def is_unit(text: str) -> bool:
    return bool(_meanings(text))


@functools.lru_cache(maxsize=1024)
def _remembered(question: Callable[..., Any], *units: str) -> Any:
    """From the cache folder, which spares later starts pint. Not for a message's units, which are endless."""
    key = f"{version('pint')} {digest(__file__)} {question.__name__} {units!r}"
    return json.loads(cached("units", key, lambda: json.dumps(apart(question, *units)).encode()))


def check_unit(unit: str) -> None:
    """Raise ValueError unless this unit of the configuration is known."""
    if not _remembered(is_unit, unit):
        raise ValueError(f'"{unit}" is not a known unit. Write it like m/s, km/h, degF, hPa or deg')


def configured_conversion(unit: str, to: str) -> Conversion | None:
    """`conversion`, between units of the configuration."""
    found = Conversion() if unit == to else _remembered(conversion, unit, to)
    return found and Conversion(*found)


@functools.lru_cache(maxsize=1024)
def conversion(unit: str, to: str) -> Conversion | None:
    """How to turn one unit into another, or None if no factor and offset do that."""
    if unit == to:
        return Conversion()
    if len({unit.strip().lower(), to.strip().lower()}.intersection(_QUANTITIES)) == 2:
        return None
    for source in _meanings(unit):
        for target in _meanings(to):
            if source.dimensionless and _root(source) != _root(target):
                continue
            try:
                zero, one, far = (float(_registry().convert(x, source, target)) for x in (0.0, 1.0, 128.0))
            except Exception:  # different dimensions, or a logarithmic unit at 0
                continue
            factor = (far - zero) / 128 if zero else one
            if (
                math.isfinite(factor)
                and factor
                and math.isclose(zero + 128 * (one - zero), far, rel_tol=1e-9)
            ):
                return Conversion(factor, zero)
    return None
