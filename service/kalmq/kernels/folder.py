"""The cache folder, which keeps for later starts what is slow to work out."""

import atexit
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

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


def cached(kind: str, key: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gave, in any process, for this key. A damaged file is made again."""
    path = cache_folder() / f"{kind}_{hashlib.sha256(key.encode()).hexdigest()[:20]}"
    with path.open("a+b") as file:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        checksum, content = file.read(32), file.read()
        if hashlib.sha256(content).digest() != checksum:
            content = make()
            file.truncate(0)
            file.write(hashlib.sha256(content).digest() + content)
    return content
