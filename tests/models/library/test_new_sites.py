"""The presets as printed, at simulated sites whose receivers, beacons and heights they were not told of."""

import json

import numpy as np
import pytest

import kalmq
from tests.benchmarks.accuracy import rivals
from tests.benchmarks.accuracy.newcomer import RAW, SQUARES_3D, judge, rival_error
from tests.benchmarks.accuracy.recordings import Truth
from tests.benchmarks.accuracy.sites import Run, hand_held, message, with_facts

EPOCH = 1_772_600_000
A_DEGREE = np.array([111_229, 71_696])
"""In metres, at 50° north."""


def estimates(run):
    fuser = kalmq.Fuser(kalmq.parse_config(run.config))
    return fuser.feed_many([(topic, json.dumps(payload)) for _, topic, payload in run.messages])


def drive(rng, jitter, config):
    """Fixes that state no accuracy, with a slow error of about 1.5 m along each axis."""
    time = np.arange(900.0)
    course, speed = 1.5 * np.sin(time / 20), 10 + 5 * np.sin(time / 13)
    north_east = np.cumsum(speed * np.array([np.cos(course), np.sin(course)]), axis=1).T
    slow = 2 * np.sin(time[:, None] / [70, 110] + rng.uniform(0, 6, 2))
    fixes = [50, 8] + (north_east + slow + rng.normal(0, jitter, slow.shape)) / A_DEGREE
    rows = zip(time.tolist(), fixes.tolist(), strict=True)
    messages = [message(EPOCH + at, "trackers/car/gps", lat=lat, lon=lon) for at, (lat, lon) in rows]
    return Run("", config, messages, Truth(EPOCH + time, [50, 8] + north_east / A_DEGREE))


@pytest.mark.parametrize(("jitter", "share_of_raw"), [(0.1, 1.1), (2, 1.0), (15, 0.8)])
def test_gps_learns_the_jitter_of_fixes_that_state_no_accuracy(jitter, share_of_raw):
    run = drive(np.random.default_rng(0), jitter, with_facts("gps"))
    found = judge(estimates(run), run.truth)
    assert found.error < share_of_raw * rival_error(RAW, run)
    assert found.coverage > 85


def test_a_place_on_earth_can_learn_its_process_noise():
    run = drive(np.random.default_rng(0), 3, with_facts("gps", noise="auto"))
    assert judge(estimates(run), run.truth).error < rival_error(RAW, run)


@pytest.mark.parametrize("power", [-45, -60, -75])
def test_ble_learns_a_beacons_power(power):
    rng = np.random.default_rng(0)
    anchors = {f"r{x}{y}": [4.5 * x, 4.0 * y, 2.2] for x in range(3) for y in range(3)}
    names, places = list(anchors), np.array(list(anchors.values()))
    time = np.arange(0, 600, 0.1)
    truth = [4.5, 4, 1] + np.sin(time[:, None] * [0.05, 0.08, 0]) * [3.5, 3, 0]
    heard = np.arange(len(time)) % len(names)
    strength = power - 22 * np.log10(np.linalg.norm(truth - places[heard], axis=1))
    strength += rng.normal(0, 2, len(names))[heard] + rng.normal(0, 5, len(time))
    rows = zip(time.tolist(), heard, strength.tolist(), strict=True)
    messages = [message(EPOCH + at, f"ble/tag/{names[index]}", rssi=rssi) for at, index, rssi in rows]
    run = Run("", with_facts("ble", anchors=anchors, mean=4), messages, Truth(EPOCH + time, truth[:, :2]))
    found, centroid = judge(estimates(run), run.truth), rivals.centroid(run.config, messages)
    assert found.error < np.sqrt(np.mean(np.sum((centroid.values - truth[:, :2]) ** 2, axis=1)))
    assert found.coverage > 85


def test_uwb_follows_a_tag_that_goes_up_and_down():
    _, run, *_ = hand_held(None)
    found = judge(estimates(run), run.truth)
    assert found.error < SQUARES_3D.allowed * rival_error(SQUARES_3D, run)
    assert found.coverage > 85
