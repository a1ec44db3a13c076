"""Machine code for entry points: compiled once, kept in a folder, and loaded without compiling."""

import ctypes
import logging
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite

from kalmq.kernels import elf
from kalmq.kernels.apart import apart
from kalmq.kernels.folder import cached
from kalmq.kernels.native import CHECKED, ENTRY, Structure, pointer
from kalmq.kernels.sources import digest

_PROCESSOR = re.compile(
    r"^(?:vendor_id|cpu family|model|flags|CPU implementer|CPU part|Features)\s*:.*", re.M
)

logger = logging.getLogger(__name__)


@cache
def _target() -> str:
    """All that machine code depends on, beside its source. Linux tells it without LLVM being loaded."""
    processor = os.environ.get("KALMQ_CPU")
    # Other systems have no such file.
    with suppress(FileNotFoundError, PermissionError):
        processor = processor or str(sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text()))) or "")
    if not processor:
        from kalmq.kernels.machine import describe_processor

        processor = describe_processor()
    return f"{llvmlite.__version__} {sysconfig.get_platform()} {sys.maxsize} {processor} {CHECKED}"


def load(key: str, announcement: str, make: Callable[[], bytes]) -> int:
    """The address of an entry point. Unless `key` is cached, `make` gives its object file."""

    def announced() -> bytes:
        logger.info("%s", announcement)
        return make()

    code = cached("kernel", f"{_target()} {key}", announced)
    try:
        return elf.load(code, ENTRY)
    except elf.Unsupported as reason:
        logger.debug("LLVM loads this kernel: %s.", reason)
        from kalmq.kernels.machine import place

        return place(code, ENTRY)


@cache
def address_of(entry: Callable[..., Any], announcement: str) -> int:
    key = f"{entry.__qualname__} {digest(entry.__code__.co_filename)}"
    return load(key, announcement, partial(apart, _compile, entry))


def _compile(entry: Callable[..., Any]) -> bytes:
    from kalmq.kernels.compiler import translate
    from kalmq.kernels.machine import assemble

    return assemble(translate(entry))


def bound(address: int, *arguments: Any) -> Callable[[], None]:
    """A kernel with its arguments: numbers, structures and arrays."""
    return partial(ctypes.PYFUNCTYPE(None)(address), *_words(arguments))


def for_python(address: int, *fixed: Any) -> Callable[..., None]:
    """The same with its first arguments, as a function of the rest."""
    function: Callable[..., None] = bound(address, *fixed)
    return lambda *arguments: function(*_words(arguments))


def _words(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, Structure):
            yield ctypes.byref(value)
        elif isinstance(value, int | float):
            yield ctypes.c_int64(value) if isinstance(value, int) else ctypes.c_double(value)
        else:
            yield ctypes.c_void_p(pointer(value))
            yield from (ctypes.c_int64(value.size), b"an argument") if CHECKED else ()
