"""Events reach the broker whatever a crash interrupts, and are not repeated once it has them."""

import json
import time

import pytest

from kalmq.shard.shard import Outlet
from kalmq.store.opening import open_store
from kalmq.transport.queues import subject
from tests.support.carts import as_batch
from tests.support.crossings import CONFIG, stream
from tests.support.shards import Rig


def feed(rig, messages):
    rig.shard.process(
        rig.setup.intake.decode(
            as_batch([(topic, json.dumps(payload).encode()) for topic, payload in messages])
        ).readings
    )
    rig.published += rig.shard.commit()


def events_of(rig):
    return [message for message in rig.published if message[0].startswith("events/")]


def work(rig, under_way):
    rig.begin_rounds()
    rig.published += rig.shard.work(Outlet(1, True, False, under_way=under_way))


@pytest.fixture
def url(tmp_path):
    return f"sqlite:///{tmp_path}/kalmq.db"


@pytest.mark.parametrize("snapshots", [False, True])
def test_only_unconfirmed_events_come_again_after_each_crash(url, snapshots):
    with open_store(url) as store:
        feed(rig := Rig(store, CONFIG), stream(3, 60))
        sent = events_of(rig)
        assert len({subject(message) for message in sent}) == len(sent) > 10
        work(rig, sent[-4:])
        if snapshots:
            rig.shard.save(delivered=False)
    for confirmed in (False, True):
        with open_store(url) as store:
            rig = Rig(store, CONFIG)
            assert events_of(rig) == sent[-4:]
            work(rig, [] if confirmed else sent[-4:])
            if snapshots:
                rig.shard.save(delivered=False)
    with open_store(url) as store:
        assert events_of(Rig(store, CONFIG)) == []


def test_an_absence_is_told_once_and_outlasts_a_crash(url):
    config = {"filters": {"tanks": CONFIG["filters"]["tanks"] | {"absent_after": "50ms"}}}
    with open_store(url) as store:
        feed(rig := Rig(store, config), [("tanks/a", {"ts": time.time(), "level": 1})])
        time.sleep(0.1)
        rig.sweep(listening_since_ns=time.time_ns() + 10**10)
        assert rig.on("events/") == []
        rig.sweep()
        rig.sweep()
        assert [(event["event"], event["zone"]) for event in rig.on("events/")] == [("leave", "low")]
        assert [(one["seq"], one["zone"]) for one in rig.on("fused/")] == [(1, "low"), (2, None)]
        report = rig.shard.report().values
        assert (
            report["zone_devices", "tanks", "low"],
            report["zone_events_total", "tanks", "low", "leave"],
        ) == (0, 1)
    with open_store(url) as store:
        (rig := Rig(store, config)).sweep()
        assert rig.on("events/") == [] and [(one["seq"], one["zone"]) for one in rig.on("fused/")] == [
            (2, None)
        ]


def test_a_change_of_side_passes_a_delta_and_is_written_as_line_protocol(url):
    publish = {"delta": 100, "format": "influx", "events": False}
    with open_store(url) as store:
        rig = Rig(store, {"filters": {"tanks": CONFIG["filters"]["tanks"] | {"publish": publish}}})
        feed(
            rig, [("tanks/a", {"ts": 1e9 + 1000 * n, "level": level}) for n, level in enumerate([9, 9, 1, 1])]
        )
    first, second = (payload.decode() for _, payload, *_ in rig.published)
    assert "zones.low.inside=false" in first and 'zone="low"' in second
