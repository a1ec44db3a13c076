"""What kernels are written with: functions, structures and arrays that Python and compiled code share.

A kernel is an ordinary function, and runs as it stands. It then gets the views of `kalmq.kernels.views`,
which raise `IndexError` for an access outside an array or through a null link.

In machine code a structure goes by its address, and an array is a bare pointer. So a call has no reference
counts to keep and nothing to unpack, which at these matrix sizes would be most of the time. The *checked
build* is machine code that still raises where Python would.
"""

import ctypes
import math
import os
import struct
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, TypeVar, cast, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kalmq.kernels.sources import digest
from kalmq.kernels.views import ArrayView, Link, link_type

CHECKED = os.environ.get("KALMQ_CHECKED") == "1"
ENTRY = "kalmq_entry"
"""The symbol by which a compiled unit is called."""

_LETTERS = {
    ctypes.c_double: "d",
    ctypes.c_int64: "q",
    ctypes.c_int32: "i",
    ctypes.c_uint32: "I",
    ctypes.c_int16: "h",
}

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
Unsigned = Annotated[int, ctypes.c_uint32]
Tiny = Annotated[int, ctypes.c_int16]

KERNELS: dict[Callable[..., Any], bool] = {}
"""Each kernel, and whether it is always inlined."""
_python_entries: list[Callable[..., Any]] = []
_constant_arrays: list[NDArray[np.float64]] = []
"""They live as long as the process."""


def kernel(function: F) -> F:
    """Marks a function that can be compiled, for its annotated types. The function itself is left as it
    is."""
    KERNELS[function] = False
    # Taken now, since an upgrade may replace the files while a process still holds the old code.
    digest(function.__code__.co_filename)
    return function


def small_kernel(function: F) -> F:
    """A kernel whose machine code is put into each of its callers, which pays for a short one."""
    KERNELS[kernel(function)] = True
    return function


class Size(NamedTuple):
    """What `sized` gives."""

    dimensions: str
    fill: float

    def shape(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        return tuple(int(sizes.get(name, name)) for name in self.dimensions.split())


def sized(dimensions: str, fill: float = 0.0) -> Any:
    """As the default of an array in a structure: its shape, in numbers and names of sizes."""
    return Size(dimensions, fill)


class _Extent(ctypes.Structure):
    """How a structure stores an array: its address, or for a `Part` its offset, and its number of items."""

    _fields_ = (("start", ctypes.c_int64), ("count", ctypes.c_int64))


if TYPE_CHECKING:
    from _ctypes import _PyCStructType
else:
    _PyCStructType = type(ctypes.Structure)


class _LaidOut(_PyCStructType):
    """Turns the annotations of a structure into the `_fields_` that ctypes wants."""

    def __init__(cls: Any, name: str, bases: tuple[type, ...], members: dict[str, Any]) -> None:
        super().__init__(name, bases, members)
        if ctypes.Structure not in bases:
            cls.defaults = {key: members[key] for key in cls.__annotations__ if key in members}
            cls._fields_ = [(key, _c_type(kind)) for key, kind in cls.__annotations__.items()]


def _c_type(kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        return get_args(kind)[1]
    if get_origin(kind):
        return _Extent
    # A link is its address.
    return ctypes.c_double if kind is float else ctypes.c_int64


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

    @classmethod
    def struct_format(cls, *names: str) -> str:
        """For the module `struct`: a whole record, with padding in place of all fields but these."""
        if list(names) != [name for name in cls.__annotations__ if name in names]:
            raise ValueError(f"these are not fields of {cls.__name__} in their order: {names}")
        text, end = "", 0
        for name in names:
            field, stored = getattr(cls, name), _c_type(cls.__annotations__[name])
            text, end = f"{text}{field.offset - end}x{_LETTERS[stored]}", field.offset + field.size
        return f"{text}{ctypes.sizeof(cls) - end}x"


def null(kind: type[S]) -> S:
    """The link to no structure of this kind, for a module's constant."""
    return cast(S, link_type(kind)(0))


def constant_array(numbers: ArrayLike) -> Floats:
    """For a module's constant. A matrix is stored by rows."""
    _constant_arrays.append(kept := np.array(numbers, float).ravel())
    return ArrayView(float, pointer(kept), kept.size, "a constant array")


def pointer(array: NDArray[Any]) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Read-only or empty, for which the slower way serves.
        return array.ctypes.data


def python_entry(function: Callable[..., Any]) -> int:
    """A number that stands for a kernel that runs as Python, as an address does for machine code."""
    _python_entries.append(function)
    return len(_python_entries)


def python_entry_at(entry: int) -> Callable[..., Any]:
    return _python_entries[entry - 1]


# The rest is for kernels to call. The compiler has instructions of its own for each.


def part(array: Array[T], start: int, count: int) -> Array[T]:
    """So many items from there on. They are not copied."""
    return cast(ArrayView, array).part(start, count)


def row(array: Array[T], index: int, width: int) -> Array[T]:
    """One row of a matrix that is stored by rows."""
    return cast(ArrayView, array).part(index * width, width)


def bits_of(number: float) -> int:
    """The 64 bits of a float, as an integer."""
    return int.from_bytes(struct.pack("<d", number), "little", signed=True)


def prefetch(record: Structure, offset: int) -> None:
    """Ask the processor to cache the memory so many bytes into a record, which may be null. It is a hint."""


def invoke(entry: int, *arguments: Any) -> int:
    """Call an entry point that returns an int. It takes each link as the kind that it declares."""
    function = python_entry_at(entry)
    given = zip(arguments, function.__annotations__.values(), strict=False)
    return int(function(*(link_type(kind)(a.address) if isinstance(a, Link) else a for a, kind in given)))
