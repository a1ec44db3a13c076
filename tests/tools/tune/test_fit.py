"""Tuning on simulated fleets, whose true values are known."""

import numpy as np
import pytest
from scipy import optimize

from kalmq.config.errors import ConfigError
from kalmq.tools.simulate import Plan, simulate
from kalmq.tools.tune.summary import summarise
from kalmq.tools.tune.tuner import Tuner
from tests.benchmarks.tuning.fleets import ROOMS, ROVERS, spec_of
from tests.benchmarks.tuning.recovery import worst_error, wrong_starts

LEVEL = """
filters:
  f:
    model:
      %s
    sensors:
      s: {topic: "s/{device}", time: ts, %s}
"""
WALK = "states: {x: {noise: %s, initial: 0, initial_std: 1}}"
DIRECT = "fields: {z: {measures: x, std: %s}}"


def record(text, seconds=1000, devices=4):
    spec = spec_of(text)
    return {spec.name: simulate(spec, Plan(devices=devices), seconds).readings}


def settings_of(tuning):
    return {own.setting: own for report in tuning.filters for own in report.settings}


@pytest.fixture(scope="module")
def rooms():
    return simulate(ROOMS.spec(), ROOMS.plan(4, 0, outliers=0.01, late=0.1, duplicates=0.05), 1000).readings


@pytest.mark.slow
@pytest.mark.parametrize(
    "start", list(wrong_starts(ROOMS)), ids=lambda own: " ".join(f"{v:.2g}" for v in own.values())
)
def test_recovers_the_truth_from_30_times_wrong_with_outliers(rooms, start):
    assert worst_error(ROOMS, rooms, start) < 0.1


@pytest.mark.slow
def test_recovers_the_truth_of_a_nonlinear_model():
    readings = simulate(ROVERS.spec(), ROVERS.plan(4, 0, outliers=0.01), 700).readings
    start = {"slip": 1 / 30, "wobble": 30, "range": 30, "bearing": 30, "gps": 30}

    assert worst_error(ROVERS, readings, start) < 0.1


def test_agrees_with_a_plain_maximum_likelihood_fit_and_its_errors():
    recording = record(LEVEL % (WALK % 0.1, DIRECT % 0.3), 2500, devices=1)
    values = recording["f"].values[:2000, 0].tolist()

    def cost(logs):
        q, r = np.exp(2 * logs).tolist()
        x, p, innovations = 0.0, 1.0, []
        for z in values:
            innovations.append((z - x, p + r))
            x, p = x + p / (p + r) * (z - x), p * r / (p + r) + q
        e, s = np.array(innovations).T
        return (np.log(s) + e**2 / s).sum() / 2

    best = optimize.minimize(cost, np.log([0.1, 0.3]), method="Nelder-Mead").x
    hessian = optimize.approx_fprime(best, lambda at: optimize.approx_fprime(at, cost, 1e-3), 1e-3)

    found = settings_of(Tuner(LEVEL % (WALK % 1, DIRECT % 1)).tune(recording)).values()

    assert [own.after for own in found] == pytest.approx(np.exp(best), rel=0.02)
    errors = [np.log(own.high / own.low) / 4 for own in found]
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=0.25)


def test_the_held_out_part_is_not_fitted_and_vetoes_a_fit_that_does_worse():
    text = LEVEL % (WALK % 0.1, DIRECT % 0.6)
    recording = record(LEVEL % (WALK % 0.1, DIRECT % 0.3), devices=1)
    plain = Tuner(text).tune(recording)
    recording["f"].values[800:] += np.random.default_rng(0).normal(0, 0.7, (200, 1))

    changed = Tuner(text).tune(recording)

    assert changed.filters[0].settings == plain.filters[0].settings
    assert changed.text == text != plain.text
    assert plain.filters[0].after.log_likelihood > plain.filters[0].before.log_likelihood
    assert "Nothing was changed" in summarise(changed)
    assert "Nothing was changed" not in summarise(plain)


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "mean"), [(0.4, 30), (300, 0)])
def test_fits_marked_parameters_and_no_others(tau, mean):
    model = (
        "parameters: {tau: {value: %s, tune: true}, mean: {value: %s, tune: true}, gain: 2}\n"
        "      states: {x: {rate: (mean - x) / tau, noise: 0.2, initial: -3, initial_std: 1}}"
    )
    sensor = "fields: {z: {measures: gain * x, std: 0.3}}"

    found = settings_of(
        Tuner(LEVEL % (model % (tau, mean), sensor)).tune(record(LEVEL % (model % (10, -3), sensor), 2000))
    )

    fitted = found["model.parameters.tau"]
    assert 8 < fitted.low < 10 < fitted.high < 13
    assert found["model.parameters.mean"].after == pytest.approx(-3, rel=0.03)
    assert "model.parameters.gain" not in found


