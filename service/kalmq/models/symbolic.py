"""SymPy differentiates a filter's equations, and they are written out as one Python function.

The function is `model(part, x, u, v, c, out)` over states, inputs, a reading's columns and constants.
With n states, and matrices by rows, `out` receives:

    part 0        f[n], ∂f/∂x[n, n], Q[n, n]; entries that are always zero are not written
    part 1        the k outputs g[k], ∂g/∂x[k, n]
    part 2 + 2s   for the m measuring fields of sensor s: z[m], h[m], std[m], ∂h/∂x[m, n], covariance[m, m]
    part 3 + 2s   the values of its fields that set inputs, then systematic[m, 2]
    then by s     the value and time constant of each of its averages, and for a `std_of` the slopes[n]
    the last      the initial values that depend on inputs[n]
"""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import sympy

from kalmq.models.equations import Equations
from kalmq.models.expressions import ZERO, Node, slope_of
from kalmq.models.operations import ARITHMETIC, OPERATIONS

Expr = Any

_HEAD = """import math
import numpy
from kalmq.kernels.native import Floats

def model(part: int, x: Floats, u: Floats, v: Floats, c: Floats, out: Floats) -> int:
"""


@cache
def _function(operation: str) -> Any:
    """A SymPy function that knows only its derivative.

    SymPy's own functions try to simplify and to work with complex numbers, which for some short
    expressions takes minutes.
    """

    def slope(self: Expr, argindex: int = 1) -> Expr:
        formula = slope_of(operation, argindex - 1)
        return _to_sympy(formula, dict(zip("abc", self.args, strict=False)))

    def branch_slope(self: Expr, symbol: Expr) -> Expr:
        # The branch not taken may be NaN, so it is left out rather than multiplied by zero.
        slopes = [branch.diff(symbol) for branch in self.args[1:]]
        return slopes[0] if slopes[0] == slopes[1] else self.func(self.args[0], *slopes)

    members = {"_eval_derivative": branch_slope} if operation == "if" else {"fdiff": slope}
    name = f"operation{list(OPERATIONS).index(operation)}"
    return type(sympy.Function)(name, (sympy.Function,), {"operation": operation, **members})


def _to_sympy(node: Node, arguments: Mapping[str, Expr]) -> Expr:
    if node.name:
        return arguments[node.name] if node.name in arguments else sympy.Symbol(node.name)
    if not node.arguments:
        return sympy.Integer(int(node.number)) if node.number.is_integer() else sympy.Float(node.number)
    function = ARITHMETIC.get(node.operation) or _function(node.operation)
    return function(*(_to_sympy(argument, arguments) for argument in node.arguments))


def _code(expression: Expr) -> str:
    if expression.is_Symbol:
        return str(expression.name)
    if not expression.args:
        return f"({float(expression)!r})" if expression.is_finite else "math.nan"
    if expression.is_Pow:
        base, power = _code(expression.base), int(expression.exp)
        raised = base if abs(power) == 1 else f"{base}**{abs(power)}"
        return f"({raised})" if power > 0 else f"(1.0 / {raised})"
    parts = [_code(argument) for argument in expression.args]
    if expression.is_Add or expression.is_Mul:
        return "(" + (" + " if expression.is_Add else " * ").join(parts) + ")"
    return OPERATIONS[expression.operation].code.format(*parts)


def _part(index: int, values: list[Expr]) -> list[str]:
    shared, reduced = sympy.cse(values, symbols=sympy.numbered_symbols("t"), order="none")
    names = sorted({symbol.name for value in values for symbol in value.free_symbols})
    body = [f"{name} = {name[0]}[{name[1:]}]" for name in names]
    body += [f"{symbol.name} = {_code(value)}" for symbol, value in shared]
    body += [f"out[{slot}] = {_code(value)}" for slot, value in enumerate(reduced) if index or value != 0]
    return [f"    if part == {index}:", *(f"        {line}" for line in [*body, "return 0"])]


def generate(equations: Equations) -> str:
    """The source of a module that defines `model`."""
    states = [sympy.Symbol(f"x{index}") for index in range(equations.size)]

    def plain(nodes: Iterable[Node]) -> list[Expr]:
        return [_to_sympy(node, {}) for node in nodes]

    def jacobian(values: list[Expr]) -> list[Expr]:
        return [value.diff(state) for value in values for state in states]

    motion, outputs = plain(equations.dynamics.motion), plain(equations.outputs)
    noise = plain(entry for row in equations.dynamics.noise for entry in row)
    parts = [motion + jacobian(motion) + noise, outputs + jacobian(outputs)]
    for sensor in equations.sensors:
        expected = plain(field.measures for field in sensor.measuring)
        parts.append(
            plain(field.value for field in sensor.measuring)
            + expected
            + plain(field.std for field in sensor.measuring)
            + jacobian(expected)
            + plain(entry for row in sensor.covariance or () for entry in row)
        )
        sizes = plain(size for field in sensor.measuring for size in field.systematic)
        parts.append(plain(ZERO if field.over else field.value for field in sensor.setting) + sizes)
    for sensor in equations.sensors:
        parts.append([])
        for field in sensor.setting:
            pair = plain([field.value, field.over]) if field.over else []
            parts[-1] += pair + (jacobian(pair[:1]) if field.config.std_of is not None else [])
    parts.append(plain(node or ZERO for node in equations.dynamics.opening))
    return _HEAD + "\n".join(line for part in enumerate(parts) for line in _part(*part)) + "\n    return 0\n"
