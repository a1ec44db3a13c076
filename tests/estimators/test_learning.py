"""`noise: auto` and `std: auto`, against filters that are told the truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.fusion import batch, fuse, make_engine, make_spec
from tests.support.scenes import cart_run, cart_spec

AUTO = {"use": "direct", "field": "v", "std": "auto"}


def walk_spec(noise="auto", **sensor):
    return make_spec({"use": "random_walk", "noise": noise}, {"s": AUTO | sensor})


def run(spec, times, values):
    """Values have a row for each device. Returns the estimates, their std and what was learnt."""
    engine, names = make_engine(spec), [str(index) for index in range(len(values))]
    readings = [
        (time, "s", {"v": value}, name)
        for name, row in zip(names, values, strict=True)
        for time, value in zip(times, row, strict=True)
    ]
    found = engine.process(batch(spec, readings)).estimates
    shape = np.shape(values)
    return found.mean[:, 0].reshape(shape), found.std[:, 0].reshape(shape), engine.evidence(names)


def informed(times, values, noise, std):
    x, P, out = values[:, 0], std**2, [values[:, 0]]
    for gap, z in zip(np.diff(times), values.T[1:], strict=True):
        P += noise**2 * gap
        x, P = x + P / (P + std**2) * (z - x), P * std**2 / (P + std**2)
        out.append(x)
    return np.transpose(out)


def walks(noise, std, uneven=False, devices=20, count=800):
    rng = np.random.default_rng(4)
    gaps = np.round(rng.exponential(1, count), 3) + 0.001 if uneven else np.ones(count)
    truth = 50 * std + np.cumsum(rng.normal(0, noise * gaps**0.5, (devices, count)), axis=1)
    return np.cumsum(gaps), truth, rng.normal(truth, std)


def rms(errors):
    return np.sqrt(np.mean(errors[:, 200:] ** 2))


@pytest.mark.slow
@pytest.mark.many_readings
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("noise", [0.05, 0.3, 1, 5])
def test_auto_comes_within_a_tenth_of_the_filter_that_knows(noise, uneven, scale):
    times, truth, values = walks(noise * scale, scale, uneven)
    mean, std, _ = run(walk_spec(), times, values)
    assert rms(mean - truth) < 1.1 * rms(informed(times, values, noise * scale, scale) - truth)
    assert 0.9 < np.mean((np.abs(mean - truth) < 1.96 * std)[:, 200:]) < 0.99 + (noise > 1)


@pytest.mark.many_readings
@pytest.mark.parametrize(("noise", "std"), [("auto", "auto"), (0.5, "auto"), ("auto", 2)])
def test_what_is_learnt_is_the_truth_and_nis_is_one(noise, std):
    times, _, values = walks(0.5, 2, devices=100)
    evidence = run(walk_spec(noise, std=std), times, values)[2]
    expected = [true for true, given in ((0.5, noise), (2, std)) if given == "auto"]
    assert_allclose(np.median(evidence.learnt, axis=0), expected, rtol=0.15)
    assert evidence.nis_mean.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.many_readings
def test_each_device_learns_its_own():
    times, _, values = walks(0.3, 1, devices=1)
    learnt = run(walk_spec(), times, [values[0], 1000 * values[0]])[2].learnt
    assert_allclose(learnt[1], 1000 * learnt[0], rtol=1e-6)


@pytest.mark.many_readings
def test_spikes_neither_move_the_estimate_nor_teach_a_wide_std():
    times, truth, values = walks(0.3, 1)
    spiky = values + 30 * np.random.default_rng(5).choice([-1, 0, 1], values.shape, p=[0.01, 0.98, 0.01])
    mean, _, evidence = run(walk_spec(), times, spiky)
    assert np.median(np.sqrt(np.mean((mean - truth)[:, 200:] ** 2, axis=1))) < 1.15 * rms(
        informed(times, values, 0.3, 1) - truth
    )
    assert np.median(evidence.learnt[:, 1]) == pytest.approx(1, abs=0.15)


@pytest.mark.many_readings
@pytest.mark.parametrize("std", [0.02, 0.3])
def test_quantised_values_come_out_no_worse_than_they_went_in(std):
    times, truth, _ = walks(0.05, 1, count=3000, devices=5)
    values = np.round(np.random.default_rng(6).normal(truth, std))
    mean, _, _ = run(walk_spec(), times, values)
    assert rms(mean - truth) < (1.05 if std < 0.1 else 0.6) * rms(values - truth)


@pytest.mark.many_readings
@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize("level", [0, 21.5])
def test_a_long_constant_run_does_not_make_it_deaf(level, before):
    rng = np.random.default_rng(7)
    truth = np.concatenate([np.full(before + 20_000, level), level + 0.02 * np.arange(200)])
    values = np.round(rng.normal(truth, 0.1), 1)
    values[before : before + 20_000] = level
    mean, std, _ = run(walk_spec(), np.arange(len(truth)), [values])
    assert np.abs(mean[0] - truth)[-200:].max() < 0.35
    assert 0 < std[0, -201] < 1


@pytest.mark.many_readings
def test_a_sensor_that_gets_noisier_is_smoothed_more():
    times, truth, values = walks(0.1, 0.2, count=2000)
    values[:, 1000:] = np.random.default_rng(8).normal(truth[:, 1000:], 2)
    mean, _, _ = run(walk_spec(), times, values)
    assert rms((mean - truth)[:, 1200:]) < 1.25 * rms((informed(times, values, 0.1, 2) - truth)[:, 1200:])


@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_a_model_of_two_states_and_two_sensors_learns_all_three_values(estimator):
    start, rng = {"initial": 0, "initial_std": 10}, np.random.default_rng(9)
    spec = make_spec(
        {"x": {"rate": "v", **start}, "v": {"noise": "auto", **start}},
        {"place": {"x": {"measures": "x", "std": "auto"}}, "speed": {"v": {"measures": "v", "std": "auto"}}},
        estimator=estimator,
    )
    readings, truth = cart_run(rng, 4000)
    learning, knowing = (fuse(each, readings).estimates.mean - truth for each in (spec, cart_spec()))
    assert (learning[400:].std(axis=0) < 1.1 * knowing[400:].std(axis=0)).all()


@pytest.mark.many_readings
def test_the_worse_of_two_thermometers_gets_the_less_weight():
    times, truth, good = walks(0.1, 0.3, devices=1, count=1500)
    bad = np.random.default_rng(10).normal(truth, 3)
    spec = make_spec({"use": "random_walk", "noise": "auto"}, {"good": AUTO, "bad": AUTO})
    engine = make_engine(spec)
    readings = [(time, "good", {"v": v}) for time, v in zip(times, good[0], strict=True)]
    readings += [(time + 0.5, "bad", {"v": v}) for time, v in zip(times, bad[0], strict=True)]
    engine.process(batch(spec, sorted(readings, key=lambda reading: reading[0])))
    assert_allclose(engine.evidence(["d"]).learnt[0, 1:], [0.3, 3], rtol=0.2)


@pytest.mark.many_readings
def test_adapt_still_works_beside_a_learnt_process_noise():
    times, truth, values = walks(0.3, 2)
    mean, _, _ = run(walk_spec(std=0.7, adapt=True), times, values)
    assert rms(mean - truth) < 0.9 * rms(values - truth)


@pytest.mark.many_readings
def test_a_sensor_that_gets_a_hundred_times_noisier_is_smoothed_again():
    times, truth, values = walks(0.01, 0.02, count=2000, devices=5)
    values[:, 1000:] = np.random.default_rng(8).normal(truth[:, 1000:], 2)
    assert rms((run(walk_spec(), times, values)[0] - truth)[:, 1200:]) < 0.4


@pytest.mark.many_readings
@pytest.mark.parametrize("together", [6, 30])
def test_first_readings_with_one_stamp_are_forgotten(together):
    times, truth, values = walks(0.1, 0.2, devices=5)
    times[:together] = times[together - 1]
    mean, _, _ = run(walk_spec(), times, values)
    assert rms(mean - truth) < 1.1 * rms(informed(times, values, 0.1, 0.2) - truth)


def trend_spec(std="auto"):
    return make_spec(
        {"use": "level_trend", "noise": "auto", "trend_noise": "auto"}, {"s": AUTO | {"std": std}}
    )


@pytest.mark.many_readings
@pytest.mark.parametrize("spec", [walk_spec, trend_spec])
@pytest.mark.parametrize("wrong", [[65535], [2**32 - 1], [-1e30], [1e9, 1e9], [10.1, 4e9]])
def test_a_wrong_beginning_is_forgotten(wrong, spec):
    times, truth, values = walks(0.02, 0.2, devices=5, count=400)
    spoilt = values.copy()
    spoilt[:, : len(wrong)] = wrong
    (mean, std, _), (clean_mean, clean_std, _) = (run(spec(), times, each) for each in (spoilt, values))
    assert rms(mean - truth) < 1.15 * rms(clean_mean - truth)
    assert rms(std) < 1.15 * rms(clean_std)


@pytest.mark.many_readings
@pytest.mark.parametrize("std", ["auto", 0.3])
@pytest.mark.parametrize("ticks_a_reading", [0.09, 0.23, 0.6])
def test_a_tick_of_the_last_digit_is_no_movement(ticks_a_reading, std):
    values = np.floor(7000.3 + ticks_a_reading * np.arange(400))
    found = fuse(trend_spec(std), [(k, "s", {"v": value}) for k, value in enumerate(values)]).estimates
    assert_allclose(found.mean[120:, 1], ticks_a_reading, rtol=0.45)


@pytest.mark.many_readings
def test_the_step_of_a_steady_ramp_is_not_taken_for_its_last_digit():
    values = np.random.default_rng(11).normal(100 + np.arange(200), 0.01)
    assert run(trend_spec(), np.arange(200), [values])[2].learnt[0, -1] < 0.03
