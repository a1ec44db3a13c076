"""What a kernel is given when it runs as plain Python: links and arrays that check each access.

They read and write the same memory as compiled code, laid out in the same way. So the code around the kernels
does not need to know which of the two it is calling.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin

_ENDLESS = 1 << 27
_ITEMS: dict[type, Any] = {float: ctypes.c_double * _ENDLESS, int: ctypes.c_int64 * _ENDLESS}
"""These types only give access to memory that is there. `ArrayView` knows the real length."""


class Link:
    """The address of a structure, which may be 0. `link_type` adds the fields of one kind."""

    __slots__ = ("_record", "address")
    kind: ClassVar[Any]

    def __init__(self, address: int) -> None:
        self.address = address
        self._record = self.kind.from_address(address) if address else _Nowhere(self.kind)

    def __bool__(self) -> bool:
        return self.address != 0

    def __eq__(self, other: Any) -> bool:
        return bool(self.address == other.address)

    def __repr__(self) -> str:
        """For a debugger. Links are shown without their own fields, since they may run in circles."""
        fields = {name: getattr(self, name) for name in self.kind.__annotations__} if self else {}
        shown = (f"{name}={v._place() if isinstance(v, Link) else v!r}" for name, v in fields.items())
        return f"<{self._place()} {', '.join(shown)}>"

    def _place(self) -> str:
        return f"{self.kind.__name__} at {self.address:#x}" if self else f"no {self.kind.__name__}"


class _Nowhere:
    """What a null link points to."""

    def __init__(self, kind: type) -> None:
        vars(self)["_kind"] = kind

    def __getattr__(self, name: str) -> Any:
        raise IndexError(f"{self._kind.__name__}.{name} of a null link")

    def __setattr__(self, name: str, value: Any) -> None:
        self.__getattr__(name)


class ArrayView:
    """So many numbers or structures. Unlike in a list, a negative index is outside it."""

    __slots__ = ("_numbers", "address", "count", "item", "name")

    def __init__(self, item: Any, address: int, count: int, name: str) -> None:
        self.item, self.address, self.count, self.name = item, address, count, name
        self._numbers: Any = _ITEMS[item].from_address(address) if item in _ITEMS else None

    def __getitem__(self, index: int) -> Any:
        if not 0 <= index < self.count:
            raise self._outside(index, 1)
        if self._numbers is None:
            return link_type(self.item)(self.address + index * ctypes.sizeof(self.item))
        return self._numbers[index]

    def __setitem__(self, index: int, value: Any) -> None:
        if not 0 <= index < self.count:
            raise self._outside(index, 1)
        self._numbers[index] = value

    def __repr__(self) -> str:
        if self._numbers is None:
            return f"[{self.count} × {self.item.__name__}]"
        return repr(self._numbers[: self.count])

    def part(self, start: int, count: int) -> Self:
        if not 0 <= start <= start + count <= self.count:
            raise self._outside(start, count)
        size = ctypes.sizeof(self.item) if self._numbers is None else 8
        return type(self)(self.item, self.address + start * size, count, self.name)

    def _outside(self, start: int, count: int) -> IndexError:
        return IndexError(f"{self.name}[{start}:{start + count}] is outside its {self.count} items")


class PartView:
    """Where an array lies in every record of one kind."""

    __slots__ = ("count", "item", "name", "offset")

    def __init__(self, item: Any, offset: int, count: int, name: str) -> None:
        self.item, self.offset, self.count, self.name = item, offset, count, name

    def __getitem__(self, record: Link) -> ArrayView:
        if not record:
            raise IndexError(f"{self.name} of a null link")
        return ArrayView(self.item, record.address + self.offset, self.count, self.name)

    def __repr__(self) -> str:
        return f"[{self.count} × {self.item.__name__} at byte {self.offset}]"


@cache
def link_type(kind: Any) -> type[Link]:
    """The class of links to one kind of structure, with a property for each of its fields."""
    fields = {name: _field(kind, name, annotation) for name, annotation in kind.__annotations__.items()}
    return type(f"{kind.__name__}Link", (Link,), {"__slots__": (), "kind": kind, **fields})


def _field(owner: type, name: str, annotation: Any) -> property:
    wrap, unwrap = _conversions(owner, name, annotation)

    def get(link: Link) -> Any:
        stored = getattr(link._record, name)
        return wrap(stored) if wrap else stored

    def set(link: Link, value: Any) -> None:
        setattr(link._record, name, unwrap(value) if unwrap else value)

    return property(get, set)


Conversion = Callable[[Any], Any] | None


def _conversions(owner: type, name: str, annotation: Any) -> tuple[Conversion, Conversion]:
    """From what a structure stores in this field to what a kernel sees, and back. A number needs none."""
    if annotation in (int, float) or get_origin(annotation) is Annotated:
        return None, None
    if arguments := get_args(annotation):
        view, label = PartView if len(arguments) == 2 else ArrayView, f"{owner.__name__}.{name}"
        return (
            lambda extent: view(arguments[-1], extent.start, extent.count, label),
            lambda array: (array.address, array.count),
        )
    # An annotation in quotes names the structure itself.
    target = owner if isinstance(annotation, str) else annotation
    return lambda address: link_type(target)(address), lambda link: link.address
