"""The one place that uses Numba below its public extension API.

Left to itself, Numba optimises and assembles each function together with all that it calls, once at every
level of the call tree. For the engine that takes minutes. Here all that an entry point reaches is one unit.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import compiler, imputils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

from kalmq.kernels.native import CHECKED, KERNELS

Function = Callable[..., Any]

_signatures: dict[Function, Any] = {}
_unit: dict[Function, Any] = {}
"""The descriptors of the kernels in the unit being compiled."""
_open: list[Function] = []
"""The kernels being compiled, the innermost last."""


def machine_code(entry: Function, signature_of: Callable[[Function], Any]) -> tuple[bytes, bytes]:
    """The entry point's symbol, and an object file."""
    with global_compiler_lock:
        for function in KERNELS.keys() - _signatures.keys():
            _declare(function, signature_of(function))
        context = cpu_target.target_context
        library = context.codegen().create_library(entry.__name__)
        library.enable_object_caching()
        _unit.clear()
        symbol = _compile(library, entry, signature_of(entry)).mangled_name
        # Once nothing else can call them, LLVM is free to inline, simplify and drop the inner ones.
        for inner in _unit.values():
            library.get_function(inner.mangled_name).linkage = "internal"
        library.finalize()
        return symbol.encode(), library._get_compiled_object()


def _declare(function: Function, signature: Any) -> None:
    _signatures[function] = signature
    _add_template(function, templates.ConcreteTemplate, cases=[signature])

    def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        if function not in _unit:
            _unit[function] = _compile(context.active_code_library, function, signature)
        return context.call_internal(builder, _unit[function], signature, arguments)

    lower_builtin(function, numba.types.VarArg(numba.types.Any))(call)


def _compile(library: Any, function: Function, signature: Any) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.nrt, flags.boundscheck = "numpy", False, CHECKED
    flags.forceinline = KERNELS.get(function, False) and not CHECKED
    contexts = cpu_target.typing_context, cpu_target.target_context
    _open.append(function)
    try:
        types = signature.args, signature.return_type
        return compiler.compile_internal(*contexts, library, function, *types, flags, {}).fndesc
    finally:
        _open.pop()


def _add_template(function: Function, base: type, **members: Any) -> None:
    template = type("Template", (base,), {"key": staticmethod(function), **members})
    templates.infer_global(function, numba.types.Function(template))


def type_calls(function: Function, result_of: Function) -> None:
    """`result_of` gives the type of a call from those of its arguments, or None if they do not fit."""

    def generic(_: Any, arguments: Any, keywords: Any) -> Any:
        given = [numba.types.unliteral(argument) for argument in arguments]
        result = result_of(*given)
        return None if result is None else templates.signature(result, *given)

    _add_template(function, templates.AbstractTemplate, generic=generic)


def type_attributes(kind: type, resolve: Callable[[Any, str], Any]) -> None:
    """`resolve` gives the type of any attribute of a value of that kind."""
    members = {"key": kind, "generic_resolve": staticmethod(resolve)}
    templates.infer_getattr(type("Template", (templates.AttributeTemplate,), members))


def call_address(context: Any, builder: Any, address: Any, types: Any, arguments: Any) -> Any:
    """Call an entry point that returns an int, and pass its errors on."""
    convention = context.call_conv
    function = builder.inttoptr(address, convention.get_function_type(numba.int64, types).as_pointer())
    status, result = convention.call_function(builder, function, numba.int64, types, arguments)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return result


def require(context: Any, builder: Any, condition: Any, text: str, *values: Any) -> None:
    """Unless the condition holds, raise `IndexError` with a printf-style text and the kernel's name."""
    with builder.if_then(builder.not_(condition), likely=False):
        place = f"{_open[-1].__module__}.{_open[-1].__name__}"
        context.get_python_api(builder).err_format("PyExc_IndexError", f"{text}, in {place}", *values)
        context.call_conv.return_exc(builder)


def constant_is(kind: type, value: Any) -> None:
    imputils.lower_constant(kind)(lambda *_: value)


def constant_text(context: Any, builder: Any, text: str) -> Any:
    return context.insert_const_string(builder.module, text)
