"""Expressions as trees, parsed from an allow-list of Python's syntax. Nothing is ever executed."""

import ast
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, reduce
from itertools import chain, pairwise
from typing import NamedTuple

from kalmq.config.errors import suggest
from kalmq.kernels.tables import interp
from kalmq.models.operations import (
    ARITHMETIC,
    ARITHMETIC_SLOPES,
    FUNCTIONS,
    GEOMETRY,
    OPERATIONS,
    VARIADIC,
)

MAX_LENGTH = 20_000
MAX_DEPTH = 64
MAX_SIZE = 1500

_SYMBOLS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}


class ExpressionError(ValueError):
    """The text says what is wrong, then the remedy."""

    def __init__(self, fault: str, remedy: str) -> None:
        super().__init__(f"{fault}. {remedy}")
        self.fault = fault
        self.remedy = remedy


class Node(NamedTuple):
    """An operation on other nodes, or a leaf: a "number", a "name" or a "table"."""

    operation: str
    arguments: tuple["Node", ...] = ()
    number: float = 0.0
    name: str = ""
    size: int = 1
    depth: int = 1
    points: tuple[tuple[float, float], ...] = ()
    """Of a table."""


def number(value: float) -> Node:
    return Node("number", number=float(value))


def named(name: str) -> Node:
    return Node("name", name=name)


def apply(operation: str, *arguments: Node) -> Node:
    size = 1 + sum(argument.size for argument in arguments)
    return Node(operation, arguments, size=size, depth=1 + max(argument.depth for argument in arguments))


ZERO = number(0)


class Worked(str):
    """A tree that stands where the configuration has a text."""

    node: Node

    def __new__(cls, node: Node) -> "Worked":
        worked = super().__new__(cls, _spelt(node))
        worked.node = node
        return worked

    def __getnewargs__(self) -> tuple[Node]:  # type: ignore[override]
        return (self.node,)


def _spelt(node: Node) -> str:
    if node.points:
        return str([list(point) for point in node.points])
    if not node.arguments:
        return node.name or repr(node.number)
    parts = map(_spelt, node.arguments)
    return (
        f"{node.operation}({', '.join(parts)})"
        if node.operation[0].isalpha() and node.operation not in ("and", "or")
        else f"({f' {node.operation} '.join(parts)})"
    )


def parse(text: str | float) -> Node:
    """Raises `ExpressionError`."""
    return text.node if isinstance(text, Worked) else _parse(text)


@lru_cache(maxsize=4096)
def _parse(text: str | float) -> Node:
    if not isinstance(text, str):
        return number(text)
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"more than {MAX_LENGTH} characters", "Simplify it.")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()), mode="eval")
    except (SyntaxError, ValueError):
        raise ExpressionError(
            f'a syntax error ("{text[:60]}")', "Check the brackets, and write every product with *."
        ) from None
    except (RecursionError, MemoryError):
        raise _too_large() from None
    return bounded(_convert(tree.body, 1))


def bounded(node: Node) -> Node:
    if node.size > MAX_SIZE or node.depth > MAX_DEPTH:
        raise _too_large()
    return node


def _too_large() -> ExpressionError:
    return ExpressionError(f"more than {MAX_SIZE} terms or {MAX_DEPTH} levels", "Simplify it.")


def _convert(tree: ast.expr, depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise _too_large()

    def inner(*parts: ast.expr) -> list[Node]:
        return [_convert(part, depth + 1) for part in parts]

    match tree:
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            return number(value)
        case ast.Name(id=name):
            return named(name)
        case ast.Attribute() | ast.Subscript() if path := _path(tree):
            return named(path)
        case ast.List(elts=[ast.List(), *_]):
            return _table(tree)
        case ast.List(elts=[_, _, _]):
            return apply("vector", *inner(*tree.elts))
        case ast.Subscript(slice=ast.Constant(value=int() as index)) if index < 3:
            return apply("item", *inner(tree.value), number(index))
        case ast.UnaryOp(op=ast.UAdd()):
            return inner(tree.operand)[0]
        case ast.UnaryOp(op=ast.USub()):
            return apply("negate", *inner(tree.operand))
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=2)):
            return apply("square", *inner(tree.left))
        case ast.BinOp(op=ast.BitXor()):
            raise ExpressionError('a "^"', "Write a power as **.")
        case ast.BinOp(op=op) if type(op) in _SYMBOLS:
            return apply(_SYMBOLS[type(op)], *inner(tree.left, tree.right))
        case ast.Compare() if all(type(comparison) in _SYMBOLS for comparison in tree.ops):
            pairs = zip(tree.ops, pairwise(inner(tree.left, *tree.comparators)), strict=True)
            return _joined("and", [apply(_SYMBOLS[type(comparison)], *pair) for comparison, pair in pairs])
        case ast.BoolOp():
            return _joined("and" if isinstance(tree.op, ast.And) else "or", inner(*tree.values))
        case ast.UnaryOp(op=ast.Not()):
            return apply("not", *inner(tree.operand))
        case ast.IfExp():
            return apply("if", *inner(tree.test, tree.body, tree.orelse))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _call(name, inner(*tree.args))
    raise ExpressionError(
        "something that is not arithmetic",
        "Use numbers, names, msg.NAME, + - * / ** %, functions such as sin, and `a if x > 0 else b`.",
    )


