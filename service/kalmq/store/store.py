"""The store: snapshots and a journal, by partition, over any `Database`.

A writer claims partitions and gets an epoch. The claim fences off whoever held any of them, so that nothing
can be added behind the new writer's back. A journal row holds one batch, whatever partitions it touches; the
claims say for which partitions an earlier writer's rows still count.
"""

import json
import time
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any, Self

from kalmq.store import records
from kalmq.store.database import Database
from kalmq.store.errors import Fenced, StoreError
from kalmq.store.records import POSITIONS, Change, Entry, Holding, Layout, Mark, Snapshot, Writer

_ROWS_AT_ONCE = 500
_MINE = "part IN (SELECT part FROM kalmq_claims WHERE epoch = ?)"
_BETWEEN = "mark BETWEEN ? AND ?"
_DELETE = f"DELETE FROM kalmq_journal WHERE {_BETWEEN}"
# A commit whose answer was lost is made again, so a row that is already there is no fault.
_AGAIN = "ON CONFLICT (mark) DO UPDATE SET kind = excluded.kind"
_INSERT = f"INSERT INTO kalmq_journal VALUES (?, ?, ?, ?, ?) {_AGAIN}"

_SAVE = """
INSERT INTO kalmq_snapshots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
ON CONFLICT (filter_name, model, device) DO UPDATE SET
    layout = excluded.layout, epoch = excluded.epoch, pos = excluded.pos, saved = excluded.saved,
    removed = excluded.removed, checksum = excluded.checksum,
    verdicts = excluded.verdicts, state = excluded.state
"""


