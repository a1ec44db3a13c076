"""Structures and pointers that Python and compiled code share.

Kernels take structures by address and index raw pointers. Against tuples of arrays this leaves no
reference counts and nothing to unpack per call, which is most of the time at these matrix sizes.
Nothing checks an index: whoever allocates a buffer sizes it from the same model as the loops.
"""

import ctypes
from collections.abc import Callable
from typing import Annotated, Any, Protocol, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from kalmq.estimators.linking import register

Small = Annotated[int, 32]
Tiny = Annotated[int, 16]
"""Fields of a structure with so many bits."""


class Floats(Protocol):
    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...


class Ints(Protocol):
    def __getitem__(self, index: int) -> int: ...
    def __setitem__(self, index: int, value: int) -> None: ...


F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound=ctypes.Structure)

_FLOATS = numba.types.CPointer(numba.float64)
_INTS = numba.types.CPointer(numba.int64)
_TYPES: dict[Any, tuple[Any, Any]] = {
    int: (ctypes.c_int64, numba.int64),
    Small: (ctypes.c_int32, numba.int32),
    Tiny: (ctypes.c_int16, numba.int16),
    float: (ctypes.c_double, numba.float64),
    Floats: (ctypes.c_void_p, _FLOATS),
    Ints: (ctypes.c_void_p, _INTS),
}
OPTIONS = {"_nrt": False, "error_model": "numpy"}


def _signature(function: Callable[..., Any]) -> Any:
    kinds = {bool: numba.boolean, None: numba.void} | {kind: pair[1] for kind, pair in _TYPES.items()}
    *arguments, result = (kinds[kind] for kind in function.__annotations__.values())
    return result(*arguments)


def kernel(function: F) -> F:
    """A function that is compiled, for its annotated types, into the entry point that reaches it."""
    register(function, _signature(function), inline=False)
    return function


def small_kernel(function: F) -> F:
    """A kernel of a few instructions, always inlined."""
    register(function, _signature(function), inline=True)
    return function


def structure(cls: type[S]) -> type[S]:
    """Lay a `ctypes.Structure` out from its annotations, and teach the layout to Numba."""
    kinds = {name: _TYPES[kind] for name, kind in cls.__annotations__.items()}
    cls._fields_ = [(name, c_type) for name, (c_type, _) in kinds.items()]
    fields = [
        (name, {"type": kind, "offset": getattr(cls, name).offset}) for name, (_, kind) in kinds.items()
    ]
    _TYPES[cls] = cls, _Record(cls.__name__, fields, ctypes.sizeof(cls))
    return cls


class _Record(numba.types.Record):  # type: ignore[misc]
    """A record that may hold pointers, named after its class rather than after all its fields."""

    def __init__(self, name: str, fields: list[Any], size: int) -> None:
        super().__init__(fields, size, aligned=True)
        self.name = name

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.name, ()

    @property
    def dtype(self) -> np.dtype[np.void]:
        return np.dtype((np.void, self.size))


numba.extending.register_model(_Record)(numba.core.datamodel.models.RecordModel)


def _from_address(result: Any) -> Any:
    def typer(typing: Any, address: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(result))

        return result(numba.int64), lower

    return intrinsic(typer)


def viewer(cls: type[S]) -> Callable[[int], S]:
    """For kernels: a function from an address to the structure there."""
    return cast(Callable[[int], S], _from_address(_TYPES[cls][1]))


floats_at: Callable[[int], Floats] = _from_address(_FLOATS)
ints_at: Callable[[int], Ints] = _from_address(_INTS)


def words(cls: type[ctypes.Structure]) -> int:
    """A structure's size in numbers of 8 bytes."""
    return -(-ctypes.sizeof(cls) // 8)


def _address_of(typing: Any, target: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], ir.IntType(64))

    return numba.int64(target), lower


def _after(typing: Any, pointer: Any, count: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, numba.int64), lower


def _call_model(typing: Any, address: Any, part: Any, x: Any, u: Any, v: Any, c: Any, out: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, *[_FLOATS] * 5), lower


def _prefetch(typing: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [place, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [place], kind)
        builder.call(hint, [builder.inttoptr(arguments[0], place), word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(numba.int64), lower


prefetch: Callable[[int], None] = intrinsic(_prefetch)
"""Ask for the memory at an address, which need not be valid, to be brought into the cache."""

address_of: Callable[[Any], int] = intrinsic(_address_of)
"""Of a structure or a pointer."""

after: Callable[[Floats, int], Floats] = intrinsic(_after)
"""The pointer so many numbers further on."""

call_model: Callable[[int, int, Floats, Floats, Floats, Floats, Floats], None] = intrinsic(_call_model)
"""Call a compiled model by its address, so that the kernels are the same for every model."""


def pointer(array: NDArray[Any]) -> Any:
    """For a structure's pointer field. The caller keeps the array alive."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Read-only or empty, for which the slower way serves.
        return array.ctypes.data


def allocate(target: ctypes.Structure, sizes: dict[str, int]) -> dict[str, NDArray[Any]]:
    """Give pointer fields zeroed buffers out of one block. The caller keeps the result alive."""
    block = np.zeros(sum(sizes.values()) + 1)
    buffers, start = {}, 0
    for name, size in sizes.items():
        part = block[start : start + size]
        buffers[name] = part.view(np.int64) if type(target).__annotations__[name] is Ints else part
        setattr(target, name, pointer(block) + 8 * start)
        start += size
    return buffers
