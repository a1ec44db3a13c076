"""Conditions: quiet while a sensor is well, and in plain words when it is not."""

import json

import numpy as np
import pytest

from kalmq import Fuser, parse_config
from kalmq.config.presets import preset
from kalmq.diagnostics.condition import Condition, examine
from kalmq.replay.report import sensor_rows
from tests.support.fusion import Reading, batch, make_engine, make_spec, ns
from tests.support.scenes import EPOCH, three_thermometers
from tests.support.vans import fleet, van

many = pytest.mark.many_readings
both_ways = pytest.mark.parametrize("auto", [False, True], ids=["given", "auto"])


def spec_of(auto=True, state=None, health=None, **sensor):
    model = {
        "use": "random_walk",
        "noise": "auto" if auto else 0.01,
        "states": {"level": {"unit": "°C"} | (state or {})},
    }
    sensor = {"use": "direct", "field": "v", "std": "auto" if auto else 0.5} | sensor
    return make_spec(model, {"s": sensor}, health=health or {})


def engine_after(spec, readings):
    engine = make_engine(spec, whole=True)
    engine.process(batch(spec, readings))
    return engine


def row_of(values, interval=60, **settings):
    readings = [(EPOCH + interval * k, "s", {"v": value}) for k, value in enumerate(values)]
    (row,) = sensor_rows(engine_after(spec_of(**settings), readings))
    return row


def kinds(row):
    return [episode["condition"] for episode in row["episodes"]]


def room(count, std=0.05, seed=0):
    return np.round(
        20 + 2 * np.sin(np.arange(count) / 90) + np.random.default_rng(seed).normal(0, std, count), 2
    )


def spoilt(fault, count=900, start=600, end=None):
    values, rng = room(count), np.random.default_rng(1)
    during = values[start:end]
    if fault == "stuck":
        during[:] = during[0]
    elif fault == "noisy":
        during += rng.normal(0, 0.3, len(during))
    else:
        during[5::40] = during[6::40] = 0 if fault == "zeros" else 35
    return values


@many
@both_ways
@pytest.mark.parametrize(
    ("fault", "condition", "words"),
    [
        ("stuck", "stuck", "°C for 300 readings"),
        ("noisy", "noisy", "will count as normal from"),
        ("spikes", "spiky", "°C. Its usual step"),
        ("zeros", "spiky", "no_value: 0"),
    ],
)
def test_a_fault_is_found_with_its_field_its_time_and_a_remedy(fault, condition, words, auto):
    row = row_of(spoilt(fault), auto=auto)
    assert (row["condition"], kinds(row)) == (condition, [condition])
    assert row["finding"].startswith("v ") and " UTC" in row["finding"]
    assert words in f"{row['finding']} {row['remedy']}"
    assert row["evidence"].startswith(row["finding"])
    assert 600 < (row["since"] - EPOCH) / 60 < 760


@pytest.mark.parametrize("fault", ["stuck", "noisy", "spikes"])
def test_a_fault_that_ends_is_listed_with_its_beginning_and_end(fault):
    row = row_of(spoilt(fault, 1400, end=800))
    ((began, ended),) = [
        ((each["began"] - EPOCH) / 60, (each["ended"] - EPOCH) / 60) for each in row["episodes"]
    ]
    assert row["condition"] == "ok" and 600 < began < 800 <= ended < 1150


def days(count):
    return np.sin(np.arange(count) / 40)


def flicker(count, std):
    return np.random.default_rng(2).normal(0, std, count)


HEALTHY = {
    "a room": lambda: room(1500),
    "a coarse sensor whose rests vary": lambda: np.round(
        55 + 3 * np.sin(np.arange(1500) / 150) + flicker(1500, 0.1)
    ),
    "dark nights": lambda: np.round(np.maximum(days(1500), 0) * (800 + flicker(1500, 20))),
    "a plug that is left off": lambda: np.concatenate(
        [np.round((days(700) > 0) * (90 + flicker(700, 2))), [0] * 800]
    ),
    "a heater's first use": lambda: np.concatenate([1 + flicker(600, 0.1), 2000 + flicker(600, 8)]),
    "a kettle": lambda: np.concatenate([[0] * 600, *[[2000, 2010, *[0] * 30]] * 12]),
    "a calm night and a lively day": lambda: (
        20
        + flicker(1200, 0.01)
        + np.cumsum((np.arange(1200) > 600) * np.convolve(flicker(1200, 0.05), np.ones(5), "same"))
    ),
    "a setting": lambda: np.repeat([20, 21, 20], [10, 10, 900]),
}


@many
@both_ways
@pytest.mark.parametrize("kind", HEALTHY)
def test_ordinary_life_is_no_fault(kind, auto):
    row = row_of(HEALTHY[kind](), auto=auto)
    assert (row["condition"], kinds(row), row["since"], row["remedy"]) == ("ok", [], None, None)


