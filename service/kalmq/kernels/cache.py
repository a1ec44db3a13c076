"""Machine code for entry points: compiled once, kept in a folder, and loaded without compiling."""

import ctypes
import logging
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

from kalmq.kernels.apart import apart
from kalmq.kernels.folder import cached
from kalmq.kernels.machine import assemble, place, target
from kalmq.kernels.native import CHECKED, ENTRY, Structure, pointer
from kalmq.kernels.sources import digest

logger = logging.getLogger(__name__)


def load(key: str, announcement: str, make: Callable[[], bytes]) -> int:
    """The address of an entry point. Unless `key` is cached, `make` gives its object file."""

    def announced() -> bytes:
        logger.info("%s", announcement)
        return make()

    return place(cached("kernel", f"{target()} {CHECKED} {key}", announced), ENTRY)


@cache
def address_of(entry: Callable[..., Any], announcement: str) -> int:
    def make() -> bytes:
        from kalmq.kernels.compiler import translate

        return apart(assemble, translate(entry))

    return load(f"{entry.__qualname__} {digest(entry.__code__.co_filename)}", announcement, make)


def for_python(address: int, *fixed: Any) -> Callable[..., None]:
    """A kernel as a function of numbers, structures and arrays, with its first arguments given here."""
    function = partial(ctypes.PYFUNCTYPE(None)(address), *_words(fixed))
    return lambda *arguments: function(*_words(arguments)) if arguments else function()


def _words(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, Structure):
            yield ctypes.byref(value)
        elif isinstance(value, int | float):
            yield ctypes.c_int64(value) if isinstance(value, int) else ctypes.c_double(value)
        else:
            yield ctypes.c_void_p(pointer(value))
            yield from (ctypes.c_int64(value.size), b"an argument") if CHECKED else ()
