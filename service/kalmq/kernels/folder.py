"""The cache folder, which keeps for later starts what is slow to work out."""

import hashlib
import logging
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from kalmq.kernels import sources
from kalmq.throttle import Throttle

_CHECKSUM_BYTES = 32

_throttle = Throttle(logging.getLogger(__name__))


def cache_folder() -> Path:
    """$KALMQ_CACHE, else kalmq in the user's cache folder. Raises `RuntimeError` for a user with no home."""
    if chosen := os.environ.get("KALMQ_CACHE"):
        return Path(chosen).absolute()
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(home, "kalmq").absolute()


def cached(kind: str, key: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gave, in any process, for this key. A damaged file is made again.

    The cache only saves time. Where it cannot be used, that is logged, and the work is done without it.
    """
    name = f"{kind}_{hashlib.sha256(key.encode()).hexdigest()[:20]}"
    with ExitStack() as stack:
        try:
            file = stack.enter_context(_locked(name))
            stored = file.read()
        except (OSError, RuntimeError) as error:
            _warn(error, name)
            return _made(make)
        content = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES]:
            return content
        content = _made(make)
        try:
            Path(file.name).write_bytes(hashlib.sha256(content).digest() + content)
        except OSError as error:
            _warn(error, file.name)
        return content


def _made(make: Callable[[], bytes]) -> bytes:
    """The key describes the code that this process has loaded, but `make` may load it from the disk anew."""
    sources.require_unchanged()
    content = make()
    sources.require_unchanged()
    return content


def _locked(name: str) -> BinaryIO:
    """The file, empty if it is new. While it is open, another process that wants it waits for the result."""
    folder = cache_folder()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    file = (folder / name).open("a+b")
    if sys.platform != "win32":
        import fcntl

        # On a file system without locks, two processes may do the same work. No more comes of it.
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_EX)
    file.seek(0)
    return file


def _warn(error: Exception, name: str) -> None:
    cause = f"{error.filename or name}: {error.strerror}" if isinstance(error, OSError) else str(error)
    text = f"No cache, so the next start compiles again ({cause}). Mend that, or set KALMQ_CACHE."
    _throttle.log("cache", lambda: text)
