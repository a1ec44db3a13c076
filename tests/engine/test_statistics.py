"""A right model is consistent, a wrong one is found out, and the sums are what they claim to be."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from kalmq.diagnostics.evidence import NIS_BUCKETS
from tests.support.fusion import batch, disorder, fuse, in_pieces, make_engine, make_spec
from tests.support.scenes import cart_run, cart_spec, room_spec, rover_run, rover_spec, wrapped


@cache
def carts():
    rng = np.random.default_rng(20)
    runs = [cart_run(rng, 240, str(device)) for device in range(500)]
    readings = batch(cart_spec(), [reading for run, _ in runs for reading in run])
    return readings, np.concatenate([truth for _, truth in runs])


def nees(misses, covariances):
    return np.einsum("ki,kij,kj->", misses, np.linalg.inv(covariances), misses) / misses.size


@pytest.mark.slow
def test_a_right_linear_model_has_unit_nees():
    readings, truth = carts()
    found = make_engine(cart_spec(publish={"covariance": True})).process(readings).estimates
    assert nees(found.mean - truth, found.covariance) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.many_readings
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_right_model_has_unit_nis_and_fails_the_whiteness_test_as_often_as_chance(shuffled):
    engine, readings = make_engine(cart_spec()), carts()[0]
    engine.process(disorder(readings, np.random.default_rng(21), 20) if shuffled else readings)
    evidence = engine.evidence(engine.devices)
    assert_allclose(evidence.nis_mean.mean(axis=0), 1, atol=0.05)
    assert 0.03 < (evidence.whiteness_p < 0.05).mean() < 0.07


@pytest.mark.many_readings
def test_too_little_process_noise_fails_the_whiteness_test():
    engine = make_engine(cart_spec(noise=0.5 / 30))
    engine.process(carts()[0])
    assert (engine.evidence(engine.devices).whiteness_p < 0.05).mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_a_right_nonlinear_model_has_unit_nis_and_nees(estimator):
    rng, spec = np.random.default_rng(22), rover_spec(True, estimator=estimator, publish={"covariance": True})
    runs = [rover_run(rng, 150, str(device)) for device in range(200)]
    engine = make_engine(spec)
    found = engine.process(batch(spec, [reading for run, _ in runs for reading in run])).estimates
    misses = found.mean - np.concatenate([truth for _, truth in runs])
    misses[:, 2] = wrapped(misses[:, 2])
    assert nees(misses, found.covariance) == pytest.approx(1, abs=0.05)
    assert engine.evidence(engine.devices).nis_mean[:, 1].mean() == pytest.approx(1, abs=0.05)


def known_innovations(values, **options):
    """A state that is known exactly makes each reading its own normalised innovation."""
    spec = make_spec({"a": {"initial": 0, "initial_std": 0}}, {"s": {"z": {"measures": "a", "std": 1}}})
    engine = make_engine(spec, **options)
    engine.process(batch(spec, [(i, "s", {"z": value}) for i, value in enumerate(values)]))
    return engine


def test_statistics_match_their_definitions_and_include_gated_readings():
    values = np.random.default_rng(23).normal(size=450)
    values[100] = 30
    engine = known_innovations(values, whole=True)
    evidence, clipped = engine.evidence(["d"]), np.clip(values, -5, 5)
    r = np.array([clipped[lag:] @ clipped[:-lag] for lag in range(1, 11)]) / (clipped @ clipped)
    statistic = 450 * 452 * (r**2 / (450 - np.arange(1, 11))).sum()
    assert evidence.whiteness_p[0, 0] == pytest.approx(chi2.sf(statistic, 10))
    assert evidence.nis_mean[0, 0] == pytest.approx(np.mean(values**2))
    assert (evidence.samples[0, 0], evidence.gated[0, 0], evidence.interval[0, 0]) == (450, 1, 1)
    counts, sums = engine.nis_histogram()
    assert (counts[0] == np.histogram(values**2, [0, *NIS_BUCKETS, np.inf])[0]).all()
    assert sums[0] == pytest.approx(np.sum(values**2))


def test_the_live_window_forgets_and_counts_frozen_values():
    evidence = known_innovations([3.0] * 200 + [0.5] * 250).evidence(["d"])
    assert (evidence.count[0, 0], evidence.samples[0, 0], evidence.repeats[0, 0]) == (450, 150, 250)
    assert (evidence.nis_mean[0, 0], evidence.mean[0, 0, 0]) == (0.25, 0.5)


def test_histogram_counters_never_fall_between_scrapes():
    rng, spec = np.random.default_rng(24), cart_spec()
    engine, readings, scrapes = make_engine(spec), disorder(batch(spec, cart_run(rng, 200)[0]), rng, 20), []
    for row in range(len(readings)):
        in_pieces(engine, readings.take(np.array([row])), rng)
        counts, sums = engine.nis_histogram()
        scrapes.append([*counts.cumsum(axis=1).ravel(), *sums])
    assert (np.diff(scrapes, axis=0) >= 0).all()
    assert counts.sum() == 200


def test_a_reading_that_only_starts_the_filter_is_no_sample():
    spec = room_spec()
    engine = make_engine(spec)
    engine.process(batch(spec, [(i, "a", {"t": 20}) for i in range(3)]))
    assert (engine.evidence(["d"]).count[0, 0], engine.evidence(["d"]).samples[0, 0]) == (3, 2)


@pytest.mark.many_readings
@pytest.mark.parametrize(("true_std", "expected"), [(3, 3), (0.4, 0.4), (50, 5), (0.01, 0.2)])
def test_adaptation_finds_the_noise_within_its_bounds(true_std, expected):
    sensor = {"fields": {"z": {"measures": "a", "std": 1}}, "adapt": {"window": 200}}
    spec = make_spec({"a": {"initial": 0, "initial_std": 0}}, {"s": sensor})
    values = np.random.default_rng(25).normal(0, true_std, 3000)
    details = fuse(spec, [(i, "s", {"z": z}) for i, z in enumerate(values)], details=True).details
    assert np.exp(details.log_determinant[-1000:] / 2).mean() == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize(
    ("value", "anchor", "stuck"),
    [
        (lambda i: i % 3, lambda i: i % 3, True),
        (lambda i: 1, lambda i: i, True),
        (lambda i: i % 2, lambda i: i % 3, False),
        (lambda i: i % 2, lambda i: i, False),
    ],
    ids=["each anchor frozen", "frozen while the anchor moves", "two values", "two values, moving anchor"],
)
def test_frozen_values_are_found_among_anchors_taken_in_turn(value, anchor, stuck):
    spec = make_spec({"a": {"noise": 1}}, {"s": {"z": {"measures": "a - msg.anchor", "std": 1}}}, gate=False)
    engine = make_engine(spec)
    engine.process(batch(spec, [(i, "s", {"z": value(i), "anchor": anchor(i)}) for i in range(150)]))
    assert (engine.evidence(["d"]).repeats[0, 0] >= 30) == stuck
