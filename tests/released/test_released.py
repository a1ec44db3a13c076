"""What was released keeps working: every name of `surface.txt`, and the presets as they were printed."""

from pathlib import Path

import numpy as np
import pytest

import kalmq
from kalmq.models.resolve import resolve
from kalmq.tools.simulate import Plan
from kalmq.tools.simulate.request import Request, make_plans
from kalmq.tools.simulate.traffic import Traffic
from tests.released.surface import surface

FOLDER = Path(__file__).parent
PRESETS = sorted(FOLDER.glob("presets/*/*.yaml"))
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
