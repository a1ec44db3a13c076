"""Fills in an entry's template.

A user's numbers, formulas and text never pass through Jinja or the YAML parser. The template prints a
placeholder for each, and the values replace the placeholders in the parsed result. So no value can
change the structure, and configurations that differ only in values share one parse.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NoReturn

from ruamel.yaml.constructor import DuplicateKeyError

from kalmq.config.errors import Location, SettingError, suggest
from kalmq.models.library.entries import FOLDER, Entry, read_yaml
from kalmq.models.library.options import Formula

if TYPE_CHECKING:
    from jinja2 import Environment, Template

_PLACEHOLDER = re.compile(r"<(\d+)>")


@dataclass(frozen=True)
class Slot:
    """What a template sees of a value. It may look at `value`, but prints only the placeholder."""

    index: int
    value: Any
    name: str | None

    def __str__(self) -> str:
        return f"<{self.index}>"


@dataclass(frozen=True)
class Rendered:
    data: dict[str, Any]
    parameters: dict[str, float]
    """Numeric options that stand inside a formula. As parameters, they can change without a compile."""
    used: frozenset[str]
    """The options that the equations hold."""


def render(
    entry: Entry, options: Mapping[str, Any], context: Mapping[str, Any], location: Location, prefix: str = ""
) -> Rendered:
    """The entry's equations as plain data. `prefix` starts the name of each parameter."""
    slots: list[Slot] = []

    def hold(value: Any, name: str | None = None) -> Slot:
        slots.append(Slot(len(slots), value, name))
        return slots[-1]

    def fail(message: str, option: str = "use") -> NoReturn:
        raise SettingError((*location, option), f"{entry.name} {message}")

    def show(key: str, value: Any) -> Any:
        if value is None or entry.options[key].kind in ("names", "flag"):
            return value
        if isinstance(value, list):
            return [hold(item, f"{key}_{index}") for index, item in enumerate(value, start=1)]
        return hold(value, key)

    text = _template(entry.template).render(
        **{key: show(key, value) for key, value in options.items()},
        **context,
        hold=hold,
        formula=lambda text: hold(Formula(str(text))),
        fail=fail,
    )
    try:
        data, inside_formulas = _parse(text)
    except DuplicateKeyError as error:
        state = str(error.problem).split('"')[1]
        fail(f'would define "{state}" twice. Choose other names in "axes".')
    parameters = {
        index: f"{prefix}{slots[index].name}"
        for index in sorted(inside_formulas)
        if slots[index].name and isinstance(slots[index].value, float)
    }
    values = [Formula(parameters[slot.index]) if slot.index in parameters else slot.value for slot in slots]
    fields = [_fill(key, values) for key in data.get("fields") or ()]
    for key in {key for key in fields if fields.count(key) > 1}:
        fail(f'would read "{key}" twice. Give each value its own path.')
    return Rendered(
        _fill(data, values),
        {name: slots[index].value for index, name in parameters.items()},
        frozenset(name for index in _PLACEHOLDER.findall(text) if (name := slots[int(index)].name)),
    )


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Any, frozenset[int]]:
    """The data, and the placeholders that are part of a longer string."""
    data = read_yaml(text)
    return data, frozenset(_inside_formulas(data))


def _inside_formulas(data: Any) -> set[int]:
    if isinstance(data, dict | list):
        return set().union(*map(_inside_formulas, data.values() if isinstance(data, dict) else data))
    if isinstance(data, str) and not _PLACEHOLDER.fullmatch(data):
        return set(map(int, _PLACEHOLDER.findall(data)))
    return set()


def _fill(data: Any, values: list[Any]) -> Any:
    if isinstance(data, dict):
        return {_fill(key, values): _fill(item, values) for key, item in data.items() if item is not None}
    if isinstance(data, list):
        return [_fill(item, values) for item in data]
    if not isinstance(data, str):
        return data
    if whole := _PLACEHOLDER.fullmatch(data):
        value = values[int(whole[1])]
        return value.text if isinstance(value, Formula) else value
    return _PLACEHOLDER.sub(lambda match: _operand(values[int(match[1])]), data)


def _operand(value: Formula | float) -> str:
    text = value.text if isinstance(value, Formula) else repr(value)
    return text if re.fullmatch(r"[\w.]+", text) else f"({text})"


@cache
def _template(source: str) -> "Template":
    return _environment().from_string('{% import "macros.j2" as shared with context %}\n' + source)


@cache
def _environment() -> "Environment":
    from geographiclib.constants import Constants
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    environment = Environment(
        loader=FileSystemLoader(FOLDER),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals.update(
        zip=zip,
        suggest=suggest,
        equatorial_radius=Constants.WGS84_a,
        eccentricity_squared=Constants.WGS84_f * (2 - Constants.WGS84_f),
    )
    environment.filters["identifier"] = lambda text: re.sub(r"[^A-Za-z0-9]+", "_", text)
    environment.tests["name"] = lambda text: text.isascii() and text.isidentifier()
    return environment
