"""What was released keeps working: every name of `surface.txt`, and the presets as they were printed."""

import json
from pathlib import Path

import numpy as np
import pytest

import kalmq
from kalmq.models.resolve import resolve
from kalmq.tools.simulate import Plan
from kalmq.tools.simulate.request import Request, make_plans
from kalmq.tools.simulate.traffic import Traffic
from tests.released.surface import surface
from tests.support.inertial import drive, messages_of

FOLDER = Path(__file__).parent
INERTIAL = ("imu", "ins")
PRESETS = [path for path in sorted(FOLDER.glob("presets/*/*.yaml")) if path.stem not in INERTIAL]
"""A folder for each release, with those that were new or changed in it."""


def test_every_released_name_still_exists(tmp_path):
    assert set((FOLDER / "surface.txt").read_text().splitlines()) - set(surface(tmp_path)) == set()


@pytest.mark.parametrize("path", PRESETS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_preset_still_follows_its_devices(path):
    config = kalmq.load_config(path)
    for spec, plan in make_plans(resolve(config), Request(devices=2), Plan()):
        traffic, fuser = Traffic([(spec, plan)]), kalmq.Fuser(config)
        sent = traffic.advance(40 * (spec.config.model.step or 1)) + traffic.finish()
        estimates = fuser.feed_many([(each.topic, each.payload, each.received / 1e9) for each in sent])
        own = [estimate for estimate in estimates if estimate["filter"] == spec.name]
        assert np.mean([estimate["outcome"] != "gated" for estimate in own]) > 0.9
        assert len(own) > 40
        assert list(own[-1]["state"])[: len(spec.states)] == list(spec.states)


@pytest.mark.parametrize("name", INERTIAL)
def test_a_released_inertial_preset_still_finds_the_level(name):
    config = kalmq.load_config(FOLDER / "presets" / "55b84a5" / f"{name}.yaml")
    car, (block,) = drive(np.random.default_rng(0), 8, heading=0), config.filters.values()
    tables = {"imu": car.imu, "gps": car.gps}
    topics = {key: sensor.topic.replace("{device}", "d") for key, sensor in block.sensors.items()}
    messages = sorted(each for key in topics for each in messages_of(topics[key], tables[key]))
    last = kalmq.Fuser(config).feed_many([(topic, json.dumps(payload)) for _, topic, payload in messages])[-1]
    assert abs(last["state"]["roll"]) < 3 > abs(last["state"]["pitch"])
