"""Paths into a decoded payload: `a.b`, `a[0].b`, `a["x.y"]`."""

import re
from collections.abc import Callable, Iterator, Sequence
from operator import methodcaller
from typing import Any

Document = dict[str, Any]
"""A decoded payload. An array becomes a document keyed by index, and a bare value one keyed by `WHOLE`."""

WHOLE = "\0value"
"""The key that the path `.` reads. Keys that start with NUL cannot be written as paths."""

_STEP = re.compile(
    r"""\.?\[(?:(?P<index>-?[0-9]{1,9})|"(?P<double>[^"]*)"|'(?P<single>[^']*)')\]"""
    r"""|\.?"(?P<quoted>[^"]*)"(?=$|[.\[])"""
    r"""|(?:^|\.)(?P<plain>(?:\\.|[^.\\\[]|\[(?!-?[0-9]+\]|["']))+)""",
    re.DOTALL,
)
_MAX_LEAVES = 200
_MAX_ITEMS = 8
_INDEX = re.compile(r"-?[0-9]{1,9}")


class Path:
    def __init__(self, text: str) -> None:
        """Raises ValueError with a remedy."""
        self.text = text
        self.steps = _parse(text)
        self.plain = ".".join(self.steps)
        """Alike for all ways to write the path."""
        self.key = self.steps[0] if len(self.steps) == 1 else None
        self.pick: Callable[[Document], Any] = self.get if self.key is None else methodcaller("get", self.key)
        """One document's item of `column`."""
        self.roots = {text, *(".".join(self.steps[:end]) for end in range(1, len(self.steps) + 1))}
        """The keys at the top of a document that the path can lead through."""
        self.indexes = _INDEX.fullmatch(self.steps[0]) is not None
        """Whether it can lead into a payload that is an array."""

    def get(self, document: Document) -> Any:
        """The value, or None."""
        value: Any = document
        try:
            for step in self.steps:
                value = value[step]
        except (KeyError, TypeError):
            value = _search(document, self.steps)
            return document.get(self.text) if value is None else value
        return value

    def column(self, documents: Sequence[Document]) -> list[Any]:
        key = self.key
        if key is None:
            return list(map(self.get, documents))
        return [document.get(key) for document in documents]

    def put(self, document: Document, value: Any) -> None:
        """Set the value, making objects along the way."""
        for step in self.steps[:-1]:
            document = document.setdefault(step, {})
        document[self.steps[-1]] = value


def _parse(text: str) -> tuple[str, ...]:
    if text == ".":
        return (WHOLE,)
    steps = []
    position = 0
    while position < len(text) and (found := _STEP.match(text, position)):
        kind = str(found.lastgroup)
        steps.append(
            re.sub(r"\\(.)", r"\1", found[kind], flags=re.DOTALL) if kind == "plain" else found[kind]
        )
        position = found.end()
    if position < len(text) or not steps or "\0" in text:
        raise ValueError(f'"{text}" is not a path. Write it like air.temperature, values[0] or ["a.b"]')
    return tuple(steps)


def _search(value: Any, steps: tuple[str, ...]) -> Any:
    """Follow steps through arrays too, and through keys that themselves hold dots."""
    if not steps:
        return value
    if isinstance(value, list):
        if _INDEX.fullmatch(steps[0]) and -len(value) <= int(steps[0]) < len(value):
            return _search(value[int(steps[0])], steps[1:])
    elif isinstance(value, dict):
        for end in range(1, len(steps) + 1):
            key = ".".join(steps[:end])
            if key in value and (found := _search(value[key], steps[end:])) is not None:
                return found
    return None


def path_text(steps: Sequence[str | int]) -> str:
    """How to write the path that follows the given keys and indices."""
    text = ""
    for step in steps:
        if isinstance(step, int):
            text += f"[{step}]"
        elif step:
            text += ("." if text else "") + re.sub(r'([.\\\["])', r"\\\1", step)
        else:
            text += '[""]'
    return text or "."


def as_document(value: Any) -> Document:
    if isinstance(value, dict):
        return value
    if isinstance(value, list):
        return {str(index): item for index, item in enumerate(value)} | {WHOLE: value}
    return {WHOLE: value}


def flat(value: Any) -> dict[str, Any]:
    """The first values of a payload, by path."""
    found = {}
    for steps, leaf in _leaves(value, ()):
        found[path_text(steps)] = leaf
        if len(found) >= _MAX_LEAVES:
            break
    return found


def _leaves(value: Any, steps: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            if key.isprintable():
                yield from _leaves(item, (*steps, key))
    elif isinstance(value, list):
        for index, item in enumerate(value[:_MAX_ITEMS]):
            yield from _leaves(item, (*steps, index))
    elif value is not None:
        yield steps, value
