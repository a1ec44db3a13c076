"""YAML text to a validated `Config`."""

import io
import logging
import os
import re
from pathlib import Path
from typing import Any

import msgspec
from pydantic import ValidationError
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from kalmq.config.base import Written
from kalmq.config.errors import ConfigError, Location, Source
from kalmq.config.quantities import member_name, members
from kalmq.config.schema import Config
from kalmq.config.text import as_text, from_windows
from kalmq.config.validation import explain

_VARIABLE = re.compile(r"\$(\$?)\{(\w+)(?::-([^}]*))?\}")
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*|(\d+\.\d*|\.\d+|\d+(?=[eE]))([eE][-+]?\d+)?)")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
# Text copied from a web page has no-break spaces in its indentation and around its colons.
_NO_BREAK = re.compile("^[- \u00a0]+|[ \u00a0]*:[ \u00a0]*|\u00a0+(?=#|\r?$)", re.MULTILINE)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_TAGS = frozenset(
    {"!", "str", "int", "float", "bool", "null", "map", "seq", "merge", "timestamp", "value", "yaml"}
)
_MAX_VALUES = 1_000_000

log = logging.getLogger("kalmq.config")


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read a configuration file. Raises `ConfigError`."""
    return parse_config(read_config_text(path), name=str(path))


def read_config_text(path: str | os.PathLike[str]) -> str:
    """A file's text, from UTF-8, UTF-16 or Windows-1252, with its own line ends. Raises `ConfigError`."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}.") from None
    unicode = as_text(io.BytesIO(data), data, newline="").read()
    text = from_windows(unicode)
    # Which code page it is only matters outside comments.
    if text != unicode and not all(line.partition("#")[0].isascii() for line in text.splitlines()):
        log.warning("%s: not UTF-8, so read as Windows-1252. Save it as UTF-8 to be sure.", path)
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return _NO_BREAK.sub(lambda found: found[0].replace("\u00a0", " "), text)


def parse_config(text: str | dict[str, Any], *, name: str = "configuration") -> Config:
    """Validate a configuration given as YAML text, or as plain dicts and lists. Raises `ConfigError`."""
    if isinstance(text, dict):
        return validate_config(text, Source(name))
    if not isinstance(text, str):
        raise TypeError(
            f"parse_config takes YAML text or a dict, not {type(text).__name__}. load_config reads a file."
        )
    return validate_config(*parse_yaml(text, name=name))


def validate_config(data: Any, source: Source | None = None) -> Config:
    """Validate a configuration given as plain dicts and lists. Raises `ConfigError`."""
    source = source or Source()
    config = _validated(data, source)
    if any(block.quantities for block in config.filters.values()):
        config = _with_members(data, source)
    for name, block in data["filters"].items():
        part = {"filters": {name: block}, "limits": data.get("limits", {})}
        # A `Written` number becomes its text, which the schema converts back.
        config._settings[name] = msgspec.json.encode(part, enc_hook=str).decode()
    return config


def _with_members(data: Any, source: Source) -> Config:
    """A fault in the filter of a quantity is told at the line of the key that it came from."""
    filters, groups, lines = {}, {}, dict(source.lines)
    for group, block in data["filters"].items():
        if not block.get("quantities"):
            filters[group] = block
            continue
        for quantity, member in members(group, block).items():
            name = member_name(group, quantity)
            if name in data["filters"]:
                raise source.error(("filters", name), f'"{group}" has a quantity by this name. Rename one.')
            filters[name], groups[name] = member, group
            own = {at: line for at, line in source.lines.items() if at[:2] == ("filters", group)}
            lines |= {("filters", name, *at[2:]): line for at, line in own.items()}
            if line := own.get(("filters", group, "quantities", quantity)):
                lines["filters", name] = line
    config = _validated(data | {"filters": filters}, Source(source.name, lines))
    for name, group in groups.items():
        config.filters[name]._group = group
    return config


