"""Checks one sensor's block, finds the columns that it reads, and binds its expressions."""

from typing import Literal

from kalmq.config.errors import Location, suggest
from kalmq.config.payload import ValueOptions
from kalmq.config.schema import FilterConfig
from kalmq.config.sensor import FieldConfig
from kalmq.models.dynamics import check_covariance, spread, square
from kalmq.models.equations import MAX_BITS, FieldEquations, Matrix, SensorEquations
from kalmq.models.expressions import ZERO, ExpressionError, Node, apply, named
from kalmq.models.scope import Learnt, Scope, is_constant, mask_of, total
from kalmq.models.spec import Column, SensorSpec

_BUDGET_KEYS = ("systematic", "common_systematic")
_NOISE_KEYS = ("std", "density", *_BUDGET_KEYS, "std_default", "std_min", "std_max", "student_t")


class SensorBinder:
    def __init__(self, scope: Scope, name: str, config: FilterConfig) -> None:
        self.scope = scope
        self.name = name
        self.sensor = config.sensors[name]
        self.estimator = config.estimator
        self.at: Location = ("sensors", name)
        self.columns = [
            Column("field", key, field, field.angle)
            for key, field in self.sensor.fields.items()
            if field.value is None
        ]

    def bind(self) -> tuple[SensorSpec, SensorEquations]:
        if not self.sensor.fields:
            raise self.scope.error(self.at, f'the sensor {self.name} has no fields. Add "fields" or "use".')
        fields = [self._field(key, field) for key, field in self.sensor.fields.items()]
        measuring = tuple(field for field in fields if field.input < 0)
        setting = tuple(field for field in fields if field.input >= 0)
        equations = SensorEquations(measuring, setting, self._covariance(measuring))
        if not self.columns:
            raise self.scope.error(
                self.at, f"the sensor {self.name} reads nothing. Add a field of its payload."
            )
        if max(len(fields), len(self.columns)) > MAX_BITS:
            raise self.scope.error(self.at, f"a sensor reads at most {MAX_BITS} values. Split it in two.")
        read = [column.name for column in self.columns if column.kind == "msg"]
        for key in self.sensor.values.keys() - read:
            raise self.scope.error(
                (*self.at, "values", key), f"nothing reads msg.{key}. {suggest(key, read)}"
            )
        names, standstill = [column.name for column in self.columns], self.sensor.standstill
        if standstill and standstill.value not in names:
            message = f'the sensor reads no "{standstill.value}". {suggest(standstill.value, names)}'
            raise self.scope.error((*self.at, "standstill", "value"), message)
        measured = () if equations.only_assumes else tuple(field.key for field in measuring)
        return SensorSpec(self.name, self.sensor, tuple(self.columns), measured), equations

    def _column(self, name: str) -> Node | None:
        root, _, key = name.partition(".")
        if not key:
            return None
        kind: Literal["msg", "row"] = "row" if root == "row" else "msg"
        if kind == "row":
            self._check_table(key)
        for index, column in enumerate(self.columns):
            if (column.kind, column.name) == (kind, key):
                return named(f"v{index}")
        options = self.sensor.values.get(key) if kind == "msg" else None
        self.columns.append(Column(kind, key, options or ValueOptions()))
        return named(f"v{len(self.columns) - 1}")

    def _check_table(self, key: str) -> None:
        if self.sensor.table is None:
            raise ExpressionError(f'"row.{key}" without a table', 'Give the sensor a "table".')
        for label, row in self.sensor.table.rows.items():
            if key not in row:
                raise ExpressionError(f'"row.{key}", which the row {label} lacks,', suggest(key, row))

    def _field(self, key: str, field: FieldConfig) -> FieldEquations:
        scope, at = self.scope, (*self.at, "fields", key)
        self._check_keys(key, field, at)
        read = {own.name: named(f"v{index}") for index, own in enumerate(self.columns) if own.kind == "field"}

        def in_value(name: str) -> Node | None:
            """An average can be of what another field reads, which its `path` then names."""
            return (
                read.get(field.path or "")
                if name == "value" and field.over is not None
                else self._column(name)
            )

        if field.value is None:
            value = read[key]
        else:
            value = scope.bind(field.value, (*at, "value"), f"the value of {key}", in_value)
            is_read = field.assumes is None and field.over is None
            if is_read and (mask_of("x", value) or mask_of("u", value) or not mask_of("v", value)):
                raise scope.error(
                    (*at, "value"),
                    f"the value of {key} must come from msg. values, and from no state or input.",
                )
        own = mask_of("v", value)
        if field.sets is not None:
            density = scope.bind(field.density or 0.0, (*at, "density"), f"the density of {key}")
            density = spread(scope, density, (*at, "density"))
            over = None if field.over is None else scope.bind(field.over, (*at, "over"), f"the span of {key}")
            return FieldEquations(
                key, field, value, ZERO, density, own, 0, scope.inputs.index(field.sets), over=over
            )

        def in_message(name: str) -> Node | None:
            return value if name == "value" else self._column(name)

        measures = scope.bind(field.measures or 0.0, (*at, "measures"), f"what {key} measures", self._column)
        if not mask_of("x", measures):
            raise scope.error((*at, "measures"), f'{key} measures no state. Name one, or use "sets".')
        kind = "std" if field.density is None else "density"
        std = scope.bind(
            getattr(field, kind) or 0.0,
            (*at, kind),
            f"the {kind} of {key}",
            in_message,
            Learnt(key, self.name),
        )
        spread(scope, std, (*at, kind))
        if self.sensor.covariance is None and is_constant(std) and min(scope.values(std)) < 1e-100:
            raise scope.error(
                (*at, kind), f'{key} needs a "std" above 0: the typical error of one reading, in its unit.'
            )
        # In the budget, `auto` stands for the std that the field learns.
        learnt = Learnt(key, self.name) if Learnt(key, self.name) in scope.learnt else None
        systematic = tuple(
            spread(
                scope,
                scope.bind(getattr(field, name) or 0.0, (*at, name), name, in_message, learnt),
                (*at, name),
            )
            for name in _BUDGET_KEYS
        )
        return FieldEquations(key, field, value, measures, std, own, mask_of("v", measures), -1, systematic)

    def _check_keys(self, key: str, field: FieldConfig, at: Location) -> None:
        error = self.scope.error
        if (field.measures is None) == (field.sets is None):
            raise error(
                at, f'{key} needs either "measures" (an expression of the state) or "sets" (an input).'
            )
        for name in _NOISE_KEYS:
            if field.sets is not None and name != "density" and getattr(field, name) is not None:
                raise error((*at, name), f'an input has no {name}. Give its noise as a "density".')
        if field.over is not None and field.sets is None:
            raise error((*at, "over"), 'only an input can be an average, or hold a std. Add "sets".')
        if field.std is not None and field.density is not None:
            raise error((*at, "density"), f'{key} has both "std" and "density". Keep one.')
        if field.student_t is not None and self.estimator != "particle":
            raise error((*at, "student_t"), 'heavy-tailed noise needs "estimator: particle".')
        if field.std_min and field.std_max and field.std_min > field.std_max:
            raise error((*at, "std_min"), "std_min is above std_max. Swap them.")

    def _covariance(self, measuring: tuple[FieldEquations, ...]) -> Matrix | None:
        if self.sensor.covariance is None:
            return None
        scope, at = self.scope, (*self.at, "covariance")
        rows = square(scope, self.sensor.covariance, at, [field.key for field in measuring])
        matrix = tuple(
            tuple(scope.bind(entry, (*at, i), "the covariance", self._column) for entry in row)
            for i, row in enumerate(rows)
        )
        if measuring:
            check_covariance(scope, with_variances(matrix, measuring), at, definite=True)
        return matrix


def with_variances(matrix: Matrix, measuring: tuple[FieldEquations, ...]) -> Matrix:
    """R: a sensor's covariance with each field's `std`² added."""
    return tuple(
        tuple(total([entry, apply("square", field.std)]) if i == j else entry for j, entry in enumerate(row))
        for i, (row, field) in enumerate(zip(matrix, measuring, strict=True))
    )
