"""What the names in one filter's expressions stand for."""

import keyword
import math
from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple

from kalmq.config.errors import Location, SettingError, suggest
from kalmq.config.schema import FilterConfig
from kalmq.models import expressions
from kalmq.models.expressions import ZERO, ExpressionError, Node, apply, leaves, named, number, substitute
from kalmq.models.patterns import first_pattern, patterns_among

Constant = Callable[[Mapping[str, float]], float]
"""From the parameters' values to one number."""

STAND_IN_NOISE, STAND_IN_STD = 0.01, 0.1
"""What `auto` is for tools that need a number and have no readings."""


class Learnt(NamedTuple):
    """The process noise of a state or disturbance, or the std of a sensor's field."""

    name: str
    sensor: str | None = None

    @property
    def label(self) -> str:
        return f"{self.sensor}.{self.name}.std" if self.sensor else f"{self.name}.noise"

    @property
    def stand_in(self) -> float:
        return STAND_IN_STD if self.sensor else STAND_IN_NOISE


class Scope:
    """Rewrites expressions over x0… (states), u0… (inputs), v0… (a reading's columns) and c0… (constants).

    Every part that holds only numbers and parameters becomes a constant, filled in at run time. So a
    model is compiled once for all values of its noise and parameters.
    """

    def __init__(self, name: str, config: FilterConfig) -> None:
        self.at: Location = ("filters", name)
        self.constants: list[Constant] = []
        self.learnt: list[Learnt] = []
        self._meanings: dict[str, Node] = {"pi": number(math.pi)}
        self._tables: dict[Node, int] = {}
        self._kinds: dict[str, str] = {}
        model = config.model
        for index, state in enumerate(model.states):
            self._define(("model", "states", state), state, "a state", named(f"x{index}"))
        defaults = {key: entry.value for key, entry in (model.parameters | config.parameters).items()}
        for key in defaults:
            owner = ("parameters",) if key in config.parameters else ("model", "parameters")
            self._define((*owner, key), key, "a parameter", named(f"${key}"))
        self.parameters = self._parameter_sets(config, defaults)
        """By device; None holds the defaults."""
        self.inputs = self._define_inputs(config)
        self.leaders = [name for name, sensor in config.sensors.items() if sensor.interval == "ending"]
        """The sensors whose inputs describe the interval before their stamp. One is allowed."""
        fields = [field for name in self.leaders for field in config.sensors[name].fields.values()]
        self.leading = sum({1 << self.inputs.index(f.sets) for f in fields if f.sets and f.over is None})
        """The inputs that describe the interval which ends at their stamp."""
        for key, output in model.outputs.items():
            location = ("model", "outputs", key)
            self._define(location, key, "an output", self.bind(output.value, location, f"the output {key}"))

    def _define(self, location: Location, name: str, kind: str, meaning: Node) -> None:
        if not (name.isidentifier() and name.isascii()) or keyword.iskeyword(name) or name in ("msg", "row"):
            raise self.error(
                location,
                f'"{name}" cannot name {kind}. Use letters, digits and _, and no word such as if, in or msg.',
            )
        if name in self._kinds:
            raise self.error(location, f'"{name}" is both {self._kinds[name]} and {kind}. Rename one.')
        self._kinds[name] = kind
        self._meanings[name] = meaning

    def _define_inputs(self, config: FilterConfig) -> tuple[str, ...]:
        inputs: list[str] = []
        for sensor_name, sensor in config.sensors.items():
            for key, field in sensor.fields.items():
                if field.sets is not None and field.sets not in inputs:
                    location = ("sensors", sensor_name, "fields", key, "sets")
                    self._define(location, field.sets, "an input", named(f"u{len(inputs)}"))
                    inputs.append(field.sets)
        return tuple(inputs)

    def _parameter_sets(
        self, config: FilterConfig, defaults: dict[str, float]
    ) -> dict[str | None, dict[str, float]]:
        for device, values in config.devices.items():
            for key in values.keys() - defaults.keys():
                remedy = suggest(key, defaults) if defaults else 'Give its default under "parameters".'
                raise self.error(("devices", device, key), f'unknown parameter "{key}". {remedy}')
        sets: dict[str | None, dict[str, float]] = {None: defaults}
        patterns = patterns_among(config.devices)
        for key, values in config.devices.items():
            pattern = None if key in patterns else first_pattern(patterns, key)
            sets[key] = defaults | (config.devices[pattern] if pattern else {}) | values
        return sets

    def error(self, location: Location, message: str) -> SettingError:
        return SettingError((*self.at, *location), message)

    def bind(
        self,
        text: str | float,
        location: Location,
        what: str,
        message: Callable[[str], Node | None] | None = None,
        auto: Learnt | None = None,
    ) -> Node:
        """Parse an expression and look its names up. `message` knows those that belong to a reading.

        `auto` is what that word stands for here, unless the user gave the name another meaning.
        """

        def look_up(name: str) -> Node:
            meaning = self._meanings.get(name) or (message(name) if message else None)
            if meaning is not None:
                return meaning
            if name == "auto":
                if auto is None:
                    raise ExpressionError('"auto"', 'Only a "noise" or a "std" can be learnt. Give a number.')
                self.learnt += [] if auto in self.learnt else [auto]
                return named(f"u{len(self.inputs) + self.learnt.index(auto)}")
            if "." in name:
                raise ExpressionError(
                    f'"{name}"', 'Only a sensor can read a message: let a field "sets" an input.'
                )
            raise ExpressionError(
                f'unknown name "{name}"', suggest(name, [*self._meanings, *["auto"] * bool(auto)])
            )

        try:
            node = expressions.bounded(substitute(expressions.parse(text), look_up))
            _check_tables(node)
            self._check_arithmetic(node)
        except ExpressionError as error:
            raise self.error(location, f"{error.fault} in {what}. {error.remedy}") from None
        return node

    def _check_arithmetic(self, node: Node) -> None:
        if is_constant(node):
            if not all(map(math.isfinite, self.values(node))):
                raise ExpressionError("a part that is not a finite number", "Check divisors and parameters.")
            return
        divides = node.operation in ("/", "%") and is_constant(node.arguments[1])
        if divides and 0 in self.values(node.arguments[1]):
            raise ExpressionError("a division by zero", "Check the divisor and its parameters.")
        for argument in node.arguments:
            self._check_arithmetic(argument)

    def values(self, node: Node) -> list[float]:
        """What a constant comes to, by default and for each device that has parameters of its own."""
        sets = self.parameters.values() if any(leaves(node)) else [{}]
        return [*map(as_constant(node), sets)]

    def hoist(self, node: Node) -> Node:
        """Replace the constant parts of a bound expression."""
        if node == ZERO:
            return node
        if node.points:
            return self._place_table(node)
        if is_constant(node):
            return self.constant(as_constant(node))
        return apply(node.operation, *map(self.hoist, node.arguments)) if node.arguments else node

    def _place_table(self, table: Node) -> Node:
        """Put it among the constants, as `kalmq.kernels.tables` reads it, and say where."""
        if table not in self._tables:
            self._tables[table] = len(self.constants)
            self.constants += [
                as_constant(number(value)) for value in (len(table.points), *chain(*table.points))
            ]
        return number(self._tables[table])

    def constant(self, constant: Constant) -> Node:
        self.constants.append(constant)
        return named(f"c{len(self.constants) - 1}")


