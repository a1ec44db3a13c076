"""The rule that nothing is published before its cause is committed, and the bookkeeping of the journal."""

import time
from collections import deque
from collections.abc import Iterator

from kalmq.payloads.messages import Publication
from kalmq.shard.report import TIME_BUCKETS, Histogram, Report
from kalmq.store.errors import StoreUnavailable
from kalmq.store.records import Change, Entry, Layout, Mark
from kalmq.store.store import Store

_ENTRY_WEIGHT = 256
"""Replaying an entry costs about as much as this many more bytes of readings."""
_TRIM_BYTES = 1 << 20


class Ledger:
    """Changes and messages are staged here. A failed commit leaves them staged, to be tried again."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.messages: list[Publication] = []
        self.position = 1
        """Recovery counts as the first entry, since it has messages of its own to deliver."""
        self.journal_bytes = 0
        self.problem: str | None = None
        """Why the store cannot be written, until that has passed."""
        self._entries: list[Entry] = []
        self._change: Change | None = None
        self._stretches: deque[tuple[int, int]] = deque()
        self._stretch_bytes = 0
        self._errors = 0
        self._durations = Histogram(TIME_BUCKETS)

    @property
    def mark(self) -> Mark:
        return Mark(self.store.epoch, self.position)

    @property
    def change(self) -> Change:
        """For staging anything but a journal entry."""
        self._change = self._change or Change()
        return self._change

    def record(self, layout: Layout, kind: int, body: bytes) -> None:
        self.position += 1
        self._entries.append(Entry(self.position, layout.id, kind, body))
        self.journal_bytes += len(body) + _ENTRY_WEIGHT
        self._stretch_bytes += len(body) + _ENTRY_WEIGHT
        if self._stretch_bytes >= _TRIM_BYTES:
            self.cut()

    def cut(self) -> int:
        """End a stretch of the journal here, so that it can be trimmed up to the position returned."""
        self._stretches.append((self.position, self._stretch_bytes))
        self._stretch_bytes = 0
        return self.position

    def trim(self, position: int) -> Iterator[None]:
        """Stage the removal of the journal up to a cut, a stretch at each step."""
        while self._stretches and self._stretches[0][0] <= position:
            self.change.trim, size = self._stretches.popleft()
            self.journal_bytes -= size
            yield

    def commit(self) -> list[Publication]:
        """Returns the messages that may now be published. Raises `StoreError`."""
        if self._entries or self._change:
            began = time.perf_counter()
            if self._change is None and len(self._entries) == 1:
                self.store.append(self._entries[0])
            else:
                self.change.entries = self._entries
                self.store.commit(self.change)
            self._durations.observe(time.perf_counter() - began)
            self._entries, self._change = [], None
        messages, self.messages = self.messages, []
        return messages

    def note_failure(self, error: StoreUnavailable) -> None:
        self._errors += 1
        self.problem = str(error)

    def report(self, report: Report) -> None:
        report.add(("store_errors_total",), self._errors)
        report.add_histogram(("commit_seconds",), self._durations)
