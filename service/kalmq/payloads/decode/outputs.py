"""The topics that a configuration publishes on: each must be valid, and none may be one of its inputs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from kalmq.config.errors import Location, suggest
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


def check_outputs(config: Config, specs: Mapping[str, FilterSpec], readers: Sequence[SensorReader]) -> None:
    """Raises `SettingError`."""
    for output in _outputs(config, specs):
        with setting(output.location):
            check_template(output.template, output.names)
        for template in _with_names(output):
            for reader in readers:
                with setting(reader.location, "topic"):
                    _check_unheard(template, output.location, reader)
    for spec in specs.values():
        discovery = spec.config.publish.home_assistant
        for name in (discovery and discovery.entities) or ():
            with setting(("filters", spec.name, "publish", "home_assistant", "entities", name)):
                if name not in spec.names:
                    raise ValueError(f"the model has no such state or output. {suggest(name, spec.names)}")


def _outputs(config: Config, specs: Mapping[str, FilterSpec]) -> Iterator[_Output]:
    if config.mqtt.availability_topic:
        yield _Output(("mqtt", "status_topic"), re.sub("[{}]", "_", config.mqtt.availability_topic), ())
    usual = ("filter", "device")
    for spec in specs.values():
        publish, at = spec.config.publish, ("filters", spec.name, "publish")
        yield _Output((*at, "topic"), publish.topic, usual, spec)
        if publish.smoothed:
            yield _Output((*at, "smoothed", "topic"), publish.smoothed.topic, usual, spec)
        if publish.rejected is not None:
            yield _Output((*at, "rejected"), publish.rejected, (*usual, "sensor"), spec)
        if spec.config.health.topic is not None:
            yield _Output(("filters", spec.name, "health", "topic"), spec.config.health.topic, usual, spec)
        if publish.home_assistant:
            for component in ("sensor", "device_tracker"):
                template = f"{publish.home_assistant.prefix}/{component}/kalmq/{{device}}/config"
                yield _Output((*at, "home_assistant", "prefix"), template, ("device",), spec)


def _with_names(output: _Output) -> set[str]:
    """The output's topics, with only `{device}` left open."""
    spec = output.spec
    if spec is None:
        return {output.template}
    return {fill_topic(output.template, filter=spec.name, sensor=sensor.name) for sensor in spec.sensors}


def _check_unheard(template: str, location: Location, reader: SensorReader) -> None:
    for topic in _likeliest(template, reader.pattern):
        if reader.locate(topic) is not None:
            shown = template.replace("{device}", "+") if "/{device}/" in f"/{template}/" else template
            raise ValueError(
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
