"""Scaling the error budget until the published region holds a reference track as often as it says."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from kalmq.config.errors import Location
from kalmq.config.schema import FilterConfig
from kalmq.models.spec import FilterSpec
from kalmq.tools.document import Document
from kalmq.tools.tune.comparison import Arena

_WANTED = 0.95
_LEAST, _MOST = 0.25, 1000.0
"""Factors on what is declared. One recording is too little to shrink it by more."""
_OPTIONS = {
    "direct": ("systematic",),
    "barometer": ("systematic",),
    "gps": ("systematic", "systematic_share"),
    "range": ("systematic", "common_systematic"),
    "rssi": ("systematic", "common_systematic"),
    "landmark": ("range_systematic", "bearing_systematic"),
    "range_bearing": ("range_systematic", "bearing_systematic"),
}


def declared_sizes(name: str, config: FilterConfig) -> dict[Location, float]:
    sizes: dict[Location, Any] = {}
    for sensor, own in config.sensors.items():
        at, given = ("filters", name, "sensors", sensor), own.model_extra or {}
        sizes |= {(*at, key): given.get(key) for key in _OPTIONS.get(own.use or "", ())}
        sizes[*at, "latency_std"] = own.latency_std
        for key, field in own.fields.items():
            sizes[*at, "fields", key, "systematic"] = field.systematic
            sizes[*at, "fields", key, "common_systematic"] = field.common_systematic
    return {at: float(size) for at, size in sizes.items() if isinstance(size, int | float) and size > 0}


def first_sizes(config: FilterConfig, spec: FilterSpec) -> Iterator[tuple[Location, float]]:
    """For a filter that declares no budget: a tenth of each sensor's noise, to be scaled."""
    for (sensor, own), expanded in zip(config.sensors.items(), spec.sensors, strict=True):
        at: Location = ("filters", spec.name, "sensors", sensor)
        places: list[tuple[Location, Any]] = []
        if own.use is None:
            places = [((*at, "fields", key, "systematic"), own.fields[key].std) for key in expanded.measured]
        elif keys := _OPTIONS.get(own.use):
            places = [((*at, keys[0]), (own.model_extra or {}).get(keys[0].replace("systematic", "std")))]
        yield from ((place, std / 10 if isinstance(std, int | float) else 0.1) for place, std in places)


def cover(
    name: str,
    sizes: Mapping[Location, float],
    values: Mapping[Location, float | None],
    document: Document,
    arena: Arena,
) -> dict[Location, float]:
    """The sizes times the least factor that is enough, by bisection."""

    def scaled(factor: float) -> dict[Location, float]:
        return {at: float(f"{factor * size:.2g}") for at, size in sizes.items()}

    def covers(factor: float) -> bool:
        found = arena.enter(document.with_values({**values, **scaled(factor)})).score(name).truth
        return found is not None and found.coverage >= _WANTED

    low, high = _LEAST, _MOST
    if not sizes or not covers(high):
        return {}
    while high > 1.1 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if covers(middle) else (middle, high)
    return scaled(high)
