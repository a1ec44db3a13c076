"""From the `store` setting to an open store."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Literal

from kalmq.config.base import parse_duration
from kalmq.config.errors import SettingError
from kalmq.store import schema
from kalmq.store.database import Database
from kalmq.store.earlier import EarlierStore
from kalmq.store.errors import NoStore, StoreError
from kalmq.store.sqlite import Sqlite
from kalmq.store.sqlite_file import SYNC_S, SqliteFile
from kalmq.store.store import Store

Access = Literal["own", "hold", "share", "read"]
"""`own` locks other daemons out, verifies the content, and creates or upgrades the store. The others need one
that exists: `hold` only locks and verifies, `share` may write beside the owner, and `read` changes
nothing."""

_SQLITE = re.compile(r"sqlite:///([^?\0]+)(?:\?sync=([^&?]+))?")
_LONGEST_SYNC_S = 3600
_WHERE = "kalmq run creates it. A relative path starts from the folder that a command is run in."
_POSTGRES = ("postgresql://", "postgres://")


def check_store_url(url: str) -> None:
    """Raises `SettingError`."""
    if url.startswith(_POSTGRES):
        _check_postgres_url(url)
    elif match := _SQLITE.fullmatch(url):
        _sync_period(match[2])
    elif url != "memory":
        raise SettingError(
            ("store",),
            "store must be sqlite:///kalmq.db (a relative path), sqlite:////var/lib/kalmq/kalmq.db, "
            "postgresql://user@host/database or memory. SQLite's only option is ?sync=.",
        )


def is_networked(url: str) -> bool:
    """Whether other machines can reach the store."""
    return url.startswith(_POSTGRES)


def absolute_url(url: str) -> str:
    """The same store, for a process with another working directory."""
    if match := _SQLITE.fullmatch(url):
        return f"sqlite:///{Path(match[1]).expanduser().absolute()}{url[match.end(1) :]}"
    return url


def open_store(url: str, access: Access = "own") -> Store:
    """Raises `SettingError` or `StoreError`. A store that is refused has not been changed."""
    database = _connect(url, access)
    try:
        found = schema.format_of(database)
        if not found and access != "own":
            raise NoStore(f"{database.name}: there is no store yet. {_WHERE}")
        is_earlier = found is not None and found < schema.FORMAT_VERSION
        store = EarlierStore(database, _file_of(url)) if is_earlier else Store(database)
        if found and access in ("own", "hold"):
            store.verify()
        if access in ("own", "share"):
            database.begin_writing()
        if not found:
            schema.create(database)
        if isinstance(store, EarlierStore) and access == "own":
            store = store.upgrade()
    except BaseException:
        database.close()
        raise
    return store


def _check_postgres_url(url: str) -> None:
    try:
        from kalmq.store.postgres import describe_url
    except ImportError:
        raise SettingError(("store",), 'PostgreSQL needs psycopg. Install the extra "postgres".') from None
    try:
        describe_url(url)
    except ValueError:
        raise SettingError(
            ("store",),
            "the store's URL cannot be read. Write it like postgresql://user:password@host:5432/database, "
            "with libpq's options only, and percent-encode any of @ : / ? # % in the password.",
        ) from None


def _sync_period(text: str | None) -> float:
    with suppress(ValueError):
        period = {None: SYNC_S, "normal": SYNC_S, "full": 0.0}.get(text, text)
        if 0 <= (seconds := float(parse_duration(period))) <= _LONGEST_SYNC_S:
            return seconds
    raise SettingError(
        ("store",), "the store's sync must be full, or how much a power cut may lose: like 30s, up to 1h."
    )


def _file_of(url: str) -> Path | None:
    match = _SQLITE.fullmatch(url)
    return Path(match[1]).expanduser() if match else None


def _connect(url: str, access: Access) -> Database:
    check_store_url(url)
    exclusive = access in ("own", "hold")
    if url.startswith(_POSTGRES):
        from kalmq.store.postgres import Postgres

        return Postgres(url, exclusive=exclusive)
    if (path := _file_of(url)) is None:
        if access != "own":
            raise SettingError(("store",), "a store in memory cannot be reached from outside its daemon.")
        return Sqlite()
    if path.is_dir():
        raise StoreError(f"{path}: a folder. Name a file in it as the store.")
    if access == "own":
        path.parent.mkdir(parents=True, exist_ok=True)
    sync = url.partition("?sync=")[2] or None
    # Locking a store that is not there would leave a file behind.
    locks = exclusive and (access == "own" or path.exists())
    return SqliteFile(path, exclusive=locks, sync_s=_sync_period(sync))
