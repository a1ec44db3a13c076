"""Real change is followed, and a lone spike is not, with given noise values and with learnt ones."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmq import Fuser, parse_config
from kalmq.config.presets import preset
from tests.support.fusion import fuse, make_spec, outcomes
from tests.support.phones import furthest_outside, phone_day
from tests.support.scenes import room_spec

both_ways = pytest.mark.parametrize("auto", [False, True], ids=["given", "auto"])
any_interval = pytest.mark.parametrize("interval", [0.02, 10, 3600])


def follow(values, interval=10.0, noise=0.01, std=0.1, auto=False, use="random_walk", **sensor):
    """What stands published after each reading. `noise` is for one interval."""
    model = {"use": use, "noise": "auto" if auto else noise / interval**0.5}
    sensors = {"s": {"use": "direct", "field": "v", "std": "auto" if auto else std, **sensor}}
    readings = [(interval * index, "s", {"v": value}) for index, value in enumerate(values)]
    found = fuse(make_spec(model, sensors, lateness=0), readings).estimates
    newest = np.searchsorted(found.time / 1e9, interval * (np.arange(len(values)) + 0.5)) - 1
    return found.mean[newest, 0], found.std[newest, 0]


def outside(estimates, values):
    """The furthest from the span of the last three values. NaN marks a spike, which is in no span."""
    spans = (np.array([v for v in values[: i + 1] if v == v][-3:]) for i in range(2, len(values)))
    pairs = zip(estimates[2:], spans, strict=True)
    return max(max(span.min() - estimate, estimate - span.max()) for estimate, span in pairs)


def noisy(values, std=0.1, seed=0):
    return np.array(values, float) + np.random.default_rng(seed).normal(0, std, len(values))


CHANGES = {
    "a load that comes and goes": [40] * 20 + [1800] * 5 + [40] * 10,
    "a thermostat": ([0] * 13 + [70] * 7) * 12,
    "a counter's reset": [*np.arange(500, 502, 0.05), *np.arange(0, 1, 0.05)],
    "a fall that levels out": [22] * 15 + list(15 + 7 * 0.7 ** np.arange(1, 30)),
    "a warm-up that gathers pace": [30] * 30 + list(30 + 0.3 * np.arange(1, 20) ** 2),
    "daily swings": 18 + 6 * np.maximum(np.sin(np.arange(200) / 8), 0) ** 2,
}


@both_ways
@any_interval
@pytest.mark.parametrize("kind", CHANGES)
def test_change_is_followed_by_the_third_reading(kind, interval, auto):
    values = noisy(CHANGES[kind])
    assert outside(follow(values, interval, auto=auto)[0], values) < 0.5


@both_ways
@pytest.mark.parametrize("spike_at", [3, 4, 6, 14])
@pytest.mark.parametrize("spike", [-127, 85, 40])
def test_a_spike_stays_out_and_does_not_slow_the_fall_that_follows(spike, spike_at, auto):
    values = [22 + 0.1 * (index % 2) for index in range(spike_at + 3)]
    values += [22 - 0.6 * step for step in range(1, 10)] + [16.5, 16.6] * 3
    sent, values[spike_at] = [*values[:spike_at], spike, *values[spike_at + 1 :]], np.nan
    assert outside(follow(sent, 300, auto=auto, repeats="ignore")[0], values) < 0.5


@both_ways
@pytest.mark.parametrize("first", [85, -127, 0])
def test_a_wrong_first_value_stands_for_two_readings_at_most(first, auto):
    estimates, _ = follow([first, *noisy([19] * 30)], 300, auto=auto)
    assert_allclose(estimates[2:], 19, atol=0.5)


@both_ways
def test_a_step_is_confirmed_by_its_repeats(auto):
    estimates, _ = follow([21, 21.1, 21, 21.1, 21.2, 21.1] + [5.1] * 6, 300, auto=auto, repeats="ignore")
    assert_allclose(estimates[8:], 5.1, atol=0.3)


def test_a_spike_that_a_radio_sends_three_times_over_is_one_reading():
    readings = [(60 * index, "s", {"v": 20 + index % 2 / 10}) for index in range(10)]
    readings += [(600 + copy / 10, "s", {"v": 90}) for copy in range(3)]
    sensor = {"use": "direct", "field": "v", "std": 0.1, "repeats": "ignore"}
    result = fuse(make_spec({"use": "random_walk", "noise": 0.01}, {"s": sensor}), readings)
    assert outcomes(result)[-3:] == ["gated", "ignored", "ignored"]


@both_ways
def test_the_std_shows_the_doubt_until_the_matter_is_settled(auto):
    estimates, stds = follow(noisy([20] * 40 + [30] + [20] * 3), auto=auto)
    assert estimates[40] == pytest.approx(20, abs=0.2)
    assert 10 < 1.96 * stds[40] < 25
    assert max(stds[39], stds[41]) < 0.2


@pytest.mark.parametrize("confirm", [1, 2, 6])
@pytest.mark.parametrize("on_sensor", [False, True])
def test_confirm_sets_the_number_of_readings(confirm, on_sensor):
    sensor = {"fields": {"t": {"measures": "level", "std": 0.1}}, "confirm": confirm if on_sensor else None}
    spec = make_spec({"level": {"noise": 0.01}}, {"a": sensor}, confirm=9 if on_sensor else confirm)
    found = fuse(spec, [(i, "a", {"t": value}) for i, value in enumerate([20] * 10 + [30] * 8)]).estimates
    assert np.flatnonzero(found.mean[:, 0] > 25)[0] == 9 + confirm


@pytest.mark.many_readings
@pytest.mark.parametrize(("step", "late"), [(2, 0), (70, 1)])
def test_learnt_jumps_are_followed_sooner_unless_another_confirm_than_the_default_is_given(step, late):
    values = noisy(([0] * 150 + [step] * 150) * 5)
    unset, default, other = (follow(values, auto=True, confirm=n)[0] for n in (None, 3, 4))
    assert (default == unset).all()
    assert (np.abs(unset - values) > step / 2)[-310:].sum() == 2 * late
    assert (np.abs(other - values) > step / 2)[-310:].sum() == 2 * 3


def test_the_doubt_of_a_sensor_that_another_contradicts_is_not_shown():
    readings = [(i / 2, "ab"[i % 2], {"t": 20 + 9 * (i > 40 and i % 2)}) for i in range(100)]
    found = fuse(room_spec("ab"), readings).estimates
    assert_allclose(found.mean[:, 0], 20, atol=0.01)
    assert found.std[44:].max() < 0.1


def owntracks(messages):
    return Fuser(parse_config(preset("owntracks").text)).feed_many(messages)


@pytest.mark.many_readings
@pytest.mark.parametrize("glitches", [0, 0.03])
@pytest.mark.parametrize("seed", range(5))
def test_a_phone_is_followed_through_a_day(seed, glitches):
    messages, places = phone_day(np.random.default_rng(seed), glitches)
    assert furthest_outside(owntracks(messages), places) < 200


@pytest.mark.parametrize(
    "interval", [60, *(pytest.param(s, marks=pytest.mark.many_readings) for s in (900, 3600))]
)
def test_a_car_that_reports_rarely_is_followed_within_two_fixes(interval):
    places = [np.array([52 + max(index - 4, 0) * 33 * interval / 111_200, 5]) for index in range(12)]
    messages = [
        ("owntracks/u/car", json.dumps({"_type": "location", "lat": lat, "lon": lon, "acc": 9, "tst": time}))
        for time, (lat, lon) in zip(range(1_772_000_000, 2**31, interval), places, strict=False)
    ]
    assert furthest_outside(owntracks(messages), places) < 200


@pytest.mark.many_readings
@pytest.mark.parametrize("repeats", ["count", "ignore"])
@pytest.mark.parametrize("standby", [0, 4])
def test_the_estimate_ends_up_at_a_value_that_keeps_coming(standby, repeats):
    values = [*np.random.default_rng(0).integers(30, 600, 120), *[standby] * 30]
    estimates, _ = follow(values, 60, auto=True, repeats=repeats)
    assert estimates[122] > 50
    assert_allclose(estimates[123:], standby, atol=1)


def test_that_holds_for_ignored_repeats_with_given_noise_too():
    estimates, _ = follow([*noisy([21] * 20), *[21.3] * 6], repeats="ignore")
    assert estimates[22] < 21.15 and estimates[23:] == pytest.approx([21.3] * 3)


def test_a_wrong_value_that_is_repeated_must_still_outlast_confirm():
    estimates, _ = follow([*noisy([21] * 30), *[0] * 6, *noisy([21] * 3)], auto=True, confirm=7)
    assert estimates.min() > 20.5


@pytest.mark.many_readings
@pytest.mark.parametrize("auto", [False, True])
def test_a_reset_goes_into_the_level_and_not_into_the_rate(auto):
    truth = 0.05 * (np.arange(200) % 120)
    values = noisy(truth, 0.004)
    noises = {"noise": "auto", "trend_noise": "auto"} if auto else {"noise": 1e-4, "trend_noise": 1e-7}
    sensor = {"use": "direct", "field": "v", "std": "auto" if auto else 0.004}
    spec = make_spec({"use": "level_trend"} | noises, {"s": sensor})
    found = fuse(spec, [(30 * k, "s", {"v": value}) for k, value in enumerate(values)]).estimates.mean
    assert_allclose(30 * found[40:, 1], 0.05, atol=0.01)
    # Until the third reading the old rise is taken to go on.
    assert outside(found[:, 0], values) < 0.11
