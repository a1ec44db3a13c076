"""What trackers do: stand, fall back on cell towers, come through two gateways, and lose their heading."""

import json

import numpy as np
import pytest

from kalmq import Fuser
from kalmq.config.loader import parse_config
from kalmq.config.presets import preset
from kalmq.engine.batch import Event
from tests.engine.test_order import check_any_order
from tests.support.fusion import Reading, fuse, make_spec
from tests.support.scenes import EPOCH

METRES = np.array([111_200.0, 111_200.0 * np.cos(np.radians(52))])
HOME = np.array([52.0, 5.0])


def fix(place, **more):
    return dict(zip(("lat", "lon"), (HOME + place / METRES).tolist(), strict=True), **more)


def follow(text, messages):
    """Metres north and east of home, and their std."""
    found = Fuser(parse_config(text)).feed_many([(topic, json.dumps(payload)) for topic, payload in messages])
    state, std = (np.array([[own[key]["lat"], own[key]["lon"]] for own in found]) for key in ("state", "std"))
    return (state - HOME) * METRES, std * METRES


def drive(places, speeds, **more):
    rng = np.random.default_rng(0)
    payloads = [
        fix(place + rng.normal(0, 4, 2), ts=EPOCH + 30 * k, speed=speed, accuracy=6, **more)
        for k, (place, speed) in enumerate(zip(places, speeds, strict=True))
    ]
    return follow(preset("gps").text, [("trackers/a/gps", own) for own in payloads])[0]


@pytest.mark.many_readings
@pytest.mark.parametrize("more", [{"course": 0}, {}], ids=["with a course", "without"])
def test_a_vehicle_that_says_it_stands_stays_put_and_is_followed_at_once_when_it_leaves(more):
    places = np.array([[300.0 * max(k - 99, 0), 0] for k in range(105)])
    found = drive(places, [0.05] * 100 + [10] * 5, **more)
    assert np.hypot(*np.diff(found[:100], axis=0).T).sum() < 100
    assert abs(found - places).max() < 15


