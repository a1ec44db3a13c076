"""Which documents belong to a sensor, and to which of its devices."""

import re
from collections.abc import Mapping
from typing import Any

from kalmq.config.errors import Location, suggest
from kalmq.config.payload import Condition, DeviceOptions
from kalmq.payloads.decode.settings import setting
from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import Document, Path
from kalmq.payloads.scalars import NUMBER, to_text
from kalmq.payloads.topics import TopicPattern

DEFAULT_DEVICE = "default"
"""The id of a sensor's one device, when neither topic nor payload names it."""

Levels = Mapping[str, str]

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


class Lookup:
    """A value of a message: `{name}` is a level of its topic, anything else a path into its payload."""

    def __init__(self, text: str, pattern: TopicPattern) -> None:
        self.text = text
        self.level = text[1:-1].rstrip("#") if text.startswith("{") and text.endswith("}") else None
        self.path = Path(text) if self.level is None else None
        if self.level is not None and self.level not in pattern.names:
            remedy = suggest(self.level, pattern.names) if pattern.names else "Put it in the topic."
            raise ValueError(f'the topic "{pattern.text}" has no level {text}. {remedy}')

    def get(self, document: Document, levels: Levels) -> Any:
        return self.path.get(document) if self.path else levels[str(self.level)]


class Criterion:
    """One entry of `where`."""

    def __init__(self, lookup: Lookup, condition: Condition) -> None:
        self.lookup = lookup
        self.condition = condition
        self.failure = BadMessage(Reason.NOT_SELECTED, f'"{lookup.text}" does not fit "where"')
        self._equals = None if condition.equals is None else set(map(to_text, condition.equals))
        self._differs = set(map(to_text, condition.differs or ()))

    def passes(self, document: Document, levels: Levels) -> bool:
        value, condition = self.lookup.get(document, levels), self.condition
        text = to_text(value)
        if condition.exists is not None and condition.exists == (value in (None, "")):
            return False
        if text in self._differs or (self._equals is not None and text not in self._equals):
            return False
        if condition.min is None and condition.max is None:
            return True
        if text is None or not NUMBER.fullmatch(text):
            return False
        number = float(text)
        return (condition.min is None or number >= condition.min) and (
            condition.max is None or number <= condition.max
        )


class DeviceNamer:
    def __init__(
        self, options: DeviceOptions, pattern: TopicPattern, location: Location, length: int
    ) -> None:
        """Raises `SettingError`."""
        default = ["{device}"] if "device" in pattern.names and not options.id else []
        with setting(location, "device"):
            self.parts = [Lookup(text, pattern) for text in options.field or default]
        self.in_payload = any(part.path for part in self.parts)
        self._fixed = options.id or DEFAULT_DEVICE
        self._only = None if options.only is None else set(options.only)
        self._rename = options.rename
        self._length = length
        wanted = ", ".join(part.text for part in self.parts)
        self._absent = BadMessage(Reason.BAD_DEVICE, f"the device id ({wanted}) is absent or not text")
        self._too_long = BadMessage(
            Reason.BAD_DEVICE, f"the device id is longer than limits.id_length ({length})"
        )
        self._not_listed = BadMessage(Reason.NOT_SELECTED, 'the device is not among those under "only"')

    def name(self, document: Document, levels: Levels) -> str | BadMessage:
        if not self.parts:
            return self._fixed
        parts = [to_text(part.get(document, levels)) or "" for part in self.parts]
        device = ":".join(parts)
        if len(device) > self._length:
            return self._too_long
        if not any(parts) or _UNSTORABLE.search(device):
            return self._absent
        if self._only is not None and device not in self._only:
            return self._not_listed
        return self._rename.get(device, device)
