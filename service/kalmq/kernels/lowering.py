"""The types and primitives of `kalmq.kernels.native` as LLVM instructions, checked or not."""

import ctypes
import operator
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin

from llvmlite import ir
from numba import extending, types

from kalmq.kernels import compiler, native
from kalmq.kernels.native import CHECKED

_WORD, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()
_ARRAY = ir.LiteralStructType([_BYTES, _WORD, _BYTES]) if CHECKED else _BYTES
"""Its start, and in the checked build its count and name. A part has its offset in place of a start."""
_PLAIN = {int: types.int64, float: types.float64, bool: types.boolean, None: types.void}


class _Native(types.Type):  # type: ignore[misc]
    def __init__(self, *kinds: Any) -> None:
        self.kind, self.kinds = kinds[-1], kinds
        super().__init__("_".join([type(self).__name__, *(f"{k.__module__}_{k.__name__}" for k in kinds)]))


_Link, _Array, _Part = (type(name, (_Native,), {}) for name in ("Link", "Array", "Part"))
for _class, _form in ((_Link, _BYTES), (_Array, _ARRAY), (_Part, _ARRAY)):
    extending.register_model(_class)(lambda m, t, form=_form: extending.models.PrimitiveModel(m, t, form))


def _type(kind: Any) -> Any:
    """Narrow integers are widened as they are read."""
    if origin := get_origin(kind):
        arrays = {native.Array: _Array, native.Part: _Part}
        return types.int64 if origin is Annotated else arrays[origin](*get_args(kind))
    return _PLAIN[kind] if kind in _PLAIN else _Link(kind)


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = map(_type, function.__annotations__.values())
    return result(*arguments)


def compile_unit(entry: Callable[..., Any]) -> tuple[bytes, bytes]:
    return compiler.machine_code(entry, _signature)


def _define(function: Any, *kinds: Any, gives: Callable[..., Any]) -> Callable[[Any], Any]:
    """The code of a function of these kinds of argument. `gives` finds the result's type from theirs."""

    def typer(*given: Any) -> Any:
        return gives(*given) if len(given) == len(kinds) and all(map(isinstance, given, kinds)) else None

    def decorate(code: Callable[..., Any]) -> Any:
        compiler.type_calls(function, typer)
        lower = extending.lower_builtin(function, *kinds)
        lower(lambda context, builder, sig, values: code(context, builder, sig.args, *values))
        return code

    return decorate


def _check_link(context: Any, builder: Any, link: Any, name: str) -> None:
    if CHECKED:
        exists = builder.icmp_unsigned("!=", link, _BYTES(None))
        compiler.require(context, builder, exists, f"{name} of a null link")


def _field_type(owner: Any, name: str) -> Any:
    kind = owner.kind.__annotations__[name]
    return owner if isinstance(kind, str) else _type(kind)


def _field(context: Any, builder: Any, owner: Any, link: Any, name: str) -> tuple[Any, Any]:
    """Its address and type."""
    _check_link(context, builder, link, f"{owner.kind.__name__}.{name}")
    kind, place = _field_type(owner, name), getattr(owner.kind, name)
    form = ir.IntType(8 * place.size) if kind == types.int64 else context.get_value_type(kind)
    return builder.bitcast(builder.gep(link, [_WORD(place.offset)]), form.as_pointer()), kind


compiler.type_attributes(_Link, _field_type)
extending.typeof_impl.register(native.Null)(lambda value, _: _Link(value.kind))
compiler.constant_is(_Link, _BYTES(None))


@extending.lower_getattr_generic(_Link)  # type: ignore[untyped-decorator]
def _get(context: Any, builder: Any, owner: Any, link: Any, name: str) -> Any:
    place, kind = _field(context, builder, owner, link, name)
    if not (CHECKED and isinstance(kind, _Array | _Part)):
        return builder.sext(builder.load(place), _WORD) if kind == types.int64 else builder.load(place)
    # A structure holds the start and the count. The name is known here.
    start, count = (builder.load(builder.gep(place, [_WORD(0), ir.IntType(32)(i)])) for i in range(2))
    text = compiler.constant_text(context, builder, f"{owner.kind.__name__}.{name}")
    return _with(builder, builder.insert_value(_ARRAY(None), text, 2), start, count)


