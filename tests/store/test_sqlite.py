import contextlib
import os
import sqlite3
import time

import pytest

from kalmq.config.errors import SettingError
from kalmq.store.errors import StoreError, StoreInUse
from kalmq.store.opening import open_store
from tests.store.test_store import saving
from tests.support.needs import wait_until


def alter(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)


DAMAGES = {
    "text": lambda path: path.write_text("device,temperature\n" * 100),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:30_000]),
    "zeroed page": lambda path: path.write_bytes(
        (data := path.read_bytes())[:8192] + bytes(4096) + data[12288:]
    ),
    "changed byte": lambda path: path.write_bytes(path.read_bytes().replace(b"precious", b"preci0us", 1)),
    "newer": lambda path: alter(path, "UPDATE kalmq_format SET version = 99"),
    "foreign": lambda path: (path.unlink(), alter(path, "CREATE TABLE recipes (name)")),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_refused_file_is_named_and_left_untouched(tmp_path, damage):
    path = tmp_path / "kalmq.db"
    with open_store(f"sqlite:///{path}") as store:
        store.claim()
        store.commit(saving(store, 1, a=b"precious" * 5000))
    DAMAGES[damage](path)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=r"kalmq\.db: "):
        open_store(f"sqlite:///{path}")
    assert path.read_bytes() == before


def test_a_new_store_is_private_and_in_wal_mode(tmp_path):
    path = tmp_path / "new folder" / "100% #1.db"
    with open_store(f"sqlite:///{path}?sync=full") as store:
        assert list(store.database.query("PRAGMA journal_mode")) == [("wal",)]
        assert list(store.database.query("PRAGMA synchronous")) == [(2,)]
    assert path.stat().st_mode & 0o077 == 0


def test_the_lock_holds_under_another_name_for_the_file(tmp_path):
    (tmp_path / "alias.db").symlink_to(tmp_path / "kalmq.db")
    with open_store(f"sqlite:///{tmp_path}/kalmq.db"), pytest.raises(StoreInUse):
        open_store(f"sqlite:///{tmp_path}/alias.db")


def test_looking_creates_no_store(tmp_path):
    with pytest.raises(StoreError, match="no store yet"):
        open_store(f"sqlite:///{tmp_path}/kalmq.db", "read")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("url", ["kalmq.db", "sqlite://kalmq.db", "mysql://me:hunter2@127.0.0.1/db"])
def test_a_wrong_url_gets_examples_and_is_not_quoted(url):
    with pytest.raises(SettingError, match=r"sqlite:///kalmq\.db") as caught:
        open_store(url)
    assert "hunter2" not in caught.value.message


@pytest.mark.slow
def test_nobody_can_commit_while_a_checkpoint_runs(tmp_path, monkeypatch):
    """That is all that SQLite's WAL-reset bug needs."""
    path, connect, could_write = tmp_path / "kalmq.db", sqlite3.connect, []

    def try_to_write(statement):
        if "wal_checkpoint" in statement:
            with contextlib.closing(connect(path, timeout=0, isolation_level=None)) as other:
                could_write.append(False)
                with contextlib.suppress(sqlite3.OperationalError):
                    other.execute("BEGIN IMMEDIATE")
                    could_write[-1] = True

    def traced(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(try_to_write)
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    with open_store(f"sqlite:///{path}") as store:
        store.claim()
        for position in range(1, 41):
            store.commit(saving(store, position, a=os.urandom(1 << 19)))
        time.sleep(1.2)
        assert len(could_write) > 1
        assert not any(could_write)
        assert path.with_name("kalmq.db-wal").stat().st_size < 6 << 20


def test_the_log_is_synced_without_a_further_commit(tmp_path, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino))
    with open_store(f"sqlite:///{tmp_path}/kalmq.db") as store:
        store.claim()
        store.commit(saving(store, 1, a=b"precious"))
        wait_until(lambda: (tmp_path / "kalmq.db-wal").stat().st_ino in synced)
