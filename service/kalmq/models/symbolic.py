"""SymPy differentiates a filter's equations, and they are written out as one kernel."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import sympy

from kalmq.models.expressions import Node, slope_of
from kalmq.models.operations import ARITHMETIC, OPERATIONS

Expr = Any

_HEAD = """import math
from kalmq.kernels import maths, tables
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
        raised = base if abs(power) == 1 else f"maths.whole_power({base}, {abs(power)})"
        return f"({raised})" if power > 0 else f"maths.divide(1.0, {raised})"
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


def generate(size: int, parts: Iterable[Iterable[tuple[Node, bool]]]) -> str:
    """The source of a module that defines `model`, as `kalmq.models.compiled` describes it."""
    states = [sympy.Symbol(f"x{index}") for index in range(size)]

    def entries(node: Node, slopes: bool) -> list[Expr]:
        value = _to_sympy(node, {})
        return [value.diff(state) for state in states] if slopes else [value]

    values = ([entry for item in part for entry in entries(*item)] for part in parts)
    return _HEAD + "\n".join(line for part in enumerate(values) for line in _part(*part)) + "\n    return 0\n"
