"""Outliers are rejected, a wrong estimate recovers, and a faulty sensor is kept out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from tests.support.fusion import events, fuse, make_spec, outcomes
from tests.support.scenes import cart_spec, room_spec, rover_run, rover_spec, wrapped


def stream(seconds, rng=None, **sensors):
    """Each sensor is (period, value at a time), and gives None while it is silent."""
    rng, readings = rng or np.random.default_rng(0), []
    for index, (name, (period, value)) in enumerate(sensors.items()):
        for time in np.arange(0, seconds, period) + 0.01 * index:
            if value(time) is not None:
                readings.append((time, name, {"t": value(time) + rng.normal(0, 0.1)}))
    return sorted(readings, key=lambda reading: reading[0])


def levels(result):
    return result.estimates.time / 1e9, result.estimates.mean[:, 0]


@pytest.mark.parametrize(("factor", "outcome"), [(0.999, "fused"), (1.001, "gated")])
def test_gate_is_the_chi_square_quantile_of_the_whole_message(factor, outcome):
    start = {"initial": 0, "initial_std": 3}
    fields = {"p": {"measures": "a", "std": 4}, "q": {"measures": "b", "std": 4}}
    value = 5 * np.sqrt(factor * chi2.ppf(0.99, 2) / 2)
    result = fuse(
        make_spec({"a": start, "b": start}, {"s": fields}, gate=0.99), [(0, "s", {"p": value, "q": value})]
    )
    assert outcomes(result) == [outcome]
    assert (result.estimates.mean[0, 0] == 0) == (outcome == "gated")


def test_a_long_burst_of_scattered_outliers_never_moves_the_estimate():
    rng = np.random.default_rng(1)
    result = fuse(room_spec(), stream(300, a=(1, lambda t: rng.uniform(30, 500) if 50 < t < 250 else 20)))
    assert_allclose(levels(result)[1], 20, atol=0.3)


@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "particle"])
@pytest.mark.parametrize("junk", range(9))
def test_three_agreeing_readings_are_enough_whatever_came_before(junk, estimator):
    values = [20] * 20 + [20 + (100 + 37 * index) * (-1) ** index for index in range(junk)] + [30] * 3
    result = fuse(room_spec(estimator=estimator), [(i, "a", {"t": value}) for i, value in enumerate(values)])
    assert events(result) == {len(values) - 1: "recovered"}
    assert levels(result)[1][-1] == pytest.approx(30, abs=0.02)


def test_a_wrong_first_value_is_overcome():
    result = fuse(room_spec(), stream(11, a=(1, lambda t: 85 if t == 0 else 20)))
    assert levels(result)[1][-1] == pytest.approx(20, abs=0.1)


def test_a_step_is_followed_even_if_the_std_is_far_too_small():
    rng = np.random.default_rng(2)
    result = fuse(room_spec(), stream(40, a=(1, lambda t: 20 if t < 30 else 200 + rng.normal(0, 1))))
    assert levels(result)[1][-1] == pytest.approx(200, abs=3)


def test_a_sudden_change_of_speed_is_followed():
    readings = [(t, "place", {"x": 0 if t < 30 else 80.0 * (t - 29)}) for t in range(40)]
    assert_allclose(fuse(cart_spec(noise=0.01), readings).estimates.mean[-1], [800, 80], atol=2)


def test_a_sensor_of_other_states_does_not_block_a_recovery():
    readings = [(t / 10, "speed", {"v": 0}) for t in range(400)]
    readings += [(t + 0.05, "place", {"x": 0 if t < 30 else 500}) for t in range(40)]
    found = fuse(cart_spec(), sorted(readings, key=lambda reading: reading[0])).estimates
    assert_allclose(found.mean[-1], [500, 0], atol=0.5)


@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
@pytest.mark.parametrize("seed", range(5))
def test_a_rover_that_was_carried_off_finds_itself(seed, estimator):
    readings, truth = rover_run(np.random.default_rng(seed), 120, jump_at=100)
    found = fuse(rover_spec(estimator=estimator), readings).estimates
    assert_allclose(found.mean[-1, :2], truth[-1, :2], atol=0.6)
    assert abs(wrapped(found.mean[-1, 2] - truth[-1, 2])) < 0.06


@pytest.mark.parametrize(
    ("period_of_faulty", "period_of_sound"),
    [
        (1, 1),
        (1, 30),
        *(pytest.param(*fast, marks=pytest.mark.many_readings) for fast in [(0.1, 1), (1, 0.1)]),
    ],
)
def test_a_faulty_sensor_is_kept_out_and_taken_back(period_of_faulty, period_of_sound):
    readings = stream(
        600, a=(period_of_sound, lambda t: 20), b=(period_of_faulty, lambda t: 23 if 100 < t < 500 else 20)
    )
    result = fuse(room_spec("ab"), readings)
    assert_allclose(levels(result)[1], 20, atol=0.35)
    for (time, sensor, _), outcome in zip(readings, outcomes(result), strict=True):
        if sensor == "b" and (100 < time < 500 or 500 < time < 520):
            assert outcome == ("gated" if time < 500 else "fused")


def test_a_faulty_sensor_does_not_slip_in_as_the_estimate_widens():
    spec = make_spec(
        {"level": {"noise": 0.05}}, {name: {"t": {"measures": "level", "std": 0.1}} for name in "ab"}
    )
    readings = stream(600, a=(20, lambda t: 20), b=(0.5, lambda t: 20 if t < 98 else 23 if t < 200 else 21.6))
    assert_allclose(levels(fuse(spec, readings))[1], 20, atol=0.4)


def test_a_rejected_sensor_is_believed_once_the_other_falls_silent():
    readings = stream(113, a=(1, lambda t: 20 if t < 100 else None), b=(1, lambda t: 25 if t > 50 else 20))
    time, level = levels(fuse(room_spec("ab"), readings))
    assert_allclose(level[time < 100], 20, atol=0.3)
    assert level[-1] == pytest.approx(25, abs=0.15)


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_a_step_that_both_sensors_see_is_followed(lag):
    readings = stream(
        70, a=(1, lambda t: 25 if t >= 50 else 20), b=(1, lambda t: 25 if t >= 50 + lag else 20)
    )
    result = fuse(room_spec("ab"), readings)
    assert outcomes(result).count("gated") <= 10 + lag
    assert levels(result)[1][-1] == pytest.approx(25, abs=0.1)


def test_two_sensors_that_both_leave_the_estimate_do_not_lock_each_other_out():
    readings = stream(80, a=(1, lambda t: 25 if t >= 50 else 20), b=(1, lambda t: 40 if t >= 50 else 20))
    assert min(abs(levels(fuse(room_spec("ab"), readings))[1][-1] - value) for value in (25, 40)) < 0.2


@pytest.mark.many_readings
def test_one_bad_anchor_of_a_sensor_does_not_pull_the_place():
    rng, anchors, readings = np.random.default_rng(3), [(0, 0), (10, 0), (0, 8), (10, 9)], []
    for index in range(600):
        ax, ay = anchors[index % 4]
        distance = np.hypot(3 - ax, 5 - ay) + rng.normal(0, 0.1) + 4 * (index > 100 and index % 4 == 0)
        readings.append((index / 10, "s", {"range": distance, "ax": ax, "ay": ay}))
    field = {"range": {"measures": "hypot(x - msg.ax, y - msg.ay)", "std": 0.1}}
    found = fuse(make_spec({"x": {"noise": 0.1}, "y": {"noise": 0.1}}, {"s": field}), readings).estimates
    assert np.abs(found.mean[20:] - [3, 5]).max() < 0.3


@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(5))
def test_a_rover_recovers_in_ten_readings_even_after_a_long_run_of_junk(seed):
    rng = np.random.default_rng(seed)
    readings, truth = rover_run(rng, 320, jump_at=300)
    for reading in readings[101:300:2]:
        reading.values["range"] += rng.uniform(20, 200)
    assert_allclose(fuse(rover_spec(), readings).estimates.mean[-1, :2], truth[-1, :2], atol=0.6)
