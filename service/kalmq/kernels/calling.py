"""Calling kernels from Python: as machine code where that is possible and wanted, and else as they stand.

An *entry point* is a kernel that is called from outside, together with all that it calls. It is known by a
number, which can be kept in a structure and given to `invoke`. For machine code that is its address.
"""

import ctypes
import logging
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from kalmq.kernels import cache as machine_code
from kalmq.kernels.native import CHECKED, Structure, pointer, python_entry, python_entry_at
from kalmq.kernels.views import ArrayView, link_type

log = logging.getLogger(__name__)


@cache
def interpreting() -> bool:
    """Whether kernels run as plain Python. It is settled once, as the two kinds cannot call each other."""
    if os.environ.get("KALMQ_INTERPRET") == "1":
        return True
    if obstacle := machine_code.obstacle():
        log.warning(
            "The filters run as plain Python, since %s. The estimates are the same, but a reading takes "
            "milliseconds instead of microseconds.",
            obstacle,
        )
    return obstacle is not None


@cache
def entry_point(kernel: Callable[..., Any], announcement: str) -> int:
    """The announcement is logged if it has to be compiled."""
    return python_entry(kernel) if interpreting() else machine_code.compiled(kernel, announcement)


def bound(entry: int, *arguments: Any) -> Callable[[], None]:
    """An entry point with its arguments: numbers, structures and NumPy arrays, which the caller keeps
    alive."""
    if interpreting():
        return partial(python_entry_at(entry), *_views(arguments))
    return partial(ctypes.PYFUNCTYPE(None)(entry), *_words(arguments))


def for_python(entry: int, *fixed: Any) -> Callable[..., None]:
    """The same with its first arguments, as a function of the rest."""
    function: Callable[..., None] = bound(entry, *fixed)
    convert = _views if interpreting() else _words
    return lambda *arguments: function(*convert(arguments))


def _views(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, Structure):
            yield link_type(type(value))(ctypes.addressof(value))
        elif isinstance(value, int | float):
            yield value
        else:
            yield ArrayView(
                float if value.dtype.kind == "f" else int, pointer(value), value.size, "an argument"
            )


def _words(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, Structure):
            yield ctypes.byref(value)
        elif isinstance(value, int):
            yield ctypes.c_int64(value)
        elif isinstance(value, float):
            yield ctypes.c_double(value)
        else:
            yield ctypes.c_void_p(pointer(value))
            if CHECKED:
                yield from (ctypes.c_int64(value.size), b"an argument")
