"""Copying a whole store, within one kind of database or between the two."""

from itertools import islice

from kalmq.store.database import Database
from kalmq.store.errors import StoreError
from kalmq.store.opening import open_store
from kalmq.store.schema import TABLES

_ROWS = 500
_CONTENT = [table for table in TABLES if table != "kalmq_format"]


def copy_store(source_url: str, target_url: str) -> int:
    """Returns the number of rows. Raises `SettingError` or `StoreError`, and has then copied nothing.

    Both stores are locked throughout, since a daemon on the source would acknowledge what the copy lacks.
    """
    with open_store(source_url, "hold") as source, open_store(target_url) as target:
        with source.database.transaction(write=False), target.database.transaction():
            if any(_count(target.database, table) for table in _CONTENT):
                raise StoreError(f"{target.name}: holds a store already. Copy to an empty one.")
            [(epoch,)] = source.database.query("SELECT last_epoch FROM kalmq_format")
            target.database.execute("UPDATE kalmq_format SET last_epoch = ?", (epoch,))
            for table in _CONTENT:
                if table != "kalmq_journal":
                    _copy_table(source.database, target.database, table)
            target.take_journal(source)
            target.verify()
        target.database.sync()
        return sum(_count(target.database, table) for table in _CONTENT)


def _copy_table(source: Database, target: Database, table: str) -> None:
    rows = source.scan(f"SELECT * FROM {table}")
    while chunk := list(islice(rows, _ROWS)):
        target.execute_many(f"INSERT INTO {table} VALUES ({', '.join('?' * len(chunk[0]))})", chunk)


def _count(database: Database, table: str) -> int:
    [(count,)] = database.query(f"SELECT COUNT(*) FROM {table}")
    return int(count)
