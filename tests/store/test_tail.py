"""Small commits to a SQLite store go to a file beside it."""

import contextlib
import multiprocessing
import os
import random
import shutil
import signal
import sqlite3
import time

import pytest

from kalmq.config.errors import SettingError
from kalmq.store import tail, tailed
from kalmq.store.copying import copy_store
from kalmq.store.errors import Fenced, StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.store.records import ALL_PARTITIONS, Change
from tests.store.test_store import HIGH, LAYOUT, LOW, entry
from tests.support.needs import wait_until

AROUND = tail.PIECES * tail.PIECE_BYTES // 25
"""More entries than the ring holds."""


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path}/kalmq.db"


def writer(url, last=1, partitions=ALL_PARTITIONS):
    store = open_store(url)
    store.claim(partitions)
    store.commit(Change(layouts=[LAYOUT]))
    for position in range(2, last + 1):
        store.append(entry(position))
    return store


def last_of(url, access="read", epoch=1):
    """The last position in a journal that has no gap."""
    with open_store(url, access) as store:
        entries = list(store.journal(epoch))
    assert entries == [entry(position) for position in range(2, len(entries) + 2)]
    return len(entries) + 1


def in_database(store):
    return next(store.database.query("SELECT COUNT(*) FROM kalmq_journal"))[0]


def test_a_reader_a_copy_and_a_successor_have_what_only_the_tail_holds(url, tmp_path):
    with writer(url, 30) as store:
        store.commit(Change(delivered=25))
        assert (in_database(store), last_of(url)) == (0, 30)
    assert (tmp_path / "kalmq.db-tail").stat().st_mode & 0o077 == 0
    copy_store(url, f"{url}.copy")
    writer(url).close()
    for each in (url, f"{url}.copy"):
        with open_store(each) as store:
            assert (in_database(store), store.writers(ALL_PARTITIONS)[0].delivered) == (29, 25)
        assert last_of(each) == 30


def append_for_ever(url, committed):
    store = writer(url)
    while True:
        store.append(entry(committed.value + 1))
        committed.value += 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("least", [2, 500, 3000, AROUND])
def test_a_kill_loses_no_commit_even_if_nothing_was_synced(url, least):
    context = multiprocessing.get_context("fork")
    committed = context.RawValue("q", 1)
    process = context.Process(target=append_for_ever, args=(f"{url}?sync=1h", committed))
    process.start()
    wait_until(lambda: committed.value >= least)
    os.kill(process.pid, signal.SIGKILL)
    process.join()
    assert last_of(url, "own") - committed.value in (0, 1)


def test_a_power_cut_leaves_an_unbroken_journal_with_all_that_was_synced(url, tmp_path, monkeypatch):
    """The database is as at its last sync, and each page of the tail as at the last round or as now."""
    rng, disk, fsync = random.Random(1), tmp_path / "disk", os.fsync
    disk.mkdir()

    def keep_database(file):
        fsync(file)
        for name in ("kalmq.db", "kalmq.db-wal"):
            shutil.copy(tmp_path / name, disk)

    monkeypatch.setattr(os, "fsync", keep_database)
    with writer(f"{url}?sync=1h") as store:
        path, syncs = tmp_path / "kalmq.db-tail", set()
        for position in range(2, 2 * AROUND):
            store.append(entry(position))
            if position == 500:
                store.database.sync()
                before, synced = path.read_bytes(), position
            elif position % 1000 == 900:
                cut = shutil.copytree(disk, tmp_path / str(position))
                now, pages = path.read_bytes(), range(0, len(before), 4096)
                (cut / path.name).write_bytes(
                    b"".join(rng.choice([before, now])[at : at + 4096] for at in pages)
                )
                assert synced <= last_of(f"sqlite:///{cut}/kalmq.db", "own") <= position
                syncs.add(store.database.synced)
        assert 2 <= len(syncs) <= 4, "it waits for the disk about once around the ring"


def test_a_damaged_record_ends_the_tail_with_a_warning(url, tmp_path, caplog):
    writer(url, 30).close()
    path = tmp_path / "kalmq.db-tail"
    path.write_bytes(path.read_bytes().replace(b"body 20", b"b0dy 20"))
    writer(url).close()
    assert last_of(url, "own") == 19
    assert caplog.text.count("kalmq.db-tail has a gap") == 1


def test_the_tail_of_another_store_is_not_read(url, tmp_path):
    writer(url).close()
    writer(f"{url}.other", 30).close()
    shutil.copy(tmp_path / "kalmq.db.other-tail", tmp_path / "kalmq.db-tail")
    assert last_of(url, "own") == 1


def test_a_neighbours_claim_loses_nothing_and_a_successors_fences_at_once(url):
    with writer(url, 10, LOW) as old, open_store(url, "share") as other:
        other.claim(HIGH)
        old.append(entry(11))
        assert (in_database(old), last_of(url)) == (10, 11)
    with writer(url, 10) as old, open_store(url, "share") as new:
        new.claim()
        with pytest.raises(Fenced):
            old.append(entry(11))
        assert last_of(url, epoch=old.epoch) == 10


def test_a_backup_of_the_database_alone_catches_up(url, tmp_path, monkeypatch):
    def backed_up():
        with contextlib.closing(sqlite3.connect(tmp_path / "copy.db")) as copy:
            store.database._connection.backup(copy)
        return last_of(f"sqlite:///{tmp_path}/copy.db")

    monkeypatch.setattr(tailed, "MOVE_S", 0)
    with writer(f"{url}?sync=20ms", 10) as store:
        assert backed_up() == 1
        wait_until(lambda: store.overdue)
        store.commit(Change())
        assert (backed_up(), store.overdue) == (10, False)


def test_a_failed_move_can_be_tried_again(url):
    with writer(url) as store:
        store.database.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StoreUnavailable, match="full"):
            for position in range(2, AROUND):
                store.append(entry(position))
        store.database.execute("PRAGMA max_page_count = 100000")
        store.append(entry(position))
        assert last_of(url) == position


@pytest.mark.parametrize(("option", "at_once", "soon"), [("full", 9, 9), ("100ms", 0, 1), ("1h", 0, 0)])
def test_sync_says_when_the_tail_goes_to_the_disk(url, monkeypatch, option, at_once, soon):
    syncs = []
    with writer(f"{url}?sync={option}") as store:
        store.database.syncer.finish()
        monkeypatch.setattr(os, "fdatasync", syncs.append)
        for position in range(2, 11):
            store.append(entry(position))
        assert len(syncs) == at_once
        wait_until(lambda: len(syncs) >= soon)
        time.sleep(0.3)
        assert len(syncs) == soon
    assert len(syncs) == max(soon, 1)


@pytest.mark.parametrize("option", ["sync=sometimes", "sync=-1", "sync=2h", "sync=nan", "sync=", "flush=1s"])
def test_a_wrong_option_is_refused(url, option):
    with pytest.raises(SettingError, match="sync"):
        open_store(f"{url}?{option}")
