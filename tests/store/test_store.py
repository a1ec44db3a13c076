"""What every database must do as a store."""

import numpy as np
import pytest

from kalmq.engine.batch import Readings
from kalmq.store.errors import Fenced, StoreError, StoreInUse
from kalmq.store.opening import open_store
from kalmq.store.records import (
    ALL_PARTITIONS,
    Change,
    Entry,
    Kind,
    Layout,
    Mark,
    Snapshot,
    Writer,
    decode_readings,
    encode_readings,
    partition_of,
)

LAYOUT = Layout("rooms", "t", {"a": ["field:t"], "b": ["field:t", "msg:std"]}, {"version": 1})
LOW, HIGH = frozenset(range(128)), frozenset(range(128, 256))


def entry(position):
    return Entry(position, LAYOUT.id, Kind.READINGS, b"body %d" % position)


def saving(store, position, **states):
    snapshots = [
        Snapshot(name, LAYOUT.id, Mark(store.epoch, position), b"\1", s) for name, s in states.items()
    ]
    return Change(layouts=[LAYOUT], snapshots=[(LAYOUT, snapshots)])


def states(store, partitions=ALL_PARTITIONS):
    return {snapshot.device: snapshot.state for snapshot in store.snapshots(LAYOUT, partitions)}


def test_partitions_never_move():
    """CRC-32's published check value is 0xCBF43926."""
    assert partition_of("123456789") == 0x26


def test_what_was_committed_is_there_after_reopening(store_url):
    hostile = "x'); DROP TABLE kalmq_snapshots; --\0\n%?"
    with open_store(store_url) as store:
        store.claim()
        store.commit(saving(store, 1, **{hostile: b"\0\xff", "007": b"", "7": b"seven"}))
        store.append(entry(2))
        store.append(entry(2))
        store.commit(Change(entries=[entry(3)], notes={"births": {"a": [1]}}, delivered=2))
    with open_store(store_url) as store:
        assert states(store) == {hostile: b"\0\xff", "007": b"", "7": b"seven"}
        assert store.writers(ALL_PARTITIONS) == [Writer(1, 2, ALL_PARTITIONS)]
        assert list(store.journal(1)) == [entry(2), entry(3)]
        assert store.note("births") == {"a": [1]}
        assert store.layouts() == {LAYOUT.id: LAYOUT}


def test_a_commit_that_fails_leaves_nothing(store_url):
    with open_store(store_url) as store:
        store.claim()
        with pytest.raises(TypeError):
            store.commit(Change(entries=[entry(2)], notes={"not JSON": object()}))
        assert list(store.journal(store.epoch)) == []


def test_trimming_removes_the_journal_and_the_marks_of_removed_devices_behind_it(store_url):
    with open_store(store_url) as store:
        store.claim()
        store.commit(Change(entries=[entry(2), entry(3)]))
        store.commit(saving(store, 2, early=None, kept=b"k"))
        store.commit(saving(store, 3, late=None))
        store.commit(Change(trim=2))
        assert list(store.journal(store.epoch)) == [entry(3)]
        assert states(store) == {"kept": b"k", "late": None}


def test_a_replaced_writer_is_fenced_off_and_its_neighbour_is_not(store_url):
    with (
        open_store(store_url) as old,
        open_store(store_url, "share") as other,
        open_store(store_url, "share") as new,
    ):
        old.claim(LOW)
        other.claim(HIGH)
        new.claim({5})
        other.append(entry(2))
        other.check_claim()
        with pytest.raises(Fenced):
            old.check_claim()
        with pytest.raises(Fenced):
            old.append(entry(2))
        with pytest.raises(Fenced):
            old.commit(saving(old, 1, a=b"late"))
        assert states(new) == {}


def test_a_journal_is_kept_until_each_of_its_partitions_has_been_taken_over(store_url):
    with (
        open_store(store_url) as first,
        open_store(store_url, "share") as low,
        open_store(store_url, "share") as high,
    ):
        first.claim()
        first.append(entry(2))
        low.claim(LOW)
        high.claim(HIGH)
        low.commit(Change(trim=1))
        assert [writer.epoch for writer in low.writers(LOW)] == [low.epoch]
        assert high.writers(HIGH)[0] == Writer(first.epoch, 0, HIGH)
        assert list(high.journal(first.epoch)) == [entry(2)]
        high.commit(Change(trim=1))
        assert list(high.journal(first.epoch)) == []


def test_snapshots_are_read_by_partition(store_url):
    devices = {f"d{number}": b"s" for number in range(50)}
    with open_store(store_url) as store:
        store.claim()
        store.commit(saving(store, 1, **devices))
        assert set(states(store, LOW)) == {device for device in devices if partition_of(device) < 128}


def test_a_second_daemon_is_refused_until_the_first_has_gone(store_url):
    with open_store(store_url) as first:
        first.claim()
        with pytest.raises(StoreInUse, match="in use by another kalmq"):
            open_store(store_url)
        first.append(entry(2))
        first.commit(Change(layouts=[LAYOUT]))
    open_store(store_url).close()


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        ("UPDATE kalmq_format SET version = version + 1", "newer kalmq"),
        ("UPDATE kalmq_snapshots SET checksum = 1", "checksum"),
        ("UPDATE kalmq_layouts SET body = '{'", "damaged"),
        ("DROP TABLE kalmq_journal", "damaged"),
    ],
)
def test_a_newer_or_damaged_store_is_refused(store_url, damage, words):
    with open_store(store_url) as store:
        store.claim()
        store.commit(saving(store, 1, a=b"state"))
        store.database.execute(damage)
    with pytest.raises(StoreError, match=words):
        open_store(store_url)


def test_journalled_readings_follow_their_sensors_and_columns_by_name():
    times = np.array([1, 2], np.int64)
    values = np.array([[20.5, np.nan], [21.0, 0.3]])
    sensor, source, flags = (
        np.array([0, 1], np.int32),
        np.array([7, 8], np.uint32),
        np.array([0, 1], np.uint8),
    )
    body = encode_readings(Readings(["x", "y"], sensor, times, times + 5, source, flags, values))
    np.testing.assert_array_equal(decode_readings(body, LAYOUT, LAYOUT).values, values)

    changed = Layout("rooms", "t", {"b": ["msg:std", "field:new", "field:t"]}, {})
    moved = decode_readings(body, LAYOUT, changed)
    assert (moved.devices, moved.sensor.tolist(), moved.received.tolist()) == (["y"], [0], [7])
    np.testing.assert_array_equal(moved.values, [[0.3, np.nan, 21.0]])
