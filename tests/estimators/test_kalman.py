"""The Kalman filter, through the engine, against FilterPy, NumPy and SciPy."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are, solve_discrete_are
from scipy.optimize import least_squares

from tests.support.fusion import fuse, make_spec
from tests.support.scenes import cart_run, cart_spec, cart_step

FULL = {"publish": {"covariance": True}, "gate": False}


def prior(mean=0.0, std=1.0):
    return {"initial": mean, "initial_std": std}


@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_linear_model_agrees_with_filterpy(estimator):
    readings, _ = cart_run(np.random.default_rng(1), 300)
    found = fuse(cart_spec(estimator=estimator, **FULL), readings).estimates
    reference = KalmanFilter(2, 1)
    reference.P *= 100
    for index, reading in enumerate(readings):
        F, Q = cart_step(reading.time - readings[max(index - 1, 0)].time)
        reference.predict(F=F, Q=Q)
        H, R = ([[1.0, 0]], 4.0) if reading.sensor == "place" else ([[0, 1.0]], 0.09)
        reference.update(*reading.values.values(), R=R, H=np.array(H))
        assert_allclose(found.mean[index], reference.x.ravel(), rtol=1e-9, atol=1e-9)
        assert_allclose(found.covariance[index], reference.P, rtol=1e-9, atol=1e-12)
        assert found.nis[index] == pytest.approx(reference.mahalanobis**2, rel=1e-9, abs=1e-9)


def test_discrete_model_with_input_and_full_covariances_agrees_with_filterpy():
    Q, R = [[0.04, 0.01], [0.01, 0.09]], [[0.5, 0.2], [0.2, 0.3]]
    states = {"a": {"next": "0.9 * a + 0.2 * b", **prior()}, "b": {"next": "0.7 * b + 0.5 * push", **prior()}}
    sensors = {
        "control": {"push": {"sets": "push"}},
        "pair": {"fields": {"p": {"measures": "a + b"}, "q": {"measures": "b"}}, "covariance": R},
    }
    spec = make_spec({"states": states, "step": 0.1, "covariance": Q}, sensors, **FULL)
    reference = KalmanFilter(2, 2, 1)
    reference.F, reference.B = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0], [0.5]])
    reference.H, reference.Q, reference.R = np.array([[1.0, 1], [0, 1]]), np.array(Q), np.array(R)
    rng, readings, tick, push = np.random.default_rng(2), [], 0, 0.0
    for steps in [0, *rng.integers(1, 40, 50)]:
        for _ in range(steps):
            reference.predict(u=push)
        tick, push, z = tick + steps, rng.normal(), rng.normal(size=2)
        time = tick / 10 + (rng.uniform(-0.04, 0.04) if steps else 0)
        readings += [(time, "pair", {"p": z[0], "q": z[1]}), (time, "control", {"push": push})]
        reference.update(z)
    found = fuse(spec, readings).estimates
    assert_allclose(found.mean[-1], reference.x.ravel(), rtol=1e-9)
    assert_allclose(found.covariance[-1], reference.P, rtol=1e-9)


def test_absent_field_is_skipped_rather_than_zero():
    both = {"p": {"measures": "a", "std": 1}, "q": {"measures": "b", "std": 1}}
    found = fuse(make_spec({"a": prior(5), "b": prior(7)}, {"s": both}), [(0, "s", {"p": 6})]).estimates
    assert_allclose(found.mean[0], [5.5, 7])
    assert_allclose(found.std[0], [0.5**0.5, 1])


def range_and_bearing(**settings):
    fields = {
        "r": {"measures": "hypot(x, y)", "std": 0.1},
        "b": {"measures": "atan2(y, x)", "std": 0.01, "angle": True},
    }
    return make_spec({"x": prior(-10, 3), "y": prior(0.5, 3)}, {"radar": fields}, **FULL, **settings)


def test_nonlinear_update_wraps_the_angle_like_filterpy():
    def h(x):
        return np.array([np.hypot(*x), np.arctan2(x[1], x[0])])

    def jacobian(x):
        return np.array([x / np.hypot(*x), [-x[1], x[0]] / (x @ x)])

    reference = ExtendedKalmanFilter(2, 2)
    reference.x, reference.P, reference.R = np.array([-10, 0.5]), 9 * np.eye(2), np.diag([0.01, 1e-4])
    reference.update(np.array([11, -3.1 + 2 * np.pi]), jacobian, h)
    found = fuse(range_and_bearing(), [(0, "radar", {"r": 11, "b": -3.1})]).estimates
    assert_allclose(found.mean[0], reference.x, rtol=1e-9)
    assert_allclose(found.covariance[0], reference.P, rtol=1e-9)


def test_iterated_update_finds_the_most_probable_state():
    def misses(p):
        return [(np.hypot(*p) - 12) / 0.1, (np.arctan2(p[1], p[0]) - 2.7) / 0.01, *((p - [-10, 0.5]) / 3)]

    best = least_squares(misses, [-10, 4], xtol=1e-14, ftol=1e-14).x
    reading = [(0, "radar", {"r": 12, "b": 2.7})]
    assert_allclose(fuse(range_and_bearing(iterations=20), reading).estimates.mean[0], best, atol=1e-6)
    assert np.hypot(*(fuse(range_and_bearing(), reading).estimates.mean[0] - best)) > 0.5


@pytest.mark.parametrize("forgetting", [1.0, 0.95])
def test_calibration_is_weighted_least_squares(forgetting):
    rng = np.random.default_rng(3)
    raw = rng.uniform(0, 100, 200)
    value = 1.07 * raw - 3 + rng.normal(0, 0.2, 200)
    spec = make_spec(
        {"states": {"gain": {}, "offset": {}}, "forgetting": forgetting},
        {"s": {"value": {"measures": "gain * msg.raw + offset", "std": 0.2}}},
        **FULL,
    )
    found = fuse(spec, [(i, "s", {"raw": raw[i], "value": value[i]}) for i in range(200)]).estimates
    weight = np.sqrt(forgetting ** np.arange(200)[::-1]) / 0.2
    design = np.column_stack([raw, np.ones(200)]) * weight[:, None]
    assert_allclose(found.mean[-1], np.linalg.lstsq(design, value * weight)[0], rtol=1e-9)
    assert_allclose(found.covariance[-1], np.linalg.inv(design.T @ design), rtol=1e-9)


@pytest.mark.parametrize("still", [400, pytest.param(10_000, marks=pytest.mark.many_readings)])
def test_forgetting_does_not_wind_up_while_the_input_stands_still(still):
    spec = make_spec(
        {"states": {"gain": prior(1), "offset": prior()}, "forgetting": 0.9},
        {"s": {"value": {"measures": "gain * msg.raw + offset", "std": 0.2}}},
    )
    raws = [5.0] * still + [1.0, 9.0] * 20
    result = fuse(spec, [(i, "s", {"raw": raw, "value": 2 * raw + 1}) for i, raw in enumerate(raws)])
    assert not result.event.any()
    assert_allclose(result.estimates.mean[-1], [2, 1], atol=1e-4)


@pytest.mark.many_readings
def test_density_sensor_tends_to_the_kalman_bucy_filter():
    states = {"x": {"rate": "v", **prior()}, "v": {"rate": "-2 * x - 0.5 * v", "noise": 0.8, **prior()}}
    spec = make_spec(states, {"s": {"x": {"measures": "x", "density": 0.1}}}, **FULL)
    A = np.array([[0, 1], [-2, -0.5]])
    steady = solve_continuous_are(A.T, np.array([[1.0], [0]]), np.diag([0, 0.64]), 0.01)

    def error(rate):
        found = fuse(spec, [(i / rate, "s", {"x": 0.0}) for i in range(8 * rate)]).estimates
        return np.abs(found.covariance[-1] / steady - 1).max()

    assert error(2000) < 2e-3
    assert error(200) / error(2000) == pytest.approx(10, rel=0.05)


def test_correlated_noise_reaches_the_riccati_solution_with_a_cross_term():
    F, H = np.array([[0.9, 0.3], [0, 0.8]]), np.array([[1.0, 0]])
    Q, R, M = np.diag([0.25, 0.09]), np.array([[0.16]]), np.array([[0.1], [-0.05]])
    states = {
        "a": {"next": "0.9 * a + 0.3 * b", "noise": 0.5, **prior()},
        "b": {"next": "0.8 * b", "noise": 0.3, **prior()},
    }
    sensor = {
        "fields": {"z": {"measures": "a", "std": 0.4}},
        "cross_covariance": {"a": {"z": 0.1}, "b": {"z": -0.05}},
    }
    values = np.random.default_rng(4).normal(size=200)
    spec = make_spec({"states": states, "step": 1}, {"s": sensor}, **FULL)
    found = fuse(spec, [(i, "s", {"z": z}) for i, z in enumerate(values)]).estimates

    P = solve_discrete_are(F.T, H.T, Q, R, s=M)
    S, predicted = H @ P @ H.T + R, np.zeros(2)
    for z in values:
        innovation = z - H @ predicted
        filtered = predicted + P @ H.T / S @ innovation
        predicted = F @ predicted + (F @ P @ H.T + M) / S @ innovation
    assert_allclose(found.covariance[-1], P - P @ H.T @ H @ P / S, rtol=1e-9)
    assert_allclose(found.mean[-1], filtered, rtol=1e-9)


def test_outputs_carry_the_propagated_uncertainty():
    model = {"states": {"vx": prior(3, 0.2), "vy": prior(4, 0.1)}, "outputs": {"speed": "hypot(vx, vy)"}}
    spec = make_spec(model, {"s": {"z": {"measures": "vx + vy", "std": 0.1}}}, **FULL)
    found = fuse(spec, [(0, "s", {"z": 7})]).estimates
    slope = np.array([0.6, 0.8])
    assert found.mean[0, 2] == pytest.approx(5)
    assert found.std[0, 2] == pytest.approx(np.sqrt(slope @ found.covariance[0] @ slope))


def test_parameters_differ_by_device():
    spec = make_spec(
        {"level": {}},
        {"s": {"z": {"measures": "gain * level", "std": 1}}},
        parameters={"gain": 1},
        devices={"b": {"gain": 4}},
    )
    found = fuse(spec, [(0, "s", {"z": 8}, "a"), (0, "s", {"z": 8}, "b")]).estimates
    assert_allclose([found.mean[:, 0], found.std[:, 0]], [[8, 2], [1, 0.25]])


def test_details_hold_the_innovation_and_the_residual():
    spec = make_spec({"a": prior(1, 3)}, {"s": {"z": {"measures": "a", "std": 4}}})
    details = fuse(spec, [(0, "s", {"z": 6})], details=True).details
    found = [details.innovation[0, 0], details.residual[0, 0], details.normalised[0, 0]]
    assert_allclose([*found, details.log_determinant[0]], [5, 5 * 16 / 25, 1, np.log(25)])
