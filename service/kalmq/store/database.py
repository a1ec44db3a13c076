"""The little that the store asks of a database."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol


class Database(Protocol):
    """Statements use `?` for parameters. Failures are raised as `StoreUnavailable` or `StoreError`."""

    name: str
    """For messages: it holds no password."""
    integer: str
    """The column type for 64 bits. In SQLite, a primary key of this type is the rows' own number."""
    blob: str
    """The column type for bytes."""
    clustered: str
    """What follows CREATE TABLE to keep the rows in the primary key's own pages, if anything."""
    share_lock: str
    """What follows a SELECT to keep its rows from changing until the transaction ends, if anything."""
    tuning: Sequence[str]
    """Statements to run on the new tables."""

    def tables(self) -> set[str]: ...

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> Iterator[tuple[Any, ...]]: ...

    def scan(self, sql: str, parameters: Sequence[Any] = ()) -> Iterator[tuple[Any, ...]]:
        """A query whose rows may not fit into memory together."""
        ...

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        """Outside a transaction, it commits at once. Returns the number of rows changed."""
        ...

    def execute_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None: ...

    def transaction(self, *, write: bool = True) -> AbstractContextManager[None]:
        """One that does not write sees a single moment throughout."""
        ...

    def check(self) -> None:
        """Raise `StoreError` if the database finds its own structure damaged."""
        ...

    def begin_writing(self) -> None:
        """Called once the content has been accepted. Until then nothing may be changed."""
        ...

    def upkeep(self) -> None:
        """Called by a writer before each commit, outside any transaction."""
        ...

    def watch(self) -> None:
        """Raise if something has gone wrong between statements. A writer calls it about once a second."""
        ...

    def sync(self) -> None:
        """Return once every commit so far would outlast a power cut."""
        ...

    def recover(self) -> bool:
        """To be called after `StoreUnavailable`, until it no longer raises that.

        Returns true if the last commits before the failure may have been lost.
        """
        ...

    def size(self) -> int:
        """In bytes."""
        ...

    def close(self) -> None: ...
