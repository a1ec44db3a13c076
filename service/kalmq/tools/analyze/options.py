"""The `--rate` and `--at` options of `kalmq analyze`."""

import math
from collections.abc import Mapping, Sequence

from kalmq.config.base import parse_duration
from kalmq.config.errors import ConfigError, suggest
from kalmq.models.spec import FilterSpec
from kalmq.tools.analyze.point import settable

_MOST_VALUES = 16


def parse_rates(texts: Sequence[str], specs: Mapping[str, FilterSpec]) -> dict[str, float]:
    """Hz by sensor, from `SENSOR=HZ` or `SENSOR=DURATION`. With no name, it is the rate of all the others."""
    known = {sensor.name for spec in specs.values() for sensor in spec.sensors}
    common: dict[str, float] = {}
    named: dict[str, float] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if name and name not in known:
            raise ConfigError(f'--rate {text}: there is no sensor "{name}". {suggest(name, known)}')
        rate = _hertz(value)
        if not (rate == 0 or 1e-9 <= rate <= 1e9):
            raise ConfigError(
                f"--rate {text}: give readings per second (gps=10), the time between readings (gps=5m), "
                "or 0 to leave the sensor out."
            )
        if name:
            named[name] = rate
        else:
            common = dict.fromkeys(known, rate)
    return common | named


def _hertz(text: str) -> float:
    try:
        return float(text.lower().removesuffix("hz"))
    except ValueError:
        try:
            return float(1 / parse_duration(text))
        except (ValueError, ZeroDivisionError):
            return math.nan


def parse_point(texts: Sequence[str], specs: Mapping[str, FilterSpec]) -> dict[str, list[float]]:
    """Values by name, from `NAME=VALUE`, or `msg.NAME=VALUE,VALUE,…`."""
    known = {name for spec in specs.values() for name in settable(spec)}
    point = {}
    for text in texts:
        name, _, listed = (part.strip() for part in text.partition("="))
        if name not in known:
            raise ConfigError(
                f'--at {text}: "{name}" is no state, input or msg. value. {suggest(name, known)}'
            )
        most = _MOST_VALUES if name.startswith("msg.") else 1
        try:
            values = [float(value) for value in listed.split(",")]
        except ValueError:
            values = []
        if not 0 < len(values) <= most or not all(map(math.isfinite, values)):
            wanted = "one number" if most == 1 else f"1 to {most} numbers with commas between"
            raise ConfigError(f"--at {text}: give {wanted}, as in {name}=2.5.")
        point[name] = values
    return point
