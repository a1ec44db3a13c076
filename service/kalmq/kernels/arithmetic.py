"""Python's operators and mathematical functions as LLVM instructions.

Each gives what Python gives. Two things are faults of the kernel: what Python raises an error for, such as a
division by zero, and an integer that outgrows 64 bits. The checked build raises for both. The ordinary build
does not look, and goes on with some number rather than crash.

Every function here takes the builder, and then its operands as values or constants.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from kalmq.kernels import maths
from kalmq.kernels.builder import Builder
from kalmq.kernels.errors import KernelError
from kalmq.kernels.native import CHECKED, bits_of
from kalmq.kernels.values import DOUBLE, NUMBERS, WORD, Value, common, truth, value_of, widened

_TOO_LARGE = "an integer does not fit into 64 bits"
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def _alike(builder: Builder, least: type, *things: Any) -> tuple[Any, ...]:
    """The kind of number that holds them all, and each one's code as that."""
    kind = common(least, *(value_of(thing).kind for thing in things))
    return kind, *(widened(builder, thing, kind) for thing in things)


def _arithmetic(name: str, builder: Builder, a: Any, b: Any) -> Value:
    """`add`, `sub` or `mul`."""
    kind, a, b = _alike(builder, int, a, b)
    if kind is float:
        return Value(float, getattr(builder, f"f{name}")(a, b))
    if CHECKED:
        overflows = builder.extract_value(getattr(builder, f"s{name}_with_overflow")(a, b), 1)
        builder.require(builder.not_(overflows), OverflowError, _TOO_LARGE)
    return Value(int, getattr(builder, name)(a, b))


def _wrapping(name: str, builder: Builder, a: Any, b: Any) -> Value:
    return Value(int, getattr(builder, name)(widened(builder, a, int), widened(builder, b, int)))


def _bitwise(name: str, builder: Builder, a: Any, b: Any) -> Value:
    kind, a, b = _alike(builder, bool, a, b)
    if kind is float:
        raise KernelError("a float has no bits")
    return Value(kind, getattr(builder, name)(a, b))


def _shift(leftwards: bool, builder: Builder, a: Any, b: Any) -> Value:
    """The processor would take the count modulo 64. One of 63 already leaves nothing but the sign."""
    number, count = widened(builder, a, int), widened(builder, b, int)
    builder.require(builder.icmp_signed(">=", count, WORD(0)), ValueError, "negative shift count")
    fits = builder.icmp_unsigned("<", count, WORD(64))
    count = builder.select(fits, count, WORD(63))
    if not leftwards:
        return Value(int, builder.ashr(number, count))
    shifted = builder.select(fits, builder.shl(number, count), WORD(0))
    builder.require(
        builder.icmp_signed("==", builder.ashr(shifted, count), number), OverflowError, _TOO_LARGE
    )
    return Value(int, shifted)


def _compare(symbol: str, builder: Builder, a: Any, b: Any) -> Value:
    kinds = value_of(a).kind, value_of(b).kind
    if not set(kinds) <= set(NUMBERS):
        if symbol not in ("==", "!=") or not isinstance(common(*kinds), type):
            raise KernelError("only numbers have an order, and only they and links can be equal")
        return Value(bool, builder.icmp_unsigned(symbol, value_of(a).code, value_of(b).code))
    if kinds == (float, int):
        return _compare(_MIRRORED[symbol], builder, b, a)
    kind, first, second = _alike(builder, int, a, b)
    if kind is int:
        return Value(bool, builder.icmp_signed(symbol, first, second))
    rounded = (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, first, second)
    if kinds[0] is not int or (isinstance(a, int) and float(a) == a):
        return Value(bool, rounded)
    # Python compares an integer with a float exactly. Rounding the integer can only mislead if that makes the
    # two equal. Then the float is a whole number, which is an integer too, unless it is 2⁶³.
    as_integers = builder.icmp_signed(symbol, value_of(a).code, _truncated(builder, second))
    beyond = builder.fcmp_ordered(">=", second, DOUBLE(2.0**63))
    exact = builder.select(beyond, value_of(symbol in ("<", "<=", "!=")).code, as_integers)
    return Value(bool, builder.select(builder.fcmp_ordered("==", first, second), exact, rounded))


