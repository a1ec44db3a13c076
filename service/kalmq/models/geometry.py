"""Vectors and rotations in expressions, worked out into expressions of numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

from kalmq.models.expressions import ZERO, ExpressionError, Node, apply, number, substitute
from kalmq.models.expressions import parse as formula

ONE = number(1)


@dataclass(frozen=True)
class Vector:
    items: tuple[Node, ...]

    @property
    def node(self) -> Node:
        return apply("vector", *self.items)


@dataclass(frozen=True)
class Rotation:
    """Both forms, since each is the short way to some results."""

    rows: tuple[Vector, ...]
    quaternion: tuple[Node, ...]
    state: tuple[Node, ...] = ()
    """Its three places, if it is a state."""


Value = Node | Vector | Rotation
_WORDS: dict[type, str] = {Node: "a number", Vector: "a vector", Rotation: "a rotation"}


def describe(value: Value) -> str:
    return _WORDS[type(value)]


def rotation_state(places: tuple[Node, ...]) -> Rotation:
    rows = tuple(Vector(tuple(apply(f"r{i}{j}", *places) for j in range(3))) for i in range(3))
    return Rotation(rows, tuple(apply(f"q{name}", *places) for name in "wxyz"), places)


def simplified(operation: str, *parts: Node) -> Node:
    """An operation, without the zeros and ones of which vectors are full."""
    first, last = parts[0], parts[-1]
    if (operation == "*" and ZERO in parts) or (operation in ("/", "negate", "square") and first == ZERO):
        return ZERO
    if (operation in ("+", "-") and last == ZERO) or (operation in ("*", "/") and last == ONE):
        return first
    if (operation, first) in (("+", ZERO), ("*", ONE)):
        return last
    return apply("negate", last) if (operation, first) == ("-", ZERO) else apply(operation, *parts)


def _filled(text: str, **parts: Node) -> Node:
    def fill(node: Node) -> Node:
        return simplified(node.operation, *map(fill, node.arguments)) if node.arguments else node

    return fill(substitute(formula(text), parts.__getitem__))


def _dot(a: Vector, b: Vector) -> Node:
    products = (simplified("*", *pair) for pair in zip(a.items, b.items, strict=True))
    return reduce(lambda left, right: simplified("+", left, right), products)


def _cross(a: Vector, b: Vector) -> Vector:
    u, v = a.items, b.items
    pairs = ((1, 2), (2, 0), (0, 1))
    return Vector(tuple(_filled("a * b - c * d", a=u[i], b=v[j], c=u[j], d=v[i]) for i, j in pairs))


def _norm(vector: Vector) -> Node:
    return _filled("sqrt(x**2 + y**2 + z**2)", **dict(zip("xyz", vector.items, strict=True)))


def _rotate(rotation: Rotation, vector: Vector) -> Vector:
    return Vector(tuple(_dot(row, vector) for row in rotation.rows))


def _inverse(rotation: Rotation) -> Rotation:
    w, *rest = rotation.quaternion
    rows = tuple(map(Vector, zip(*(row.items for row in rotation.rows), strict=True)))
    return Rotation(rows, (w, *(simplified("negate", part) for part in rest)))


def _product(a: Rotation, b: Rotation) -> Rotation:
    parts = dict(zip("abcdefgh", a.quaternion + b.quaternion, strict=True))
    texts = (
        "a*e - b*f - c*g - d*h",
        "a*f + b*e + c*h - d*g",
        "a*g + c*e + d*f - b*h",
        "a*h + d*e + b*g - c*f",
    )
    rows = tuple(_rotate(_inverse(b), row) for row in a.rows)
    return Rotation(rows, tuple(_filled(text, **parts) for text in texts))


def _about(axis: int) -> Callable[[Node], Rotation]:
    def turn(angle: Node) -> Rotation:
        i, j = (axis + 1) % 3, (axis + 2) % 3
        cos, sin = apply("cos", angle), apply("sin", angle)
        entries = {(axis, axis): ONE, (i, i): cos, (j, j): cos, (j, i): sin, (i, j): apply("negate", sin)}
        rows = tuple(Vector(tuple(entries.get((r, c), ZERO) for c in range(3))) for r in range(3))
        rest = (_filled("sin(a / 2)", a=angle) if index == axis else ZERO for index in range(3))
        return Rotation(rows, (_filled("cos(a / 2)", a=angle), *rest))

    return turn


def _lean(up: Vector, text: str) -> Node:
    return _filled(text, **dict(zip("xyz", up.items, strict=True)))


_ROLL, _PITCH = "atan2(y, z)", "atan2(-x, hypot(y, z))"


def _level(up: Vector) -> Rotation:
    return _product(_about(1)(_lean(up, _PITCH)), _about(0)(_lean(up, _ROLL)))


def _error(rotation: Rotation) -> Vector:
    if not rotation.state:
        raise ExpressionError(
            "error() of something that is no state", "Give it the name of a rotation state."
        )
    return Vector(tuple(apply(f"error{axis}", *rotation.state) for axis in range(3)))


def fixed(value: Value) -> Value:
    if isinstance(value, Node):
        return _fixed_number(value)
    if isinstance(value, Vector):
        return Vector(tuple(map(_fixed_number, value.items)))
    rows = tuple(Vector(tuple(map(_fixed_number, row.items))) for row in value.rows)
    return Rotation(rows, tuple(map(_fixed_number, value.quaternion)))


def _fixed_number(node: Node) -> Node:
    return node if node.operation == "number" else apply("fixed", node)


def rate_in_reference(rotation: Rotation, rate: Vector) -> Vector:
    """An angular rate of the body. An error about the reference's axes does not move with the rotation."""
    held = fixed(rotation)
    assert isinstance(held, Rotation)
    return _rotate(held, rate)