def test_a_vehicle_that_stands_somewhere_else_at_each_fix_is_followed():
    places = np.array([[120.0 * (k // 3), 0] for k in range(30)])
    assert abs(drive(places, [0] * 30, course=0) - places).max() < 15


def phone(fixes):
    payloads = [
        fix(np.array(place), _type="location", acc=acc, tst=EPOCH + 600 * k)
        for k, (place, acc) in enumerate(fixes)
    ]
    return follow(preset("owntracks").text, [("owntracks/u/p", own) for own in payloads])


def test_a_resting_phone_stays_put_through_coarse_fixes_and_says_that_it_is_unsure():
    found, std = phone([([0, 0], 10)] * 4 + [([1500, -900], 1400), ([-700, 2000], 2000)] * 3 + [([0, 0], 10)])
    assert abs(found).max() < 20
    assert std[4:10].min() > 700 and std[-1].max() < 10


def test_a_coarse_fix_from_far_away_is_followed():
    found, _ = phone([([0, 0], 10)] * 4 + [([9000, 0], 1400)])
    assert found[-1, 0] > 8000


TRACKER = """
filters:
  f:
    model: {use: damped_velocity, geographic: true, noise: 2}
    sensors:
      s: {topic: "net/+/{device}", time: ts, %s}
"""
OWN_FIELDS = "fields: {lat: {measures: lat, %s}, lon: {measures: lon, %s}}" % (
    ("std: msg.acc / 111200, std_max: 0.001, std_default: 0.0003",) * 2
)


@pytest.mark.parametrize("sensor", ["use: gps, accuracy: acc, accuracy_max: 100, std: 30", OWN_FIELDS])
def test_a_reported_accuracy_over_the_limit_is_not_made_smaller(sensor):
    _, std = follow(TRACKER % sensor, [("net/g/a", fix(np.zeros(2), ts=EPOCH, acc=900))])
    assert std[0, 0] == pytest.approx(900, rel=0.01)


def test_one_fix_through_two_gateways_counts_once():
    messages = [(f"net/{gateway}/a", fix(np.zeros(2), ts=EPOCH)) for gateway in "gh"]
    _, std = follow(TRACKER % "use: gps, std: 7", messages)
    assert std == pytest.approx(np.full((1, 2), 7), rel=0.01)


@pytest.mark.parametrize(("source", "count"), [('topic: "net/+", device: id', 1), ('topic: "{device}/+"', 2)])
def test_equal_values_are_one_reading_if_the_payload_names_the_device_and_else_two_probes(source, count):
    text = (
        f"filters: {{f: {{model: {{use: constant}}, sensors: {{s: {{{source}, time: ts, use: direct}}}}}}}}"
    )
    payload = json.dumps({"id": "net", "ts": EPOCH, "level": 4})
    assert len(Fuser(parse_config(text)).feed_many([("net/g", payload), ("net/h", payload)])) == count


@pytest.mark.many_readings
def test_standing_and_coarse_fixes_do_not_depend_on_the_order_of_arrival():
    rng, readings, north = np.random.default_rng(2), [], 0.0
    for k in range(200):
        speed, accuracy = 8.0 * (k // 25 % 2), 1500 if rng.random() < 0.15 else 8
        north += 120 * speed
        values = fix(np.array([north, 0]) + rng.normal(0, accuracy, 2), accuracy=accuracy)
        readings.append(
            Reading(120.0 * k, "gps", values | ({"speed": speed, "course": 0} if k < 150 else {}))
        )
    gps = {
        "use": "gps",
        "accuracy": "accuracy",
        "speed": "speed",
        "course": "course",
        "systematic_share": 0.5,
    }
    spec = make_spec({"use": "damped_velocity", "geographic": True, "noise": 2}, {"gps": gps}, lateness=600)
    check_any_order(spec, readings, rng, within=600)


@pytest.mark.many_readings
@pytest.mark.parametrize("turn_noise", [0.0, 0.003, 0.1])
def test_the_ukf_covers_every_heading_that_it_cannot_rule_out(turn_noise):
    model = {
        "use": "constant_turn",
        "speed_noise": 0.01,
        "turn_noise": turn_noise,
        "turn_std": turn_noise + 1e-6,
    }
    sensors = {"fix": {"use": "direct"}, "wheel": {"v": {"measures": "speed", "std": 0.1}}}
    readings = [Reading(0, "fix", {"x": 0, "y": 0}), *(Reading(k, "wheel", {"v": 2}) for k in range(1, 301))]
    found = fuse(make_spec(model, sensors, estimator="ukf"), readings).estimates

    rng = np.random.default_rng(0)
    headings = rng.uniform(-np.pi, np.pi, 500) + rng.normal(0, turn_noise, (300, 500)).cumsum(0).cumsum(0)
    ends = 2 * np.array([np.cos(headings).sum(0), np.sin(headings).sum(0)]).T
    assert (abs(ends - found.mean[-1, :2]) < 3 * found.std[-1, :2]).all()
    assert found.std[-1, :2].max() < 3 * 600


@pytest.mark.many_readings
def test_a_bias_and_a_scale_keep_their_priors_through_recoveries():
    """The ranges are noisier than declared, and the tag darts off faster than its model allows."""
    rng, anchors, readings = np.random.default_rng(0), [(-45, 10), (10, -5), (20, 25), (-15, 60)], []
    for k in range(1600):
        if k % 80 == 0:
            place, velocity = rng.uniform(-5, 5, 2) + np.array([-10, 20]), rng.normal(0, 4, 2)
        (x, y), place = anchors[k % 4], place + 0.05 * velocity
        distance = rng.normal(1.01 * np.hypot(*(place - (x, y))), 0.15)
        readings.append(Reading(0.05 * k, "r", {"range": distance, "anchor_x": x, "anchor_y": y}))
    sensor = {"use": "range", "anchor_fields": ["ax", "ay"], "std": 0.1, "bias_std": 0.2, "scale_std": 0.005}
    result = fuse(make_spec({"use": "damped_velocity", "noise": 0.05}, {"r": sensor}), readings)
    assert (result.event == Event.RECOVERED).sum() > 10
    assert (result.estimates.std[result.estimates.outcome == 0, 4:] <= [0.2001, 0.00501]).all()
    assert abs(result.estimates.mean[:, 4]).max() < 2
