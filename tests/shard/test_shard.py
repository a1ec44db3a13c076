"""Commits and recovery, without a broker. A crash is a shard that is dropped without being saved."""

import json
import random
import time

import numpy as np
import pytest

from kalmq.config.loader import validate_config
from kalmq.daemon.setup import Setup
from kalmq.engine.batch import Outcome
from kalmq.shard import snapshots
from kalmq.shard.holdings import costs
from kalmq.store.errors import Fenced, StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.store.records import ALL_PARTITIONS, partition_of
from kalmq.web.metrics import render
from tests.support.carts import carts, difference, drive, fix, newest, uninterrupted
from tests.support.shards import Rig


@pytest.fixture
def store():
    with open_store("memory") as store:
        yield store


def journal_length(store):
    return next(store.database.query("SELECT COUNT(*) FROM kalmq_journal"))[0]


@pytest.mark.parametrize("seed", range(4))
def test_crashes_among_half_done_snapshots_change_nothing(store, seed):
    rng, now = random.Random(seed), time.time_ns()
    random.seed(seed)
    messages = drive(30, 60, seed)
    with open_store("memory") as other:
        steady, rig = Rig(other, carts()), Rig(store, carts())
        while messages:
            size = rng.choice([1, 20, 60])
            batch, messages = messages[:size] + rng.sample(messages[:size], 1), messages[size:]
            expected, found = steady.feed(batch, now), rig.feed(batch, now)
            np.testing.assert_array_equal(found.outcome, expected.outcome)
            np.testing.assert_array_equal(found.estimates.seq, expected.estimates.seq)
            np.testing.assert_allclose(found.estimates.mean, expected.estimates.mean, rtol=0, atol=1e-9)
            if rng.random() < 0.3:
                rig.begin_rounds()
            rig.work(rng.randrange(6))
            if rng.random() < 0.2:
                rig = Rig(store, carts())
        devices = sorted(steady.engine.devices)
        expected, found = steady.engine.evidence(devices), rig.engine.evidence(devices)
    for name in ("count", "gated", "nis_mean", "whiteness_p"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize("snapshot_first", [False, True])
def test_estimates_that_may_not_have_reached_the_broker_are_published_again(store, snapshot_first):
    now = time.time()
    rig = Rig(store, carts())
    rig.feed([fix("delivered", now)])
    rig.sweep(delivered=True)
    rig.feed([fix("stranded", now - 1), fix("stranded", now, 1.0)])
    if snapshot_first:
        rig.shard.save(delivered=False)
        assert journal_length(store) == 0
    stranded = rig.on("fused/")[-1]

    for _ in range(2):
        rig = Rig(store, carts())
        rig.sweep(delivered=False)
        assert rig.on("fused/") == [stranded]
    rig.sweep(delivered=True)
    rig = Rig(store, carts())
    rig.sweep()
    assert rig.on("fused/") == []


def test_a_batch_that_was_committed_but_not_acknowledged_changes_nothing_when_it_comes_again(store):
    """It spans far more than `lateness`, and must not pass for a clock that jumped back."""
    messages = drive(1, 600)
    Rig(store, carts()).feed(messages[:500])
    rig = Rig(store, carts())
    again = rig.feed(messages[:500])
    assert set(again.outcome.tolist()) == {Outcome.TOO_LATE, Outcome.DUPLICATE}
    rig.feed(messages[500:])
    assert difference(rig.latest(), uninterrupted(carts(), messages)) < 1e-9


def test_one_devices_flood_of_late_readings_costs_a_few_passes_and_leaves_the_others_alone(store):
    now, rig = time.time(), Rig(store, carts())
    rig.feed([fix("flood", now - 55 + step / 100) for step in range(5000)])
    late = [fix("flood", now - 54 + step / 1e4 + 5e-5) for step in range(200)]
    timely = [fix("flood", now - 4 + step / 100) for step in range(200)]
    others = [fix(f"other-{number}", now) for number in range(200)]
    result = rig.feed([message for trio in zip(late, timely, others, strict=True) for message in trio])
    assert 4800 < result.rewound.sum() < 3 * 5400
    assert set(result.outcome[2::3].tolist()) == {Outcome.FUSED}


def test_a_failed_commit_gives_out_nothing_until_it_succeeds(store):
    rig = Rig(store, carts())
    messages = drive(5, 100)
    store.database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StoreUnavailable, match="full"):
        rig.feed(messages)
    assert rig.published == []
    store.database.execute("PRAGMA max_page_count = 100000")
    rig.published += rig.shard.commit()
    assert difference(newest(rig.on("fused/")), uninterrupted(carts(), messages)) < 1e-9
    assert Rig(store, carts()).latest() == rig.latest()