def rotation_vector(rotation: Rotation) -> Vector:
    w, *rest = rotation.quaternion
    length = _norm(Vector(tuple(rest)))
    return Vector(tuple(_filled("2 * atan2(n, w) * v / max(n, 1e-300)", n=length, w=w, v=v) for v in rest))


_FUNCTIONS: dict[str, tuple[tuple[type, ...], Callable[..., Value]]] = {
    "dot": ((Vector, Vector), _dot),
    "cross": ((Vector, Vector), _cross),
    "norm": ((Vector,), _norm),
    "rotate": ((Rotation, Vector), _rotate),
    "inverse": ((Rotation,), _inverse),
    "about_x": ((Node,), _about(0)),
    "about_y": ((Node,), _about(1)),
    "about_z": ((Node,), _about(2)),
    "level": ((Vector,), _level),
    "roll": ((Rotation,), lambda r: _lean(r.rows[2], _ROLL)),
    "pitch": ((Rotation,), lambda r: _lean(r.rows[2], _PITCH)),
    "yaw": ((Rotation,), lambda r: apply("atan2", r.rows[1].items[0], r.rows[0].items[0])),
    "error": ((Rotation,), _error),
    **{f"quaternion_{name}": ((Rotation,), lambda r, i=i: r.quaternion[i]) for i, name in enumerate("wxyz")},
}


def work_out(node: Node, meanings: Mapping[str, Value]) -> Value:
    """A parsed expression, given the names that stand for more than themselves. Raises `ExpressionError`."""
    if not node.arguments:
        return meanings.get(node.name, node)
    operation, parts = node.operation, [work_out(argument, meanings) for argument in node.arguments]
    kinds, numbers = tuple(map(type, parts)), [part for part in parts if isinstance(part, Node)]
    if operation in _FUNCTIONS:
        wanted, function = _FUNCTIONS[operation]
        if kinds != wanted:
            given = " and ".join(map(describe, parts))
            raise ExpressionError(
                f"{operation} of {given}", f"Give it {' and '.join(map(_WORDS.__getitem__, wanted))}."
            )
        return function(*parts)
    if operation == "fixed":
        return fixed(parts[0])
    if operation == "item":
        if not isinstance(parts[0], Vector):
            raise ExpressionError(f"an index on {describe(parts[0])}", "Only a vector has items.")
        return parts[0].items[int(node.arguments[1].number)]
    if len(numbers) == len(parts):
        return Vector(tuple(numbers)) if operation == "vector" else apply(operation, *numbers)
    if operation == "*" and isinstance(parts[0], Rotation) and isinstance(parts[1], Rotation):
        return _product(parts[0], parts[1])
    if Rotation in kinds or operation == "vector":
        raise ExpressionError(
            "arithmetic that has no meaning for " + " and ".join(map(describe, parts)),
            "A vector holds numbers, a * b joins two rotations, and rotate(r, v) turns a vector.",
        )
    columns = (part.items if isinstance(part, Vector) else (part,) * 3 for part in parts)
    return Vector(tuple(simplified(operation, *items) for items in zip(*columns, strict=True)))
