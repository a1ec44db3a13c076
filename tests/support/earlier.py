"""The stores that earlier releases wrote, set up in a place of the test's choice."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

from kalmq.store.postgres import Postgres
from kalmq.store.tail import PIECE_BYTES, PIECES

FIXTURES = Path(__file__).parents[1] / "store" / "fixtures"


def expectations(version):
    return json.loads((FIXTURES / f"format-{version}.json").read_text())


def in_sqlite(version, folder):
    """Returns its URL. The fixture of a tail lacks the zeros at its end."""
    folder.mkdir(exist_ok=True)
    shutil.copy(FIXTURES / f"format-{version}.sqlite", folder / "kalmq.db")
    if (tail := FIXTURES / f"format-{version}.sqlite-tail").exists():
        (folder / "kalmq.db-tail").write_bytes(tail.read_bytes().ljust(PIECES * PIECE_BYTES, b"\0"))
    return f"sqlite:///{folder}/kalmq.db"


def in_postgres(version, url):
    """The same tables and rows, as far as the SQLite file alone holds them."""
    address = f"{(FIXTURES / f'format-{version}.sqlite').as_uri()}?immutable=1"
    with (
        contextlib.closing(sqlite3.connect(address, uri=True)) as source,
        contextlib.closing(Postgres(url, exclusive=True)) as target,
    ):
        for name, sql in source.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'table'"
        ).fetchall():
            target.execute(sql.replace("BLOB", "BYTEA").replace("WITHOUT ROWID", ""))
            if rows := source.execute(f"SELECT * FROM {name}").fetchall():
                target.execute_many(f"INSERT INTO {name} VALUES ({', '.join('?' * len(rows[0]))})", rows)
    return url
