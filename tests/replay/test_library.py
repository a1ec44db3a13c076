"""Patterns under `devices`, a configuration as a dict, and the optional columns of a table."""

from pathlib import Path

import pandas
import pytest

import kalmq

TANKS = {
    "model": {"states": {"level": {"noise": 0.1}}, "outputs": {"litres": "level * area + spare"}},
    "parameters": {"area": 1, "spare": 0},
    "sensors": {
        "sonar": {"topic": "t/{device}", "time": "ts", "fields": {"depth": {"measures": "level", "std": 0.5}}}
    },
}


def fuse(ids, **settings):
    rows = [{"device": device, "ts": 1772600000 + i, "depth": 2.0 + i} for i, device in enumerate(ids)]
    return kalmq.fuse(kalmq.parse_config({"filters": {"tanks": TANKS | settings}}), pandas.DataFrame(rows))


def test_an_exact_id_wins_over_the_first_pattern_that_fits():
    devices = {
        "line1-7": {"area": 7},
        "line1-*": {"area": 10, "spare": 100},
        "line?-*": {"area": 20},
        "a[1]*": {"area": 3},
    }
    frame = fuse(["line1-7", "line1-8", "line2-8", "line10-8", "a[1]x", "a1"], devices=devices)
    spare = [100, 100, 0, 0, 0, 0]
    assert ((frame["litres"] - spare) / frame["level"]).tolist() == pytest.approx([7, 10, 20, 1, 3, 1])


def test_a_table_has_the_covariance_innovations_and_zones_that_are_configured():
    publish = {"covariance": True, "innovations": True}
    frame = fuse(["a", "a"], publish=publish, zones={"wet": {"when": "level > 0"}})
    assert frame["covariance.level.level"].tolist() == pytest.approx((frame["level_std"] ** 2).tolist())
    last = frame.iloc[1]
    assert (last["innovation.depth"], last["residual.depth"]) == pytest.approx((1, 3 - last["level"]))
    assert (last["zone"], last["zones.wet.inside"]) == ("wet", 1)
    assert "covariance.level.level" not in fuse(["a"])


def test_a_wrong_dict_and_a_path_get_a_clear_error():
    with pytest.raises(kalmq.ConfigError, match="filters"):
        kalmq.parse_config({"filter": {}})
    with pytest.raises(TypeError, match="load_config"):
        kalmq.parse_config(Path("kalmq.yaml"))