def test_writes_library_options_that_were_left_to_their_defaults():
    truth = LEVEL % ("{use: random_walk, noise: 0.5}", "use: direct, field: z, std: 2")
    text = LEVEL % ("use: random_walk  # slow", "use: direct, field: z, std: 0.1")

    tuning = Tuner(text).tune(record(truth))

    noise, std = (own.after for own in settings_of(tuning).values())
    assert (noise, std) == pytest.approx((0.5, 2), rel=0.1)
    assert tuning.text == LEVEL % (
        f"use: random_walk  # slow\n      noise: {noise:g}",
        f"use: direct, field: z, std: {std:g}",
    )


def test_a_value_without_readings_is_reported_and_kept():
    readings = simulate(ROOMS.spec(), ROOMS.plan(2, 0), 500).readings

    tuning = Tuner(ROOMS.text(desk=7)).tune({"rooms": readings.take(np.flatnonzero(readings.sensor == 0))})

    assert [own.status for own in settings_of(tuning).values()] == ["fitted", "fitted", "undetermined"]
    assert "std: 1.4}" in tuning.text


def test_noise_that_is_not_there_gets_an_upper_bound():
    tuning = Tuner(LEVEL % (WALK % 0.1, DIRECT % 1)).tune(record(LEVEL % (WALK % 0, DIRECT % 0.3)))

    noise = settings_of(tuning)["model.states.x.noise"]
    assert noise.status == "upper_bound"
    assert 0 < noise.after < noise.high < noise.before / 25


def test_a_coarse_sensor_is_not_taken_for_a_perfect_one():
    recording = record(LEVEL % (WALK % 0.001, DIRECT % 0.001), devices=2)
    recording["f"].values[:] = recording["f"].values.round(1)

    tuning = Tuner(LEVEL % (WALK % 1, DIRECT % 1)).tune(recording)

    assert settings_of(tuning)["sensors.s.fields.z.std"].after == pytest.approx(0.1 / 12**0.5, rel=0.2)
    assert tuning.filters[0].after.fields[0].gated == 0
    assert "steps of 0.1," in tuning.filters[0].notes[0]


def test_a_resent_value_is_pointed_out():
    recording = record(LEVEL % (WALK % 0.1, DIRECT % 0.3), 200, devices=1)
    recording["f"].values[1::2] = recording["f"].values[::2]

    assert "`repeats: ignore`" in Tuner(LEVEL % (WALK % 1, DIRECT % 1)).tune(recording).filters[0].notes[0]


def test_absurd_readings_do_not_mislead_the_search():
    recording = record(LEVEL % (WALK % 0.1, DIRECT % 0.3), 2000, devices=2)
    recording["f"].values[37::100] = 65535

    found = settings_of(Tuner(LEVEL % (WALK % 3, DIRECT % 0.01)).tune(recording)).values()

    assert [own.after for own in found] == pytest.approx([0.1, 0.3], rel=0.1)


def test_values_with_the_same_effect_are_reported_together():
    model = WALK + "\n      disturbances: {gust: {noise: %s, into: {x: 1}}}"

    tuning = Tuner(LEVEL % (model % (3, 0.2), DIRECT % 1)).tune(
        record(LEVEL % (model % (0.3, 0.4), DIRECT % 0.3))
    )

    own, gust, std = settings_of(tuning).values()
    assert (own.tied_to, gust.tied_to, std.status) == ([gust.setting], [own.setting], "fitted")
    assert np.hypot(own.after, gust.after) == pytest.approx(0.5, rel=0.1)


def test_leaves_alone_what_is_kept_or_comes_from_the_environment(rooms):
    text = ROOMS.text(drift=5).replace("std: 0.3", 'std: "${WALL_STD:-0.3}"')

    tuning = Tuner(text, keep=["sensors.desk.*"]).tune({"rooms": rooms})

    (noise,) = settings_of(tuning).values()
    assert tuning.text == text.replace("noise: 0.25", f"noise: {noise.after:g}")
    assert list(tuning.filters[0].left_alone.values()) == ["comes from the environment", "named by --keep"]


@pytest.mark.slow
def test_filters_that_share_a_value_are_fitted_together():
    second = LEVEL.replace("filters:\n  f:", "  g:").replace("s/", "t/")
    text = LEVEL % (WALK % 1, DIRECT % "&std 1") + second % (WALK % 1, DIRECT % "*std")
    recording = record(LEVEL % (WALK % 0.1, DIRECT % 0.3)) | {
        "g": record(LEVEL % (WALK % 0.2, DIRECT % 0.3))["f"]
    }

    f, g = (
        [own.after for own in sorted(report.settings, key=lambda own: own.setting)]
        for report in Tuner(text).tune(recording).filters
    )

    assert f[1] == g[1]
    assert (f[0], g[0], f[1]) == pytest.approx((0.1, 0.2, 0.3), rel=0.1)


def test_says_why_it_cannot_tune(rooms):
    with pytest.raises(ConfigError, match=r"(?s)nothing to tune.*an expression"):
        Tuner(LEVEL % (WALK % 0, DIRECT % "msg.accuracy"))
    with pytest.raises(ConfigError, match="matches no setting"):
        Tuner(ROOMS.text(), keep=["sensors.dsk.fields.t.std"])
    with pytest.raises(ConfigError, match="too short"):
        Tuner(ROOMS.text()).tune({"rooms": rooms.take(np.arange(10))})
