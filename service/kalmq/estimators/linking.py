"""Compiles all the kernels that an entry point reaches as one unit.

Left to itself, Numba optimises and assembles each function together with all that it calls, once at every
level of the call tree. For the engine that takes minutes. This is the one place that uses Numba's
compiler below its public decorators.
"""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numba
from numba.core import compiler
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

_units: WeakKeyDictionary[Any, dict[Callable[..., Any], Any]] = WeakKeyDictionary()
"""By Numba's code library, the descriptors of the kernels in it."""
_open: list[Callable[..., Any]] = []


def register(function: Callable[..., Any], signature: Any, *, inline: bool) -> None:
    """Let compiled code call the function. An entry point calls one kernel, which may call any."""
    template = type(
        function.__name__, (ConcreteTemplate,), {"key": staticmethod(function), "cases": [signature]}
    )
    infer_global(function, numba.types.Function(template))

    def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        unit = _units.setdefault(context.active_code_library, {})
        if function not in unit:
            unit[function] = _compile(context, function, signature, inline)
        if not _open:
            # Once nothing else can call them, LLVM is free to inline, simplify and drop the inner ones.
            for inner in unit.keys() - {function}:
                context.active_code_library.get_function(unit[inner].mangled_name).linkage = "internal"
        return context.call_internal(builder, unit[function], signature, arguments)

    lower_builtin(function, numba.types.VarArg(numba.types.Any))(call)


def _compile(context: Any, function: Callable[..., Any], signature: Any, inline: bool) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
    flags.error_model, flags.forceinline, flags.nrt = "numpy", inline, False
    arguments: Any = context.active_code_library, function, signature.args, signature.return_type, flags, {}
    _open.append(function)
    try:
        return compiler.compile_internal(context.typing_context, context, *arguments).fndesc
    finally:
        _open.pop()
