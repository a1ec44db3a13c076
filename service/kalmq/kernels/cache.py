"""Machine code for entry points: compiled once, kept in a folder, and loaded without the compiler."""

import atexit
import ctypes
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from kalmq.kernels.native import CHECKED, Structure, pointer
from kalmq.kernels.sources import digest

logger = logging.getLogger(__name__)
_engines: list[Any] = []
"""Each holds the code of one entry point, for as long as the process lives."""


@cache
def cache_folder() -> Path:
    """$KALMQ_CACHE, else kalmq in the user's cache folder, else a temporary one."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(os.environ.get("KALMQ_CACHE") or Path(home, "kalmq")).absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        logger.warning("No writable cache folder, so every start compiles. Point KALMQ_CACHE at one.")
        folder = Path(tempfile.mkdtemp(prefix="kalmq-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def _target() -> str:
    processor = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_features().flatten()
    return f"{sys.version_info[:2]} {version('numba')} {llvm.get_process_triple()} {processor} {CHECKED}"


@cache
def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # Numba's code takes this symbol for the class itself. CPython's of that name is a pointer to it.
    llvm.add_symbol("PyExc_IndexError", id(IndexError))
    return llvm.Target.from_triple(llvm.get_process_triple())


def load(key: str, announcement: str, source: Callable[[Path], Callable[..., Any]]) -> int:
    """The address of an entry point. Unless `key` is cached, `source` gives its function, given a path."""
    path = cache_folder() / f"kernel_{hashlib.sha256((_target() + key).encode()).hexdigest()[:20]}"
    with path.open("a+b") as file:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        checksum, content = file.read(32), file.read()
        if hashlib.sha256(content).digest() != checksum:
            logger.info("%s", announcement)
            from kalmq.kernels.lowering import compile_unit

            content = b"\n".join(compile_unit(source(path)))
            file.truncate(0)
            file.write(hashlib.sha256(content).digest() + content)
    symbol, _, code = content.partition(b"\n")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine().create_target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return int(engine.get_function_address(symbol.decode()))


@cache
def address_of(entry: Callable[..., Any], announcement: str) -> int:
    return load(f"{entry.__qualname__} {digest(entry.__code__.co_filename)}", announcement, lambda _: entry)


def for_python(address: int, *fixed: Any) -> Callable[..., None]:
    """A kernel as a function of numbers, structures and arrays, with its first arguments given here."""
    function = ctypes.PYFUNCTYPE(ctypes.c_int)(address)
    # Numba's functions take room for their result and for an exception first, and return a status.
    room = ctypes.create_string_buffer(8)
    leading = room, room, *_words(fixed)

    def call(*arguments: Any) -> None:
        if function(*leading, *(_words(arguments) if arguments else ())):
            raise IndexError("a kernel went outside a constant array")

    return call


def _words(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, Structure):
            yield ctypes.byref(value)
        elif isinstance(value, int | float):
            yield ctypes.c_int64(value) if isinstance(value, int) else ctypes.c_double(value)
        else:
            yield ctypes.c_void_p(pointer(value))
            yield from (ctypes.c_int64(value.size), b"an argument") if CHECKED else ()
