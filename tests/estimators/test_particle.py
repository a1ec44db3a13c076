import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.support.fusion import Reading, fuse, make_spec
from tests.support.scenes import cart_run, cart_spec


@pytest.mark.many_readings
def test_linear_model_gives_the_kalman_filter():
    readings, _ = cart_run(np.random.default_rng(6), 80)
    exact = fuse(cart_spec(), readings).estimates
    found = fuse(cart_spec(estimator="particle", particles=20_000), readings).estimates
    assert np.sqrt(np.mean(((found.mean - exact.mean) / exact.std) ** 2)) < 0.06
    assert np.abs(found.std / exact.std - 1).mean() < 0.03
    assert found.nis.mean() == pytest.approx(exact.nis.mean(), rel=0.05)


@pytest.mark.many_readings
def test_beats_the_ekf_when_readings_leave_two_peaks():
    """A distance from the origin does not tell left from right, until the cart is pushed."""
    rng, readings, truth = np.random.default_rng(7), [], []
    for device in map(str, range(60)):
        x, push = rng.normal(0.5, 4), 0.0
        for second in range(16):
            x += push + rng.normal(0, 0.05)
            push = 0.1 * (second >= 5)
            readings.append(Reading(second, "s", {"d": abs(x) + rng.normal(0, 0.1), "push": push}, device))
            truth.append(x)

    def error(**settings):
        states = {"x": {"rate": "push", "noise": 0.05, "initial": 0.5, "initial_std": 4}}
        fields = {"d": {"measures": "abs(x)", "std": 0.1}, "push": {"sets": "push"}}
        found = fuse(make_spec(states, {"s": fields}, **settings), readings).estimates
        return np.sqrt(np.mean((found.mean[15::16, 0] - truth[15::16]) ** 2))

    assert error(estimator="particle", particles=2000) < 0.1 * error()


@pytest.mark.many_readings
@pytest.mark.parametrize("value", [1.0, 4.0])
def test_student_t_noise_gives_the_posterior_of_numerical_integration(value):
    field = {"z": {"measures": "x", "std": 0.5, "student_t": 3}}
    states = {"x": {"initial": 0, "initial_std": 1, "noise": 1}}
    spec = make_spec(states, {"s": field}, estimator="particle", particles=100_000, gate=False)
    found = fuse(spec, [(0, "s", {"z": value}, device) for device in "abcdefghij"]).estimates
    grid = np.linspace(-8, 8, 20_001)
    weight = stats.norm.pdf(grid) * stats.t.pdf(value - grid, 3, scale=0.5 / np.sqrt(3))
    mean = np.average(grid, weights=weight)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weight))
    assert_allclose([found.mean.mean(), found.std.mean()], [mean, std], atol=0.04 * std)


def test_a_reading_far_sharper_than_the_cloud_does_not_collapse_it():
    states = {"x": {"initial": 0, "initial_std": 1000}}
    spec = make_spec(states, {"s": {"z": {"measures": "x", "std": 0.01}}}, estimator="particle")
    found = fuse(spec, [(0, "s", {"z": 345.6})]).estimates
    assert found.mean[0, 0] == pytest.approx(345.6, abs=0.005)
    assert found.std[0, 0] == pytest.approx(0.01, rel=0.25)


def test_each_device_has_its_own_random_numbers_whatever_else_is_in_the_batch():
    spec = cart_spec(estimator="particle", particles=100)
    first, second = (cart_run(np.random.default_rng(8), 10, device)[0] for device in "ab")
    together = fuse(spec, first + second).estimates.mean
    assert (together[10:] == fuse(spec, second).estimates.mean).all()
    assert (together[10:] != together[:10]).all()


@pytest.mark.parametrize("timing", [{}, {"step": 1}], ids=["continuous", "discrete"])
def test_particles_on_both_sides_of_the_seam_average_to_the_seam(timing):
    states = {"wind": {"noise": 2, "period": 360, "initial": 179, "initial_std": 5}}
    sensors = {"vane": {"z": {"measures": "wind", "std": 3, "period": 360}}}
    spec = make_spec({"states": states} | timing, sensors, estimator="particle", particles=60)
    found = fuse(spec, [(k, "vane", {"z": 179 if k % 2 else -179}) for k in range(4)]).estimates
    assert abs(found.mean[-1, 0]) > 176 and found.std[-1, 0] < 5