def test_the_journal_is_trimmed_when_it_grows_and_the_store_stops_growing(store, monkeypatch):
    monkeypatch.setattr(snapshots, "JOURNAL_BYTES", 20_000)
    rig, sizes = Rig(store, carts({"lateness": 11})), []
    messages = drive(4, 3000)
    for start in range(0, len(messages), 100):
        rig.feed(messages[start : start + 100])
        rig.shard._next_upkeep = 0.0
        rig.work(4)
        sizes.append(store.database.size())
    assert journal_length(store) < 10
    assert sizes[-1] <= 1.1 * sizes[len(sizes) // 3]


@pytest.mark.parametrize("saved", [False, True])
def test_changed_noise_and_sensors_keep_the_state(store, saved):
    rig = Rig(store, carts())
    messages = drive(3, 40, late=0)
    rig.feed(messages)
    if saved:
        rig.shard.save(delivered=True)
    before = rig.latest()["cart-0"]
    changed = carts()
    sensors = changed["filters"]["carts"]["sensors"]
    sensors["fix"]["fields"]["x"]["std"] = 0.55
    changed["filters"]["carts"]["sensors"] = dict(reversed(sensors.items()))

    rig = Rig(store, changed)
    rig.feed([fix("cart-0", before["time"] + 0.01, before["state"]["x"], before["state"]["y"])])
    [after] = rig.on("fused/")
    assert after["seq"] == before["seq"] + 1
    assert after["state"] == pytest.approx(before["state"], abs=0.2)
    assert after["std"]["vx"] < 0.6


def reload(rig, settings):
    setup = Setup(validate_config(settings))
    rig.shard.reconfigure(setup.config, setup.lanes(rig.shard.lanes))
    rig.shard.commit()


def with_biased_sensor():
    settings = carts()
    block = settings["filters"]["carts"]
    block["model"]["states"]["bias"] = {"noise": 0.001, "initial": 0, "initial_std": 3}
    fields = {"x": {"measures": "x + bias", "std": 0.5}}
    block["sensors"]["wheel"] = {"topic": "carts/{device}/wheel", "time": "ts", "fields": fields}
    return settings


def test_a_model_with_none_of_the_states_sets_them_aside_until_the_change_is_undone(store, caplog):
    rig = Rig(store, carts())
    rig.feed(drive(3, 20))
    before = rig.latest()
    sensors = {"fix": {"topic": "carts/{device}/fix", "fields": {"x": {"measures": "far", "std": 1}}}}
    reload(rig, carts({"model": {"states": {"far": {"noise": 1}}}, "sensors": sensors}))
    assert rig.latest() == {}
    reload(rig, carts())
    assert rig.latest() == before
    assert "from (x, y, vx, vy) to (far). The old state of 3 devices is set aside" in caplog.text


@pytest.mark.parametrize("way", ["reload", "crash"])
def test_a_new_state_starts_alone_and_the_others_and_seq_are_kept(store, caplog, way):
    rig = Rig(store, carts())
    rig.feed(drive(3, 20))
    before = rig.latest()
    if way == "reload":
        reload(rig, with_biased_sensor())
    else:
        Rig(store, with_biased_sensor()).shard.commit()
    rig = Rig(store, with_biased_sensor())
    assert rig.latest().keys() == before.keys()
    for device, after in rig.latest().items():
        assert after["seq"] == before[device]["seq"]
        assert after["state"] == pytest.approx(before[device]["state"] | {"bias": 0})
        assert after["std"] == pytest.approx(before[device]["std"] | {"bias": 3})
    assert "set aside" not in caplog.text
    assert [holding.model for holding in store.holdings(ALL_PARTITIONS)] == ["x, y, vx, vy, bias"]


def test_undoing_a_change_goes_on_from_the_newest_state(store):
    rig = Rig(store, carts())
    rig.feed([fix("a", time.time() - 9), fix("b", time.time() - 9)])
    reload(rig, with_biased_sensor())
    rig.feed([fix("a", time.time() - 5, 1.0)])
    newest = rig.latest()["a"]
    reload(rig, carts())
    assert (rig.latest()["a"]["seq"], rig.latest()["a"]["state"]["x"]) == (
        newest["seq"],
        newest["state"]["x"],
    )
    assert rig.latest().keys() == {"a", "b"}


def test_what_a_change_costs_is_told_beforehand_also_of_devices_that_only_the_journal_has(store):
    rig = Rig(store, carts())
    rig.feed(drive(3, 20))
    rig.shard.save(delivered=True)
    rig.feed([fix("new", time.time())])

    def told(settings):
        return list(costs(store, Setup(validate_config(settings)).lanes({})))

    assert told(carts()) == ["carts: seq and state of 4 stored devices are kept."]
    renamed = json.loads(json.dumps(carts()).replace('"vy"', '"climb"'))
    assert told(renamed)[0].endswith("are kept. These start afresh: climb. These are dropped: vy.")
    gone = {"filters": {"trucks": carts()["filters"]["carts"]}}
    assert told(gone) == ["carts: the filter is gone. The state of 4 stored devices is set aside."]


def test_a_reset_device_stays_forgotten_after_a_crash(store):
    now = time.time()
    rig = Rig(store, carts())
    rig.work()
    rig.feed([fix("a", now - 2), fix("a", now - 1), fix("b", now)])
    first_seq = rig.on("fused/")[0]["seq"]
    store.request_reset("carts", "a")
    rig.shard._next_upkeep = 0.0
    rig.work(1)
    assert store.resets() == []
    rig = Rig(store, carts())
    assert rig.engine.devices == ["b"]
    rig.feed([fix("a", now, 500.0)])
    again = Rig(store, carts()).latest()["a"]
    assert (again["seq"], again["state"]["x"]) == (first_seq, pytest.approx(500.0))


def test_idle_devices_expire_but_not_through_our_own_outage(store):
    now, settings = time.time(), carts(limits={"idle": "1h"})
    rig = Rig(store, settings)
    rig.feed([fix("idle", now - 7200)], received=int((now - 7200) * 1e9))
    rig.feed([fix("busy", now)])
    rig.sweep(listening_since_ns=None)
    rig.sweep(listening_since_ns=time.time_ns())
    assert len(rig.engine) == 2
    rig.sweep()
    assert rig.engine.devices == Rig(store, settings).engine.devices == ["busy"]
    assert rig.shard.report().values["devices_expired_total", "carts"] == 1


def test_a_flood_of_ids_evicts_nobody_and_is_cleared_away_first(store):
    then = time.time() - 7200
    received = int(then * 1e9)
    rig = Rig(store, carts(limits={"devices": 20}))
    rig.feed([fix("old", then - age) for age in (3, 2, 1)], received)
    rig.feed([fix(f"flood-{number}", then) for number in range(500)], received)
    values = rig.shard.report().values
    assert values["events_total", "carts", "fix", "too_many_devices"] == 481
    assert len(rig.engine) == 20
    rig.sweep()
    assert rig.engine.devices == ["old"]


def test_verdicts_are_published_when_they_change_and_not_again_after_a_restart(store):
    rig = Rig(store, carts())
    rig.feed(drive(1, 120, late=0, outliers=0))
    rig.sweep()
    rig.sweep(delivered=True)
    [(topic, payload, qos, retain)] = [
        message for message in rig.published if message[0].startswith("health/")
    ]
    assert (topic, qos, retain) == ("health/carts/cart-0", 1, True)
    assert json.loads(payload)["sensors"]["fix"]["verdict"] == "ok"

    rig = Rig(store, carts())
    rig.sweep()
    assert rig.on("health/") == []
    last = rig.latest()["cart-0"]
    rig.feed(
        [fix("cart-0", last["time"] + n / 100, last["state"]["x"], last["state"]["y"]) for n in range(1, 40)]
    )
    rig.sweep()
    [health] = rig.on("health/")
    assert (health["verdict"], health["sensors"]["motor"]["verdict"]) == ("stuck", "ok")
    assert health["sensors"]["fix"]["advice"]
    store.request_reset("carts", "cart-0")
    rig.sweep()
    assert rig.published[-1] == ("health/carts/cart-0", b"", 1, True)


def test_conditions_are_published_and_survive_a_restart(store):
    now, settings = time.time(), carts({"health": {"silent_after": 0.2}})
    rig = Rig(store, settings)
    rig.feed([fix("gone", now - 3 + n) for n in range(3)])
    time.sleep(0.3)
    rig.sweep()
    rig.sweep(delivered=True)
    [health] = rig.on("health/")
    assert (health["condition"], health["sensors"]["fix"]["condition"]) == ("silent", "silent")

    rig = Rig(store, settings)
    rig.shard.health["carts"].listening_since_ns = time.time_ns() + 10**10
    rig.sweep()
    assert rig.on("health/") == []
    assert rig.shard.report().values["conditions", "carts", "fix", "silent"] == 1


def test_device_series_are_capped_to_the_least_healthy_and_fleet_series_cover_all(store):
    now = time.time()
    rig = Rig(store, carts(metrics={"devices": 2, "values": True}))
    rig.feed(drive(12, 80, late=0, outliers=0) + [fix("frozen", now - 50 + n) for n in range(50)])
    rig.sweep()
    text = render(rig.shard.report(), 2).decode()
    scores = [line for line in text.splitlines() if line.startswith("kalmq_device_health_score")]
    assert len(scores) == 2
    assert 'device="frozen"' in scores[0]
    assert 'kalmq_device_state{device="frozen",filter="carts",state="x"} 0.0' in text
    assert 'kalmq_sensors{filter="carts",sensor="fix",verdict="stuck"} 1.0' in text
    assert 'kalmq_sensors{filter="carts",sensor="fix",verdict="ok"} 12.0' in text


def test_timed_estimates_go_on_counting_after_a_crash(store):
    settings = carts({"publish": {"every": "1h"}})
    rig = Rig(store, settings)
    rig.work()
    rig.feed([fix("a", time.time() - 5)])
    assert rig.on("fused/") == []
    for _ in range(2):
        rig.shard._starts[rig.shard._timers["carts"]] = 0.0
        rig.work()
    first, second = rig.on("fused/")
    rig = Rig(store, settings)
    rig.work()
    [third] = rig.on("fused/")
    assert [second["seq"], third["seq"]] == [first["seq"] + 1, first["seq"] + 2]
    assert 5 <= first["age"] < third["age"]
    assert first["std"]["x"] < third["std"]["x"]


def test_devices_follow_their_partitions_to_other_shards(tmp_path):
    url, messages = f"sqlite:///{tmp_path}/kalmq.db", drive(20, 30)
    with open_store(url) as whole, open_store(url, "share") as low, open_store(url, "share") as high:
        first = Rig(whole, carts())
        first.feed(messages[:300])
        shards = {0: Rig(low, carts(), range(128))}
        shards[0].sweep()
        shards[1] = Rig(high, carts(), range(128, 256))
        with pytest.raises(Fenced):
            first.feed(messages[300:301])
        for half, rig in shards.items():
            rig.feed([m for m in messages[300:] if partition_of(m[0].split("/")[1]) // 128 == half])
        assert len(shards[0].engine) + len(shards[1].engine) == 20
        assert difference(Rig(whole, carts()).latest(), uninterrupted(carts(), messages)) < 1e-9


def test_a_jump_of_the_hosts_clock_expires_nobody_before_their_time(store, monkeypatch, caplog):
    def pass_time(seconds, clocks):
        if "time_ns" in clocks:
            monkeypatch.setattr(time, "time_ns", lambda was=time.time_ns: was() + seconds * 10**9)
        if "monotonic" in clocks:
            monkeypatch.setattr(time, "monotonic", lambda was=time.monotonic: was() + seconds)
        rig.sweep()

    rig = Rig(store, carts(limits={"idle": "1h"}))
    rig.feed([fix("live", time.time())])
    pass_time(365 * 86_400, ["time_ns"])
    pass_time(3000, ["time_ns", "monotonic"])
    assert rig.engine.devices == ["live"]
    assert "The host's clock has jumped 31536000 s ahead" in caplog.text
    pass_time(700, ["time_ns", "monotonic"])
    assert rig.engine.devices == []
