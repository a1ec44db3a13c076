"""Machine code for entry points: compiled once, kept in a folder, and loaded without compiling."""

import faulthandler
import importlib.util
import logging
import os
import re
import sys
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from kalmq.kernels import elf
from kalmq.kernels.apart import apart
from kalmq.kernels.folder import cached
from kalmq.kernels.native import CHECKED, ENTRY
from kalmq.kernels.sources import digest

_PROCESSOR = re.compile(
    r"^(?:vendor_id|cpu family|model|flags|CPU implementer|CPU part|Features)\s*:.*", re.M
)
_STANDARD_ERROR = 2

logger = logging.getLogger(__name__)


def obstacle() -> str | None:
    """Why this process cannot make or load machine code, if there is a reason."""
    if sys.maxsize < 2**32:
        return "kalmq compiles only for 64-bit processors"
    if importlib.util.find_spec("llvmlite") is None:
        return "llvmlite is not installed"
    if sys.platform == "linux" and not elf.may_run_new_code():
        return "the system lets this process run no new code, as under systemd's MemoryDenyWriteExecute"
    try:
        # Its library is large, so it is tried in another process, and only until that has worked once.
        cached("llvm", _target(), lambda: apart(_describe_processor).encode())
    except (ImportError, OSError) as error:
        return f"llvmlite does not work here ({str(error).splitlines()[0]})"
    return None


def compiled(kernel: Callable[..., Any], announcement: str) -> int:
    """The address of a kernel's machine code."""
    key = f"{kernel.__qualname__} {digest(kernel.__code__.co_filename)}"
    return load(key, announcement, partial(apart, _compile, kernel))


def load(key: str, announcement: str, make: Callable[[], bytes]) -> int:
    """The address of an entry point. Unless `key` is cached, `make` gives its object file."""

    def announced() -> bytes:
        logger.info("%s", announcement)
        return make()

    if not faulthandler.is_enabled():
        # Should the code crash, the Python calls that led to it are printed.
        faulthandler.enable(_STANDARD_ERROR)
    code = cached("kernel", f"{_target()} {key}", announced)
    try:
        return elf.load(code, ENTRY)
    except elf.Unsupported as reason:
        logger.debug("LLVM loads this kernel: %s.", reason)
        from kalmq.kernels.machine import place

        return place(code, ENTRY)


@cache
def _target() -> str:
    """All that machine code depends on, beside its source. Linux tells it without LLVM being loaded."""
    import llvmlite

    processor = os.environ.get("KALMQ_CPU")
    # Other systems have no such file.
    with suppress(FileNotFoundError, PermissionError):
        processor = processor or str(sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text()))) or "")
    processor = processor or _describe_processor()
    return f"{llvmlite.__version__} {sysconfig.get_platform()} {sys.maxsize} {processor} {CHECKED}"


def _describe_processor() -> str:
    from kalmq.kernels.machine import describe_processor

    return describe_processor()


def _compile(kernel: Callable[..., Any]) -> bytes:
    from kalmq.kernels.compiler import translate
    from kalmq.kernels.machine import assemble

    return assemble(translate(kernel))
