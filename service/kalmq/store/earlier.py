"""A store of format 1, 2 or 3: reading it as it is, and upgrading it.

Their journal had the epoch and the position as two columns. In SQLite, format 3 also had a tail. The other
tables are as today's, and `kalmq.store.migration` reads the devices in them.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path

from kalmq.store import schema, tail
from kalmq.store.database import Database
from kalmq.store.records import Entry, Writer
from kalmq.store.store import Store


class EarlierStore(Store):
    """It can be read, and take a request for a reset. It cannot be claimed."""

    def __init__(self, database: Database, file: Path | None) -> None:
        """`file` is the database's, if it is SQLite."""
        super().__init__(database)
        self._tail_path = file and Path(f"{file.resolve()}-tail")
        self._table = "kalmq_journal"

    def writers(self, partitions: Collection[int]) -> list[Writer]:
        epoch, _, delivered = self._tail
        return [
            writer._replace(delivered=max(writer.delivered, delivered)) if writer.epoch == epoch else writer
            for writer in super().writers(partitions)
        ]

    def journal(self, epoch: int) -> Iterator[Entry]:
        sql = f"SELECT pos, layout, kind, checksum, body FROM {self._table} WHERE epoch = ? ORDER BY pos"
        for position, layout, kind, checksum, body in self.database.scan(sql, (epoch,)):
            yield Entry(position, layout, kind, self._checked(body, checksum))
        if self._tail.epoch == epoch:
            yield from self._tail.entries

    def upgrade(self) -> Store:
        """For its owner. It is one transaction, so a kill leaves the store in one format or the other."""
        database, upgraded = self.database, Store(self.database)
        with database.transaction():
            self._table = "kalmq_earlier_journal"
            database.execute(f"ALTER TABLE kalmq_journal RENAME TO {self._table}")
            schema.create_journal(database)
            upgraded.take_journal(self)
            database.execute(f"DROP TABLE {self._table}")
            database.execute("DELETE FROM kalmq_notes WHERE name = ?", (tail.NOTE,))
            database.execute("UPDATE kalmq_format SET version = ?", (schema.FORMAT_VERSION,))
        if self._tail_path:
            # The tail goes only once its entries would outlast a power cut without it.
            database.sync()
            self._tail_path.unlink(missing_ok=True)
        return upgraded

    @cached_property
    def _tail(self) -> tail.Tail:
        if self._tail_path is None or (bookmark := self.note(tail.NOTE)) is None:
            return tail.Tail(epoch=0, entries=[], delivered=0)
        try:
            return tail.read(self._tail_path, tail.Bookmark(*bookmark))
        except (TypeError, ValueError):
            raise self._damaged() from None
