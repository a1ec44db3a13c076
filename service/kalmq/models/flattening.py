"""Rewrites a filter with vectors, rotations, terms and assumptions as one of plain numbers.

The vector `v` becomes `v_x`, `v_y` and `v_z`. An expression that uses none of these keeps its text.
"""

from typing import Any, TypeVar

from pydantic import BaseModel

from kalmq.config.base import Expression
from kalmq.config.errors import Location, SettingError
from kalmq.config.model import DisturbanceConfig, OutputConfig, StateConfig
from kalmq.config.schema import FilterConfig
from kalmq.config.sensor import FieldConfig, SensorConfig
from kalmq.models.expressions import ExpressionError, Node, Worked, bounded, named, names, parse
from kalmq.models.geometry import (
    Rotation,
    Value,
    Vector,
    describe,
    rate_in_reference,
    rotation_state,
    rotation_vector,
    work_out,
)

Block = TypeVar("Block", bound=BaseModel)

_AXES = "xyz"
_STATE_KEYS = ("rate", "next", "noise", "initial", "initial_std")
_FIELD_KEYS = (
    "measures",
    "assumes",
    "value",
    "std_of",
    "over",
    "std",
    "density",
    "systematic",
    "common_systematic",
)
_ONE_FOR_EACH_AXIS = ("rate", "next", "measures", "assumes", "value", "std_of")
"""Elsewhere a number stands for all three axes."""


def flatten(name: str, config: FilterConfig) -> FilterConfig:
    """Raises `SettingError`."""
    return _Flattening(name, config).config


def _places(name: str) -> tuple[Node, ...]:
    return tuple(named(f"{name}_{axis}") for axis in _AXES)


