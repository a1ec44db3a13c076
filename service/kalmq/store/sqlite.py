"""SQLite as the store's database: its statements, transactions and errors."""

import contextlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from kalmq.store.errors import StoreError, StoreUnavailable

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Sqlite:
    """A database in memory. `SqliteFile` adds all that a disk needs."""

    integer = "INTEGER"
    blob = "BLOB"
    clustered = "WITHOUT ROWID"
    share_lock = ""
    tuning: Sequence[str] = ()

    def __init__(self, name: str = "memory") -> None:
        self.name = name
        self._connection = self._connect(":memory:")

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
        self._wrote()
        return changed

    def execute_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        try:
            self._connection.executemany(sql, rows)
        except sqlite3.Error as error:
            raise self._translate(error) from None
        self._wrote()

    @contextlib.contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[None]:
        self.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        try:
            yield
            self.execute("COMMIT")
        finally:
            if self._connection.in_transaction:
                self.execute("ROLLBACK")

    def check(self) -> None:
        finding = self._pragma("quick_check(1)")
        if finding != "ok":
            raise self._damaged(finding.splitlines()[-1])

    def begin_writing(self) -> None:
        pass

    def upkeep(self) -> None:
        pass

    def watch(self) -> None:
        pass

    def sync(self) -> None:
        pass

    def recover(self) -> bool:
        return False

    def size(self) -> int:
        return int(self._pragma("page_count") * self._pragma("page_size"))

    def close(self) -> None:
        self._connection.close()

    def _wrote(self) -> None:
        """Called after each statement that may have changed something."""

    def _pragma(self, text: str) -> Any:
        """The first value of its answer, if it has one."""
        rows = list(self.query(f"PRAGMA {text}"))
        return rows[0][0] if rows else None

    def _connect(self, target: str) -> sqlite3.Connection:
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
            f"{self.name}: {error}. Check the disk, its free space, and the file's permissions."
        )

    def _damaged(self, finding: str) -> StoreError:
        return StoreError(
            f"{self.name}: damaged, or not a kalmq store: {finding}. Restore it, or move it away."
        )
