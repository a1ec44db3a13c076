"""A crash and then a changed configuration give what a clean stop and the same change give."""

import json
import random
import time

import pytest

from kalmq.store.opening import open_store
from tests.support.carts import carts, drive
from tests.support.shards import Rig


def replaced(old, new):
    return json.loads(json.dumps(carts()).replace(old, new))


def without_motor():
    settings = replaced('"rate": "push", ', "")
    del settings["filters"]["carts"]["sensors"]["motor"]
    return settings


CHANGES = {
    "the filter's name": replaced('"carts":', '"wagons":'),
    "a state's name": replaced('"vy"', '"climb"'),
    "a sensor's name": replaced('"fix":', '"gps":'),
    "a field's name": replaced('{"push":', '{"thrust":'),
    "a sensor less": without_motor(),
    "less lateness": carts({"lateness": 1}),
    "more noise": replaced('"std": 0.5', '"std": 5'),
    "fewer devices": carts(limits={"devices": 1}),
    "a short history": carts(limits={"history": 2}),
}


def seqs(estimates):
    return {device: estimate["seq"] for device, estimate in estimates.items()}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_and_its_undoing_lose_nothing(change, seed):
    messages, now, found = drive(3, 50, seed), time.time_ns(), {}
    saved = random.Random(seed).randrange(100)
    for ending in ("crash", "clean stop"):
        with open_store("memory") as store:
            rig = Rig(store, carts())
            rig.feed(messages[: saved + 1], now)
            rig.shard.save(delivered=True)
            rig.feed(messages[saved + 1 : 120], now)
            rig.feed_singly(messages[120:], now)
            before = rig.latest()
            if ending == "clean stop":
                rig.shard.save(delivered=False)
            changed = Rig(store, CHANGES[change])
            changed.sweep()
            meanwhile = changed.latest() if "carts" in changed.shard.lanes else {}
            found[ending] = meanwhile, Rig(store, carts()).latest()
    assert found["crash"] == found["clean stop"]
    meanwhile, undone = found["crash"]
    assert seqs(undone) == seqs(before)
    assert seqs(meanwhile) in ({}, seqs(before))


def test_readings_that_wait_are_fused_before_their_filter_goes():
    with open_store("memory") as store:
        rig = Rig(store, carts())
        rig.shard.lanes["carts"].waiting.cost_s = 1.0
        rig.feed(drive(1, 30, late=0))
        assert len(rig.shard.lanes["carts"].waiting) == 29
        Rig(store, CHANGES["the filter's name"]).sweep()
        assert seqs(Rig(store, carts()).latest()) == {"cart-0": 30}


def test_the_store_holds_no_credentials():
    with open_store("memory") as store:
        Rig(store, carts(mqtt={"username": "me", "password": "hunter2"}, http={"token": "sesame"}))
        [layout] = store.layouts().values()
    assert "carts/{device}/fix" in layout.settings
    assert "hunter2" not in layout.text
    assert "sesame" not in layout.text