class _Flattening:
    def __init__(self, name: str, config: FilterConfig) -> None:
        self._at, model = ("filters", name), config.model
        fields = [field for sensor in config.sensors.values() for field in sensor.fields.values()]
        vectors = [key for key, state in model.states.items() if state.kind == "vector"]
        vectors += [field.sets for field in fields if field.sets and field.kind == "vector"]
        self._meanings: dict[str, Value] = {key: Vector(_places(key)) for key in vectors}
        for key, state in model.states.items():
            self._meanings |= {key: rotation_state(_places(key))} if state.kind == "rotation" else {}
        taken = {*model.states, *model.parameters, *config.parameters, *(field.sets for field in fields)}
        for key, text in model.terms.items():
            if key in taken:
                raise self._error(
                    ("model", "terms", key), f'"{key}" is a term and something else. Rename one.'
                )
            self._meanings[key] = self._value(text, ("model", "terms", key))
            for later in names(text) & (model.terms.keys() - self._meanings.keys() | {key}):
                raise self._error(
                    ("model", "terms", key), f'"{later}" is used before it is defined. Move it up.'
                )
        states = self._joined(("model", "states"), [self._state(*item) for item in model.states.items()])
        update: dict[str, Any] = {
            "terms": {},
            "states": dict(sorted(states.items(), key=lambda item: item[1].hidden)),
            "outputs": self._joined(
                ("model", "outputs"), [self._output(*item) for item in model.outputs.items()]
            ),
            "disturbances": {
                key: self._disturbance(key, source) for key, source in model.disturbances.items()
            },
            "covariance": self._matrix(model.covariance, ("model", "covariance")),
        }
        if model.covariance and list(update["states"]) != list(states):
            raise self._error(("model", "covariance"), "with a covariance, write the hidden states last.")
        sensors = {key: self._sensor(key, sensor) for key, sensor in config.sensors.items()}
        zones = {
            key: self._split(zone, ("when",), ("zones", key), True)[0] for key, zone in config.zones.items()
        }
        flat = {"model": model.model_copy(update=update), "sensors": sensors, "zones": zones}
        self.config = config.model_copy(update=flat)

    def _error(self, at: Location, message: str) -> SettingError:
        return SettingError((*self._at, *at), message)

    def _joined(self, at: Location, groups: list[dict[str, Block]]) -> dict[str, Block]:
        joined: dict[str, Block] = {}
        for group in groups:
            for key in group.keys() & joined.keys():
                raise self._error((*at, key), f'"{key}" is also part of a vector or rotation. Rename one.')
            joined |= group
        return joined

    def _value(self, text: Expression, at: Location) -> Value:
        try:
            return work_out(parse(text), self._meanings)
        except ExpressionError as error:
            raise self._error(at, f"{error.fault} in {at[-1]}. {error.remedy}") from None

    def _written(self, node: Node, at: Location) -> Expression:
        try:
            return node.number if node.operation == "number" else Worked(bounded(node))
        except ExpressionError as error:
            raise self._error(
                at, f"{error.fault} in {at[-1]}, once it is written out. {error.remedy}"
            ) from None

    def _number(self, text: Expression, at: Location) -> Expression:
        try:
            parsed = parse(text)
        except ExpressionError:
            return text  # Binding reports it, and can say more of where it is.
        value = self._value(text, at)
        if not isinstance(value, Node):
            raise self._error(
                at, f'{at[-1]} is {describe(value)}. Take a number from it, or add "kind: vector".'
            )
        return text if value == parsed else self._written(value, at)

    def _three(self, text: Expression, at: Location) -> list[Expression]:
        value = self._value(text, at)
        if isinstance(value, Vector):
            return [self._written(item, at) for item in value.items]
        if isinstance(value, Rotation) or (at[-1] in _ONE_FOR_EACH_AXIS and text != 0):
            raise self._error(at, f"{at[-1]} is {describe(value)}. Give a vector, such as [0, 0, 1].")
        return [self._number(text, at)] * 3

    def _matrix(self, rows: list[list[Expression]] | None, at: Location) -> list[list[Expression]] | None:
        return rows and [[self._number(entry, at) for entry in row] for row in rows]

    def _split(self, block: Block, keys: tuple[str, ...], at: Location, whole: bool) -> list[Block]:
        """The block with these keys worked out: once if it is `whole`, or else for each axis."""
        given = {key: text for key in keys if (text := getattr(block, key)) is not None}
        items = {
            key: [self._number(text, (*at, key))] if whole else self._three(text, (*at, key))
            for key, text in given.items()
        }
        updates = ({key: texts[axis] for key, texts in items.items()} for axis in range(1 if whole else 3))
        return [block.model_copy(update=update) for update in updates]

    def _state(self, name: str, state: StateConfig) -> dict[str, StateConfig]:
        at = ("model", "states", name)
        if state.kind == "number":
            return {name: self._split(state, _STATE_KEYS, at, True)[0]}
        if state.kind == "rotation":
            state = self._rotation(name, state, at)
        parts = self._split(state, _STATE_KEYS, at, False)
        return {f"{name}_{axis}": part for axis, part in zip(_AXES, parts, strict=True)}

    def _rotation(self, name: str, state: StateConfig, at: Location) -> StateConfig:
        for key in ("next", "range", "period", "angle", "total"):
            if getattr(state, key):
                raise self._error((*at, key), f'a rotation has no "{key}". Remove it.')
        rotation, update = self._meanings[name], dict[str, Any](unit="rad")
        assert isinstance(rotation, Rotation)
        if state.rate is not None:
            rate = Vector(tuple(map(parse, self._three(state.rate, (*at, "rate")))))
            update["rate"] = Worked(rate_in_reference(rotation, rate).node)
        if state.initial is not None and state.initial != 0:
            initial = self._value(state.initial, (*at, "initial"))
            if not isinstance(initial, Rotation):
                message = f"initial is {describe(initial)}. Give 0, or a rotation such as about_z(pi / 2)."
                raise self._error((*at, "initial"), message)
            update["initial"] = Worked(rotation_vector(initial).node)
        return state.model_copy(update=update)

    def _output(self, name: str, output: OutputConfig) -> dict[str, OutputConfig]:
        at = ("model", "outputs", name)
        try:
            parsed = parse(output.value)
        except ExpressionError:
            return {name: output}  # Binding reports it, and can say more of where it is.
        value = self._value(output.value, (*at, "value"))
        if isinstance(value, Rotation):
            raise self._error(
                (*at, "value"), f"value is {describe(value)}. Give a vector, such as [0, 0, 1]."
            )
        if isinstance(value, Node):
            texts = {name: output.value if value == parsed else self._written(value, (*at, "value"))}
        else:
            self._meanings.setdefault(name, Vector(_places(name)))
            items = zip(_AXES, value.items, strict=True)
            texts = {f"{name}_{axis}": self._written(item, (*at, "value")) for axis, item in items}
        return {key: output.model_copy(update={"value": text}) for key, text in texts.items()}

    def _disturbance(self, name: str, source: DisturbanceConfig) -> DisturbanceConfig:
        at, into = ("model", "disturbances", name), dict[str, Expression]()
        for key, gain in source.into.items():
            if isinstance(self._meanings.get(key), Vector | Rotation):
                gains = zip(_AXES, self._three(gain, (*at, "into", key)), strict=True)
                into |= {f"{key}_{axis}": part for axis, part in gains}
            else:
                into[key] = self._number(gain, (*at, "into", key))
        return source.model_copy(update={"into": into, "noise": self._number(source.noise, (*at, "noise"))})

    def _sensor(self, name: str, sensor: SensorConfig) -> SensorConfig:
        at = ("sensors", name)
        groups = [self._field(key, field, (*at, "fields", key)) for key, field in sensor.fields.items()]
        fields, covariance = (
            self._joined((*at, "fields"), groups),
            self._matrix(sensor.covariance, (*at, "covariance")),
        )
        return sensor.model_copy(update={"fields": fields, "covariance": covariance})

    def _field(self, key: str, field: FieldConfig, at: Location) -> dict[str, FieldConfig]:
        whole = field.kind == "number"
        if whole and (field.paths or field.mount or field.senses):
            raise self._error(at, '"paths", "mount" and "senses" are for a field with "kind: vector".')
        if field.assumes is not None and any(
            one is not None for one in (field.measures, field.sets, field.value)
        ):
            raise self._error(
                (*at, "assumes"), 'an assumption has no "measures", "sets" or "value". Remove one.'
            )
        parts = self._split(field, _FIELD_KEYS, at, whole)
        if field.assumes is not None:
            parts = [part.model_copy(update={"measures": part.assumes, "value": 0.0}) for part in parts]
        if field.std_of is not None:
            if field.value is not None:
                raise self._error((*at, "std_of"), f'{key} has both "value" and "std_of". Keep one.')
            parts = [
                part.model_copy(update={"value": part.std_of, "over": part.over or 0.0}) for part in parts
            ]
        if whole:
            return {key: parts[0]}
        paths, flat = field.paths or [f"{field.path or key}[{index}]" for index in range(3)], {}
        for axis, along, part in zip(_AXES, field.mount or _AXES, parts, strict=True):
            update: dict[str, Any] = {
                "group": field.group or key,
                "sets": field.sets and f"{field.sets}_{axis}",
            }
            if part.value is None:
                sign = -1 if along[0] == "-" else 1
                update |= {"path": paths[_AXES.index(along[-1])], "scale": sign * field.scale}
            flat[f"{key}_{axis}"] = part.model_copy(update=update)
        return flat
