"""What kernels are written with: functions, structures and arrays that Python and compiled code share.

Structures go by address, and an array is a bare pointer. So a call has no reference counts to keep and
nothing to unpack, which at these matrix sizes would be most of the time. In the checked build an array also
has a length and a name, and any access outside it, or through a null link, raises `IndexError`.
"""

import ctypes
import math
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, TypeVar, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from kalmq.kernels.sources import digest

CHECKED = os.environ.get("KALMQ_CHECKED") == "1"
ENTRY = "kalmq_entry"
"""The symbol by which a compiled unit is called."""

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S", bound="Structure")
T = TypeVar("T")
Owner = TypeVar("Owner", contravariant=True)


class Array(Protocol[T]):
    def __getitem__(self, index: int) -> T: ...
    def __setitem__(self, index: int, value: T) -> None: ...


class Part(Protocol[Owner, T]):
    """Where an array lies in every record of one kind: `part[record]` is that array."""

    def __getitem__(self, record: Owner) -> Array[T]: ...


Floats = Array[float]
Ints = Array[int]
Small = Annotated[int, ctypes.c_int32]
Tiny = Annotated[int, ctypes.c_int16]

KERNELS: dict[Callable[..., Any], bool] = {}
"""Each kernel, and whether it is always inlined."""


def kernel(function: F) -> F:
    """A function that is compiled, for its annotated types, into the entry point that reaches it."""
    KERNELS[function] = False
    # Taken now, since an upgrade may replace the files while a process still holds the old code.
    digest(function.__code__.co_filename)
    return function


def small_kernel(function: F) -> F:
    KERNELS[kernel(function)] = True
    return function


class Size(NamedTuple):
    dimensions: str
    fill: float

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(int(sizes.get(name, name)) for name in self.dimensions.split())


def sized(dimensions: str, fill: float = 0.0) -> Any:
    """As the default of an array in a structure: its shape, in numbers and names of sizes."""
    return Size(dimensions, fill)


class _Extent(ctypes.Structure):
    _fields_ = (("start", ctypes.c_int64), ("count", ctypes.c_int64))


if TYPE_CHECKING:
    from _ctypes import _PyCStructType
else:
    _PyCStructType = type(ctypes.Structure)


class _LaidOut(_PyCStructType):
    def __init__(cls: Any, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        if ctypes.Structure not in bases:
            cls.defaults = {key: members[key] for key in cls.__annotations__ if key in members}
            cls._fields_ = [(key, _c_type(kind)) for key, kind in cls.__annotations__.items()]


def _c_type(kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        return get_args(kind)[1]
    return _Extent if get_origin(kind) else ctypes.c_double if kind is float else ctypes.c_int64


class Structure(ctypes.Structure, metaclass=_LaidOut):
    """Laid out from its annotations. A field that names a structure is a link to one, which may be null."""

    defaults: dict[str, Any]

    def __init__(self, sizes: Mapping[str, int] | None = None, /, **values: Any) -> None:
        """With `sizes`, each `sized` array gets a buffer."""
        self.held: dict[str, Any] = {}
        """What the arrays and links point to."""
        for name, size in self.defaults.items() if sizes else ():
            item = get_args(type(self).__annotations__[name])[0]
            values[name] = np.full(math.prod(size.shape(sizes or {})), size.fill, item)
        self.attach(**values)

    def attach(self, **values: Any) -> None:
        """Set fields from numbers, structures, NumPy arrays or lists of structures, and keep those alive."""
        for name, value in values.items():
            self.held[name] = value
            if isinstance(value, list):
                block = self.held[f"{name} in one block"] = (type(value[0]) * len(value))(*value)
                value = ctypes.addressof(block), len(block)
            elif isinstance(value, np.ndarray):
                value = pointer(value), value.size
            setattr(self, name, ctypes.addressof(value) if isinstance(value, Structure) else value)


class Null(NamedTuple):
    kind: type[Structure]


def null(kind: type[S]) -> S:
    """The link to no structure of this kind, for a module's constant."""
    return Null(kind)  # type: ignore[return-value]


def pointer(array: NDArray[Any]) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Read-only or empty, for which the slower way serves.
        return array.ctypes.data


class Primitive:
    """An operation that only kernels can call. `kalmq.kernels.access` has its code."""

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError("only kernels can call this")


part: Callable[[Array[T], int, int], Array[T]] = Primitive()
"""(array, start, count): so many items from there on."""
row: Callable[[Array[T], int, int], Array[T]] = Primitive()
"""(array, index, width): one row of a matrix that is stored by rows."""
bits_of: Callable[[float], int] = Primitive()
prefetch: Callable[[Structure, int], None] = Primitive()
"""(record, bytes): ask for the memory so far into a record, which may be null, to be cached."""
invoke: Callable[..., int] = Primitive()
"""(address, arguments…): call a kernel that returns an int and was compiled apart."""
