"""Pydantic's findings, reworded for someone who is editing YAML."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from kalmq.config.base import DECIMAL_COMMA
from kalmq.config.errors import Location, suggest


def explain(error: ValidationError, root: type[BaseModel]) -> list[tuple[Location, str]]:
    """One message per fault. Values are left out, since one may be a password."""
    faults = error.errors()
    # A misspelt key is both unknown and missing; the first says it all.
    misspelt = {fault["loc"][:-1] for fault in faults if fault["type"] == "extra_forbidden"}
    messages: dict[Location, str] = {}
    for fault in faults:
        location = tuple(fault["loc"])
        key = str(location[-1]) if location else "the file"
        parent = ".".join(map(str, location[:-1])) or "the file"
        if _has_decimal_comma(fault):
            message = f"{parent} has a number with a decimal comma. Write it with a point, like 0.5."
        elif fault["type"] == "extra_forbidden":
            message = f'unknown key "{key}" in {parent}. {suggest(key, _keys_at(root, location[:-1]))}'
        elif fault["type"] == "missing":
            if location[:-1] in misspelt:
                continue
            message = f'{parent} needs "{key}". Add it.'
        elif fault["type"] in ("model_type", "dict_type"):
            message = f'{key} must be a block of "key: value" lines. Check its indentation.'
        else:
            text = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            message = f"{'.'.join(map(str, location)) or key}: {text}" + ("" if text[-1] in ".?" else ".")
        messages.setdefault(location, message)
    return list(messages.items())


def _has_decimal_comma(fault: Mapping[str, Any]) -> bool:
    """Between braces, YAML reads the digits after the comma as a key without a value."""
    if fault["type"] == "extra_forbidden":
        return str(fault["loc"][-1]).isdigit() and fault["input"] is None
    return isinstance(fault["input"], str) and DECIMAL_COMMA.fullmatch(fault["input"]) is not None


def _keys_at(root: type[BaseModel], location: Location) -> set[str]:
    """The keys that the section at a location accepts."""
    section = root
    entry_names = 0
    for key in location:
        if entry_names:
            entry_names -= 1
        elif field := section.model_fields.get(str(key)):
            for inner, depth in _sections_in(field.annotation):
                section, entry_names = inner, depth
    return {field.alias or name for name, field in section.model_fields.items()}


def _sections_in(annotation: Any, depth: int = 0) -> Iterator[tuple[type[BaseModel], int]]:
    """The sections inside a type, each with the number of dicts and lists around it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, depth
    container = getattr(annotation, "__origin__", None) in (dict, list)
    for argument in get_args(annotation):
        yield from _sections_in(argument, depth + container)
