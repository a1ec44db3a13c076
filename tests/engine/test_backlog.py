"""Readings without stamps that arrive all at once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmq.engine.batch import UNSTAMPED
from tests.support.fusion import Reading, batch, fuse, make_engine, make_spec, outcomes
from tests.support.scenes import EPOCH, cart_spec, room_spec


def arriving(arrivals, values, sensor="a", key="t"):
    return [
        Reading(EPOCH + time, sensor, {key: value}, received=EPOCH + time, flags=UNSTAMPED)
        for time, value in zip(arrivals, values, strict=True)
    ]


def after(spec, readings):
    engine = make_engine(spec)
    return engine.process(batch(spec, readings)), engine.evidence(["d"])


@pytest.mark.many_readings
@pytest.mark.parametrize(("silence", "apart"), [(12, 3e-6), (1440, 3e-6), (1440, 0.2)])
def test_a_backlog_is_spread_out_and_sets_neither_interval_nor_verdict(silence, apart):
    spec = make_spec({"level": {"noise": 0.05}}, {"a": {"t": {"measures": "level", "std": 0.3}}})
    values = 100 - 0.1 * np.arange(140) + np.random.default_rng(0).normal(0, 0.3, 140)
    on_time = 12.0 * np.arange(140)
    result, evidence = after(
        spec, arriving([*on_time[:20], *(228 + silence + apart * np.arange(120))], values)
    )
    expected = fuse(spec, arriving(on_time, values)).estimates
    assert "gated" not in outcomes(result)
    assert result.estimates.mean[-1] == pytest.approx(expected.mean[-1], abs=0.05)
    assert result.estimates.std[-1] == pytest.approx(expected.std[-1], rel=0.2)
    assert 10 < evidence.interval[0, 0] < 24
    assert evidence.samples[0, 0] <= 22


def test_two_sensors_of_a_backlog_share_the_time_that_is_put_in():
    times = np.arange(200.0)
    arrivals = np.where(times < 50, times, 50 + (times - 50) * 1e-5)
    readings = arriving(arrivals, 3 * times, "place", "x") + arriving(
        arrivals + 2e-6, [3] * 200, "speed", "v"
    )
    result = fuse(cart_spec(noise=0.05), sorted(readings, key=lambda reading: reading.time))
    assert "gated" not in outcomes(result)
    assert_allclose(result.estimates.mean[-1], [597, 3], atol=2.5)


def test_a_device_that_is_first_heard_in_a_backlog_learns_its_interval_afterwards():
    arrivals = [*(1e-5 * np.arange(100)), 60, 120]
    assert after(room_spec(), arriving(arrivals, [20] * 102))[1].interval[0, 0] == pytest.approx(60, rel=0.01)


@pytest.mark.parametrize(
    "arrivals",
    [
        pytest.param((5 * np.arange(20)[:, None] + 1e-3 * np.arange(8)).ravel(), id="bursts"),
        pytest.param([*(60 * np.arange(20)), *(1200 + np.arange(140))], id="new pace"),
    ],
)
def test_a_sensors_own_bursts_and_a_quicker_pace_are_no_backlog(arrivals):
    readings = arriving(arrivals, np.random.default_rng(0).normal(20, 0.1, 160))
    result, evidence = after(room_spec(), readings)
    stamped = fuse(room_spec(), [reading._replace(flags=0) for reading in readings])
    assert_allclose(result.estimates.mean, stamped.estimates.mean)
    assert evidence.samples[0, 0] == 159
