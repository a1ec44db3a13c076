"""A SQLite store whose disk fails, stalls, or loses its files. `benchmarks.durability.disks` has real
ones."""

import errno
import multiprocessing
import os
import shutil
import signal
import threading
import time

import pytest

from kalmq.config.errors import SettingError
from kalmq.store import sqlite_file
from kalmq.store.errors import StoreError, StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.store.records import Change
from tests.benchmarks.durability.common import Consumer
from tests.store.test_store import LAYOUT, entry
from tests.support.carts import carts, difference, drive, uninterrupted
from tests.support.clients import publish
from tests.support.needs import wait_until
from tests.support.shards import Rig

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


class Disk:
    """Stands between the store and the system's syncs."""

    def __init__(self, monkeypatch):
        self.failing, self.syncs, self.moving = False, 0, threading.Event()
        self.moving.set()
        self._fsync = os.fsync
        for name in ("fsync", "fdatasync"):
            monkeypatch.setattr(os, name, self.sync)

    def sync(self, file):
        self.moving.wait(30)
        self.syncs += 1
        if self.failing:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        self._fsync(file)


@pytest.fixture
def disk(monkeypatch):
    return Disk(monkeypatch)


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path}/kalmq.db"


def writer(url, last=1):
    store = open_store(url)
    store.claim()
    store.commit(Change(layouts=[LAYOUT]))
    for position in range(2, last + 1):
        store.append(entry(position))
    return store


def last_of(url):
    """The last position in a journal that has no gap."""
    with open_store(url) as store:
        entries = list(store.journal(1))
    assert entries == [entry(position) for position in range(2, len(entries) + 2)]
    return len(entries) + 1


def failure_of(function):
    try:
        function()
    except StoreUnavailable as error:
        return error
    return None


def append_for_ever(url, committed):
    store = writer(url)
    while True:
        store.append(entry(committed.value + 1))
        committed.value += 1


def killed_writer(url, least):
    """Returns the last position whose commit returned."""
    context = multiprocessing.get_context("fork")
    committed = context.RawValue("q", 1)
    process = context.Process(target=append_for_ever, args=(f"{url}?sync=1h", committed))
    process.start()
    wait_until(lambda: committed.value >= least)
    os.kill(process.pid, signal.SIGKILL)
    process.join()
    return committed.value


@pytest.mark.parametrize("least", [2, 500, 20_000])
def test_a_kill_loses_no_commit_even_if_nothing_was_synced(url, least, caplog):
    committed = killed_writer(url, least)
    assert last_of(url) - committed in (0, 1)
    assert not caplog.text


@pytest.mark.parametrize("spoil", [os.unlink, lambda path: os.truncate(path, 0)], ids=["deleted", "emptied"])
def test_a_log_that_is_lost_after_a_crash_is_named_once(url, tmp_path, spoil, caplog):
    committed = killed_writer(url, 10_000)
    spoil(tmp_path / "kalmq.db-wal")
    assert last_of(url) == last_of(url) < committed
    assert caplog.text.count("kalmq.db-wal is missing or empty") == 1


def test_a_backup_is_up_to_date_and_misses_no_log(url, tmp_path, caplog):
    with writer(url, 10) as store, open_store(url, "read") as reader:
        reader.database.execute("VACUUM INTO ?", (str(tmp_path / "copy.db"),))
        store.append(entry(11))
    assert (last_of(f"sqlite:///{tmp_path}/copy.db"), last_of(url), caplog.text) == (10, 11, "")


@pytest.mark.parametrize("name", ["kalmq.db", "kalmq.db-wal"])
def test_deleting_a_file_under_a_running_store_is_noticed(url, tmp_path, name):
    with writer(url, 10) as store:
        store.database.watch()
        (tmp_path / name).unlink()
        with pytest.raises(StoreError, match="was deleted or replaced") as caught:
            store.database.watch()
        assert not isinstance(caught.value, StoreUnavailable)
    if name.endswith("-wal"):
        assert last_of(url) == 10


def test_a_failed_sync_stops_commits_until_the_store_has_recovered(url, disk):
    with writer(f"{url}?sync=10ms", 5) as store:
        disk.failing = True
        store.append(entry(6))
        assert "Input/output error" in str(wait_until(lambda: failure_of(store.database.watch)))
        assert failure_of(store.database.recover)
        disk.failing = False
        assert failure_of(lambda: store.append(entry(7))), (
            "a later sync does not write what the first dropped"
        )
        assert store.database.recover()
        store.append(entry(7))
        assert not store.database.recover()
    assert last_of(url) == 7


