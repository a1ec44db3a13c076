"""Arithmetic for kernels that never raises.

Where Python's own would, these give what IEEE 754 does: infinity for 1 / 0, NaN for the root of a negative
number. A filter finds such values in its result and deals with them in one place. Everywhere else they equal
Python's. Write a plain `/` only where the divisor cannot be zero.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from kalmq.kernels.native import small_kernel

F = TypeVar("F", bound=Callable[..., float])


def _never_raising(usual: F, otherwise: Callable[..., Any]) -> F:
    def function(*numbers: float) -> float:
        try:
            return usual(*map(float, numbers))
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(otherwise(*map(float, numbers)))

    function.__name__ = function.__qualname__ = otherwise.__name__
    return cast(F, function)


divide: Callable[[float, float], float] = _never_raising(operator.truediv, np.divide)
modulo: Callable[[float, float], float] = _never_raising(operator.mod, np.remainder)
power = _never_raising(math.pow, np.power)
sqrt = _never_raising(math.sqrt, np.sqrt)
exp = _never_raising(math.exp, np.exp)
expm1 = _never_raising(math.expm1, np.expm1)
log = _never_raising(math.log, np.log)
log10 = _never_raising(math.log10, np.log10)
log1p = _never_raising(math.log1p, np.log1p)
sin = _never_raising(math.sin, np.sin)
cos = _never_raising(math.cos, np.cos)
tan = _never_raising(math.tan, np.tan)
asin = _never_raising(math.asin, np.arcsin)
acos = _never_raising(math.acos, np.arccos)
sinh = _never_raising(math.sinh, np.sinh)
cosh = _never_raising(math.cosh, np.cosh)


def floor(x: float) -> float:
    """As a float."""
    return float(np.floor(float(x)))


def rint(x: float) -> float:
    """The nearest whole number as a float, and of two the even one."""
    return float(np.rint(float(x)))


def wrapping_add(a: int, b: int) -> int:
    """The lowest 64 bits of the sum, with a sign. For hashes: no other integer of a kernel may overflow."""
    return (a + b + 2**63) % 2**64 - 2**63


def wrapping_multiply(a: int, b: int) -> int:
    return wrapping_add(a * b, 0)


@small_kernel
def square(x: float) -> float:
    return x * x


@small_kernel
def whole_power(x: float, exponent: int) -> float:
    """By repeated squaring, for an exponent that is not negative."""
    result = 1.0
    while exponent:
        if exponent & 1:
            result *= x
        x, exponent = x * x, exponent >> 1
    return result


@small_kernel
def sign(x: float) -> float:
    return 1.0 if x > 0.0 else -1.0 if x < 0.0 else x


@small_kernel
def minimum(a: float, b: float) -> float:
    """NaN if either is, unlike `min`."""
    return a if (a <= b) | math.isnan(a) else b


@small_kernel
def maximum(a: float, b: float) -> float:
    return a if (a >= b) | math.isnan(a) else b
