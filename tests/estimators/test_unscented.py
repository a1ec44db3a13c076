import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose

from tests.support.fusion import batch, fuse, make_engine, make_spec
from tests.support.scenes import wrapped

NOISE = np.diag([0.1, 0.1, 0.05]) ** 2


def move(x, _):
    return np.array([x[0] + np.cos(x[2]), x[1] + np.sin(x[2]), x[2] + 0.2])


def look(x):
    return np.array([np.hypot(x[0] - 30, x[1]), np.arctan2(x[1], 30 - x[0])])


def scene(points, angle=False):
    start = {"initial": 1, "initial_std": 0.5}
    states = {
        "x": {"next": "x + cos(h)", "noise": 0.1, **start},
        "y": {"next": "y + sin(h)", "noise": 0.1, **start},
        "h": {"next": "h + 0.2", "noise": 0.05, "angle": angle, **start},
    }
    fields = {
        "r": {"measures": "hypot(x - 30, y)", "std": 0.2},
        "b": {"measures": "atan2(y, 30 - x)", "std": 0.02},
    }
    settings = {"estimator": "ukf", "sigma_points": points, "gate": False, "publish": {"covariance": True}}
    rng, truth, values = np.random.default_rng(5), np.ones(3), []
    for _ in range(40):
        values.append(look(truth) + rng.normal(0, [0.2, 0.02]))
        truth = move(truth, 1) + rng.normal(0, [0.1, 0.1, 0.05])
    readings = [(i, "s", {"r": r, "b": b}) for i, (r, b) in enumerate(values)]
    return make_spec({"states": states, "step": 1}, {"s": fields}, **settings), readings, values


def filterpy_run(points, values):
    sigma = MerweScaledSigmaPoints(3, **points)
    reference = UnscentedKalmanFilter(3, 2, 1, look, move, sigma)
    reference.x, reference.P, reference.Q = np.ones(3), 0.25 * np.eye(3), NOISE
    reference.R, means, covariances = np.diag([0.2, 0.02]) ** 2, [], []
    for index, z in enumerate(values):
        if index:
            reference.predict()
        # FilterPy would reuse the points from before Q was added, which is not exact even for a linear model.
        reference.sigmas_f = sigma.sigma_points(reference.x, reference.P)
        reference.update(z)
        means.append(reference.x.copy())
        covariances.append(reference.P.copy())
    return reference, np.array(means), np.array(covariances)


@pytest.mark.parametrize(
    "points", [{"alpha": 0.5, "beta": 2, "kappa": 0}, {"alpha": 1, "beta": 0, "kappa": 1}]
)
def test_filter_and_smoother_agree_with_filterpy(points):
    spec, readings, values = scene(points)
    engine = make_engine(spec, smooth=True)
    found, smoothed = engine.process(batch(spec, readings)).estimates, engine.finish()
    reference, means, covariances = filterpy_run(points, values)
    assert_allclose(found.mean, means, rtol=1e-9, atol=1e-9)
    assert_allclose(found.covariance, covariances, atol=1e-10)
    means, covariances, _ = reference.rts_smoother(means, covariances)
    assert_allclose(smoothed.mean, means, rtol=1e-9, atol=1e-9)
    assert_allclose(smoothed.covariance, covariances, atol=1e-10)


def test_an_angle_that_wraps_gives_the_estimate_of_one_that_does_not():
    points = {"alpha": 0.5, "beta": 2, "kappa": 0}
    spec, readings, values = scene(points, angle=True)
    found, (_, means, covariances) = fuse(spec, readings).estimates, filterpy_run(points, values)
    assert means[-1, 2] > 2 * np.pi
    means[:, 2] = wrapped(means[:, 2])
    assert_allclose(found.mean, means, atol=1e-9)
    assert_allclose(found.covariance, covariances, atol=1e-10)


def test_bearings_on_both_sides_of_the_cut_average_on_the_circle():
    def estimate(side):
        states = {"x": {"initial": side * 10, "initial_std": 2}, "y": {"initial": 0, "initial_std": 2}}
        bearing = {"b": {"measures": "atan2(y, x)", "std": 0.05, "angle": True}}
        spec = make_spec(states, {"s": bearing}, estimator="ukf")
        return fuse(spec, [(0, "s", {"b": np.arctan2(side, side * 10)})]).estimates

    assert_allclose(estimate(-1).mean, -estimate(1).mean, atol=1e-12)
    assert_allclose(estimate(-1).std, estimate(1).std)
