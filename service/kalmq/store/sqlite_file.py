"""SQLite on a disk that may fill up, fail or lose power.

A commit is written to SQLite's write-ahead log, where it outlives the process at once. A thread syncs that
log a little later, so that no message waits for the disk. Once the log is long, a checkpoint moves it into
the database file.
"""

import contextlib
import logging
import os
import sqlite3
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from kalmq.store.errors import StoreError, StoreUnavailable
from kalmq.store.lock import FileLock
from kalmq.store.sqlite import Sqlite
from kalmq.store.syncing import Syncer

SYNC_S = 1.0
STALLED_S = 5.0
"""A sync that has taken this long stops further commits, or a power cut could lose any number of them."""
LOG_BYTES = 4 << 20
"""The write-ahead log is moved into the database, and starts over, once it is longer than this."""
PAGE_BYTES = 512
"""The smallest that SQLite has. A commit writes whole pages, and most commits hold one short reading."""

_SET_FLAGS, _NO_COPY_ON_WRITE = 0x40006602 | struct.calcsize("l") << 16, 0x00800000
"""Linux's FS_IOC_SETFLAGS and FS_NOCOW_FL."""

log = logging.getLogger(__name__)


class SqliteFile(Sqlite):
    """It is read-only until `begin_writing`."""

    def __init__(self, path: Path, *, exclusive: bool, sync_s: float = SYNC_S) -> None:
        """A commit reaches the disk within `sync_s`. With 0, it waits for that."""
        self.name = str(path.absolute())
        self._path = path.resolve()
        self._log_path = Path(f"{self._path}-wal")
        self._sync_s = sync_s
        self._syncer = Syncer(self._sync_log, sync_s)
        self._log: int | None = None
        """The log's file descriptor, while writing."""
        self._inode = self._size = 0
        self._checkpoint_at = LOG_BYTES
        self._companion: sqlite3.Connection | None = None
        """A connection that cannot write. See `_disconnect`."""
        self._lock = FileLock(path) if exclusive else None
        try:
            self._connection = self._open(self._first_mode()) if path.exists() else self._connect(":memory:")
        except StoreError:
            if self._lock:
                self._lock.release()
            raise

    def begin_writing(self) -> None:
        if not self._path.exists():
            # It holds where devices are.
            self._path.touch(0o600)
        self._inode = self._path.stat().st_ino
        if self._lock:
            self._look_for_log()
        self._disconnect()
        self._connection = self._open("rw")
        if self._lock:
            self._shrink_pages()
        self._start_log()
        if self._lock:
            self._checkpoint()

    def upkeep(self) -> None:
        self._check_syncs()
        if self._log_size() > self._checkpoint_at:
            self._checkpoint()

    def watch(self) -> None:
        self._check_files()
        self._check_syncs()

    def sync(self) -> None:
        self._syncer.sync_now()
        self._check_syncs()

    def recover(self) -> bool:
        """When a sync fails, Linux takes the pages for written, and may drop them from memory at any time.

        So the log cannot be trusted, and syncing it again would prove nothing. Instead it is opened anew, as
        after a crash: SQLite takes the commits whose checksums hold. Those are written again, into the
        database.
        """
        self._check_files()
        if self._syncer.failure is None:
            self.upkeep()
            return False
        # A connection does not look at the log until its first statement.
        successor = self._open("rw")
        self._disconnect()
        self._connection = successor
        self._start_log()
        self._move_log()
        if self._pragma("wal_checkpoint(TRUNCATE)"):
            raise StoreUnavailable(f"{self.name}: its log must start over, but another program reads it.")
        with self._translating():
            self._sync_log()
        self._syncer.failure, self._checkpoint_at = None, 0
        return True

    def size(self) -> int:
        """The last known while the disk fails, which `watch` reports."""
        with contextlib.suppress(OSError):
            self._size = self._path.stat().st_size + self._log_size()
        return self._size

    def close(self) -> None:
        self._disconnect()
        if failure := self._syncer.failure:
            log.error("The last commits may not be on the disk. %s", self._failed(failure))
        if self._lock:
            self._lock.release()

    def _wrote(self) -> None:
        if self._sync_s and self._log is not None and not self._connection.in_transaction:
            self._syncer.request()

    def _first_mode(self) -> str:
        # A crash while the file was being created leaves a rollback journal, which only a writer can undo.
        return "rw" if self._lock and Path(f"{self._path}-journal").exists() else "ro"

    def _open(self, mode: str) -> sqlite3.Connection:
        if self._lock:
            with self._translating():
                _create_for_mapping(Path(f"{self._path}-shm"))
        return self._connect(f"{self._path.as_uri()}?mode={mode}")

    def _shrink_pages(self) -> None:
        """A store of format 3 or earlier has larger pages. It works with them too, but writes far more."""
        if self._pragma("page_size") == PAGE_BYTES:
            return
        try:
            self._pragma("journal_mode = DELETE")
            self._pragma(f"page_size = {PAGE_BYTES}")
            self.execute("VACUUM")
        except StoreUnavailable as error:
            log.warning("The store keeps its large pages, and writes more, until a later start. %s", error)

    def _start_log(self) -> None:
        self._pragma("journal_mode = WAL")
        self._pragma(f"synchronous = {'NORMAL' if self._sync_s else 'FULL'}")
        self._pragma("wal_autocheckpoint = 0")
        self._pragma("secure_delete = OFF")
        self._pragma(f"journal_size_limit = {LOG_BYTES}")
        self._companion = self._open("ro")
        with self._translating():
            for connection in (self._connection, self._companion):
                connection.execute("PRAGMA schema_version").fetchall()
            # Closing a file lifts the process's locks on it, but SQLite holds none on this one.
            self._log = os.open(self._log_path, os.O_RDWR)

    def _disconnect(self) -> None:
        """The last connection to close moves the log into the database, without looking at its checksums.

        After a failed sync that could copy garbage. Then the companion is closed last, as it cannot write.
        """
        self._syncer.finish()
        if self._log is not None:
            os.close(self._log)
        connections = [self._companion, self._connection]
        for connection in reversed(connections) if self._syncer.failure else connections:
            if connection is not None:
                connection.close()
        self._log = self._companion = None

    def _sync_log(self) -> None:
        """From any thread."""
        if self._log is not None:
            os.fsync(self._log)

    def _check_syncs(self) -> None:
        if failure := self._syncer.failure:
            raise self._failed(failure)
        if (busy_s := self._syncer.busy_s) > STALLED_S:
            raise StoreUnavailable(f"{self.name}: a sync has taken {busy_s:.0f} s so far. Check the disk.")

    def _check_files(self) -> None:
        """Writing to a deleted file succeeds, but the next start would not find what was written."""
        with self._translating():
            inodes = {self._path: self._inode}
            if self._log is not None:
                inodes[self._log_path] = os.fstat(self._log).st_ino
            in_place = all(path.exists() and path.stat().st_ino == inode for path, inode in inodes.items())
        if not in_place:
            raise StoreError(
                f"{self.name}: it or its -wal file was deleted or replaced while kalmq ran. Start it again."
            )

    def _checkpoint(self) -> None:
        """Move the log into the database, and leave a mark there by which a lost log is noticed.

        The mark is set before the move and cleared after it, so the clearing is only in the next log. Whoever
        reads the database together with its log sees no mark.
        """
        self._pragma("user_version = 1")
        try:
            # SQLite would sync it too, but a failure there would not make the log suspect.
            self.sync()
            self._move_log()
        finally:
            self._pragma("user_version = 0")
        # While another program reads, the log cannot start over. Trying at each commit would be costly.
        self._checkpoint_at = max(LOG_BYTES, self._log_size() + LOG_BYTES // 16)

    def _move_log(self) -> None:
        """A second connection keeps every writer out meanwhile.

        Before SQLite 3.51.3, a commit at the start of another connection's checkpoint can corrupt the file
        (the "WAL-reset bug").
        """
        with contextlib.closing(self._open("rw")) as guard:
            with self._translating():
                guard.execute("BEGIN IMMEDIATE")
            self._pragma("wal_checkpoint(PASSIVE)")

    def _look_for_log(self) -> None:
        if self._pragma("user_version") and not (self._log_path.exists() and self._log_path.stat().st_size):
            log.error(
                "%s is missing or empty, though kalmq was not stopped cleanly. The readings in it are lost. "
                "Keep a store's files together.",
                self._log_path,
            )

    def _log_size(self) -> int:
        try:
            return 0 if self._log is None else os.fstat(self._log).st_size
        except OSError as error:
            raise self._failed(error) from None

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise self._translate(error) from None
        except OSError as error:
            raise self._failed(error) from None

    def _failed(self, error: OSError) -> StoreUnavailable:
        return StoreUnavailable(f"{self.name}: {error.strerror}. Check the disk, and its free space.")


def _create_for_mapping(path: Path) -> None:
    """Make the file that SQLite maps into memory, if it is missing, so that it is overwritten in place.

    Otherwise btrfs needs a new block for each change, and on a full disk ends the process with SIGBUS.
    """
    if sys.platform == "linux" and not path.exists():
        import fcntl

        path.touch(0o600)
        # The other file systems refuse, as they overwrite in place anyway.
        with path.open("rb") as file, contextlib.suppress(OSError):
            fcntl.ioctl(file, _SET_FLAGS, struct.pack("i", _NO_COPY_ON_WRITE))
