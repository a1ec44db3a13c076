"""Replaces each `use:` of a filter with the equations that it stands for."""

import re
from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from kalmq.config.errors import Location, SettingError, suggest
from kalmq.config.model import FromLibrary, ModelConfig
from kalmq.config.schema import FilterConfig
from kalmq.config.sensor import FieldConfig, SensorConfig
from kalmq.config.validation import explain
from kalmq.config.zones import ZoneConfig
from kalmq.models.library.entries import Entry, Family, entry, entry_names
from kalmq.models.library.options import NOISE_KINDS, Formula, check_options
from kalmq.models.library.rendering import Rendered, render

Block = TypeVar("Block", bound=BaseModel)


def expand(name: str, config: FilterConfig) -> FilterConfig:
    """The filter as equations alone, with no `use` left. Raises `SettingError`."""
    return _Expansion(name, config).config


def noise_settings(name: str, config: FilterConfig) -> dict[Location, float | str]:
    """The library options of an unexpanded filter that are noise values, by their place in the file.

    Each has the user's number or `auto`, or else its default. Options that hold an expression, and those that
    this filter's equations do not use, are left out.
    """
    return _Expansion(name, config).noise


class _Expansion:
    def __init__(self, name: str, config: FilterConfig) -> None:
        self.noise: dict[Location, float | str] = {}
        self._location = ("filters", name)
        self._axes: list[str] = [axis for axis in ("x", "y", "z") if axis in config.model.states]
        self._library_states: set[str] = set()
        self._prefixes: set[str] = set()
        self._zones: dict[str, ZoneConfig] = {}
        self._model = self._expand_model(config.model)
        # Sensors see the model without each other's states, so their order does not matter.
        self._model_context = {"model": self._model, "model_axes": self._axes, "inputs": _inputs(self._model)}
        self._model_context["model_zones"] = list(self._zones)
        sensors = {key: self._expand_sensor(key, sensor) for key, sensor in config.sensors.items()}
        for key in self._zones.keys() & config.zones.keys():
            raise SettingError(
                (*self._location, "zones", key), f'the model has a zone "{key}" too. Rename one.'
            )
        expanded = {"model": self._model, "sensors": sensors, "zones": self._zones | config.zones}
        self.config = config.model_copy(update=expanded)

    def _expand_model(self, own: ModelConfig) -> ModelConfig:
        location = (*self._location, "model")
        found = _find("models", own, location)
        if found is None:
            if len(own.states) == 1:
                self._axes = list(own.states)
            return own
        given = own.model_extra or {}
        if own.geographic and not found.geographic:
            able = [name for name in entry_names("models") if entry("models", name).geographic]
            message = f"{found.name} has no geographic form. Choose from: {', '.join(able)}."
            raise SettingError((*location, "geographic"), message)
        if own.geographic and "axes" in given:
            raise SettingError((*location, "axes"), 'a geographic model has lat and lon. Remove "axes".')
        options = check_options(found, given, location)
        self._axes = ["lat", "lon"] if own.geographic else options.get("axes", list(found.axes))
        rendered = self._render(found, options, {"model": own}, location)
        data = dict(rendered.data)
        self._zones = {
            key: _validate(ZoneConfig, zone, location) for key, zone in data.pop("zones", {}).items()
        }
        model = _validate(ModelConfig, data | {"parameters": rendered.parameters}, location)
        self._library_states.update(model.states)
        return _merge(model, own)

    def _expand_sensor(self, name: str, own: SensorConfig) -> SensorConfig:
        location = (*self._location, "sensors", name)
        found = _find("sensors", own, location)
        if found is None:
            return own
        options = check_options(found, own.model_extra or {}, location)
        prefix = self._prefix(name)
        rendered = self._render(found, options, self._model_context | {"prefix": prefix}, location, prefix)
        data = dict(rendered.data)
        self._add_to_model(data.pop("states", {}), rendered.parameters, location)
        return _merge(_validate(SensorConfig, data | {"topic": own.topic}, location), own)

    def _prefix(self, sensor: str) -> str:
        """What the names of a sensor's states and parameters start with. No two sensors share one."""
        prefix = re.sub(r"[^A-Za-z0-9]+", "_", sensor).strip("_")
        prefix = f"{prefix}_" if prefix[:1].isalpha() else f"sensor_{prefix}_"
        while prefix in self._prefixes:
            prefix += "_"
        self._prefixes.add(prefix)
        return prefix

    def _render(
        self, found: Entry, options: dict[str, Any], context: dict[str, Any], at: Location, prefix: str = ""
    ) -> Rendered:
        rendered = render(found, options, context, at, prefix)
        for key, value in options.items():
            value = "auto" if value == Formula("auto") else value
            if (
                found.options[key].kind in NOISE_KINDS
                and key in rendered.used
                and isinstance(value, float | str)
            ):
                self.noise[(*at, key)] = value
        return rendered

    def _add_to_model(self, states: dict[str, Any], parameters: dict[str, float], at: Location) -> None:
        for state in self._library_states.intersection(states):
            raise SettingError(at, f'this sensor adds the state "{state}", which exists. Rename the sensor.')
        self._library_states.update(states)
        model = self._model
        added = _validate(ModelConfig, {"use": "", "states": states, "parameters": parameters}, at)
        merged = model.states | _merge_values(added.states, model.states)
        update: dict[str, Any] = {"states": merged, "parameters": added.parameters | model.parameters}
        if model.covariance is not None:
            zeros = [0.0] * (len(merged) - len(model.states))
            rows = [[*row, *zeros] for row in model.covariance]
            update["covariance"] = rows + [[0.0] * len(merged) for _ in zeros]
        self._model = model.model_copy(update=update)


