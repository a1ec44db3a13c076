"""`trend_over`: the slope of a line through the level."""

import numpy as np
import pytest

from kalmq.engine.batch import EARLIEST, ETA, LATEST
from tests.support.fusion import batch, make_engine, make_spec, ns

DAY = 86400


def tank(noise="auto", std="auto", **settings):
    sensor = {"use": "direct", "field": "v", "std": std}
    return make_spec({"use": "level_trend", "noise": noise, "trend_over": "2d"}, {"s": sensor}, **settings)


def readings(spec, times, values):
    return batch(spec, [(time, "s", {"v": value}) for time, value in zip(times, values, strict=True)])


def test_it_is_the_slope_of_weighted_least_squares_also_in_a_forecast_and_when_smoothed():
    rng, spec = np.random.default_rng(0), tank(1, 0.001, gate=False)
    times = np.cumsum(rng.integers(600, 9000, 60))
    values = np.cumsum(rng.normal(-1, 1, 60))
    engine = make_engine(spec, smooth=True)
    found = engine.process(readings(spec, times, values)).estimates
    weights = np.diff(np.exp((times - times[-1]) / DAY))
    slope = np.polyfit(times[1:], values[1:], 1, w=np.sqrt(weights))[0]
    assert found.mean[-1, 1] == pytest.approx(slope, rel=1e-6)
    ahead = engine.forecast(["d"], ns(times[-1]), DAY)[1]
    assert ahead.mean[0, 0] == pytest.approx(values[-1] + slope * DAY, rel=1e-6)
    assert engine.finish().mean[:, 1] == pytest.approx(found.mean[:, 1])


@pytest.mark.many_readings
@pytest.mark.parametrize("interval", [120, 1800])
def test_the_time_left_is_right_for_sudden_draws_and_after_a_refill(interval):
    spec, times = tank(zones={"empty": {"when": "level < 0"}}), np.arange(0, 9 * DAY, interval)
    used = 40.0 * ((times + 5 * 3600) // (DAY // 2))
    truth = 900 - used + np.interp(times, [5 * DAY, 5 * DAY + 1200], [0, 500])
    values = np.round(truth + np.random.default_rng(0).normal(0, 3, len(times)))
    found = make_engine(spec).process(readings(spec, times, values)).estimates.zones[times > DAY, 0]
    left = (truth / 80 * DAY)[times > DAY]
    assert np.mean(abs(found[:, ETA] / left - 1) < 0.3) > 0.9
    assert np.mean((found[:, EARLIEST] < left) & ~(found[:, LATEST] < left)) > 0.9


@pytest.mark.many_readings
def test_a_level_that_rests_has_no_eta_and_one_that_then_drains_gets_it():
    spec, times = tank(zones={"empty": {"when": "level < 0"}}), np.arange(0, 10 * DAY, 900)
    truth = 900 - 80 * np.maximum(times / DAY - 4, 0)
    values = truth + np.random.default_rng(0).normal(0, 3, len(times))
    eta = make_engine(spec).process(readings(spec, times, values)).estimates.zones[:, 0, ETA]
    assert np.isnan(eta[(times > DAY) & (times < 4 * DAY)]).mean() > 0.95
    assert eta[-1] == pytest.approx(truth[-1] / 80 * DAY, rel=0.1)
