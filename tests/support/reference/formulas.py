"""Parsed expressions as functions of NumPy arrays."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from kalmq.models.expressions import Node, parse
from kalmq.models.operations import ARITHMETIC

Scope = dict[str, Any]
"""Each name's value: a number, or an array whose last axis runs over the devices."""
Formula = Callable[[Mapping[str, Any]], Any]

# Every other operation has NumPy's own name.
_OPERATIONS: dict[str, Callable[..., Any]] = ARITHMETIC | {
    "fixed": np.positive,
    "min": np.minimum,
    "max": np.maximum,
    "**": np.power,
    "%": np.mod,
    "if": np.where,
    "interp": lambda x, table: np.interp(x, *table),
    "and": lambda a, b: 1.0 * np.logical_and(a, b),
    "or": lambda a, b: 1.0 * np.logical_or(a, b),
    "not": lambda a: 1.0 * np.logical_not(a),
    "<": lambda a, b: 1.0 * (a < b),
    "<=": lambda a, b: 1.0 * (a <= b),
    ">": lambda a, b: 1.0 * (a > b),
    ">=": lambda a, b: 1.0 * (a >= b),
    "==": lambda a, b: 1.0 * (a == b),
    "!=": lambda a, b: 1.0 * (a != b),
}


@lru_cache(maxsize=4096)
def formula(text: str | float) -> Formula:
    return _build(parse(text))


def _build(node: Node) -> Formula:
    if node.name == "pi":
        return lambda scope: scope.get("pi", np.pi)
    if node.name:
        return lambda scope: scope[node.name]
    if node.points:
        return lambda _: np.transpose(node.points)
    if not node.arguments:
        value = np.float64(node.number)
        return lambda _: value
    function = _OPERATIONS.get(node.operation) or getattr(np, node.operation)
    arguments = [_build(argument) for argument in node.arguments]
    return lambda scope: function(*[argument(scope) for argument in arguments])


def degree(node: Node, degrees: Mapping[str, int]) -> int:
    """0 for a constant, 1 for what is affine in the names of degree 1, more for anything else."""
    if not node.arguments:
        return degrees.get(node.name, 0)
    parts = [degree(argument, degrees) for argument in node.arguments]
    if node.operation == "*":
        return sum(parts)
    if node.operation in ("+", "-", "negate") or (node.operation == "/" and not parts[1]):
        return max(parts)
    return 2 * max(parts)
