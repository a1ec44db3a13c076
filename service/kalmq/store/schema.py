"""The tables, in SQL that SQLite and PostgreSQL share."""

import re

from kalmq.store.database import Database
from kalmq.store.errors import StoreError
from kalmq.store.records import PARTITIONS

FORMAT_VERSION = 4

# The key is `Mark.number`. As it only grows, SQLite adds most rows by writing a single page.
_JOURNAL = """
CREATE TABLE kalmq_journal (
    mark {integer} PRIMARY KEY, layout BIGINT NOT NULL, kind INTEGER NOT NULL,
    checksum BIGINT NOT NULL, body {blob} NOT NULL
)
"""

# Device ids are kept as UTF-8 bytes, since PostgreSQL's text cannot hold every string.
_TABLES = """
CREATE TABLE kalmq_format (version INTEGER NOT NULL, partitions INTEGER NOT NULL, last_epoch BIGINT NOT NULL);
CREATE TABLE kalmq_writers (epoch BIGINT PRIMARY KEY, fenced INTEGER NOT NULL, delivered BIGINT NOT NULL);
CREATE TABLE kalmq_claims (
    epoch BIGINT NOT NULL, part INTEGER NOT NULL, PRIMARY KEY (epoch, part)
) {clustered};
CREATE TABLE kalmq_layouts (id BIGINT PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE kalmq_snapshots (
    filter_name TEXT NOT NULL, model TEXT NOT NULL, device {blob} NOT NULL, part INTEGER NOT NULL,
    layout BIGINT NOT NULL, epoch BIGINT NOT NULL, pos BIGINT NOT NULL, saved BIGINT NOT NULL,
    removed INTEGER NOT NULL, checksum BIGINT NOT NULL, verdicts {blob} NOT NULL, state {blob} NOT NULL,
    PRIMARY KEY (filter_name, model, device)
);
CREATE INDEX kalmq_removed ON kalmq_snapshots (part) WHERE removed = 1;
CREATE TABLE kalmq_resets (
    filter_name TEXT NOT NULL, device {blob} NOT NULL, PRIMARY KEY (filter_name, device)
);
CREATE TABLE kalmq_notes (name TEXT PRIMARY KEY, body TEXT NOT NULL)
"""

TABLES = tuple(re.findall(r"CREATE TABLE (\w+)", _TABLES + _JOURNAL))


def format_of(database: Database) -> int | None:
    """None if the database holds no store. Raises `StoreError` for one that this release cannot use."""
    tables = database.tables()
    if not tables:
        return None
    if "kalmq_format" not in tables:
        raise StoreError(
            f"{database.name}: another program's database, not a kalmq store. Set another store."
        )
    versions = [version for (version,) in database.query("SELECT version FROM kalmq_format")]
    if len(versions) == 1 and isinstance(versions[0], int) and versions[0] > FORMAT_VERSION:
        raise StoreError(
            f"{database.name}: written by a newer kalmq, in format {versions[0]}; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade kalmq, or set another store."
        )
    if versions not in [[known] for known in range(1, FORMAT_VERSION + 1)] or not tables.issuperset(TABLES):
        raise StoreError(f"{database.name}: damaged: parts of it are missing. Restore it, or move it away.")
    return int(versions[0])


def create(database: Database) -> None:
    with database.transaction():
        if format_of(database):
            return
        for statement in _TABLES.format(blob=database.blob, clustered=database.clustered).split(";"):
            database.execute(statement)
        create_journal(database)
        database.execute("INSERT INTO kalmq_format VALUES (?, ?, 0)", (FORMAT_VERSION, PARTITIONS))


def create_journal(database: Database) -> None:
    """Within a transaction, once the other tables are there."""
    database.execute(_JOURNAL.format(integer=database.integer, blob=database.blob))
    for statement in database.tuning:
        database.execute(statement)
