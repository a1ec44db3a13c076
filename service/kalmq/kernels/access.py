"""The structures, arrays and primitives of `kalmq.kernels.native` as LLVM instructions, checked or not."""

import ctypes
from collections.abc import Callable
from typing import Any, get_args, get_origin

from llvmlite import ir

from kalmq.kernels import native
from kalmq.kernels.builder import Builder
from kalmq.kernels.errors import KernelError
from kalmq.kernels.native import CHECKED
from kalmq.kernels.values import (
    ARRAY,
    BYTE,
    DOUBLE,
    NUMBERS,
    POINTER,
    WORD,
    Value,
    form_of,
    kind_of,
    value_of,
    widened,
)
from kalmq.kernels.views import ArrayView

_HALF_WORD = ir.IntType(32)
_FOR_READING_DATA = (0, 3, 1)
"""The further arguments of LLVM's prefetch: to read, to keep in every cache, and data rather than code."""


class Access:
    """For one function."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self.primitives: dict[Any, Callable[..., Any]] = {
            native.part: self._part,
            native.row: self._row,
            native.prefetch: self._prefetch,
            native.invoke: self._invoke,
        }

    def get(self, owner: Value, name: str) -> Value:
        """`owner.name`."""
        builder = self._builder
        place, kind, form = self._field(owner, name)
        code = builder.load(place, typ=form)
        if CHECKED and get_origin(kind):
            count = builder.load(self._moved(place, WORD(8)), typ=WORD)
            code = self._array(code, count, builder.text(f"{owner.kind.__name__}.{name}"))
        if kind is int:
            has_sign = owner.kind.__annotations__[name] != native.Unsigned
            code = (builder.sext if has_sign else builder.zext)(code, WORD)
        return Value(kind, code)

    def set(self, owner: Value, name: str, thing: Any) -> None:
        """`owner.name = thing`. As in ctypes, a narrow field takes the lowest bits."""
        builder = self._builder
        place, kind, form = self._field(owner, name)
        code = widened(builder, thing, kind)
        if CHECKED and get_origin(kind):
            builder.store(builder.extract_value(code, 1), self._moved(place, WORD(8)))
            code = builder.extract_value(code, 0)
        builder.store(builder.trunc(code, form) if kind is int else code, place)

    def read(self, array: Any, index: Any) -> Value:
        """`array[index]`."""
        array = self._table(array) if isinstance(array, ArrayView) else value_of(array)
        if get_origin(array.kind) is native.Part:
            return self._part_of(array, index)
        place, item = self._item(array, index, 1)
        return Value(item, self._builder.load(place, typ=form_of(item)) if item in NUMBERS else place)

    def write(self, array: Any, index: Any, thing: Any) -> None:
        """`array[index] = thing`."""
        place, item = self._item(value_of(array), index, 1)
        if item not in NUMBERS:
            raise KernelError("a structure cannot be replaced as a whole")
        self._builder.store(widened(self._builder, thing, item), place)

    def _field(self, owner: Value, name: str) -> tuple[Any, Any, Any]:
        """Its address, its kind, and the form of its first word."""
        if (annotation := getattr(owner.kind, "__annotations__", {}).get(name)) is None:
            raise KernelError(f"{owner.kind} has no field {name}")
        self._check_link(owner, f"{owner.kind.__name__}.{name}")
        kind = owner.kind if isinstance(annotation, str) else kind_of(annotation)
        field = getattr(owner.kind, name)
        form = ir.IntType(8 * field.size) if kind is int else DOUBLE if kind is float else POINTER
        return self._moved(owner.code, WORD(field.offset)), kind, form

    def _item(self, array: Value, index: Any, count: Any) -> tuple[Any, Any]:
        """The address of the first of so many items, and their kind."""
        if get_origin(array.kind) is not native.Array:
            raise KernelError(f"{array.kind} is no array")
        builder, start, (item,) = self._builder, array.code, get_args(array.kind)
        first = widened(builder, index, int)
        if CHECKED:
            start, length, name = (builder.extract_value(array.code, i) for i in range(3))
            end = builder.add(first, widened(builder, count, int))
            inside = builder.and_(
                *(builder.icmp_unsigned("<=", *two) for two in ((first, end), (end, length)))
            )
            builder.require(
                inside, IndexError, "%s[%ld:%ld] is outside its %ld items", name, first, end, length
            )
        size = ir.ArrayType(BYTE, 8 if item in NUMBERS else ctypes.sizeof(item))
        return builder.gep(start, [first], inbounds=True, source_etype=size), item

    def _part(self, array: Value, start: Any, count: Any) -> Value:
        return Value(array.kind, self._like(array, self._item(array, start, count)[0], count))

    def _row(self, array: Value, index: Any, width: Any) -> Value:
        start = self._builder.mul(*(widened(self._builder, number, int) for number in (index, width)))
        return self._part(array, Value(int, start), width)

    def _part_of(self, part: Value, record: Value) -> Value:
        builder, (owner, item) = self._builder, get_args(part.kind)
        self._check_link(record, "a part")
        offset, count = (builder.extract_value(part.code, i) for i in range(2)) if CHECKED else (part.code, 0)
        start = self._moved(widened(builder, record, owner), builder.ptrtoint(offset, WORD))
        return Value(native.Array[item], self._like(part, start, Value(int, count)))  # type: ignore[valid-type]

    def _table(self, view: ArrayView) -> Value:
        numbers = [view[index] for index in range(view.count)]
        start = self._builder.constant(ir.ArrayType(DOUBLE, len(numbers))(numbers))
        code = self._array(start, WORD(len(numbers)), self._builder.text(view.name)) if CHECKED else start
        return Value(native.Floats, code)

    def _prefetch(self, record: Value, offset: Any) -> None:
        place = self._moved(record.code, widened(self._builder, offset, int))
        self._builder.call_external(
            "llvm.prefetch.p0", ir.VoidType(), place, *map(_HALF_WORD, _FOR_READING_DATA)
        )

    def _invoke(self, address: Value, *things: Any) -> Value:
        arguments = [value_of(thing).code for thing in things]
        form = ir.FunctionType(WORD, [argument.type for argument in arguments])
        function = self._builder.inttoptr(address.code, form.as_pointer())
        return Value(int, self._builder.call_kernel(function, arguments))

    def _moved(self, pointer: Any, offset: Any) -> Any:
        return self._builder.gep(pointer, [offset], source_etype=BYTE)

    def _like(self, array: Value, start: Any, count: Any) -> Any:
        """Another array under the same name."""
        if not CHECKED:
            return start
        name = self._builder.extract_value(array.code, 2)
        return self._array(start, widened(self._builder, count, int), name)

    def _array(self, *words: Any) -> Any:
        """In the checked build: an array from its start, its count and its name."""
        array = ARRAY(None)
        for index, word in enumerate(words):
            array = self._builder.insert_value(array, word, index)
        return array

    def _check_link(self, link: Value, name: str) -> None:
        if CHECKED:
            exists = self._builder.icmp_unsigned("!=", link.code, POINTER(None))
            self._builder.require(exists, IndexError, f"{name} of a null link")
