"""`reports: on_change`, repeats as a sign of life, and a state's `range`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kalmq.config.errors import ConfigError
from kalmq.config.loader import parse_config
from kalmq.models.resolve import resolve
from tests.support.fusion import batch, fuse, make_engine, make_spec, ns
from tests.support.scenes import EPOCH


def meter(reports, noise=1e-5, std=0.003):
    """It counts 1 an hour for an hour, and reports each minute while it does."""
    model = {"use": "level_trend", "noise": noise, "trend_noise": noise}
    spec = make_spec(model, {"s": {"use": "direct", "field": "v", "std": std, "reports": reports}})
    engine = make_engine(spec)
    engine.process(batch(spec, [(EPOCH + 60 * i, "s", {"v": round(7 + i / 60, 3)}) for i in range(61)]))
    return spec, engine


@pytest.mark.parametrize("values", [{}, {"noise": "auto", "std": "auto"}], ids=["given", "auto"])
@pytest.mark.parametrize(("reports", "total", "rate"), [("on_change", 8, 0), ("regularly", 11, 1)])
def test_silence_stops_a_total_and_its_rate_only_if_it_means_no_change(reports, total, rate, values):
    _, engine = meter(reports, **values)
    assert_allclose(engine.latest(["d"]).mean[0] * [1, 3600], [8, 1], atol=0.05)
    later, _ = engine.forecast(["d"], ns(EPOCH + 4 * 3600), 0)
    assert_allclose(later.mean[0] * [1, 3600], [total, rate], atol=0.15 if rate else 0.01)


def test_a_report_after_a_silence_is_taken_at_once_and_the_rate_comes_back():
    spec, engine = meter("on_change")
    readings = [(EPOCH + 5 * 3600 + 60 * i, "s", {"v": round(8 + (i + 1) / 30, 3)}) for i in range(15)]
    found = engine.process(batch(spec, readings)).estimates
    assert_allclose(found.mean[:, 0], [values["v"] for _, _, values in readings], atol=0.02)
    assert 3600 * found.mean[-1, 1] == pytest.approx(2, abs=0.1)


def test_a_repeat_that_is_ignored_is_still_a_sign_of_life():
    sensor = {"use": "direct", "field": "v", "std": 0.2, "repeats": "ignore"}
    engine = make_engine(spec := make_spec({"use": "random_walk", "noise": 0.01}, {"s": sensor}))
    engine.process(batch(spec, [(EPOCH + 60 * i, "s", {"v": 4 + 0.1 * (i == 1)}) for i in range(120)]))
    assert engine.forecast(["d"], ns(EPOCH + 7200), 0)[0].age[0] == 60


@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "ukf", "particle"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_trend_does_not_carry_the_estimate_past_a_bound(sign, estimator):
    def levels(states, **options):
        model = {"use": "level_trend", "states": states}
        spec = make_spec(model, {"s": {"use": "direct", "field": "v", "std": 1}}, estimator=estimator)
        engine = make_engine(spec, **options)
        readings = [(EPOCH + 30 * i, "s", {"v": sign * min(60 + i, 100)}) for i in range(90)]
        found = engine.process(batch(spec, readings[:42])).estimates
        ahead = engine.forecast(["d"], ns(EPOCH + 30 * 42), 600)
        rest = engine.process(batch(spec, readings[42:])).estimates
        return sign * np.concatenate([each.mean[:, 0] for each in (found, *ahead, rest)])

    bounded = levels({"level": {"range": [0, 100] if sign > 0 else [-100, None]}})
    assert bounded.max() == 100 < levels({}).max() - 1
    assert bounded[-1] > 99


def test_smoothed_estimates_keep_the_bounds_too():
    spec = make_spec({"a": {"noise": 0.1, "range": [0, None]}}, {"s": {"v": {"measures": "a", "std": 1}}})
    engine = make_engine(spec, smooth=True)
    values = np.random.default_rng(0).normal(-0.2, 1, 200)
    engine.process(batch(spec, [(i, "s", {"v": value}) for i, value in enumerate(values)]))
    assert engine.finish().mean.min() >= 0


@pytest.mark.parametrize("low", [0, -90, 720])
@pytest.mark.parametrize("auto", [False, True])
def test_a_direction_wraps_into_its_range(low, auto):
    rng = np.random.default_rng(1)
    truth = low + 40 * np.sin(np.arange(400) / 30)
    state = {"noise": "auto" if auto else 0.3, "period": 360, "range": [low, low + 360]}
    sensor = {"use": "direct", "measures": "a", "field": "v", "std": "auto" if auto else 8}
    readings = [(30 * i, "s", {"v": value % 360}) for i, value in enumerate(rng.normal(truth, 8))]
    found = fuse(make_spec({"a": state}, {"s": sensor}), readings).estimates.mean[:, 0]
    assert low <= found.min() < low + 5 < low + 355 < found.max() < low + 360
    assert np.sqrt(np.mean(((found - truth + 180) % 360 - 180) ** 2)) < 5.5


CONFIG = """\
filters:
  f:
    confirm: 3
    model:
      states:
        a:
          noise: auto
          initial: 0
          initial_std: 1
          period: null
          range: [0, 1]
    sensors:
      s:
        topic: "{device}"
        reports: regularly
        fields:
          v: {measures: a, std: auto}
"""


@pytest.mark.parametrize(
    ("old", "new", "line", "remedy"),
    [
        ("confirm: 3", "confirm: 0", 3, "1"),
        ("confirm: 3", "confirm: 2.5", 3, "integer"),
        ("reports: regularly", "reports: on-change", 15, "on_change"),
        ("range: [0, 1]", "range: [1, 0]", 11, "[lowest, highest]"),
        ("range: [0, 1]", "range: 100", 11, "[lowest, highest]"),
        ("range: [0, 1]", "range: [0, .nan]", 11, "number"),
        ("period: null", "period: 360", 11, "[0, 360]"),
        ("noise: auto", "noise: Auto", 7, "auto"),
        ("noise: auto", "noise: automatic", 7, "auto"),
        ("initial_std: 1", "initial_std: auto", 9, "Give a number"),
        ("measures: a", "measures: auto", 17, "Give a number"),
    ],
)
def test_a_bad_value_is_located_and_has_a_remedy(old, new, line, remedy):
    with pytest.raises(ConfigError) as error:
        resolve(parse_config(CONFIG.replace(old, new), name="k.yaml"))
    assert str(error.value).startswith(f"k.yaml:{line}: ")
    assert remedy in str(error.value).split(": ", 1)[1]
