"""PostgreSQL as the store's database: one connection, which is made again when it breaks."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import psycopg
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict

from kalmq.store.errors import StoreError, StoreInUse, StoreUnavailable

_DEFAULTS = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "fallback_application_name": "kalmq",
    # Among several hosts, a standby is passed over.
    "target_session_attrs": "read-write",
}
# The server must soon give up a client whose host has vanished, as its locks keep the successor out.
_SESSION = """
SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 2; SET tcp_keepalives_count = 3;
SET tcp_user_timeout = '10s'; SET idle_in_transaction_session_timeout = '10s';
SET default_transaction_isolation = 'read committed'
"""
_LOCK = """
SELECT pg_try_advisory_lock(x'6b616c6d'::int, oid::int) FROM pg_namespace WHERE nspname = current_schema()
"""
_BACKEND = "SELECT current_schema(), pid, backend_start FROM pg_stat_activity WHERE pid = pg_backend_pid()"
_END_BACKEND = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = %s AND backend_start = %s"
_LOCK_WAIT_S = 1.0
_OURS = r"FROM pg_tables WHERE schemaname = current_schema() AND tablename LIKE 'kalmq\_%%'"
_SCAN_ROWS = 500
_SIZE_S = 5.0
_PASSING = (
    psycopg.OperationalError,
    psycopg.InterfaceError,
    errors.ReadOnlySqlTransaction,
    errors.IdleInTransactionSessionTimeout,
)


def describe_url(url: str) -> str:
    """The URL without its credentials and options. Raises `ValueError`, whose text never quotes it."""
    try:
        parts = conninfo_to_dict(url)
    except (psycopg.Error, UnicodeError):
        raise ValueError from None
    host, port, database = (str(parts.get(key) or "") for key in ("host", "port", "dbname"))
    # A password with a bare @ or / spills into the other parts, which messages quote.
    if "@" in host + database or port.strip("0123456789,"):
        raise ValueError
    return f"postgresql://{host}{':' if port else ''}{port}/{database}"


class Postgres:
    """The store's tables are in the connection's first schema, which other programs may use too."""

    integer = "BIGINT"
    blob = "BYTEA"
    clustered = ""
    share_lock = "FOR SHARE"
    # Floating-point numbers hardly compress, and trying would be most of the server's work.
    tuning: Sequence[str] = (
        "ALTER TABLE kalmq_journal ALTER body SET STORAGE EXTERNAL",
        "ALTER TABLE kalmq_snapshots ALTER state SET STORAGE EXTERNAL",
    )

    def __init__(self, url: str, *, exclusive: bool) -> None:
        self.name = describe_url(url)
        self._options: dict[str, Any] = _DEFAULTS | conninfo_to_dict(url) | {"client_encoding": "utf8"}
        self._exclusive = exclusive
        self._backend: tuple[Any, ...] | None = None
        self._in_transaction = False
        self._cursors = itertools.count()
        self._size, self._next_size = 0, 0.0
        with self._translating():
            self._connection = self._connect()

    def tables(self) -> set[str]:
        return {name for (name,) in self.query(f"SELECT tablename {_OURS}")}

    def query(self, sql: str, parameters: Sequence[Any] = ()) -> Iterator[tuple[Any, ...]]:
        with self._translating():
            return iter(self._live().execute(_native(sql), parameters, binary=True).fetchall())

    def scan(self, sql: str, parameters: Sequence[Any] = ()) -> Iterator[tuple[Any, ...]]:
        name = f"scan{next(self._cursors)}"
        with self._translating():
            cursor = self._live().cursor(name, binary=True, withhold=not self._in_transaction)
            try:
                cursor.execute(_native(sql), parameters)
                while rows := cursor.fetchmany(_SCAN_ROWS):
                    yield from rows
            finally:
                # On a broken connection this fails too, and would hide the first error.
                with contextlib.suppress(psycopg.Error):
                    cursor.close()

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> int:
        with self._translating():
            return self._live().execute(_native(sql), parameters).rowcount

    def execute_many(self, sql: str, rows: Iterable[Sequence[Any]]) -> None:
        with self._translating(), self._live().cursor() as cursor:
            cursor.executemany(_native(sql), rows)

    @contextlib.contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[None]:
        self.execute("BEGIN" if write else "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        self._in_transaction = True
        try:
            if not write:
                self.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
            yield
            self.execute("COMMIT")
        finally:
            self._in_transaction = False
            # Only a broken connection refuses, and then the server rolls back by itself.
            with contextlib.suppress(psycopg.Error):
                self._connection.rollback()

    def check(self) -> None:
        """The server looks after its own files."""

    def begin_writing(self) -> None:
        pass

    def upkeep(self) -> None:
        pass

    def watch(self) -> None:
        pass

    def sync(self) -> None:
        """The server has done so with each commit."""

    def recover(self) -> bool:
        """The next statement connects again if need be."""
        return False

    def size(self) -> int:
        """The last known, while the server is out of reach."""
        if time.monotonic() >= self._next_size and not self._connection.closed:
            self._next_size = time.monotonic() + _SIZE_S
            table = "(quote_ident(schemaname) || '.' || quote_ident(tablename))::regclass"
            with contextlib.suppress(StoreUnavailable):
                [(size,)] = self.query(f"SELECT sum(pg_total_relation_size({table})) {_OURS}")
                self._size = int(size or 0)
        return self._size

    def close(self) -> None:
        self._connection.close()

    def _live(self) -> psycopg.Connection[tuple[Any, ...]]:
        """Half a transaction must not go on over a new connection."""
        if self._connection.closed and not self._in_transaction:
            self._connection = self._connect()
        return self._connection

    def _connect(self) -> psycopg.Connection[tuple[Any, ...]]:
        connection = psycopg.connect(autocommit=True, **self._options)
        try:
            connection.execute(_SESSION)
            if self._backend is not None:
                # The server may not know yet that our last connection broke, and keep its locks.
                connection.execute(_END_BACKEND, self._backend)
            [row] = connection.execute(_BACKEND).fetchall()
            if row[0] is None:
                raise StoreError(f"{self.name}: the role can use no schema of its search_path. Create one.")
            if self._exclusive:
                self._lock(connection)
            self._backend = row[1:]
        except BaseException:
            connection.close()
            raise
        return connection

    def _lock(self, connection: psycopg.Connection[tuple[Any, ...]]) -> None:
        deadline = time.monotonic() + _LOCK_WAIT_S
        while connection.execute(_LOCK).fetchall() != [(True,)]:
            if time.monotonic() > deadline:
                raise StoreInUse(
                    f"{self.name}: in use by another kalmq. Stop that one, or set another store."
                )
            time.sleep(0.05)

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            text = (error.diag.message_primary or str(error) or "it failed").splitlines()[0].rstrip(".")
            if isinstance(error, errors.ReadOnlySqlTransaction):
                # The server has become a standby. A new connection finds its successor.
                self._connection.close()
            if isinstance(error, _PASSING):
                raise StoreUnavailable(
                    f"{self.name}: {text}. Check the server, and the store's URL."
                ) from None
            if isinstance(error, errors.InsufficientPrivilege):
                raise StoreError(f"{self.name}: {text}. Make the role the owner of the schema.") from None
            raise StoreError(f"{self.name}: damaged, or not a kalmq store: {text}.") from None


def _native(sql: str) -> str:
    return sql.replace("?", "%s")