def _joined(operation: str, parts: list[Node]) -> Node:
    return reduce(lambda left, right: apply(operation, left, right), parts)


def _table(tree: ast.expr) -> Node:
    try:
        points = tuple((float(x), float(y)) for x, y in ast.literal_eval(tree))
    except (ValueError, TypeError, OverflowError):
        points = ()
    if len(points) < 2 or not all(math.isfinite(value) for point in points for value in point):
        raise ExpressionError(
            "a table that is not two or more pairs of numbers", "Write it like [[0, 3], [1, 4.2]]."
        )
    for (before, _), (after, _) in pairwise(points):
        if after <= before:
            fault = f"a table that does not rise ({after:g} follows {before:g})"
            raise ExpressionError(fault, "Sort its pairs by their first numbers, each of them once.")
    return Node("table", points=points)


def _path(tree: ast.expr) -> str | None:
    """`msg.a.b[0]` as text. The dots lead into a payload, never into a Python object."""
    steps = []
    while True:
        match tree:
            case ast.Attribute():
                steps.append(f".{tree.attr}")
            case ast.Subscript(slice=ast.Constant(value=int() as index)):
                steps.append(f"[{index}]")
            case ast.Name(id="msg" | "row" as root) if steps[-1].startswith("."):
                return root + "".join(reversed(steps))
            case _:
                return None
        tree = tree.value


def _call(name: str, arguments: list[Node]) -> Node:
    if name in GEOMETRY and arguments:
        return apply(name, *arguments)
    if name not in FUNCTIONS:
        raise ExpressionError(f'unknown function "{name}"', suggest(name, [*FUNCTIONS, *GEOMETRY]))
    if name in VARIADIC and len(arguments) >= 2:
        return _joined(name, arguments)
    wanted = len(FUNCTIONS[name].slopes)
    if len(arguments) != wanted:
        raise ExpressionError(f"{name} with {len(arguments)} arguments", f"Give it {wanted}.")
    return apply(name, *arguments)


def leaves(node: Node) -> Iterator[str]:
    """The names in a tree, from left to right."""
    if node.name:
        yield node.name
    for argument in node.arguments:
        yield from leaves(argument)


def substitute(node: Node, replace: Callable[[str], Node]) -> Node:
    if node.arguments:
        return apply(node.operation, *(substitute(argument, replace) for argument in node.arguments))
    return replace(node.name) if node.name else node


def slope_of(operation: str, index: int) -> Node:
    """The derivative by one argument, as an expression of the arguments a, b and c."""
    slopes = ARITHMETIC_SLOPES.get(operation) or OPERATIONS[operation].slopes
    arguments = [named(name) for name in "abc"]

    def meaning(name: str) -> Node:
        """A slope may name an operation, which it then takes of the same arguments."""
        return apply(name, *arguments[: len(slopes)]) if name in OPERATIONS else named(name)

    return substitute(parse(slopes[index]), meaning)


def compute(node: Node, values: Mapping[str, float]) -> float:
    """The value of a tree: NaN where arithmetic has no answer."""
    if node.name:
        return math.pi if node.name == "pi" and "pi" not in values else values[node.name]
    if not node.arguments:
        return node.number
    if node.operation == "interp":
        points = node.arguments[1].points
        return (
            interp(compute(node.arguments[0], values), [len(points), *chain(*points)], 0)
            if points
            else math.nan
        )
    function = ARITHMETIC.get(node.operation) or OPERATIONS[node.operation].apply
    arguments = [compute(argument, values) for argument in node.arguments]
    try:
        return float(function(*arguments))
    except (ArithmeticError, ValueError):
        return math.nan


def names(text: str | float) -> set[str]:
    """The names that an expression uses, other than pi."""
    return set(leaves(parse(text))) - {"pi"}


def evaluate(text: str | float, values: Mapping[str, float]) -> float:
    return compute(parse(text), values)
