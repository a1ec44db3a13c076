"""SQLite as the store's database: a write-ahead log, which a thread of its own syncs to the disk."""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from kalmq.store.errors import StoreError, StoreInUse, StoreUnavailable
from kalmq.store.syncing import Syncer

SYNC_S = 1.0
LOG_BYTES = 4 << 20
"""The write-ahead log is moved into the database, and starts over, once it is longer than this."""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class FileLock:
    """Keeps a second daemon off a store. The system lifts it when the process ends, however that happens."""

    def __init__(self, store: Path) -> None:
        # An empty database serves, because SQLite's locks work on every platform and between threads.
        try:
            self._connection = sqlite3.connect(
                f"{store.resolve()}-lock", timeout=0.5, check_same_thread=False
            )
        except sqlite3.Error:
            raise StoreError(
                f"{store}: cannot be created. Check that its folder can be written to."
            ) from None
        try:
            self._connection.execute("PRAGMA journal_mode = OFF")
            self._connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            self._connection.close()
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                raise StoreError(f"{store}: cannot be locked: {error}.") from None
            raise StoreInUse(
                f"{store}: in use by another kalmq. Stop that one, or set another store."
            ) from None

    def release(self) -> None:
        self._connection.close()


class Sqlite:
    """A file, or with no path a database in memory. It is read-only until `begin_writing`."""

    blob = "BLOB"
    clustered = "WITHOUT ROWID"
    share_lock = ""
    tuning: Sequence[str] = ()

    def __init__(self, path: Path | None, *, exclusive: bool, sync_s: float = SYNC_S) -> None:
        """A commit reaches the disk within `sync_s`. With 0, it waits for that."""
        self.name = str(path or "memory")
        self._path = path and path.resolve()
        self.sync_s, self.syncer = sync_s, Syncer(sync_s)
        self.commits = self.synced = 0
        """How many a writer has made, and how many of them are on the disk."""
        self._lock = FileLock(path) if path and exclusive else None
        self._log = -1
        try:
            self._connection = self._connect(self._first_mode())
        except StoreError:
            if self._lock:
                self._lock.release()
            raise

    def tables(self) -> set[str]:
        return {name for (name,) in self.query("SELECT name FROM sqlite_master WHERE type = 'table'")}

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> Iterator[tuple[Any, ...]]:
        try:
            # `yield from` would close the cursor of an abandoned query, perhaps after its connection.
            for row in self._connection.execute(sql, parameters):  # noqa: UP028
                yield row
        except sqlite3.Error as error:
            raise self._translate(error) from None

    scan = query

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        try:
            changed = self._connection.execute(sql, parameters).rowcount
        except sqlite3.Error as error:
            raise self._translate(error) from None
        self._count_commit()
        return changed

    def execute_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        try:
            self._connection.executemany(sql, rows)
        except sqlite3.Error as error:
            raise self._translate(error) from None
        self._count_commit()

    @contextlib.contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.execute("COMMIT")
        finally:
            with contextlib.suppress(sqlite3.Error):
                self._connection.rollback()

    def check(self) -> None:
        [(finding,)] = self.query("PRAGMA quick_check(1)")
        if finding != "ok":
            raise self._damaged(finding.splitlines()[-1])

    def begin_writing(self) -> None:
        if self._path is None:
            return
        if not self._path.exists():
            # It holds where devices are.
            self._path.touch(0o600)
        self._connection.close()
        self._connection = self._connect("rw")
        synchronous = "NORMAL" if self.sync_s else "FULL"
        for setting in (
            "journal_mode = WAL",
            f"synchronous = {synchronous}",
            "wal_autocheckpoint = 0",
            "secure_delete = OFF",
            f"journal_size_limit = {LOG_BYTES}",
        ):
            list(self.query(f"PRAGMA {setting}"))

    def upkeep(self) -> None:
        if self._path is None:
            return
        if self._log < 0:
            try:
                # Closing a file lifts the process's locks on it, but SQLite holds none on this one.
                self._log = os.open(f"{self._path}-wal", os.O_RDWR)
            except OSError as error:
                raise StoreUnavailable(f"{self.name}: its log cannot be opened: {error.strerror}.") from None
        if os.fstat(self._log).st_size > LOG_BYTES:
            self._checkpoint()

    def sync(self) -> None:
        """From any thread, after `upkeep`. Raises `OSError`."""
        commits = self.commits
        os.fsync(self._log)
        self.synced = commits

    def size(self) -> int:
        if self._path is None:
            [(size,)] = self.query("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
            return int(size)
        total = 0
        for suffix in ("", "-wal", "-tail"):
            with contextlib.suppress(OSError):
                total += Path(f"{self._path}{suffix}").stat().st_size
        return total

    def close(self) -> None:
        self.syncer.finish()
        if self._log >= 0:
            os.close(self._log)
            self._log = -1
        self._connection.close()
        if self._lock:
            self._lock.release()

    def _count_commit(self) -> None:
        if self._log >= 0 and not self._connection.in_transaction:
            self.commits += 1
            if self.sync_s:
                self.syncer.request(self.sync)
            else:
                self.synced = self.commits

    def _checkpoint(self) -> None:
        """Move the log into the database, while a second connection keeps every writer out.

        Before SQLite 3.51.3, a commit at the start of another connection's checkpoint can corrupt the file
        (the "WAL-reset bug"). A full disk is left for the next commit to report.
        """
        with contextlib.suppress(sqlite3.Error), contextlib.closing(self._connect("rw")) as guard:
            guard.execute("BEGIN IMMEDIATE")
            self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def _first_mode(self) -> str:
        if self._path is None or not self._path.exists():
            return "memory"
        # A crash while the file was being created leaves a rollback journal, which only a writer can undo.
        return "rw" if self._lock and Path(f"{self._path}-journal").exists() else "ro"

    def _connect(self, mode: str) -> sqlite3.Connection:
        target = f"{self._path.as_uri()}?mode={mode}" if self._path and mode != "memory" else ":memory:"
        try:
            return sqlite3.connect(
                target, uri=True, timeout=2.0, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise self._translate(error) from None

    def _translate(self, error: sqlite3.Error) -> StoreError:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF in _DAMAGE:
            return self._damaged(str(error))
        return StoreUnavailable(
            f"{self.name}: {error}. Check the disk's free space, and the file's permissions."
        )

    def _damaged(self, finding: str) -> StoreError:
        return StoreError(
            f"{self.name}: damaged, or not a kalmq store: {finding}. Restore it, or move it away."
        )
