"""The topics that a configuration publishes on: each must be valid, and none may lead back to its filter."""

import re
from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import NamedTuple

from kalmq.config.errors import Location, SettingError, suggest
from kalmq.config.schema import Config
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.decode.settings import setting
from kalmq.payloads.topics import TopicPattern, check_template, fill_topic

_ANY_ID = "\N{OBJECT REPLACEMENT CHARACTER}"
"""Stands for a device id that no pattern spells out."""


class _Output(NamedTuple):
    location: Location
    template: str
    names: tuple[str, ...]
    spec: FilterSpec | None = None
    may_be_read: bool = False
    """By another filter."""


def check_outputs(
    config: Config, specs: Mapping[str, FilterSpec], readers: Sequence[SensorReader]
) -> list[str]:
    """Returns the filters that another one reads, each before its readers. Raises `SettingError`."""
    sources: dict[str, dict[str, SensorReader]] = {name: {} for name in specs}
    for output in _outputs(config, specs):
        with setting(output.location):
            check_template(output.template, output.names)
        for template, reader in product(_with_names(output), readers):
            if all(reader.locate(topic) is None for topic in _likeliest(template, reader.pattern)):
                continue
            if not (output.may_be_read and output.spec and output.spec.group != specs[reader.filter].group):
                with setting(reader.location, "topic"):
                    raise ValueError(_heard(template, output.location, reader))
            sources[reader.filter][output.spec.name] = reader
    try:
        order = list(TopologicalSorter(sources).static_order())
    except CycleError as error:
        cycle = error.args[1]
        location = (*sources[cycle[1]][cycle[0]].location, "topic")
        text = f"the filters read each other's estimates in a cycle: {' → '.join(cycle)}. Change one topic."
        raise SettingError(location, text) from None
    _check_names(specs)
    return [name for name in order if any(name in read for read in sources.values())]


def own_topics(config: Config, specs: Mapping[str, FilterSpec]) -> list[TopicPattern]:
    """Patterns for all that the configuration publishes on."""
    templates = {template for output in _outputs(config, specs) for template in _with_names(output)}
    return [TopicPattern(re.sub(r"[^/]*\{device\}[^/]*", "+", template)) for template in templates]


def _check_names(specs: Mapping[str, FilterSpec]) -> None:
    for spec in specs.values():
        publish, at = spec.config.publish, ("filters", spec.name, "publish")
        entities = (publish.home_assistant and publish.home_assistant.entities) or ()
        named = [("home_assistant", "entities", name) for name in entities]
        for *keys, name in [*named, *(("delta", name) for name in publish.delta or () if name)]:
            with setting(at, *keys, name):
                if name not in spec.names:
                    raise ValueError(f"the model has no such state or output. {suggest(name, spec.names)}")
        with setting(at, "values"):
            if publish.values and len(spec.names) > 1 and "{name}" not in publish.values:
                raise ValueError("each state needs a topic of its own. Put {name} in it")


def _outputs(config: Config, specs: Mapping[str, FilterSpec]) -> Iterator[_Output]:
    if config.mqtt.availability_topic:
        yield _Output(("mqtt", "status_topic"), re.sub("[{}]", "_", config.mqtt.availability_topic), ())
    usual = ("filter", "device")
    for spec in specs.values():
        publish, at = spec.config.publish, ("filters", spec.name, "publish")
        yield _Output((*at, "topic"), publish.topic, usual, spec, True)
        if publish.values:
            yield _Output((*at, "values"), publish.values, (*usual, "name"), spec, True)
        if publish.smoothed:
            yield _Output((*at, "smoothed", "topic"), publish.smoothed.topic, usual, spec, True)
        if publish.events and spec.config.zones:
            yield _Output((*at, "events"), publish.events, usual, spec)
        if publish.rejected is not None:
            yield _Output((*at, "rejected"), publish.rejected, (*usual, "sensor"), spec)
        if spec.config.health.topic is not None:
            yield _Output(("filters", spec.name, "health", "topic"), spec.config.health.topic, usual, spec)
        if publish.home_assistant:
            for component in ("sensor", "binary_sensor", "device_tracker"):
                template = f"{publish.home_assistant.prefix}/{component}/kalmq/{{device}}/config"
                yield _Output((*at, "home_assistant", "prefix"), template, ("device",), spec)


def _with_names(output: _Output) -> set[str]:
    """The output's topics, with only `{device}` left open."""
    spec = output.spec
    if spec is None:
        return {output.template}
    pairs = product(spec.sensors, spec.names)
    return {fill_topic(output.template, filter=spec.name, sensor=one.name, name=name) for one, name in pairs}


def _heard(template: str, location: Location, reader: SensorReader) -> str:
    shown = template.replace("{device}", "+") if "/{device}/" in f"/{template}/" else template
    return (
        f'"{reader.pattern.text}" matches "{template}", which kalmq itself publishes on '
        f'({".".join(map(str, location))}). Change one of them, or add exclude: "{shown}"'
    )


def _likeliest(template: str, pattern: TopicPattern) -> Iterator[str]:
    """The output's topics for the device ids that come closest to matching a pattern."""
    own = template.split("/")
    # Levels line up from the left, and from the right behind a part that spans levels.
    for theirs in (pattern.levels, ([""] * len(own) + pattern.levels)[-len(own) :]):
        ids = [_ANY_ID]
        for level, wanted in zip(own, theirs, strict=False):
            if "{device}" in level and wanted not in ("", "+", "#"):
                before, _, after = level.partition("{device}")
                text = re.sub(r"\{.*\}", _ANY_ID, wanted)
                ids.append(text.removeprefix(before).removesuffix(after))
        yield from (template.replace("{device}", device) for device in ids if device)