def _choose(builder: Builder, condition: Value, a: Any, b: Any) -> Value:
    kind, a, b = _alike(builder, bool, a, b)
    return Value(kind, builder.select(condition.code, a, b))


def _library(name: str, builder: Builder, *things: Any) -> Value:
    code = builder.call_external(name, DOUBLE, *(widened(builder, thing, float) for thing in things))
    # No kernel reads errno, so LLVM may move and merge these calls.
    code.attributes.add("readnone")
    return Value(float, code)


def _of_one(name: str, builder: Builder, a: Any) -> Value:
    return _library(name, builder, a)


def _of_two(name: str, builder: Builder, a: Any, b: Any) -> Value:
    return _library(name, builder, a, b)


def _require_divisor(builder: Builder, divisor: Any) -> None:
    builder.require(truth(builder, divisor), ZeroDivisionError, "division by zero")


def _divide(builder: Builder, a: Any, b: Any) -> Value:
    return Value(float, builder.fdiv(widened(builder, a, float), widened(builder, b, float)))


def _true_divide(builder: Builder, a: Any, b: Any) -> Value:
    if float not in (value_of(a).kind, value_of(b).kind):
        raise KernelError("Python divides two integers without rounding them first. Make one a float")
    _require_divisor(builder, b)
    return _divide(builder, a, b)


def _whole_division(builder: Builder, a: Any, b: Any) -> tuple[Any, Any]:
    """The quotient, rounded down, and the remainder. The processor traps at a divisor of 0, and may at -1."""
    _require_divisor(builder, b)
    a, b = widened(builder, a, int), widened(builder, b, int)
    by_zero, negates = (builder.icmp_signed("==", b, WORD(number)) for number in (0, -1))
    a = builder.select(by_zero, WORD(0), builder.select(negates, builder.neg(a), a))
    b = builder.select(builder.or_(by_zero, negates), WORD(1), b)
    # The processor rounds towards zero. That is upwards if something remains and the signs differ.
    quotient, rest = builder.sdiv(a, b), builder.srem(a, b)
    opposed = builder.icmp_signed("<", builder.xor(rest, b), WORD(0))
    over = builder.and_(opposed, builder.icmp_signed("!=", rest, WORD(0)))
    return builder.sub(quotient, builder.zext(over, WORD)), builder.select(over, builder.add(rest, b), rest)


def _floor_divide(builder: Builder, a: Any, b: Any) -> Value:
    fits = builder.or_(_compare("!=", builder, a, -(2**63)).code, _compare("!=", builder, b, -1).code)
    builder.require(fits, OverflowError, _TOO_LARGE)
    return Value(int, _whole_division(builder, a, b)[0])


def _remainder(builder: Builder, a: Any, b: Any) -> Value:
    """Of floats. It has the sign of the divisor, even if it is zero."""
    divisor = widened(builder, b, float)
    rest = builder.frem(widened(builder, a, float), divisor)
    opposed = builder.xor(*(builder.fcmp_ordered("<", number, DOUBLE(0)) for number in (rest, divisor)))
    moved = builder.select(opposed, builder.fadd(rest, divisor), rest)
    zero = _library("llvm.copysign.f64", builder, 0.0, b).code
    return Value(float, builder.select(builder.fcmp_ordered("==", rest, DOUBLE(0)), zero, moved))


def _modulo(builder: Builder, a: Any, b: Any) -> Value:
    if float not in (value_of(a).kind, value_of(b).kind):
        return Value(int, _whole_division(builder, a, b)[1])
    _require_divisor(builder, b)
    return _remainder(builder, a, b)


def _negate(builder: Builder, a: Any) -> Value:
    if value_of(a).kind is float:
        return Value(float, builder.fneg(value_of(a).code))
    return _arithmetic("sub", builder, 0, a)


def _absolute(builder: Builder, a: Any) -> Value:
    if value_of(a).kind is float:
        return _library("llvm.fabs.f64", builder, a)
    return _choose(builder, _compare("<", builder, a, 0), _negate(builder, a), a)


