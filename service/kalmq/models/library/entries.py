"""The library's files. Each is a YAML header that declares the options, `---`, and a template."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal

from ruamel.yaml import YAML

Family = Literal["models", "sensors"]

FOLDER = Path(__file__).parent
_SUFFIX = ".yaml.j2"


@dataclass(frozen=True)
class Option:
    kind: str
    """A key of `options.KINDS`."""
    help: str
    default: Any = None
    required: bool = False
    optional: bool = False
    """It has a default, and `null` turns it off."""


@dataclass(frozen=True)
class Entry:
    name: str
    description: str
    options: dict[str, Option]
    template: str
    axes: tuple[str, ...] = ()
    """What sensors measure by default, in a model that has no `axes` option."""
    geographic: bool = False
    """The model has a form in latitude and longitude."""


@cache
def entry_names(family: Family) -> tuple[str, ...]:
    return tuple(sorted(path.name.removesuffix(_SUFFIX) for path in (FOLDER / family).glob(f"*{_SUFFIX}")))


@cache
def entry(family: Family, name: str) -> Entry:
    """Raises `KeyError` for a name that the library does not hold."""
    if name not in entry_names(family):
        raise KeyError(name)
    text, template = (FOLDER / family / f"{name}{_SUFFIX}").read_text(encoding="utf-8").split("\n---\n")
    header = read_yaml(text)
    declared = header.pop("options")
    for group in header.pop("shares", ()):
        declared |= _shared_options()[group]
    options = {key: Option(**option) for key, option in declared.items()}
    return Entry(name, options=options, template=template, axes=tuple(header.pop("axes", ())), **header)


@cache
def _shared_options() -> Any:
    return read_yaml((FOLDER / "shared_options.yaml").read_text(encoding="utf-8"))


def read_yaml(text: str) -> Any:
    return YAML(typ="safe", pure=True).load(text)
