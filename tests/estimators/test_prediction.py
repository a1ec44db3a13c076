"""Continuous-time prediction against SciPy's integrator and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from tests.support.fusion import fuse, make_spec

GAPS = [300, 86_400, 365 * 86_400]


def predicted(model, seconds, **settings):
    """The estimate after a gap between two readings that only set the input u to 1."""
    spec = make_spec(model, {"s": {"u": {"sets": "u"}}}, publish={"covariance": True}, **settings)
    result = fuse(spec, [(0, "s", {"u": 1}), (seconds, "s", {"u": 1})])
    assert not result.event.any()
    return result.estimates.mean[1], result.estimates.covariance[1]


def state(rate, initial, noise=0.0, **more):
    return {"rate": rate, "initial": initial, "initial_std": 0.2, "noise": noise, **more}


def integrated(f, jacobian, noise, x, seconds):
    n = len(x)

    def slope(_, y):
        A, P = np.array(jacobian(y[:n])), y[n:].reshape(n, n)
        return [*f(y[:n]), *(A @ P + P @ A.T + noise(y[:n])).ravel()]

    start = [*x, *(0.04 * np.eye(n)).ravel()]
    end = solve_ivp(slope, (0, seconds), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return end[:n], end[n:].reshape(n, n)


def assert_close(found, expected, tolerance):
    assert_allclose(found[0], expected[0], rtol=tolerance, atol=tolerance)
    std = np.sqrt(np.diag(expected[1]))
    assert_allclose(found[1] / np.outer(std, std), expected[1] / np.outer(std, std), atol=tolerance)


ROVER = {
    "x": state("2 * u * cos(heading)", 1, 0.02),
    "y": state("2 * u * sin(heading)", -2, 0.02),
    "heading": state("0.3", 0.5, 0.04),
}
PENDULUM = {"angle": state("rate", 2.5), "rate": state("-9.8 * sin(angle) - 0.3 * u * rate", 0, 0.1)}


@pytest.mark.parametrize("seconds", [0.001, 0.1, 3, 60])
def test_turning_rover_agrees_with_solve_ivp(seconds):
    expected = integrated(
        lambda x: [2 * np.cos(x[2]), 2 * np.sin(x[2]), 0.3],
        lambda x: [[0, 0, -2 * np.sin(x[2])], [0, 0, 2 * np.cos(x[2])], [0, 0, 0]],
        lambda x: np.diag([0.02, 0.02, 0.04]) ** 2,
        [1, -2, 0.5],
        seconds,
    )
    assert_close(predicted(ROVER, seconds), expected, 1e-6)


@pytest.mark.parametrize("seconds", [0.01, 1, 20])
def test_pendulum_agrees_with_solve_ivp(seconds):
    expected = integrated(
        lambda x: [x[1], -9.8 * np.sin(x[0]) - 0.3 * x[1]],
        lambda x: [[0, 1], [-9.8 * np.cos(x[0]), -0.3]],
        lambda x: np.diag([0, 0.01]),
        [2.5, 0],
        seconds,
    )
    assert_close(predicted(PENDULUM, seconds), expected, 1e-6)


def test_noise_through_a_state_dependent_matrix_agrees_with_solve_ivp():
    model = {
        "states": {"vx": state("0", 1), "vy": state("0", 0), "heading": state("u", 0)},
        "disturbances": {"thrust": {"noise": 0.5, "into": {"vx": "cos(heading)", "vy": "sin(heading)"}}},
    }

    def noise(x):
        push = 0.5 * np.array([np.cos(x[2]), np.sin(x[2]), 0])
        return np.outer(push, push)

    expected = integrated(lambda x: [0, 0, 1], lambda x: np.zeros((3, 3)), noise, [1, 0, 0], 2)
    assert_close(predicted(model, 2), expected, 1e-6)


@pytest.mark.parametrize("seconds", [0.5, *GAPS])
def test_damped_velocity_is_right_after_any_gap(seconds):
    model = {"x": state("v", 5), "v": state("-u * v / 10", 2, 0.3)}
    left, q = np.exp(-seconds / 10), 0.09
    F = np.array([[1, 10 * (1 - left)], [0, left]])
    cross = 50 * q * (1 - left) ** 2
    Q = [[100 * q * (seconds - 20 * (1 - left) + 5 * (1 - left**2)), cross], [cross, 5 * q * (1 - left**2)]]
    assert_close(predicted(model, seconds), (F @ [5, 2], 0.04 * F @ F.T + Q), 1e-8)


@pytest.mark.parametrize("seconds", [0.5, *GAPS])
def test_damped_spring_is_right_after_any_gap(seconds):
    model = {"x": state("v", 5), "v": state("4 * (u - x) - 0.02 * v", 0, 0.3)}
    A = np.array([[0, 1], [-4, -0.02]])
    F, steady = expm(A * min(seconds, 1e4)), solve_continuous_lyapunov(A, -np.diag([0, 0.09]))
    expected = F @ [4, 0] + [1, 0], steady + F @ (0.04 * np.eye(2) - steady) @ F.T
    assert_close(predicted(model, seconds), expected, 1e-9)


@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
@pytest.mark.parametrize("seconds", GAPS)
def test_rover_crosses_a_long_gap_and_its_uncertainty_covers_the_circle(seconds, estimator):
    mean, covariance = predicted(ROVER, seconds, estimator=estimator)
    centre = np.array([1 - 2 / 0.3 * np.sin(0.5), -2 + 2 / 0.3 * np.cos(0.5)])
    assert np.isfinite(covariance).all()
    assert np.hypot(*(mean[:2] - centre)) < (1.01 if estimator == "ekf" else 3) * 2 / 0.3
    assert np.diag(covariance)[:2].sum() > (2 / 0.3) ** 2


@pytest.mark.parametrize("seconds", GAPS)
def test_pendulum_comes_to_rest_over_a_long_gap(seconds):
    steady = solve_continuous_lyapunov(np.array([[0, 1], [-9.8, -0.3]]), -np.diag([0, 0.01]))
    assert_close(predicted(PENDULUM, seconds), ([0, 0], steady), 1e-6)