def test_a_new_sensor_is_learning():
    assert [row_of(room(count))["condition"] for count in (29, 30)] == ["learning", "ok"]


@many
@pytest.mark.parametrize(
    "settings",
    [
        {"health": {"stuck_after": False}},
        {"health": {"stuck_after": 400}},
        {"reports": "on_change"},
        {"state": {"total": True}},
        {"state": {"range": [0, 25]}},
    ],
)
def test_a_run_that_the_configuration_allows_for_is_no_fault(settings):
    values = np.minimum(np.round(np.linspace(15, 30, 600), 2), 25)
    assert [row_of(values, **each)["condition"] for each in ({}, settings)] == ["stuck", "ok"]


@many
def test_a_thermometer_that_sends_zero_for_good_is_stuck_even_with_repeats_ignored():
    row = row_of([*room(500), *[0] * 100], repeats="ignore")
    assert row["condition"] == "stuck" and "no_value: 0" in row["remedy"]


@many
def test_lasting_noise_becomes_normal_after_a_week_and_a_run_never_does():
    noisy, stuck = (row_of(spoilt(fault, 2200), interval=600) for fault in ("noisy", "stuck"))
    (episode,) = noisy["episodes"]
    assert noisy["condition"] == "ok" and episode["ended"] - episode["began"] == pytest.approx(
        7 * 86400, rel=0.01
    )
    assert stuck["condition"] == "stuck"


def conditions_of(spec, readings):
    return {row["sensor"]: row for row in sensor_rows(engine_after(spec, readings))}


def late_fault(fault, faulty):
    """The fault begins in the 400th round of 800."""
    spec, readings, _ = three_thermometers(np.random.default_rng(0), None, rounds=800)
    for k in range(1200 + "abc".index(faulty), len(readings), 3):
        readings[k].values["v"] += {"drift": (k - 1200) / 500, "offset": -2}[fault]
    return spec, readings


@many
@pytest.mark.parametrize(("fault", "way"), [("drift", "higher"), ("offset", "lower")])
@pytest.mark.parametrize("faulty", "abc")
def test_the_odd_one_of_three_is_drifting(faulty, fault, way):
    rows = conditions_of(*late_fault(fault, faulty))
    assert {name: kinds(row) for name, row in rows.items()} == {
        n: ["drifting"] * (n == faulty) for n in "abc"
    }
    others = " and ".join("abc".replace(faulty, ""))
    assert rows[faulty]["condition"] == "drifting" and f"{way} against {others}" in rows[faulty]["finding"]


@many
def test_of_two_it_is_said_that_they_disagree():
    sensor = {"use": "direct", "field": "v", "std": 0.05}
    spec = make_spec(
        {"use": "random_walk", "noise": 0.01},
        {"a": sensor, "b": sensor | {"bias_std": 1, "bias_noise": 0.001}},
    )
    rows = conditions_of(spec, [each for each in late_fault("drift", "b")[1] if each.sensor != "c"])
    assert [row["condition"] for row in rows.values()] == ["drifting"] * 2
    assert "Two sensors disagree" in rows["a"]["finding"]


def test_the_odd_one_stays_to_blame_when_a_sibling_dies():
    spec, readings = late_fault("offset", "a")
    rows = conditions_of(spec, [each for k, each in enumerate(readings) if each.sensor != "c" or k < 1800])
    assert [row["condition"] for row in rows.values()] == ["drifting", "ok", "silent"]


def test_a_bias_that_leaves_its_range_is_a_drift_without_a_sibling():
    states = {
        "x": {"rate": "v"},
        "v": {"noise": 0.1},
        "slip": {"noise": 0.01, "initial": 0, "initial_std": 0.2},
    }
    sensors = {
        "wheel": {"v": {"measures": "v + slip", "std": 0.02}},
        "place": {"x": {"measures": "x", "std": 0.05}},
    }
    rng, readings = np.random.default_rng(0), []
    for k in range(700):
        readings += [(k, "place", {"x": rng.normal(3 * k, 0.05)})]
        readings += [(k, "wheel", {"v": rng.normal(3 + max(k - 400, 0) / 300, 0.02)})]
    rows = conditions_of(make_spec(states, sensors), readings)
    assert [row["condition"] for row in rows.values()] == ["drifting", "ok"]
    assert rows["wheel"]["finding"].startswith("slip, of v, is +0.")


