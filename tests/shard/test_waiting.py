"""Devices take turns when their filter is too costly to keep up. The cost is given, not timed."""

import random

import pytest

from kalmq.shard.waiting import Waiting
from kalmq.store.opening import open_store
from kalmq.store.records import partition_of
from tests.support.carts import carts, difference, drive, fix, uninterrupted
from tests.support.shards import Rig


@pytest.fixture
def store():
    with open_store("memory") as store:
        yield store


@pytest.fixture
def costly(monkeypatch):
    """Each reading counts as 5 ms."""
    monkeypatch.setattr("kalmq.engine.engine.Engine.effort", 250_000)
    monkeypatch.setattr(Waiting, "note_cost", lambda *_: None)


def waiting(rig):
    return len(rig.shard.lanes["carts"].waiting)


def test_a_quiet_device_is_answered_ahead_of_a_costly_backlog(store):
    rig, backlog = Rig(store, carts({"estimator": "particle", "particles": 20_000})), drive(1, 100, late=0)
    rig.feed([*backlog, fix("quiet", 1)])
    assert len(rig.on("fused/carts/quiet")) == 1
    assert len(rig.on("fused/carts/cart-0")) < 50


def test_devices_with_backlogs_take_turns_and_keep_their_order(store, costly):
    rig, messages = Rig(store, carts()), drive(3, 100, late=0)
    rig.feed(sorted(messages, key=lambda message: message[0].split("/")[1]))
    while waiting(rig) > 150:
        rig.work(1)
    assert [len(rig.on(f"fused/carts/cart-{number}")) for number in range(3)] == pytest.approx(
        [50] * 3, abs=2
    )
    while waiting(rig):
        rig.work()
    assert {estimate["outcome"] for estimate in rig.on("fused/")} <= {"fused", "gated"}
    assert difference(rig.latest(), uninterrupted(carts(), messages)) == 0


@pytest.mark.parametrize("seed", range(6))
def test_waiting_readings_outlive_crashes_and_are_fused_once(store, costly, monkeypatch, seed):
    monkeypatch.setattr("kalmq.shard.ledger._TRIM_BYTES", 2000)
    rng, messages = random.Random(seed), drive(5, 100, seed)
    random.seed(seed)
    rig = Rig(store, carts())
    for start in range(0, len(messages), 25):
        rig.feed(messages[start : start + 25])
        if rng.random() < 0.4:
            rig.begin_rounds()
        rig.work(rng.randrange(40))
        if rng.random() < 0.4:
            before, rig = waiting(rig), Rig(store, carts())
            assert waiting(rig) == before
    assert waiting(rig) > 20
    rig.shard.save(delivered=False)
    rig = Rig(store, carts())
    while waiting(rig):
        rig.work()
    assert difference(rig.latest(), uninterrupted(carts(), messages)) == 0
    assert rig.engine.activity()[2].tolist() == [100] * 5


def test_waiting_readings_go_to_the_shard_that_takes_their_device(store, costly):
    Rig(store, carts()).feed(messages := drive(8, 30))
    found = {}
    for half in (0, 1):
        rig = Rig(store, carts(), range(half, 256, 2))
        rig.shard.save(delivered=False)
        while waiting(rig):
            rig.work()
        assert {partition_of(device) % 2 for device in rig.engine.devices} == {half}
        found |= rig.latest()
    assert difference(found, uninterrupted(carts(), messages)) == 0


def test_too_many_waiting_readings_pause_the_intake(store, costly):
    rig = Rig(store, carts(limits={"queue_messages": 50}))
    rig.feed(drive(1, 70))
    assert rig.shard.congested
    while waiting(rig) >= 50:
        rig.work(1)
    assert not rig.shard.congested
