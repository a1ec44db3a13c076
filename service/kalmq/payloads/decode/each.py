"""`each`: where in a payload its readings are."""

import re
from collections.abc import Iterator
from typing import Any

from kalmq.payloads.paths import WHOLE, Document, Path, as_document

KEY = "*"
"""In `each`, every key of an object. As a path of a reading, the key that it was found under."""
_ITEMS = "[*]"
_WILDCARD = re.compile(r"(\[\*\]|(?<![^.])\*(?![^.\[]))")


class Each:
    """A path that may lead through every item of an array, `[*]`, and every key of an object, `*`."""

    def __init__(self, text: str) -> None:
        """Raises ValueError with a remedy."""
        parts = (part.strip(".") for part in _WILDCARD.split(text.removesuffix(_ITEMS)))
        self._steps = [part if part in (KEY, _ITEMS) else Path(part) for part in parts if part]

    def items(self, payload: Any, inherited: set[str] | None) -> Iterator[tuple[Any, Document]]:
        """Each reading, with the keys around it. Only the `inherited` ones are given, or with None all."""
        return self._follow(payload, 0, {}, inherited)

    def wrap(self, reading: Document) -> Any:
        """A payload that holds this one reading."""
        value: Any = [reading.get(WHOLE, reading)]
        for step in reversed(self._steps):
            if isinstance(step, Path):
                around: Document = {}
                step.put(around, value)
                value = around
            else:
                value = [value] if step == _ITEMS else {reading.get(KEY, "any"): value}
        return value

    def _follow(
        self, value: Any, depth: int, around: Document, inherited: set[str] | None
    ) -> Iterator[tuple[Any, Document]]:
        if depth == len(self._steps) or not isinstance(value, dict | list):
            is_reading = depth == len(self._steps)
            yield from (
                (item, around) for item in (value if isinstance(value, list) else [value] * is_reading)
            )
            return
        if isinstance(value, dict):
            around = around | {
                key: value[key] for key in (value if inherited is None else inherited & value.keys())
            }
        step = self._steps[depth]
        if isinstance(step, Path):
            inner = [(around, step.get(as_document(value)))]
        elif isinstance(value, dict) and step == KEY:
            inner = [(around | {KEY: key}, item) for key, item in value.items()]
        else:
            inner = [(around, item) for item in (value if isinstance(value, list) else [value])]
        for keys, item in inner:
            yield from self._follow(item, depth + 1, keys, inherited)