@extending.lower_setattr_generic(_Link)  # type: ignore[untyped-decorator]
def _set(context: Any, builder: Any, sig: Any, values: Any, name: str) -> None:
    place, kind = _field(context, builder, sig.args[0], values[0], name)
    value = context.cast(builder, values[1], sig.args[1], kind)
    if CHECKED and isinstance(kind, _Array):
        for i in range(2):
            builder.store(builder.extract_value(value, i), builder.gep(place, [_WORD(0), ir.IntType(32)(i)]))
    else:
        builder.store(builder.trunc(value, place.type.pointee) if kind == types.int64 else value, place)


def _with(builder: Any, array: Any, start: Any, count: Any) -> Any:
    return builder.insert_value(builder.insert_value(array, start, 0), count, 1) if CHECKED else start


def _item(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: Any = _WORD(1)) -> Any:  # noqa: B008
    """The address of the first of so many items."""
    if CHECKED:
        array, length, name = (builder.extract_value(array, i) for i in range(3))
        end = builder.add(index, count)
        inside = builder.and_(*(builder.icmp_unsigned("<=", *pair) for pair in ((index, end), (end, length))))
        text = "%s[%ld:%ld] is outside its %ld items"
        compiler.require(context, builder, inside, text, name, index, end, length)
    size = 8 if kind.kind in _PLAIN else ctypes.sizeof(kind.kind)
    items = builder.bitcast(array, ir.ArrayType(ir.IntType(8), size).as_pointer())
    return builder.bitcast(builder.gep(items, [index], inbounds=True), _BYTES)


@_define(operator.getitem, _Array, types.Integer, gives=lambda array, _: _type(array.kind))
def _read(context: Any, builder: Any, given: Any, array: Any, index: Any) -> Any:
    place, kind = _item(context, builder, given[0], array, index), given[0].kind
    form = context.get_value_type(_type(kind))
    return builder.load(builder.bitcast(place, form.as_pointer())) if kind in _PLAIN else place


@_define(operator.setitem, _Array, types.Integer, types.Number, gives=lambda *_: types.void)
def _write(context: Any, builder: Any, given: Any, array: Any, index: Any, value: Any) -> Any:
    value = context.cast(builder, value, given[2], _type(given[0].kind))
    place = _item(context, builder, given[0], array, index)
    builder.store(value, builder.bitcast(place, value.type.as_pointer()))
    return context.get_dummy_value()


@_define(operator.getitem, _Part, _Link, gives=lambda p, r: _Array(p.kind) if r.kind is p.kinds[0] else None)
def _part_of(context: Any, builder: Any, given: Any, part: Any, record: Any) -> Any:
    _check_link(context, builder, record, "a part")
    offset, count = (builder.extract_value(part, i) for i in range(2)) if CHECKED else (part, None)
    return _with(builder, part, builder.gep(record, [builder.ptrtoint(offset, _WORD)]), count)


@_define(native.part, _Array, types.Integer, types.Integer, gives=lambda array, *_: array)
def _part(context: Any, builder: Any, given: Any, array: Any, start: Any, count: Any) -> Any:
    return _with(builder, array, _item(context, builder, given[0], array, start, count), count)


@_define(native.row, _Array, types.Integer, types.Integer, gives=lambda array, *_: array)
def _row(context: Any, builder: Any, given: Any, array: Any, index: Any, width: Any) -> Any:
    return _part(context, builder, given, array, builder.mul(index, width), width)


def _compare(function: Any, symbol: str, *kinds: Any) -> None:
    """Two links, or one with null."""
    define = _define(function, *kinds, gives=lambda *_: types.boolean)
    define(lambda context, builder, _, a, b=None: builder.icmp_unsigned(symbol, a, b or _BYTES(None)))


_compare(bool, "!=", _Link)
_compare(operator.not_, "==", _Link)
_compare(operator.ne, "!=", _Link, _Link)
_compare(operator.eq, "==", _Link, _Link)
_define(native.bits_of, types.Float, gives=lambda _: types.int64)(lambda _, b, __, x: b.bitcast(x, _WORD))


@_define(native.prefetch, _Link, types.Integer, gives=lambda *_: types.void)
def _prefetch(context: Any, builder: Any, given: Any, record: Any, offset: Any) -> Any:
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [_BYTES], kind)
    builder.call(hint, [builder.gep(record, [offset]), word(0), word(3), word(1)])
    return context.get_dummy_value()


@extending.lower_builtin(native.invoke, types.Integer, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
def _invoke(context: Any, builder: Any, sig: Any, values: Any) -> Any:
    return compiler.call_address(context, builder, values[0], sig.args[1:], values[1:])


compiler.type_calls(native.invoke, lambda *_: types.int64)
