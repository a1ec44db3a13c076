"""The user's YAML as text in which numbers are replaced and entries added, so that every other byte stays."""

import json
import re
from collections.abc import Mapping
from textwrap import dedent, indent

from ruamel.yaml import YAML
from ruamel.yaml.nodes import CollectionNode, MappingNode, Node, ScalarNode

from kalmq.config.errors import Location

_PROPERTIES = re.compile(r"(?:[&!]\S*\s+)*")
_BARE_KEY = re.compile(r"[A-Za-z_]\w*")

Place = tuple[int, str]
"""Where a value is written: a position in the text, and the key to add there if it is not written yet."""


class Document:
    def __init__(self, text: str) -> None:
        self.text = text
        self._root: Node = YAML(typ="safe", pure=True).compose(text)

    def place(self, location: Location) -> Place:
        """Settings that share a value through an alias share a place."""
        node = self._find(location)
        if node is not None:
            return node.start_mark.index, ""
        if self._find(location[:-1]) is None:
            start, block = self.place(location[:-1])
            return start, f"{block}.{location[-1]}"
        return self._block(location).start_mark.index, str(location[-1])

    def from_environment(self, location: Location) -> bool:
        node = self._find(location)
        return isinstance(node, ScalarNode) and "${" in node.value

    def is_borrowed(self, location: Location) -> bool:
        """Whether the value has an anchor, or is written outside its block, so that others may share it."""
        node, block = self._find(location), self._find(location[:-1])
        if node is None or block is None:
            return False
        inside = block.start_mark.index <= node.start_mark.index < block.end_mark.index
        return not inside or self._content(node) != node.start_mark.index

    def with_values(self, values: Mapping[Location, float | None]) -> str:
        """The text with these numbers. A key that is missing is added, and so is the block just above it."""
        words: dict[Location, str] = {}
        for location, value in values.items():
            word = "null" if value is None else format_number(value)
            if isinstance(self._find(location[:-1]), MappingNode):
                words[location] = word
            else:
                entries = words.get(location[:-1], "{}")[1:-1]
                words[location[:-1]] = f"{{{entries}{', ' * bool(entries)}{_key(location[-1])}: {word}}}"
        edits: dict[Place, tuple[int, int, str]] = {}
        for location, word in words.items():
            node = self._find(location)
            if node is None:
                edit = self._addition(self._block(location), str(location[-1]), word)
            else:
                start = self._content(node)
                edit = start, start + len(self.text[start : node.end_mark.index].rstrip()), word
            edits[self.place(location)] = edit
        text = self.text
        for start, end, new in sorted(edits.values(), reverse=True):
            text = text[:start] + new + text[end:]
        return text

    def takes_entries(self, location: Location) -> bool:
        """Whether a block is written there with a line for each entry, and is shared with no other place."""
        block = self._find(location)
        return isinstance(block, MappingNode) and not block.flow_style and not self.is_borrowed(location)

    def with_entries(self, location: Location, lines: str) -> str:
        """The text with these lines at the end of a block that `takes_entries`."""
        block = self._find(location)
        assert block is not None
        last = _end(block)
        # A text of several lines ends behind its last line break.
        end = self.text.find("\n", last - 1) + 1 or len(self.text)
        added = indent(dedent(lines), " " * block.value[0][0].start_mark.column)
        added = "\n" * (self.text[end - 1] != "\n") + added
        newline = "\r\n" if "\r\n" in self.text else "\n"
        return self.text[:end] + added.replace("\n", newline) + self.text[end:]

    def _content(self, node: Node) -> int:
        """Where a node starts, after any anchor or tag."""
        match = _PROPERTIES.match(self.text, node.start_mark.index)
        return match.end() if match else int(node.start_mark.index)

    def _addition(self, block: MappingNode, key: str, number: str) -> tuple[int, int, str]:
        entry = f"{_key(key)}: {number}"
        # After `use`, which is what brings settings that are not written; else in front of the first key.
        use = next((value for name, value in block.value if name.value == "use"), None)
        # An alias has the marks of its anchor, somewhere else.
        if use is not None and self._content(use) != use.start_mark.index:
            use = None
        first = block.value[0][0].start_mark
        newline = "\r\n" if "\r\n" in self.text else "\n"
        indent = " " * first.column
        if use is None or use.style in ("|", ">"):
            return first.index, first.index, f"{entry}, " if block.flow_style else entry + newline + indent
        if block.flow_style:
            return use.end_mark.index, use.end_mark.index, f", {entry}"
        end = use.end_mark.index + len(self.text[use.end_mark.index :].partition("\n")[0].rstrip("\r"))
        return end, end, newline + indent + entry

    def _block(self, location: Location) -> MappingNode:
        block = self._find(location[:-1])
        if not isinstance(block, MappingNode):
            raise KeyError(location)
        return block

    def _find(self, location: Location) -> Node | None:
        node: Node | None = self._root
        for key in location:
            if node is not None:
                node = node.value[key] if isinstance(key, int) else _child(node, key)
        return node


def _end(node: Node) -> int:
    """Where its last value ends. A block's own mark is behind the comments that follow it."""
    if not isinstance(node, CollectionNode) or node.flow_style:
        return int(node.end_mark.index)
    parts = [part for pair in node.value for part in pair] if isinstance(node, MappingNode) else node.value
    return max(map(_end, parts))


def _key(key: str | int) -> str:
    return str(key) if _BARE_KEY.fullmatch(str(key)) else json.dumps(str(key))


def _child(node: Node, key: str) -> Node | None:
    if not isinstance(node, MappingNode):
        return None
    merged: list[Node] = []
    for name, value in node.value:
        if name.value == key:
            return value  # type: ignore[no-any-return]
        if name.value == "<<":
            merged += [value] if isinstance(value, MappingNode) else value.value
    return next((found for part in merged if (found := _child(part, key)) is not None), None)


def format_number(value: float) -> str:
    """The shortest exact form that YAML 1.1 also reads as a number, which `1e-05` is not."""
    text = repr(float(value)).removesuffix(".0")
    return text.replace("e", ".0e") if "e" in text and "." not in text else text