class Store:
    """Not thread-safe. Get one from `kalmq.store.opening.open_store`."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.name = database.name
        self.epoch = 0
        """This writer's, once it has claimed partitions."""
        self._live = f"FROM kalmq_writers WHERE epoch = ? AND fenced = 0 {database.share_lock}"
        self._append = f"INSERT INTO kalmq_journal SELECT ?, ?, ?, ?, ? {self._live} {_AGAIN}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    def verify(self) -> None:
        """Read everything, and raise `StoreError` if any of it is damaged."""
        self.database.check()
        layouts = self.layouts()
        for table, body in (("kalmq_journal", "body"), ("kalmq_snapshots", "state")):
            for layout, checksum, data in self.database.scan(f"SELECT layout, checksum, {body} FROM {table}"):
                if layout not in layouts:
                    raise self._damaged()
                self._checked(data, checksum)

    def claim(self, partitions: Collection[int] = records.ALL_PARTITIONS) -> None:
        """Become the writer of these partitions."""
        database = self.database
        with database.transaction():
            database.execute("UPDATE kalmq_format SET last_epoch = last_epoch + 1")
            [(epoch,)] = database.query("SELECT last_epoch FROM kalmq_format")
            database.execute_many(
                "INSERT INTO kalmq_claims VALUES (?, ?)", [(epoch, part) for part in partitions]
            )
            database.execute(
                f"UPDATE kalmq_writers SET fenced = 1 WHERE epoch IN "
                f"(SELECT epoch FROM kalmq_claims WHERE {_MINE})",
                (epoch,),
            )
            database.execute("INSERT INTO kalmq_writers VALUES (?, 0, 0)", (epoch,))
        # Whatever a failing disk loses later, it will not be the claim.
        database.sync()
        self.epoch = epoch

    def commit(self, change: Change) -> None:
        """All of it or nothing. After `StoreUnavailable`, the same change can be tried again."""
        self.database.upkeep()
        with self.database.transaction():
            if not list(self.database.query(f"SELECT 1 {self._live}", (self.epoch,))):
                raise self._fenced()
            self._apply(change)

    def check_claim(self) -> None:
        """Raise `Fenced` if a commit would. An idle writer has no other way to learn of it."""
        sql = "SELECT 1 FROM kalmq_writers WHERE epoch = ? AND fenced = 0"
        if not list(self.database.query(sql, (self.epoch,))):
            raise self._fenced()

    def append(self, entry: Entry) -> None:
        """Commit a single entry, in one statement."""
        self.database.upkeep()
        if not self.database.execute(self._append, (*_journal_row(self.epoch, entry), self.epoch)):
            raise self._fenced()

    def take_journal(self, source: "Store") -> None:
        """Within a transaction, add the entries of a store that has the same writers, in whichever format."""
        for writer in source.writers(records.ALL_PARTITIONS):
            entries = source.journal(writer.epoch)
            while chunk := list(islice(entries, _ROWS_AT_ONCE)):
                self._insert_all(writer.epoch, chunk)
            self._note_delivered(writer.epoch, writer.delivered)

    def layouts(self) -> dict[int, Layout]:
        rows = self.database.query("SELECT id, body FROM kalmq_layouts")
        try:
            layouts = {key: Layout(**json.loads(body)) for key, body in rows}
        except (ValueError, TypeError):
            raise self._damaged() from None
        if any(layout.id != key for key, layout in layouts.items()):
            raise self._damaged()
        return layouts

    def writers(self, partitions: Collection[int]) -> list[Writer]:
        """Those whose journals count for any of these partitions, oldest first."""
        claims: dict[tuple[int, int], set[int]] = {}
        sql = (
            "SELECT epoch, delivered, part FROM kalmq_writers JOIN kalmq_claims USING (epoch) ORDER BY epoch"
        )
        for epoch, delivered, part in self.database.query(sql):
            if part in partitions:
                claims.setdefault((epoch, delivered), set()).add(part)
        return [Writer(*writer, frozenset(parts)) for writer, parts in claims.items()]

    def journal(self, epoch: int) -> Iterator[Entry]:
        sql = f"SELECT mark, layout, kind, checksum, body FROM kalmq_journal WHERE {_BETWEEN} ORDER BY mark"
        for mark, layout, kind, checksum, body in self.database.scan(sql, _marks(epoch)):
            yield Entry(mark % POSITIONS, layout, kind, self._checked(body, checksum))

    def journal_layouts(self, epoch: int) -> list[int]:
        """Those that one writer's entries name, with the most recently used last."""
        sql = f"SELECT layout FROM kalmq_journal WHERE {_BETWEEN} GROUP BY layout ORDER BY MAX(mark)"
        return [layout for (layout,) in self.database.query(sql, _marks(epoch))]

    def holdings(self, partitions: Collection[int]) -> list[Holding]:
        """The most recently written first."""
        sql = (
            f"SELECT filter_name, model, COUNT(*), MAX(saved) FROM kalmq_snapshots WHERE removed = 0 "
            f"AND {_within(partitions)} GROUP BY filter_name, model ORDER BY MAX(epoch) DESC, MAX(saved) DESC"
        )
        return [Holding(*row) for row in self.database.query(sql)]

    def snapshots(self, layout: Layout, partitions: Collection[int]) -> Iterator[Snapshot]:
        """Those of the layout's filter and model, under whichever layout they were written."""
        sql = (
            "SELECT device, layout, epoch, pos, removed, checksum, verdicts, state FROM kalmq_snapshots "
            f"WHERE filter_name = ? AND model = ? AND {_within(partitions)}"
        )
        rows = self.database.scan(sql, (layout.filter, layout.model))
        for device, written, epoch, position, removed, checksum, verdicts, state in rows:
            state = None if removed else self._checked(state, checksum)
            yield Snapshot(bytes(device).decode(), written, Mark(epoch, position), bytes(verdicts), state)

    def note(self, name: str, default: Any = None) -> Any:
        rows = list(self.database.query("SELECT body FROM kalmq_notes WHERE name = ?", (name,)))
        try:
            return json.loads(rows[0][0]) if rows else default
        except ValueError:
            raise self._damaged() from None

    def write_notes(self, notes: dict[str, Any]) -> None:
        """Needs no claim, so that a process which only takes messages in can keep notes too."""
        self.database.execute_many(
            "INSERT INTO kalmq_notes VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET body = excluded.body",
            [(name, json.dumps(value)) for name, value in notes.items()],
        )

    def request_reset(self, filter_name: str, device: str) -> None:
        """Leave word for the device's writer, which may be running or may come later."""
        sql = "INSERT INTO kalmq_resets VALUES (?, ?) ON CONFLICT (filter_name, device) DO NOTHING"
        self.database.execute(sql, (filter_name, device.encode()))

    def resets(self) -> list[tuple[str, str]]:
        """Filters and devices."""
        rows = self.database.query("SELECT filter_name, device FROM kalmq_resets")
        return [(name, bytes(device).decode()) for name, device in rows]

    def _apply(self, change: Change) -> None:
        database, epoch = self.database, self.epoch
        for layout in change.layouts:
            sql = "INSERT INTO kalmq_layouts VALUES (?, ?) ON CONFLICT (id) DO NOTHING"
            database.execute(sql, (layout.id, layout.text))
        for holding in change.drop:
            sql = f"DELETE FROM kalmq_snapshots WHERE filter_name = ? AND model = ? AND {_MINE}"
            database.execute(sql, (holding.filter, holding.model, epoch))
        for holding, model in change.carry.items():
            own = f"filter_name = ? AND model = ? AND {_MINE}"
            # All that can be in the way are the marks of removed devices.
            database.execute(
                f"DELETE FROM kalmq_snapshots WHERE removed = 1 AND {own}", (holding.filter, model, epoch)
            )
            sql = f"UPDATE kalmq_snapshots SET model = ? WHERE {own}"
            database.execute(sql, (model, holding.filter, holding.model, epoch))
        for layout_id in change.set_aside:
            sql = f"UPDATE kalmq_snapshots SET model = model || ? WHERE layout = ? AND {_MINE}"
            database.execute(sql, (f" (until run {epoch})", layout_id, epoch))
        self._insert_all(epoch, change.entries)
        for layout, snapshots in change.snapshots:
            database.execute_many(_SAVE, _rows(layout, snapshots))
        for name, device in change.resets_done:
            database.execute(
                "DELETE FROM kalmq_resets WHERE filter_name = ? AND device = ?", (name, device.encode())
            )
        if change.notes:
            self.write_notes(change.notes)
        if change.delivered is not None:
            self._note_delivered(epoch, change.delivered)
        if change.trim is not None:
            self._trim(change.trim)

    def _note_delivered(self, epoch: int, position: int) -> None:
        self.database.execute("UPDATE kalmq_writers SET delivered = ? WHERE epoch = ?", (position, epoch))

    def _insert_all(self, epoch: int, entries: list[Entry]) -> None:
        if entries:
            rows = [_journal_row(epoch, entry) for entry in entries]
            self.database.execute_many(_INSERT, rows)

    def _trim(self, position: int) -> None:
        database, epoch = self.database, self.epoch
        database.execute(f"DELETE FROM kalmq_claims WHERE epoch < ? AND {_MINE}", (epoch, epoch))
        # Asked every time: two heirs that trim at the same moment each see the other's share still claimed.
        sql = "SELECT epoch FROM kalmq_writers WHERE epoch NOT IN (SELECT epoch FROM kalmq_claims)"
        if done := list(database.query(sql)):
            database.execute_many(_DELETE, [_marks(earlier) for (earlier,) in done])
            database.execute_many("DELETE FROM kalmq_writers WHERE epoch = ?", done)
        database.execute(_DELETE, _marks(epoch, up_to=position))
        sql = f"DELETE FROM kalmq_snapshots WHERE removed = 1 AND (epoch < ? OR pos <= ?) AND {_MINE}"
        database.execute(sql, (epoch, position, epoch))

    def _checked(self, data: Any, checksum: int) -> bytes:
        if not isinstance(data, bytes | memoryview) or zlib.crc32(data) != checksum:
            raise self._damaged()
        return bytes(data)

    def _damaged(self) -> StoreError:
        return StoreError(f"{self.name}: damaged: a record fails its checksum. Restore it, or move it away.")

    def _fenced(self) -> Fenced:
        return Fenced(f"{self.name}: another kalmq has taken over this one's devices.")


def _within(partitions: Collection[int]) -> str:
    return f"part IN ({', '.join(str(int(part)) for part in partitions)})"


def _journal_row(epoch: int, entry: Entry) -> tuple[Any, ...]:
    mark = Mark(epoch, entry.position)
    return mark.number, entry.layout, int(entry.kind), zlib.crc32(entry.body), entry.body


def _marks(epoch: int, up_to: int = POSITIONS - 1) -> tuple[int, int]:
    """The first and the last key of one writer's journal."""
    return Mark(epoch, 0).number, Mark(epoch, up_to).number


def _rows(layout: Layout, snapshots: list[Snapshot]) -> Iterator[tuple[Any, ...]]:
    saved = int(time.time())
    for device, written, mark, verdicts, state in snapshots:
        key = layout.filter, layout.model, device.encode(), records.partition_of(device)
        body = state or b""
        yield *key, written, *mark, saved, int(state is None), zlib.crc32(body), verdicts, body
