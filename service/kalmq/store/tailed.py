"""A store in a SQLite file, whose owner commits small changes to a tail."""

import contextlib
import time
from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from kalmq.store import records, tail
from kalmq.store.errors import StoreError, StoreUnavailable
from kalmq.store.records import Change, Entry, Rest, Writer
from kalmq.store.sqlite import Sqlite
from kalmq.store.store import TAIL_NOTE, Store
from kalmq.store.tail import Bookmark, Tail

MOVE_S = 60.0
"""Entries stay in the tail for this long at most, or for ten periods of syncing if that is longer."""


class TailedStore(Store):
    def __init__(self, database: Sqlite, path: Path, *, owns: bool) -> None:
        super().__init__(database)
        self._sqlite, self._path, self._owns = database, Path(f"{path.resolve()}-tail"), owns
        self._tail: Tail | None = None
        self._noted = False
        """The database has the tail's bookmark."""
        self._position = 1
        self._unmoved: list[Entry] = []
        self._delivered = 0
        self._move_at = float("inf")
        self._turns: deque[int] = deque(maxlen=tail.PIECES - 1)
        """The database's count of commits when each of the last pieces was left."""

    @property
    def overdue(self) -> bool:
        return time.monotonic() >= self._move_at

    def close(self) -> None:
        self._let_go()
        super().close()

    def claim(self, partitions: Collection[int] = records.ALL_PARTITIONS) -> None:
        super().claim(partitions)
        self._let_go()
        self._noted, self._position, self._unmoved, self._delivered = False, 1, [], 0
        if self._owns:
            self._sqlite.upkeep()
            # Without a tail, each commit is a transaction. The first will tell of a full disk.
            with contextlib.suppress(OSError):
                self._sqlite.sync()
                self._tail = Tail(self._path)

    def append(self, entry: Entry) -> None:
        if not self._write([entry], None):
            self._transact(Change(entries=[entry]))

    def commit(self, change: Change) -> None:
        small = change == Change(entries=change.entries, delivered=change.delivered)
        if not small or self.overdue or not self._write(change.entries, change.delivered):
            self._transact(change)

    def writers(self, partitions: Collection[int]) -> list[Writer]:
        epoch, _, delivered = self.rest()
        return [
            writer._replace(delivered=max(writer.delivered, delivered)) if writer.epoch == epoch else writer
            for writer in super().writers(partitions)
        ]

    def journal(self, epoch: int) -> Iterator[Entry]:
        last = 0
        for entry in super().journal(epoch):
            last = entry.position
            yield entry
        if (rest := self.rest()).epoch == epoch:
            yield from (entry for entry in rest.entries if entry.position > last)

    def rest(self, *, seal: bool = False) -> Rest:
        if (bookmark := self.note(TAIL_NOTE)) is None:
            return super().rest()
        try:
            return tail.read(self._path, Bookmark(*bookmark), seal=seal)
        except OSError as error:
            raise StoreError(f"{self._path}: {error.strerror}.") from None
        except (TypeError, ValueError):
            raise self._damaged() from None

    def _write(self, entries: list[Entry], delivered: int | None) -> bool:
        """Returns false if it takes a transaction."""
        if self._tail is None or not self._noted:
            return False
        # Only an unbroken run of positions is read back.
        if entries and (entries[0].position, entries[-1].position) != (
            self._position + 1,
            self._position + len(entries),
        ):
            return False
        if not self._tail.append(entries, delivered or 0):
            return False
        if period := self._sqlite.sync_s:
            self._sqlite.syncer.request(self._tail.sync)
        else:
            with self._syncing():
                self._tail.sync()
        if entries and not self._unmoved:
            self._move_at = time.monotonic() + max(MOVE_S, 10 * period)
        self._unmoved += entries
        self._position += len(entries)
        self._delivered = delivered or self._delivered
        return True

    def _transact(self, change: Change) -> None:
        if self._tail is None:
            super().commit(change)
            return
        crowded = self._tail.crowded
        if crowded and len(self._turns) == self._turns.maxlen and self._sqlite.synced < self._turns[0]:
            with self._syncing():
                self._sqlite.sync()
        position = max([self._position, *(entry.position for entry in change.entries)])
        notes = change.notes | {TAIL_NOTE: Bookmark(self._tail.seed, self.epoch, position)}
        delivered = (self._delivered or None) if change.delivered is None else change.delivered
        super().commit(
            replace(change, entries=self._unmoved + change.entries, notes=notes, delivered=delivered)
        )
        self._noted, self._position, self._unmoved, self._delivered = True, position, [], 0
        self._move_at = float("inf")
        if crowded:
            self._turns.append(self._sqlite.commits)
            self._tail.turn()

    @contextlib.contextmanager
    def _syncing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreUnavailable(f"{self.name}: {error.strerror}. Check the disk.") from None

    def _let_go(self) -> None:
        if self._tail is not None:
            self._sqlite.syncer.finish()
            self._tail.close()
            self._tail, self._move_at = None, float("inf")
            self._turns.clear()