def _extreme(symbol: str, builder: Builder, first: Any, second: Any, *more: Any) -> Any:
    """As in Python, the first stays unless a later one beats it, which a NaN never does."""

    def better(best: Any, new: Any) -> Value:
        return _choose(builder, _compare(symbol, builder, new, best), new, best)

    return reduce(better, (second, *more), first)


def _truncated(builder: Builder, code: Any) -> Any:
    """A float out of range gives the nearest integer, and NaN gives 0."""
    return builder.call_external("llvm.fptosi.sat.i64.f64", WORD, code)


def _integer(builder: Builder, a: Any) -> Value:
    kind, code = _alike(builder, int, a)
    if kind is int:
        return Value(int, code)
    fits = builder.and_(_compare(">=", builder, a, -(2.0**63)).code, _compare("<", builder, a, 2.0**63).code)
    builder.require(fits, OverflowError, "a float is no integer of 64 bits")
    return Value(int, _truncated(builder, code))


def _ceiling(builder: Builder, a: Any) -> Value:
    return _integer(builder, _library("llvm.ceil.f64", builder, a) if value_of(a).kind is float else a)


def _as_float(builder: Builder, a: Any) -> Value:
    return Value(float, widened(builder, a, float))


def _is_finite(builder: Builder, a: Any) -> Value:
    return _compare("<", builder, _library("llvm.fabs.f64", builder, a), math.inf)


OPERATIONS: dict[Any, Callable[..., Any]] = {
    operator.add: partial(_arithmetic, "add"),
    operator.sub: partial(_arithmetic, "sub"),
    operator.mul: partial(_arithmetic, "mul"),
    operator.truediv: _true_divide,
    operator.floordiv: _floor_divide,
    operator.mod: _modulo,
    operator.and_: partial(_bitwise, "and_"),
    operator.or_: partial(_bitwise, "or_"),
    operator.xor: partial(_bitwise, "xor"),
    operator.lshift: partial(_shift, True),
    operator.rshift: partial(_shift, False),
    operator.neg: _negate,
    operator.invert: lambda builder, a: Value(int, builder.not_(widened(builder, a, int))),
    operator.not_: lambda builder, a: Value(bool, builder.not_(truth(builder, a))),
    operator.lt: partial(_compare, "<"),
    operator.le: partial(_compare, "<="),
    operator.gt: partial(_compare, ">"),
    operator.ge: partial(_compare, ">="),
    operator.eq: partial(_compare, "=="),
    operator.ne: partial(_compare, "!="),
    abs: _absolute,
    min: partial(_extreme, "<"),
    max: partial(_extreme, ">"),
    bool: lambda builder, a: Value(bool, truth(builder, a)),
    int: _integer,
    float: _as_float,
    bits_of: lambda builder, a: Value(int, builder.bitcast(widened(builder, a, float), WORD)),
    # Of the module `math`, only what does not raise for some float. `maths` has the rest.
    math.ceil: _ceiling,
    math.isnan: lambda builder, a: _compare("!=", builder, _as_float(builder, a), _as_float(builder, a)),
    math.isfinite: _is_finite,
    math.radians: lambda builder, a: _arithmetic("mul", builder, a, math.pi / 180),
    math.degrees: lambda builder, a: _arithmetic("mul", builder, a, 180 / math.pi),
    math.atan: partial(_of_one, "atan"),
    math.erfc: partial(_of_one, "erfc"),
    math.tanh: partial(_of_one, "tanh"),
    math.atan2: partial(_of_two, "atan2"),
    math.hypot: partial(_of_two, "hypot"),
    math.copysign: partial(_of_two, "llvm.copysign.f64"),
    maths.divide: _divide,
    maths.modulo: _remainder,
    maths.power: partial(_of_two, "llvm.pow.f64"),
    maths.wrapping_add: partial(_wrapping, "add"),
    maths.wrapping_multiply: partial(_wrapping, "mul"),
}
"""For each function or operator that a kernel may use, the one that writes its instructions."""

for _name in ("sqrt", "sin", "cos", "exp", "log", "log10", "floor", "rint"):
    OPERATIONS[getattr(maths, _name)] = partial(_of_one, f"llvm.{_name}.f64")
for _name in ("tan", "asin", "acos", "sinh", "cosh", "expm1", "log1p"):
    OPERATIONS[getattr(maths, _name)] = partial(_of_one, _name)
