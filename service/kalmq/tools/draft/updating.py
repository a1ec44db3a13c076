"""What a user's configuration does not read yet, and adding that to its text."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from textwrap import indent

from kalmq.config.errors import ConfigError
from kalmq.config.loader import parse_config, parse_yaml
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.decode.outputs import own_topics
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.paths import WHOLE, Path
from kalmq.tools.document import Document
from kalmq.tools.draft import writing
from kalmq.tools.draft.announced import BARE
from kalmq.tools.draft.filters import filters_of, named_quantities, quantity_entry
from kalmq.tools.draft.findings import Quantity, Sensor

_OFFERED = re.compile(rf'^\s*#\s*{writing.OFFERED.strip()} (".*"): ([\w, ]+)', re.MULTILINE)
_ALIKE = ("topic", "each", "format")
"""A sensor with these settings of a drafted one reads the same messages."""


class Existing:
    def __init__(self, text: str, name: str) -> None:
        """Raises `ConfigError`."""
        if not text.strip():
            raise ConfigError(
                f"{name} is empty. A shell empties the file after > first, so write to another."
            )
        self.text, self._name = text, name
        self.config = parse_config(text, name=name)
        specs = resolve(self.config)
        self._readers = Decoder(self.config, specs).readers
        self._own_topics = own_topics(self.config, specs)
        self._blocks = parse_yaml(text, name=name)[0]["filters"]
        self._document = Document(text)
        self._offered = {
            (topic, word.strip()) for topic, words in _OFFERED.findall(text) for word in words.split(",")
        }

    def publishes(self, topic: str) -> bool:
        return any(pattern.match(topic) is not None for pattern in self._own_topics)

    def new_among(self, sensors: list[Sensor]) -> list[Sensor]:
        """The sensors, cut down to what is neither read already nor was removed from an earlier draft."""
        return [part for sensor in sensors for part in self._new_parts(sensor)]

    def with_additions(self, sensors: list[Sensor]) -> str:
        text, rest = self.text, []
        for sensor in sensors:
            if host := self._host(sensor) if sensor.taken else None:
                text = self._with_quantities(text, host, sensor.taken)
            rest.append(replace(sensor, quantities=[]) if host else sensor)
        if filters := {name: drafted.block for name, drafted in filters_of(rest, self._blocks).items()}:
            if not (document := Document(text)).takes_entries(("filters",)):
                raise ConfigError(f'{self._name}: "filters" is written in braces. Give each its own lines.')
            # Written under their key, so that they are laid out as in a draft.
            lines = writing.block_text({"filters": filters}).partition("\n")[2]
            text = document.with_entries(("filters",), lines)
        notes = "\n".join(writing.offered(sensors)[writing.OFFERED_TITLE in text :])
        newline = "\r\n" if "\r\n" in text else "\n"
        text += ("\n" * (not text.endswith("\n")) + indent(notes, "# ") + "\n").replace("\n", newline)
        Existing(text, f"{self._name}, updated")
        return text

    def _new_parts(self, sensor: Sensor) -> Iterator[Sensor]:
        """Where some topics of a quantity are read already, its part of the sensor excludes those."""
        place = Quantity("position", (sensor.position or {}).get("lat", ""), topics=sensor.topics)
        parts: dict[tuple[str, ...], list[Quantity]] = {}
        for quantity in [*[place] * sensor.is_placed, *sensor.taken]:
            word = "position" if quantity is place else quantity.word
            read = tuple(topic for topic in quantity.topics if self._reads(topic, quantity, sensor))
            if (
                len(read) < len(quantity.topics)
                and (json.dumps(sensor.settings["topic"]), word) not in self._offered
            ):
                parts.setdefault(read, []).append(quantity)
        for read, own in parts.items():
            exclude = {"exclude": [*sensor.settings.get("exclude", ()), *read]} if read else {}
            has_place = any(quantity is place for quantity in own)
            yield replace(
                sensor,
                settings=sensor.settings | exclude,
                quantities=[quantity for quantity in own if quantity is not place],
                position=sensor.position if has_place else None,
            )

    def _reads(self, topic: str, quantity: Quantity, sensor: Sensor) -> bool:
        """A topic that a sensor excludes counts as read, for the user wants it so."""
        is_bare = quantity.path == BARE or "{quantity}" in sensor.settings["topic"]
        return any(
            (levels := reader.pattern.match(topic)) is not None
            and _has_path(reader, WHOLE if is_bare else quantity.path)
            and _selects(reader, quantity, levels)
            for reader in self._readers
        )

    def _host(self, sensor: Sensor) -> str | None:
        """The filter with `quantities` that reads the sensor's messages already."""
        for name, block in self._blocks.items():
            own = list(block.get("sensors", {}).values())
            if (
                self._document.takes_entries(("filters", name, "quantities"))
                and len(own) == 1
                and all(own[0].get(key) == sensor.settings.get(key) for key in _ALIKE)
                and own[0].get("where") == sensor.settings.get("where")
                and set(sensor.settings.get("exclude", ())) <= set(own[0].get("exclude", ()))
            ):
                return str(name)
        return None

    def _with_quantities(self, text: str, host: str, quantities: list[Quantity]) -> str:
        block = parse_yaml(text, name=self._name)[0]["filters"][host]
        with_class = "home_assistant" in block.get("publish", {})
        named = named_quantities(quantities, block["quantities"])
        entries = {name: quantity_entry(name, quantity, with_class) for name, quantity in named.items()}
        return Document(text).with_entries(("filters", host, "quantities"), writing.block_text(entries))


def _has_path(reader: SensorReader, path: str) -> bool:
    """With no path, any will do."""
    if path in ("", WHOLE):
        return not path or reader.bare or any(one.key == WHOLE for one in reader.paths)
    return Path(path).plain in {one.plain for one in reader.paths}


def _selects(reader: SensorReader, quantity: Quantity, levels: dict[str, str]) -> bool:
    """Whether the reader's `where` lets through the label that the quantity's asks for."""
    for criterion in reader.criteria:
        wanted = quantity.options.get("where", {}).get(criterion.lookup.text)
        if isinstance(wanted, str | list):
            documents = [
                {criterion.lookup.text: label} for label in ([wanted] if isinstance(wanted, str) else wanted)
            ]
            if not any(criterion.passes(document, levels) for document in documents):
                return False
    return True
