"""Everything that an expression can do."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

from kalmq.kernels import maths


class Operation(NamedTuple):
    apply: Callable[..., float]
    code: str
    """Source for a kernel, with {0}, {1}, … for the arguments."""
    slopes: tuple[str, ...]
    """The derivative by each argument, as expressions of a, b and c."""


def _math(name: str, *slopes: str) -> Operation:
    arguments = ", ".join(f"{{{index}}}" for index in range(len(slopes)))
    module = "maths" if hasattr(maths, name) else "math"
    return Operation(getattr(math, name), f"{module}.{name}({arguments})", slopes)


def _comparison(compare: Callable[[float, float], bool], symbol: str) -> Operation:
    return Operation(lambda a, b: float(compare(a, b)), f"(1.0 * ({{0}} {symbol} {{1}}))", ("0", "0"))


FUNCTIONS = {
    "sin": _math("sin", "cos(a)"),
    "cos": _math("cos", "-sin(a)"),
    "tan": _math("tan", "1 + tan(a)**2"),
    "asin": _math("asin", "1 / sqrt(1 - a**2)"),
    "acos": _math("acos", "-1 / sqrt(1 - a**2)"),
    "atan": _math("atan", "1 / (1 + a**2)"),
    "sinh": _math("sinh", "cosh(a)"),
    "cosh": _math("cosh", "sinh(a)"),
    "tanh": _math("tanh", "1 - tanh(a)**2"),
    "exp": _math("exp", "exp(a)"),
    "log": _math("log", "1 / a"),
    "log10": _math("log10", f"{1 / math.log(10)} / a"),
    "radians": _math("radians", f"{math.pi / 180}"),
    "degrees": _math("degrees", f"{180 / math.pi}"),
    # These three have no slope at the origin. Zero says that a reading taken there teaches nothing.
    "sqrt": _math("sqrt", "0.5 / sqrt(a) if a else 0"),
    "hypot": _math("hypot", "a / hypot(a, b) if hypot(a, b) else 0", "b / hypot(a, b) if hypot(a, b) else 0"),
    "atan2": _math(
        "atan2", "b / (a**2 + b**2) if a**2 + b**2 else 0", "-a / (a**2 + b**2) if a**2 + b**2 else 0"
    ),
    "fixed": Operation(float, "({0})", ("0",)),
    "abs": Operation(abs, "abs({0})", ("sign(a)",)),
    "sign": Operation(lambda a: float((a > 0) - (a < 0)), "maths.sign({0})", ("0",)),
    "floor": Operation(lambda a: float(math.floor(a)), "maths.floor({0})", ("0",)),
    "min": Operation(min, "maths.minimum({0}, {1})", ("a <= b", "a > b")),
    "max": Operation(max, "maths.maximum({0}, {1})", ("a >= b", "a < b")),
    # The table lies among the constants, and the second argument says where. `compute` knows it by itself.
    "interp": Operation(lambda *_: math.nan, "tables.interp({0}, c, int({1}))", ("interp_slope", "0")),
}
"""Called by name."""

GEOMETRY = (
    *("dot", "cross", "norm", "rotate", "inverse", "level", "roll", "pitch", "yaw", "error"),
    *(f"about_{axis}" for axis in "xyz"),
    *(f"quaternion_{part}" for part in "wxyz"),
)
"""Called by name too. `kalmq.models.geometry` turns them into the rest."""

VARIADIC = ("hypot", "min", "max")

ARITHMETIC: dict[str, Callable[..., float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
"""These work on SymPy's expressions as they do on numbers."""

ARITHMETIC_SLOPES = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("b", "a"),
    "/": ("1 / b", "-a / b**2"),
    "negate": ("-1",),
}


def _rotation_parts() -> dict[str, Operation]:
    """The quaternion q, matrix R and error of a rotation state, from its rotation vector.

    Their slopes are by the error δ in exp(δ) R: e × R and (0, e) q / 2, for each axis e.
    """
    angle = "maths.sqrt({0} * {0} + {1} * {1} + {2} * {2} + 1e-300)"
    w, v = (
        f"maths.cos(0.5 * {angle})",
        [f"({{{i}}} * (maths.sin(0.5 * {angle}) / {angle}))" for i in range(3)],
    )

    def crossed(i: int, k: int, names: list[str]) -> str:
        """Item i of e_k × names."""
        return "0" if i == k else ("" if (k - i) % 3 == 1 else "-") + names[3 - i - k]

    parts = {"qw": (w, [f"-q{axis} / 2" for axis in "xyz"])}
    for i, axis in enumerate("xyz"):
        slopes = [f"{'qw' if i == k else crossed(i, k, ['qx', 'qy', 'qz'])} / 2" for k in range(3)]
        parts[f"q{axis}"] = v[i], slopes
        parts[f"error{i}"] = "0.0", [str(int(i == k)) for k in range(3)]
        for j in range(3):
            rest = (
                f"maths.square({w}) - 0.5" if i == j else f"{w} * {crossed(i, 3 - i - j, [v[3 - i - j]] * 3)}"
            )
            slopes = [crossed(i, k, [f"r{row}{j}" for row in range(3)]) for k in range(3)]
            parts[f"r{i}{j}"] = f"(2.0 * ({v[i]} * {v[j]} + {rest}))", slopes
    # These are only ever of states, so nothing computes them as constants.
    return {
        name: Operation(lambda *_: math.nan, code, tuple(slopes)) for name, (code, slopes) in parts.items()
    }


ROTATION_PARTS = _rotation_parts()

OPERATIONS = (
    FUNCTIONS
    | ROTATION_PARTS
    | {
        "square": Operation(lambda a: a * a, "maths.square({0})", ("2 * a",)),
        "**": Operation(math.pow, "maths.power({0}, {1})", ("b * a**(b - 1)", "a**b * log(a)")),
        "%": Operation(operator.mod, "maths.modulo({0}, {1})", ("1", "-floor(a / b)")),
        "if": Operation(
            lambda a, b, c: b if a else c, "({1} if {0} != 0.0 else {2})", ("0", "a != 0", "a == 0")
        ),
        "interp_slope": Operation(lambda *_: math.nan, "tables.interp_slope({0}, c, int({1}))", ("0", "0")),
        "and": Operation(
            lambda a, b: float(bool(a and b)), "(1.0 * ({0} != 0.0 and {1} != 0.0))", ("0", "0")
        ),
        "or": Operation(lambda a, b: float(bool(a or b)), "(1.0 * ({0} != 0.0 or {1} != 0.0))", ("0", "0")),
        "not": Operation(lambda a: float(not a), "(1.0 * ({0} == 0.0))", ("0",)),
        "<": _comparison(operator.lt, "<"),
        "<=": _comparison(operator.le, "<="),
        ">": _comparison(operator.gt, ">"),
        ">=": _comparison(operator.ge, ">="),
        "==": _comparison(operator.eq, "=="),
        "!=": _comparison(operator.ne, "!="),
    }
)
