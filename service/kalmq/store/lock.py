"""The lock that keeps a second daemon off a SQLite store."""

import sqlite3
from pathlib import Path

from kalmq.store.errors import StoreError, StoreInUse


class FileLock:
    """The system lifts it when the process ends, however that happens."""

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
