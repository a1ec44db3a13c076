"""The folder that holds compiled code between runs."""

import atexit
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numba

logger = logging.getLogger(__name__)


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


def fingerprint(sources: Iterable[Path], extra: str = "") -> str:
    """Changes whenever the code that would be compiled does. Numba alone watches a single file."""
    digest = hashlib.sha256(f"{sys.version_info[:2]} {numba.__version__} {extra}".encode())
    for source in sources:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:20]


def stamp(file: str) -> str:
    """What Numba compiles again for besides: another place or time of the entry point's file."""
    return f"{file!r} {Path(file).stat().st_mtime}"


@contextmanager
def cached_in(name: str, announcement: str) -> Iterator[Path]:
    """Numba caches what is compiled inside in a folder of this name. One process compiles at a time."""
    folder = cache_folder() / name
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("a") as lock:
        if not any(folder.glob("*/*.nbc")):
            logger.info("%s", announcement)
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            yield folder
        finally:
            numba.config.CACHE_DIR = before