def _inputs(model: ModelConfig) -> set[str]:
    """The words of the dynamics that are not states. The inputs are among them."""
    formulas = " ".join(f"{state.rate} {state.next}" for state in model.states.values())
    return set(re.findall(r"\w+", formulas)) - model.states.keys()


def _find(family: Family, block: FromLibrary, location: Location) -> Entry | None:
    """The entry that a block names, once its keys are known to be right."""
    if block.use is None:
        _refuse_unknown(block, (), location, _without_use(family, block))
        return None
    if block.use not in entry_names(family):
        message = f'the library has no {family[:-1]} "{block.use}". {suggest(block.use, entry_names(family))}'
        raise SettingError((*location, "use"), message)
    found = entry(family, block.use)
    _refuse_unknown(block, found.options, location, f" {found.name} takes: {', '.join(found.options)}.")
    return found


def _without_use(family: Family, block: FromLibrary) -> str:
    """A hint for a block whose unknown key is some entry's option."""
    for key in list(block.model_extra or ())[:1]:
        if any(key in entry(family, name).options for name in entry_names(family)):
            home = "a state" if family == "models" else "a field"
            return f' Here "{key}" needs a library entry, named with "use:"; it may also belong in {home}.'
    return ""


def _refuse_unknown(block: FromLibrary, options: Iterable[str], location: Location, hint: str) -> None:
    keys = [field.alias or name for name, field in type(block).model_fields.items()]
    for key in block.model_extra or ():
        if key not in options:
            remedy = suggest(key, [*options, *keys])
            if hint and not remedy.startswith("Did you mean"):
                remedy = ""
            where = ".".join(map(str, location))
            raise SettingError((*location, key), f'unknown key "{key}" in {where}. {(remedy + hint).strip()}')


def _validate(section: type[Block], data: dict[str, Any], location: Location) -> Block:
    try:
        return section.model_validate(data)
    except ValidationError as error:
        raise SettingError(location, explain(error, section)[0][1]) from None


def _merge(base: Block, own: BaseModel) -> Block:
    """The entry's block, with each key that the user wrote in place of its own."""
    keys = (own.model_fields_set & type(own).model_fields.keys()) - {"use"}
    update = {key: _merge_values(getattr(base, key), getattr(own, key)) for key in keys}
    if isinstance(own, FieldConfig) and own.density is not None:
        update.setdefault("std", None)
    return base.model_copy(update=update)


def _merge_values(base: Any, own: Any) -> Any:
    if isinstance(base, BaseModel) and isinstance(own, BaseModel):
        return _merge(base, own)
    if isinstance(base, dict) and isinstance(own, dict):
        return base | {key: _merge_values(base.get(key), item) for key, item in own.items()}
    return own
