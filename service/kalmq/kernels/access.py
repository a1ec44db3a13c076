"""The structures, arrays and primitives of `kalmq.kernels.native` as LLVM instructions, checked or not."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin

import numpy as np
from llvmlite import ir

from kalmq.kernels import native
from kalmq.kernels.native import CHECKED
from kalmq.kernels.values import (
    ARRAY,
    DOUBLE,
    NUMBERS,
    POINTER,
    WORD,
    KernelError,
    Value,
    call_external,
    form_of,
    kind_of,
    value_of,
    widened,
)

_BYTE, _HALF_WORD = ir.IntType(8), ir.IntType(32)


class Access:
    """For one function. In the checked build a fault sets Python's error, and each caller returns at once."""

    def __init__(self, builder: Any, name: str) -> None:
        self._builder, self._name = builder, name
        self.primitives: dict[Any, Callable[..., Any]] = {
            native.part: self._part,
            native.row: self._row,
            native.prefetch: self._prefetch,
            native.invoke: self._invoke,
        }

    def get(self, owner: Value, name: str) -> Value:
        builder = self._builder
        place, kind, form = self._field(owner, name)
        code = builder.load(place, typ=form)
        if CHECKED and get_origin(kind):
            count = builder.load(self._moved(place, WORD(8)), typ=WORD)
            code = self._array(code, count, self._text(f"{owner.kind.__name__}.{name}"))
        return Value(kind, builder.sext(code, WORD) if kind is int else code)

    def set(self, owner: Value, name: str, thing: Any) -> None:
        builder = self._builder
        place, kind, form = self._field(owner, name)
        code = widened(builder, thing, kind)
        if CHECKED and get_origin(kind):
            builder.store(builder.extract_value(code, 1), self._moved(place, WORD(8)))
            code = builder.extract_value(code, 0)
        builder.store(builder.trunc(code, form) if kind is int else code, place)

    def read(self, array: Any, index: Any) -> Value:
        if isinstance(array, np.ndarray):
            array = self._table(array)
        if get_origin(array.kind) is native.Part:
            return self._part_of(array, index)
        place, item = self._item(array, index, 1)
        return Value(item, self._builder.load(place, typ=form_of(item)) if item in NUMBERS else place)

    def write(self, array: Value, index: Any, thing: Any) -> None:
        place, item = self._item(array, index, 1)
        if item not in NUMBERS:
            raise KernelError("a structure cannot be replaced as a whole")
        self._builder.store(widened(self._builder, thing, item), place)

    def call(self, function: Any, arguments: Sequence[Any]) -> Any:
        result = self._builder.call(function, arguments)
        if CHECKED:
            error = call_external(self._builder, "PyErr_Occurred", POINTER)
            with self._builder.if_then(self._builder.icmp_unsigned("!=", error, POINTER(None)), likely=False):
                self._give_up()
        return result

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
            self._require(inside, "%s[%ld:%ld] is outside its %ld items", name, first, end, length)
        size = ir.ArrayType(_BYTE, 8 if item in NUMBERS else ctypes.sizeof(item))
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

    def _table(self, numbers: Any) -> Value:
        if numbers.ndim != 1:
            raise KernelError("a constant array has one dimension")
        start = self._constant(ir.ArrayType(DOUBLE, len(numbers))(numbers.tolist()))
        code = self._array(start, WORD(len(numbers)), self._text("a constant array")) if CHECKED else start
        return Value(native.Floats, code)

    def _prefetch(self, record: Value, offset: Any) -> None:
        place = self._moved(record.code, widened(self._builder, offset, int))
        call_external(self._builder, "llvm.prefetch.p0", ir.VoidType(), place, *map(_HALF_WORD, (0, 3, 1)))

    def _invoke(self, address: Value, *things: Any) -> Value:
        arguments = [value_of(thing).code for thing in things]
        form = ir.FunctionType(WORD, [argument.type for argument in arguments])
        return Value(int, self.call(self._builder.inttoptr(address.code, form.as_pointer()), arguments))

    def _moved(self, pointer: Any, offset: Any) -> Any:
        return self._builder.gep(pointer, [offset], source_etype=_BYTE)

    def _like(self, array: Value, start: Any, count: Any) -> Any:
        """Another array under the same name."""
        if not CHECKED:
            return start
        name = self._builder.extract_value(array.code, 2)
        return self._array(start, widened(self._builder, count, int), name)

    def _array(self, *words: Any) -> Any:
        array = ARRAY(None)
        for index, word in enumerate(words):
            array = self._builder.insert_value(array, word, index)
        return array

    def _constant(self, content: Any) -> Any:
        module = self._builder.module
        constant = ir.GlobalVariable(module, content.type, module.get_unique_name("constant"))
        constant.initializer, constant.linkage = content, "private"
        constant.global_constant = constant.unnamed_addr = True
        constant.type = POINTER
        return constant

    def _text(self, text: str) -> Any:
        data = bytearray(text.encode() + b"\0")
        return self._constant(ir.ArrayType(_BYTE, len(data))(data))

    def _check_link(self, link: Value, name: str) -> None:
        if CHECKED:
            exists = self._builder.icmp_unsigned("!=", link.code, POINTER(None))
            self._require(exists, "%s of a null link", self._text(name))

    def _require(self, condition: Any, text: str, *values: Any) -> None:
        builder = self._builder
        with builder.if_then(builder.not_(condition), likely=False):
            name = "PyExc_IndexError"
            error = builder.module.globals.get(name) or ir.GlobalVariable(builder.module, POINTER, name)
            arguments = builder.load(error, typ=POINTER), self._text(f"{text}, in {self._name}"), *values
            call_external(builder, "PyErr_Format", POINTER, *arguments, fixed=2)
            self._give_up()

    def _give_up(self) -> None:
        form = self._builder.function.ftype.return_type
        self._builder.ret_void() if form == ir.VoidType() else self._builder.ret(form(None))