def _check_tables(node: Node, is_wanted: bool = False) -> None:
    if is_wanted and not node.points:
        raise ExpressionError("interp without a table", "Write it like interp(x, [[0, 3], [1, 4.2]]).")
    if node.points and not is_wanted:
        raise ExpressionError("a table in the place of a number", "Read it with interp(x, table).")
    for index, argument in enumerate(node.arguments):
        _check_tables(argument, node.operation in ("interp", "interp_slope") and index == 1)


def is_constant(node: Node) -> bool:
    return all(name[0] == "$" for name in leaves(node))


def as_constant(node: Node) -> Constant:
    plain = substitute(node, lambda name: named(name[1:]))
    return lambda parameters: expressions.compute(plain, parameters)


def mask_of(kind: str, *nodes: Node) -> int:
    """One bit for each state ("x") or column ("v") that the expressions use."""
    return sum({1 << int(name[1:]) for node in nodes for name in leaves(node) if name[0] == kind})


def is_affine(node: Node) -> bool:
    """Whether an expression is, by its form, a linear function of the states plus an offset."""
    if not node.arguments or not mask_of("x", node):
        return True
    free = [not mask_of("x", argument) for argument in node.arguments]
    keeps_form = {"*": any(free), "/": free[-1], "if": free[0]}.get(
        node.operation, node.operation in ("+", "-", "negate", "radians", "degrees")
    )
    return keeps_form and all(map(is_affine, node.arguments))


def total(terms: list[Node]) -> Node:
    """A sum that leaves out zeros."""
    terms = [term for term in terms if term != ZERO]
    result = terms[0] if terms else ZERO
    for term in terms[1:]:
        result = apply("+", result, term)
    return result
