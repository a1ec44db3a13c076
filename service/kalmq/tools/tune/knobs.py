"""Which numbers of a configuration are fitted."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from fnmatch import fnmatchcase
from typing import Any

from kalmq.config.errors import ConfigError, Location, suggest
from kalmq.config.model import ParameterConfig
from kalmq.config.schema import Config, FilterConfig
from kalmq.models import expressions
from kalmq.models.library import noise_settings
from kalmq.tools.document import Document, Place

LEARNT = "auto, so each device learns it as it runs"


class Kind(Enum):
    PROCESS = "process noise"
    SENSOR = "sensor noise"
    PARAMETER = "parameter"


@dataclass(frozen=True, slots=True)
class Knob:
    """One number of the file. Aliases can put it in several settings."""

    locations: tuple[Location, ...]
    kind: Kind
    start: float

    @property
    def name(self) -> str:
        return setting_name(self.locations[0])

    @property
    def is_latency(self) -> bool:
        return self.locations[0][4:] == ("latency",)

    @property
    def filters(self) -> set[str]:
        return {str(location[1]) for location in self.locations}


def setting_name(location: Location) -> str:
    """The dotted path below the filter."""
    path = location[2:-1] if location[-1] == "value" else location[2:]
    return ".".join(map(str, path))


def find_knobs(
    config: Config, document: Document, keep: Sequence[str] = (), terms: Sequence[Location] = ()
) -> tuple[list[Knob], dict[Location, str]]:
    """The numbers to fit, and the reason for each noise setting that is left alone.

    `keep` holds shell patterns for the names of settings to leave alone, with or without `FILTER.` in front.
    A pattern may also name one of the `terms`.
    """
    settings = [found for name, own in config.filters.items() for found in _settings(name, own)]
    kept: set[Location] = set()
    for pattern in keep:
        matched = {location for location, _, _ in settings if matches(location, pattern)}
        if not matched and not any(matches(location, pattern) for location in terms):
            remedy = suggest(pattern, {setting_name(location) for location, _, _ in settings})
            raise ConfigError(f'--keep "{pattern}" matches no setting that would be fitted. {remedy}')
        kept |= matched

    held = {document.place(location) for location in kept}
    knobs: dict[Place, Knob] = {}
    left: dict[Location, str] = {}
    for location, kind, value in settings:
        place = document.place(location)
        if place in held:
            left[location] = "named by --keep"
        elif document.from_environment(location):
            left[location] = "comes from the environment"
        elif value == "auto":
            left[location] = LEARNT
        elif config.filters[str(location[1])].group:
            left[location] = "belongs to `quantities`; write it as a filter of its own to tune it"
        elif isinstance(value, list):
            left[location] = "a matrix; write its entries with parameters, and mark them `tune: true`"
        elif isinstance(value, str):
            left[location] = "an expression; put a parameter in it, and mark that `tune: true`"
        else:
            shared = knobs[place].locations if place in knobs else ()
            knobs[place] = Knob((*shared, location), kind, value)
    return list(knobs.values()), left


def with_values(data: Any, values: Mapping[Location, float]) -> Any:
    """A copy of a configuration's plain data with other numbers."""
    data = copy.deepcopy(data)
    for location, value in values.items():
        block = data
        for key in location[:-1]:
            block = block[key] if isinstance(key, int) else block.setdefault(key, {})
        block[location[-1]] = value
    return data


def matches(location: Location, pattern: str) -> bool:
    name = setting_name(location)
    return fnmatchcase(name, pattern) or fnmatchcase(f"{location[1]}.{name}", pattern)


def _settings(name: str, config: FilterConfig) -> Iterator[tuple[Location, Kind, Any]]:
    at: Location = ("filters", name)
    parameters: dict[str, tuple[Location, ParameterConfig]] = {
        key: ((*block, "parameters", key, "value"), parameter)
        for block, own in (((*at, "model"), config.model.parameters), (at, config.parameters))
        for key, parameter in own.items()
    }
    marked = {key for key, (_, parameter) in parameters.items() if parameter.tune}
    for location, value in _noise_values(at, config):
        # A noise of 0 says that there is none. An expression is fitted through its marked parameters.
        if value and not _names(value) & marked:
            yield location, Kind.PROCESS if location[2] == "model" else Kind.SENSOR, value
    for location, value in noise_settings(name, config).items():
        if value:
            drives_state = location[2] == "model" or str(location[-1]).endswith("noise")
            yield location, Kind.PROCESS if drives_state else Kind.SENSOR, value
    for location, parameter in parameters.values():
        if parameter.tune:
            yield location, Kind.PARAMETER, parameter.value


def _noise_values(at: Location, config: FilterConfig) -> Iterator[tuple[Location, Any]]:
    for key, state in config.model.states.items():
        yield (*at, "model", "states", key, "noise"), state.noise
    for key, disturbance in config.model.disturbances.items():
        yield (*at, "model", "disturbances", key, "noise"), disturbance.noise
    yield (*at, "model", "covariance"), config.model.covariance
    for name, sensor in config.sensors.items():
        for key, field in sensor.fields.items():
            yield (*at, "sensors", name, "fields", key, "std"), field.std
            yield (*at, "sensors", name, "fields", key, "density"), field.density
        yield (*at, "sensors", name, "covariance"), sensor.covariance


def _names(value: Any) -> set[str]:
    if isinstance(value, list):
        return {name for item in value for name in _names(item)}
    return set(expressions.names(value)) if isinstance(value, str) else set()