@many
@pytest.mark.parametrize("fault", [None, "noisy", "stuck"])
def test_ranges_to_anchors_in_turn_are_judged_by_their_misses(fault):
    rng, anchors, readings = np.random.default_rng(3), [(0, 0), (10, 0), (0, 8), (10, 9)], []
    for k in range(900):
        (ax, ay), broken = anchors[k % 4], k >= 600
        distance = rng.normal(np.hypot(3 - ax, 5 - ay), 0.8 if broken and fault == "noisy" else 0.1)
        distance = readings[k - 4][2]["range"] if broken and fault == "stuck" else distance
        readings.append((k / 10, "s", {"range": distance, "ax": ax, "ay": ay}))
    field = {"range": {"measures": "hypot(x - msg.ax, y - msg.ay)", "std": 0.3}}
    spec = make_spec({"x": {"noise": 0.02}, "y": {"noise": 0.02}}, {"s": field})
    assert conditions_of(spec, readings)["s"]["condition"] == (fault or "ok")


def trackers(messages):
    fuser = Fuser(parse_config(preset("gps").text))
    fuser.feed_many((topic, json.dumps(payload)) for topic, payload in messages)
    return {row["device"]: row for row in fuser.report()["sensors"]}


def test_a_parked_van_is_well_and_a_frozen_one_is_stuck_in_lat_and_lon():
    rng = np.random.default_rng(0)
    parked, frozen = van(rng, 60, 20, EPOCH, "holds its fix"), van(rng, 60, 20, EPOCH, fault="frozen")
    rows = trackers(
        [(f"trackers/{name}/gps", fix) for name, own in (("a", parked), ("b", frozen)) for fix in own]
    )
    assert [row["condition"] for row in rows.values()] == ["ok", "stuck"]
    assert rows["b"]["finding"].startswith("lat and lon have not changed")


@many
@pytest.mark.parametrize("interval", [1, 20])
def test_in_a_fleet_only_the_vans_that_broke_have_a_fault(interval):
    messages, faults = fleet(40, 450, interval, EPOCH, fault_from=290)
    rows = trackers(messages)
    assert {device: row["condition"] for device, row in rows.items() if row["condition"] != "ok"} == faults


def is_silent(times, now, arrivals=None, previous=None, listening_since=0, **settings):
    spec, arrivals = spec_of(**settings), arrivals or times
    readings = [
        Reading(EPOCH + t, "s", {"v": t % 7}, received=EPOCH + at)
        for t, at in zip(times, arrivals, strict=True)
    ]
    evidence = engine_after(spec, readings).evidence(["d"])
    since = ns(EPOCH + listening_since)
    return (
        examine(evidence, spec, ns(EPOCH + now), previous, listening_since_ns=since).condition[0, 0]
        == Condition.SILENT
    )


@pytest.mark.parametrize(
    ("times", "limit"),
    [([0], 86400), ([0, 60, 120], 600), ([0, 1, 2], 30), ([*range(0, 50, 5), *range(1045, 1300, 5)], 2000)],
    ids=["one reading", "three", "fast", "has slept"],
)
def test_silence_is_judged_by_the_sensors_own_pace_and_pauses(times, limit):
    assert [is_silent(times, times[-1] + share * limit) for share in (0.95, 1.05)] == [False, True]


@pytest.mark.parametrize(("uploads", "silent"), [(2, True), (3, False)])
def test_uploads_in_bursts_become_a_habit_but_one_outage_of_kalmq_does_not(uploads, silent):
    times = list(range(0, 600 * uploads, 10))
    assert is_silent(times, 600 * uploads + 700, [600 * (time // 600 + 1) for time in times]) == silent


def test_silence_survives_a_restart_but_none_begins_while_kalmq_is_down():
    was = [np.array([[each]], np.uint8) for each in (Condition.SILENT, Condition.OK)]
    assert [is_silent([0, 10, 20], 5000, previous=each, listening_since=4999) for each in was] == [
        True,
        False,
    ]


def test_silent_after_and_on_change_overrule_the_pace():
    assert is_silent([0, 60], 66, health={"silent_after": 5})
    assert not is_silent([0, 60], 10**6, reports="on_change")


def test_a_silence_that_is_over_is_listed():
    readings = [(EPOCH + 10 * k + 4000 * (k >= 20), "s", {"v": k % 3}) for k in range(40)]
    (episode,) = conditions_of(spec_of(), readings)["s"]["episodes"]
    assert episode == {"condition": "silent", "field": None, "began": EPOCH + 190, "ended": EPOCH + 4200}


@many
def test_a_fault_survives_a_change_of_the_sensors():
    spec = spec_of()
    before = make_engine(spec)
    before.process(batch(spec, [(EPOCH + 60 * k, "s", {"v": v}) for k, v in enumerate(spoilt("noisy"))]))
    sensor = {"use": "direct", "field": "v", "std": "auto"}
    after = make_engine(make_spec({"use": "random_walk", "noise": "auto"}, {"new": sensor, "s": sensor}))
    after.restore(["d"], before.export(["d"]), before.layout)
    (was,), (now,) = sensor_rows(before), sensor_rows(after)
    assert (now["condition"], now["episodes"]) == ("noisy", was["episodes"])
