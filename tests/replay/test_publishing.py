"""Quantities, publishing on change, and chains, on a file's own time."""

import json

import numpy as np
import pytest

import kalmq
from kalmq.config.errors import ConfigError
from kalmq.config.loader import validate_config
from kalmq.tools.tune.tuner import Tuner
from tests.support.decoding import T
from tests.support.files import entry, replay

SENSOR = {"topic": "t/{device}", "time": "ts"}


def level(**publish):
    model, sensor = {"use": "random_walk", "noise": "auto"}, SENSOR | {"use": "direct", "std": "auto"}
    return {"filters": {"f": {"model": model, "sensors": {"s": sensor}, "publish": publish}}}


def readings(values, key="level"):
    return [entry({"ts": T + 10 * i, key: value}) for i, value in enumerate(values)]


@pytest.mark.parametrize("delta", ["auto", 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_on_change_sends_little_of_a_steady_sensor_and_a_step_as_soon_as_it_is_followed(
    tmp_path, delta, seed
):
    lines = readings(np.random.default_rng(seed).normal(20 + 5 * (np.arange(1100) >= 1000), 0.3).tolist())
    every, some = (replay(tmp_path, level(**given), lines).estimates for given in ({}, {"delta": delta}))
    assert sum(one["seq"] <= 1000 for one in some) < 50
    assert next(one for one in every if one["state"]["level"] > 22.5) in some


@pytest.mark.parametrize(
    ("publish", "seconds"),
    [
        ({"throttle": 35}, [0, 40, 80, 90]),
        ({"delta": 1, "heartbeat": 30}, [0, 30, 60, 90]),
        ({"every": 5, "delta": 1, "heartbeat": 45}, [0, 45, 90]),
    ],
)
def test_throttle_and_heartbeat_bound_the_pauses(tmp_path, publish, seconds):
    assert [
        one["time"] - T for one in replay(tmp_path, level(**publish), readings([5] * 10)).estimates
    ] == seconds


@pytest.mark.parametrize(
    ("decimals", "std", "value", "shown"),
    [
        ("auto", 0.234, 21.4, 0.23),
        ("auto", 0.00567, 21.438, 0.0057),
        ("auto", 45.6, 21, 46),
        (1, 0.00567, 21.4, 0.0057),
    ],
)
def test_rounding_keeps_the_digits_that_the_std_supports(tmp_path, decimals, std, value, shown):
    data = level(round=decimals)
    data["filters"]["f"]["sensors"]["s"]["std"] = std
    (estimate,) = replay(tmp_path, data, readings([21.4378])).estimates
    assert (estimate["state"]["level"], estimate["std"]["level"]) == (value, shown)


ROOM = """
filters:
  rooms:
    quantities:
      temperature: °C
      humidity: {field: air.rh, range: [0, 100]}
    sensors:
      s: {topic: "t/{device}", time: ts}
"""


def test_each_quantity_is_followed_exactly_as_if_it_were_alone(tmp_path):
    rng = np.random.default_rng(0)
    warm, damp = rng.normal(20, 0.1, 200).tolist(), rng.normal(40 + 30 * (np.arange(200) > 99), 1).tolist()
    damp[50] = 3e4
    lines = [entry({"ts": T + 10 * i, "temperature": warm[i], "air": {"rh": damp[i]}}) for i in range(200)]
    lines.append(entry({"ts": T, "temperature": 4}, topic="t/b"))
    estimates = replay(tmp_path, ROOM, lines).estimates
    for name, values in (("temperature", warm), ("humidity", damp)):
        found = [
            one["state"][name]
            for one in estimates
            if (one["filter"], one["device"]) == (f"rooms.{name}", "a")
        ]
        assert found == [
            one["state"]["level"] for one in replay(tmp_path, level(), readings(values)).estimates
        ]
    assert [one["state"] for one in estimates if one["device"] == "b"] == [{"temperature": 4}]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("range:", "rang:", ':6: unknown key "rang".*Did you mean "range"'),
        ("humidity", "2damp", ":6: "),
        ("time: ts", "tim: ts", ':8: unknown key "tim"'),
        ("time: ts", "use: gps", ':3: .*"quantities" says what is read'),
    ],
)
def test_a_fault_among_quantities_has_its_line(old, new, words):
    with pytest.raises(ConfigError, match=words):
        kalmq.Fuser(kalmq.parse_config(ROOM.replace(old, new)))


def test_tune_says_why_it_leaves_quantities_alone():
    with pytest.raises(ConfigError, match="a filter of its own"):
        Tuner(
            ROOM.replace("time: ts", "std: 1").replace(
                "    sensors", "    model: {use: random_walk}\n    sensors"
            )
        )


def chain(**sensor):
    data = level(values=True)
    own = {"topic": "u/{device}", "time": "ts", "use": "direct", "std": 1e3}
    second = {
        "model": {"use": "random_walk", "noise": 1e3},
        "sensors": {"own": own, "fused": {"use": "direct", "std": 1e-3} | sensor},
    }
    return {"filters": {"g": second} | data["filters"]}


@pytest.mark.parametrize(
    "sensor",
    [
        {"topic": "fused/f/{device}", "time": "time", "field": "state.level"},
        {"topic": "values/f/{device}/level"},
    ],
)
def test_a_filter_reads_anothers_estimates_in_step_with_its_own_sensor(tmp_path, sensor):
    lines = []
    for line in readings(np.random.default_rng(0).normal(20, 1, 100).tolist()):
        lines += [line, entry({"ts": line["payload"]["ts"] + 5, "level": 0}, topic="u/a")]
    result = replay(tmp_path, chain(**sensor), lines)
    assert result.outcomes == {"fused": 300}
    first, second = (
        [e["state"]["level"] for e in result.estimates if e["sensor"] == s] for s in ("s", "fused")
    )
    assert second == pytest.approx(first)
    fuser = kalmq.Fuser(validate_config(chain(**sensor)))
    assert [one["filter"] for one in fuser.feed("t/a", json.dumps(lines[0]["payload"]))] == ["f", "g"]
