"""Typed values in LLVM's terms, and the conversions between them."""

from typing import Annotated, Any, NamedTuple, get_origin

from llvmlite import ir

from kalmq.kernels.errors import KernelError
from kalmq.kernels.native import CHECKED
from kalmq.kernels.views import Link

BIT, BYTE, WORD = ir.IntType(1), ir.IntType(8), ir.IntType(64)
DOUBLE, POINTER = ir.DoubleType(), ir.PointerType()
ARRAY = ir.LiteralStructType([POINTER, WORD, POINTER]) if CHECKED else POINTER
"""Its start, and in the checked build its count and name. A part has its offset in place of a start."""
NUMBERS = (bool, int, float)
"""Each can stand in for a later one."""

_FORMS = {bool: BIT, int: WORD, float: DOUBLE, None: ir.VoidType()}


class Value(NamedTuple):
    """Something that is only known when the kernel runs. A constant stays the Python object that it is."""

    kind: Any
    """As in an annotation: a number's type, a structure for a link to one, an `Array` or a `Part`."""
    code: Any
    """LLVM's instruction or constant that gives it."""


def kind_of(annotation: Any) -> Any:
    """Narrow integers are widened as they are read."""
    return int if get_origin(annotation) is Annotated else annotation


def form_of(kind: Any) -> Any:
    """LLVM's type for a kind."""
    return ARRAY if get_origin(kind) else _FORMS.get(kind, POINTER)


def value_of(thing: Any) -> Value:
    """A value as it is, and a constant as a value."""
    if isinstance(thing, Value):
        return thing
    if isinstance(thing, Link) and not thing:
        return Value(thing.kind, POINTER(None))
    if isinstance(thing, bool):
        return Value(bool, BIT(int(thing)))
    if isinstance(thing, int):
        if not -(2**63) <= thing < 2**63:
            raise KernelError(f"{thing} does not fit into 64 bits with a sign")
        return Value(int, WORD(int(thing)))
    if isinstance(thing, float):
        return Value(float, DOUBLE(float(thing)))
    raise KernelError(f"a {type(thing).__name__} is neither a number nor a link")


def common(*kinds: Any) -> Any:
    """The narrowest kind that holds them all."""
    if all(kind in NUMBERS for kind in kinds):
        return max(kinds, key=NUMBERS.index)
    if len(set(kinds)) > 1:
        raise KernelError(f"{' and '.join(map(str, dict.fromkeys(kinds)))} do not go together")
    return kinds[0]


def widened(builder: Any, thing: Any, kind: Any) -> Any:
    """The code of a value as this kind, which must be able to hold it."""
    value = value_of(thing)
    if value.kind == kind:
        return value.code
    if common(value.kind, kind) != kind:
        raise KernelError(f"a {value.kind.__name__} is given where only {kind.__name__} fits")
    if kind is int:
        return builder.zext(value.code, WORD)
    return (builder.uitofp if value.kind is bool else builder.sitofp)(value.code, DOUBLE)


def truth(builder: Any, thing: Any) -> Any:
    """The code of `bool(thing)`."""
    kind, code = value_of(thing)
    if kind is None or get_origin(kind):
        raise KernelError("only a number or a link is true or false")
    if kind is float:
        return builder.fcmp_unordered("!=", code, DOUBLE(0))
    return code if kind is bool else builder.icmp_unsigned("!=", code, code.type(None))
