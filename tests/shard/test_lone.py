"""A reading that comes alone takes a short way, which must change nothing."""

import json
import random
import time

import cbor2
import msgspec
import numpy as np
import pytest

from kalmq.config.loader import validate_config
from kalmq.daemon.setup import Setup
from kalmq.engine.batch import Outcome
from kalmq.shard import snapshots
from kalmq.shard.waiting import FEW, Waiting
from kalmq.store.opening import open_store
from kalmq.store.records import Kind
from tests.support.carts import as_batch, carts, difference, drive, fix, uninterrupted
from tests.support.shards import Rig

SETTINGS = {
    "plain": {},
    "particles": {"estimator": "particle", "particles": 50},
    "retained, on one topic": {"publish": {"topic": "all", "retain": True, "qos": 0}},
    "covariance": {"publish": {"covariance": True}},
    "rounded values": {"publish": {"round": "auto", "values": True}},
    "line protocol": {"publish": {"format": "influx"}},
    "on change": {"publish": {"delta": 2}},
    "home assistant": {"publish": {"home_assistant": True}},
    "on a timer": {"publish": {"every": "1h"}},
    "innovations": {"publish": {"innovations": True}},
    "smoothed": {"publish": {"smoothed": {"lag": "3s"}}},
}


@pytest.fixture(autouse=True)
def quick_machine(monkeypatch):
    """On a slow one, readings would wait their turn."""
    monkeypatch.setattr(Waiting, "note_cost", lambda *_: None)


@pytest.fixture
def store(tmp_path):
    with open_store(f"sqlite:///{tmp_path}/kalmq.db") as store:
        yield store


def kinds(store):
    return [entry.kind for entry in store.journal(store.epoch)]


@pytest.mark.parametrize("name", SETTINGS)
def test_it_publishes_counts_and_keeps_what_a_batch_of_one_does(name, store):
    messages, now = drive(3, 150, outliers=0.05), time.time_ns()
    messages += [*messages[-3:], messages[0], fix("cart-0", now / 1e9 + 1e6), *[fix("a$b", now / 1e9)] * 2]
    with open_store("memory") as other:
        short, general = Rig(store, carts(SETTINGS[name])), Rig(other, carts(SETTINGS[name]))
        short.feed_singly(messages, now)
        for index, message in enumerate(messages):
            general.feed([message], now + 1000 * index)
    assert kinds(store).count(Kind.READING) == (
        0 if name in ("innovations", "smoothed") else len(messages) - 4
    )
    assert short.published == general.published
    assert bool(short.published) == (name != "on a timer")
    assert short.engine.export(short.engine.devices) == general.engine.export(general.engine.devices)
    found, expected = (rig.shard.report() for rig in (short, general))
    assert found.values == expected.values
    for series in expected.histograms.keys() - {("commit_seconds",)}:
        assert found.histograms[series].counts == expected.histograms[series].counts
    found, expected = (
        rig.shard.lanes["carts"].recent.extend("cart-1", rig.engine.timeline("cart-1"))
        for rig in (short, general)
    )
    for column in expected.__slots__:
        np.testing.assert_array_equal(getattr(found, column), getattr(expected, column))


def in_format(kind):
    settings = carts()
    for sensor in settings["filters"]["carts"]["sensors"].values():
        sensor["format"] = kind
    return settings


@pytest.mark.parametrize("retained", [False, True])
@pytest.mark.parametrize(("kind", "pack"), [("cbor", cbor2.dumps), ("msgpack", msgspec.msgpack.encode)])
def test_so_does_a_reading_from_the_general_decoder(kind, pack, retained, store):
    messages = [(topic, pack(json.loads(payload))) for topic, payload in drive(3, 150, outliers=0.05)]
    batch = as_batch(messages)
    batch.retained[:] = [retained and index % 3 == 0 for index in range(len(batch))]
    with open_store("memory") as other:
        short, general = Rig(store, in_format(kind)), Rig(other, in_format(kind))
        for one in (batch.take(slice(index, index + 1)) for index in range(len(batch))):
            [single] = short.setup.intake.take_singles(one, short.setup.intake.decode(one))
            short.shard.process_one(*single)
            general.shard.process(general.setup.intake.decode(one).readings)
            assert short.shard.commit() == general.shard.commit()
    assert kinds(store).count(Kind.READING) == len(messages) - 3
    assert short.engine.export(short.engine.devices) == general.engine.export(general.engine.devices)


@pytest.mark.parametrize(
    ("settings", "payloads", "taken"),
    [
        ({}, [[1], [2]], 2),
        ({}, [[1, 2]], 0),
        ({}, [[1]] * (FEW + 1), 0),
        ({"publish": {"rejected": True}}, [[1]], 0),
    ],
)
def test_readings_stay_a_batch_if_they_share_a_message_are_many_or_may_get_a_notice(
    settings, payloads, taken
):
    intake = Setup(validate_config(carts(settings))).intake
    batch = as_batch(
        ("carts/a/fix", json.dumps([{"ts": stamp, "x": 0, "y": 0} for stamp in stamps]).encode())
        for stamps in payloads
    )
    decoded = intake.decode(batch)
    assert len(intake.take_singles(batch, decoded)) == taken
    assert sum(map(len, decoded.readings.values())) == sum(map(len, payloads)) - taken


def test_a_negative_latency_cannot_push_a_stamp_out_of_range(store):
    settings, decade = carts(), 3650 * 86400
    settings["filters"]["carts"]["sensors"]["fix"]["latency"] = -decade
    rig = Rig(store, settings)
    rig.feed([fix("a", time.time() - decade - age) for age in (3, 2, 1)])
    before = rig.latest()
    assert rig.feed([fix("a", 8.99e9)]).outcome.tolist() == [Outcome.FUTURE]
    rig.feed_singly([fix("a", 8.98e9)])
    assert rig.latest() == before


@pytest.mark.parametrize("seed", range(3))
def test_crashes_among_lone_readings_batches_and_snapshots_change_nothing(store, seed):
    rng, now, messages = random.Random(seed), time.time_ns(), drive(10, 300, seed)
    with open_store("memory") as other:
        steady, rig = Rig(other, carts()), Rig(store, carts())
        while messages:
            size = rng.choice([1, 20, 200])
            some, messages = messages[:size], messages[size:]
            feed = rng.choice([Rig.feed, Rig.feed_singly])
            for each in (steady, rig):
                feed(each, some, now)
            if rng.random() < 0.2:
                rig.begin_rounds()
                rig.work(rng.randrange(6))
            if rng.random() < 0.3:
                rig = Rig(store, carts())
    assert Rig(store, carts()).latest() == steady.latest()


def test_journalled_lone_readings_follow_their_sensors_by_name(store):
    messages, swapped = drive(2, 40, late=0), carts()
    Rig(store, carts()).feed_singly(messages)
    swapped["filters"]["carts"]["sensors"] = dict(reversed(swapped["filters"]["carts"]["sensors"].items()))
    assert difference(Rig(store, swapped).latest(), uninterrupted(swapped, messages)) < 1e-9


def test_snapshots_wait_until_a_restart_would_be_slow(store, monkeypatch):
    monkeypatch.setattr(snapshots, "_SOONEST_S", 0)
    rig = Rig(store, carts())
    rig.work()

    def journal_after_feeding():
        rig.feed_singly(drive(2, 10))
        rig.shard._next_upkeep = 0.0
        rig.work()
        return kinds(store)

    assert len(journal_after_feeding()) >= 20
    monkeypatch.setattr(snapshots, "REPLAY_S", 1e-9)
    assert Kind.READING not in journal_after_feeding()