def test_a_sync_that_hangs_stops_commits_until_it_ends(url, disk, monkeypatch):
    monkeypatch.setattr(sqlite_file, "STALLED_S", 0.05)
    with writer(f"{url}?sync=10ms", 5) as store:
        disk.moving.clear()
        store.append(entry(6))
        wait_until(lambda: failure_of(store.database.watch))
        assert "a sync has taken" in str(failure_of(lambda: store.append(entry(7))))
        disk.moving.set()
        wait_until(lambda: not failure_of(store.database.recover))
        store.append(entry(7))


def test_a_last_sync_that_fails_is_logged(url, disk, caplog):
    with writer(f"{url}?sync=1h", 5):
        disk.failing = True
    assert "The last commits may not be on the disk" in caplog.text


def test_what_a_failed_sync_dropped_is_saved_again_from_memory(url, tmp_path, disk):
    messages, log = drive(4, 90), tmp_path / "kalmq.db-wal"
    with open_store(f"{url}?sync=1h") as store:
        rig = Rig(store, carts())
        rig.feed(messages[:100])
        store.database.sync()
        on_disk = log.stat().st_size
        rig.feed(messages[100:200])
        rig.shard.save(delivered=True)
        rig.feed(messages[200:300])
        disk.failing = True
        rig.shard.ledger.note_failure(failure_of(store.database.sync))
        # The system forgets the pages that it could not write.
        with log.open("r+b") as file:
            file.seek(on_disk)
            file.write(b"\xa5" * (log.stat().st_size - on_disk))
        disk.failing = False
        rig.shard.resume()
        rig.work()
        store.verify()
        restarted = Rig(store, carts())
        restarted.feed(messages[300:])
        assert difference(restarted.latest(), uninterrupted(carts(), messages)) < 1e-9


def test_a_daemon_whose_syncs_fail_says_so_acknowledges_nothing_and_heals(
    mosquitto, run_daemon, disk, caplog
):
    caplog.set_level("INFO")
    broker, messages = mosquitto(), drive(3, 40)
    daemon = run_daemon(broker, carts(), thread=True)
    with Consumer(broker) as consumer:
        disk.failing = True
        publish(broker, messages[:3])
        wait_until(lambda: not daemon.ready, 10)
        assert b"Input/output error" in daemon.get("/readyz")[1]
        assert daemon.metric("kalmq_store_errors_total") > daemon.metric("kalmq_store_writable") == 0
        before = dict(consumer.newest)
        publish(broker, messages[3:])
        wait_until(lambda: daemon.metric("kalmq_queue_messages", queue="inbox") == len(messages) - 3)
        assert consumer.newest == before
        disk.failing = False
        assert consumer.settle(uninterrupted(carts(), messages)) < 1e-9
        daemon.wait_ready()
    assert "Nothing is acknowledged" in caplog.text
    assert "The store works again" in caplog.text


@pytest.mark.parametrize(("option", "expected"), [("100ms", 1), ("1h", 0)])
def test_sync_says_when_commits_go_to_the_disk(url, disk, option, expected):
    with writer(f"{url}?sync={option}") as store:
        store.database._syncer.finish()
        before = disk.syncs
        store.commit(Change(entries=[entry(2)]))
        wait_until(lambda: disk.syncs - before >= expected)
        time.sleep(0.3)
        assert disk.syncs - before == expected
    assert disk.syncs > before


def test_a_power_cut_leaves_an_unbroken_journal_with_all_that_was_synced(url, tmp_path):
    """The log is cut anywhere after the last sync."""
    log = tmp_path / "kalmq.db-wal"
    with writer(f"{url}?sync=1h", 50) as store:
        store.database.sync()
        synced = log.stat().st_size
        for position in range(51, 100):
            store.append(entry(position))
        found = []
        for length in range(synced, log.stat().st_size, 4096):
            (cut := tmp_path / str(length)).mkdir()
            shutil.copy(tmp_path / "kalmq.db", cut)
            (cut / log.name).write_bytes(log.read_bytes()[:length])
            found.append(last_of(f"sqlite:///{cut}/kalmq.db"))
    assert found[0] == 50
    assert found == sorted(set(found))


@pytest.mark.parametrize("option", ["sync=sometimes", "sync=-1", "sync=2h", "sync=nan", "sync=", "flush=1s"])
def test_a_wrong_option_is_refused(url, option):
    with pytest.raises(SettingError, match="sync"):
        open_store(f"{url}?{option}")
