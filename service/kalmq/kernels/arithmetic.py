"""Python's operators and mathematical functions as LLVM instructions.

They mean what they do in Python, but nothing raises: integers wrap at 64 bits and give 0 when divided by 0,
and floats become infinite or NaN.
"""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from kalmq.kernels.native import bits_of
from kalmq.kernels.values import (
    DOUBLE,
    NUMBERS,
    WORD,
    KernelError,
    Value,
    call_external,
    common,
    truth,
    value_of,
    widened,
)

OPERATIONS: dict[Any, Callable[..., Any]] = {}
"""For a function of Python, one that takes a builder and the same arguments, as values or constants."""


def _alike(builder: Any, least: type, *things: Any) -> tuple[Any, ...]:
    """The kind that holds them all, and each one's code as that."""
    kind = common(least, *(value_of(thing).kind for thing in things))
    return kind, *(widened(builder, thing, kind) for thing in things)


def _instruction(name: str, least: type, builder: Any, a: Any, b: Any) -> Value:
    kind, a, b = _alike(builder, least, a, b)
    if kind is float and not hasattr(builder, name := f"f{name}"):
        raise KernelError("a float has no bits")
    return Value(kind, getattr(builder, name)(a, b))


def _compare(symbol: str, builder: Any, a: Any, b: Any) -> Value:
    kind = value_of(a).kind
    kind, a, b = _alike(builder, int if kind in NUMBERS else kind, a, b)
    if kind is not float:
        return Value(bool, builder.icmp_signed(symbol, a, b))
    return Value(bool, (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b))


def choose(builder: Any, condition: Value, a: Any, b: Any) -> Value:
    kind, a, b = _alike(builder, bool, a, b)
    return Value(kind, builder.select(condition.code, a, b))


def _library(name: str, builder: Any, *things: Any) -> Value:
    code = call_external(builder, name, DOUBLE, *(widened(builder, thing, float) for thing in things))
    # No kernel reads errno, so LLVM may move and merge these calls.
    code.attributes.add("readnone")
    return Value(float, code)


def _whole_division(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """Rounded down, with the remainder. The processor would trap at a divisor of 0, and might at -1."""
    by_zero, negates = (builder.icmp_signed("==", b, WORD(number)) for number in (0, -1))
    a = builder.select(by_zero, WORD(0), builder.select(negates, builder.neg(a), a))
    b = builder.select(builder.or_(by_zero, negates), WORD(1), b)
    quotient, rest = builder.sdiv(a, b), builder.srem(a, b)
    opposed = builder.icmp_signed("<", builder.xor(rest, b), WORD(0))
    over = builder.and_(opposed, builder.icmp_signed("!=", rest, WORD(0)))
    return builder.sub(quotient, builder.zext(over, WORD)), builder.select(over, builder.add(rest, b), rest)


def _floor_divide(builder: Any, a: Any, b: Any) -> Value:
    return Value(int, _whole_division(builder, widened(builder, a, int), widened(builder, b, int))[0])


def _modulo(builder: Any, first: Any, second: Any) -> Value:
    kind, a, b = _alike(builder, int, first, second)
    if kind is int:
        return Value(int, _whole_division(builder, a, b)[1])
    rest = builder.frem(a, b)
    opposed = builder.xor(*(builder.fcmp_ordered("<", number, DOUBLE(0)) for number in (rest, b)))
    moved = builder.select(opposed, builder.fadd(rest, b), rest)
    zero = OPERATIONS[math.copysign](builder, 0.0, second).code
    return Value(float, builder.select(builder.fcmp_ordered("==", rest, DOUBLE(0)), zero, moved))


def _power(builder: Any, base: Any, exponent: Any) -> Any:
    """A whole exponent that is written out is multiplied, by squaring."""
    if type(exponent) is not int or exponent < 0:
        return _library("llvm.pow.f64", builder, base, exponent)
    result: Any = 1
    for bit in range(exponent.bit_length()):
        base = _instruction("mul", int, builder, base, base) if bit else base
        result = _instruction("mul", int, builder, result, base) if exponent >> bit & 1 else result
    return result


def _negate(builder: Any, thing: Any) -> Value:
    kind, code = _alike(builder, int, thing)
    return Value(kind, builder.fneg(code) if kind is float else builder.neg(code))


def _absolute(builder: Any, thing: Any) -> Value:
    if value_of(thing).kind is float:
        return _library("llvm.fabs.f64", builder, thing)
    return choose(builder, _compare("<", builder, thing, 0), _negate(builder, thing), thing)


def _extreme(symbol: str, builder: Any, *things: Any) -> Any:
    """The first stays unless a later one beats it, which a NaN never does."""
    return reduce(lambda best, new: choose(builder, _compare(symbol, builder, new, best), new, best), things)


def _extreme_or_nan(symbol: str, builder: Any, a: Any, b: Any) -> Value:
    stays = builder.or_(_compare(symbol, builder, a, b).code, _compare("!=", builder, a, a).code)
    return choose(builder, Value(bool, stays), a, b)


def _sign(builder: Any, thing: Any) -> Value:
    otherwise = choose(builder, _compare("<", builder, thing, 0), -1, thing)
    return choose(builder, _compare(">", builder, thing, 0), 1, otherwise)


def _integer(builder: Any, thing: Any) -> Value:
    """A float out of range gives the nearest integer, and NaN gives 0."""
    kind, code = _alike(builder, int, thing)
    return Value(int, code if kind is int else call_external(builder, "llvm.fptosi.sat.i64.f64", WORD, code))


OPERATIONS |= {
    operator.add: partial(_instruction, "add", int),
    operator.sub: partial(_instruction, "sub", int),
    operator.mul: partial(_instruction, "mul", int),
    operator.truediv: partial(_instruction, "div", float),
    operator.and_: partial(_instruction, "and_", bool),
    operator.or_: partial(_instruction, "or_", bool),
    operator.xor: partial(_instruction, "xor", bool),
    operator.lshift: partial(_instruction, "shl", int),
    operator.rshift: partial(_instruction, "ashr", int),
    operator.floordiv: _floor_divide,
    operator.mod: _modulo,
    operator.pow: _power,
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
    float: lambda builder, a: Value(float, widened(builder, a, float)),
    bits_of: lambda builder, a: Value(int, builder.bitcast(widened(builder, a, float), WORD)),
    math.ceil: lambda builder, a: _integer(builder, _library("llvm.ceil.f64", builder, a)),
    math.isnan: lambda builder, a: _compare("!=", builder, a, a),
    math.isfinite: lambda builder, a: _compare("<", builder, _absolute(builder, a), math.inf),
    math.radians: lambda builder, a: _instruction("mul", float, builder, a, math.pi / 180),
    math.degrees: lambda builder, a: _instruction("mul", float, builder, a, 180 / math.pi),
    np.minimum: partial(_extreme_or_nan, "<="),
    np.maximum: partial(_extreme_or_nan, ">="),
    np.sign: _sign,
    np.floor: partial(_library, "llvm.floor.f64"),
    np.rint: partial(_library, "llvm.rint.f64"),
}
for _name in ("sqrt", "sin", "cos", "exp", "log", "log10", "pow", "copysign"):
    OPERATIONS[getattr(math, _name)] = partial(_library, f"llvm.{_name}.f64")
for _name in ("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "hypot", "expm1", "log1p"):
    OPERATIONS[getattr(math, _name)] = partial(_library, _name)