def _validated(data: Any, source: Source) -> Config:
    try:
        config = Config.model_validate(data)
    except ValidationError as error:
        faults = explain(error, Config)
        raise ConfigError("\n".join(source.describe(*fault) for fault in faults)) from None
    config._source = source
    return config


def parse_yaml(text: str, *, name: str) -> tuple[Any, Source]:
    """Plain data with `${ENV}` filled in, and the line of every key."""
    try:
        root = YAML(typ="safe", pure=True).compose(text)
        reader = _Reader(name)
        data = {} if root is None else reader.read(root, ())
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or "it holds a character that YAML does not allow"
        raise ConfigError(
            f"{name}:{mark.line + 1 if mark else 1}: not valid YAML: {problem}. "
            "Indent with spaces, and put quotes around text that holds any of : , { } [ ] # *"
        ) from None
    except RecursionError:
        raise ConfigError(f"{name}:1: the file is nested too deeply, or an alias holds itself.") from None
    return data, Source(name, reader.lines)


class _Reader:
    """Walks YAML's nodes, so that keys stay text (`007`, `no`) and each keeps its line."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: dict[Location, int] = {(): 1}
        self.values = 0

    def read(self, node: Node, location: Location) -> Any:
        self.values += 1
        if self.values > _MAX_VALUES:
            raise self._error(node, "aliases make the file too large. Use fewer of them.")
        self.lines.setdefault(location, node.start_mark.line + 1)
        self._check_tag(node)
        if isinstance(node, MappingNode):
            return self._mapping(node, location)
        if isinstance(node, SequenceNode):
            return [self.read(item, (*location, index)) for index, item in enumerate(node.value)]
        text = _VARIABLE.sub(lambda match: self._variable(match, node), node.value)
        # Quoted text and what the environment gives stay text; the schema converts where it needs to.
        if getattr(node, "style", None) or text != node.value:
            return text
        if _NUMBER.fullmatch(text):
            return int(text) if _INTEGER.fullmatch(text) else Written(text)
        self._check_quotes(node)
        return _WORDS.get(text.lower(), text)

    def _mapping(self, node: MappingNode, location: Location) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key.value, str):
                raise self._error(key, "a key must be text. Put quotes around a value that starts with {.")
            if key.value == "<<":
                for part in value.value if isinstance(value, SequenceNode) else [value]:
                    if not isinstance(part, MappingNode):
                        raise self._error(key, '"<<" merges a block of keys. Give it an alias of one.')
                    merged = self.read(part, location) | merged
            elif key.value in own:
                raise self._error(key, f'"{key.value}" is given twice. Remove or rename one.')
            else:
                self._check_tag(key)
                self._check_quotes(key)
                self.lines[(*location, key.value)] = key.start_mark.line + 1
                own[key.value] = self.read(value, (*location, key.value))
        return merged | own

    def _check_tag(self, node: Node) -> None:
        """The tag is not quoted, as it may be a password that starts with a !."""
        if str(node.tag).removeprefix("tag:yaml.org,2002:") not in _TAGS:
            raise self._error(
                node,
                "kalmq knows no YAML tags such as !secret or !include. For a secret, write ${NAME} to take "
                "it from the environment, or use password_file. Put quotes around text that starts with !.",
            )

    def _check_quotes(self, node: Node) -> None:
        if not getattr(node, "style", None) and node.value.startswith(tuple("“”„‘’")):
            raise self._error(node, 'YAML does not know curly quotes. Type straight ones: "like this".')

    def _variable(self, match: re.Match[str], node: Node) -> str:
        escaped, variable, default = match.groups()
        if escaped:
            return match[0][1:]
        value = os.environ.get(variable, default)
        if value is None:
            raise self._error(
                node,
                f"the environment variable {variable} is not set. "
                f"Set it, or give a default: ${{{variable}:-value}}.",
            )
        return value

    def _error(self, node: Node, message: str) -> ConfigError:
        return ConfigError(f"{self.name}:{node.start_mark.line + 1}: {message}")
