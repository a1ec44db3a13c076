"""The engine's model as the tools call it, against values worked out by hand or by SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from kalmq.config.errors import ConfigError
from kalmq.estimators.system import System
from tests.support.fusion import fuse, make_spec

SENSOR = {"s": {"z": {"measures": "x", "std": 1}}}
SPRING = {"x": {"rate": "v"}, "v": {"rate": "2 * (5 - x) - 0.5 * v", "noise": 0.8}}
A, Q = np.array([[0, 1], [-2, -0.5]]), np.diag([0, 0.64])


def test_a_stationary_model_starts_where_it_would_settle():
    mean, covariance = System(make_spec({"states": SPRING, "stationary": True}, SENSOR)).prior()
    assert_allclose(mean, [5, 0], atol=1e-9)
    assert_allclose(covariance, linalg.solve_continuous_lyapunov(A, -Q), atol=1e-9)


def test_so_does_a_discrete_one():
    model = {"states": {"x": {"next": "0.6 * x + 2", "noise": 0.8}}, "step": 1, "stationary": True}
    mean, covariance = System(make_spec(model, SENSOR)).prior()
    assert (mean[0], covariance[0, 0]) == pytest.approx((5, 1))


def test_a_model_that_runs_away_cannot_be_stationary():
    with pytest.raises(ConfigError, match="stationary"):
        System(make_spec({"states": {"x": {"rate": "x", "noise": 1}}, "stationary": True}, SENSOR)).prior()


def test_a_state_that_starts_from_the_readings_has_no_prior():
    states = {"x": {"noise": 1}, "y": {"initial": 3, "initial_std": 2}}
    mean, covariance = System(make_spec(states, SENSOR)).prior()
    assert_allclose(mean, [np.nan, 3])
    assert_allclose(np.diag(covariance), [np.inf, 4])


def test_the_transition_is_the_matrix_exponential_and_draws_scatter_as_predicted():
    system = System(make_spec(SPRING, SENSOR))
    F, noise = system.transition([5, 0], [], 0.7)
    settled = linalg.solve_continuous_lyapunov(A, -Q)
    assert_allclose(F, linalg.expm(0.7 * A), atol=1e-9)
    assert_allclose(noise, settled - F @ settled @ F.T, atol=1e-9)
    drawn = system.draw(np.tile([5.0, 0], (300, 1)), 0.0, [], 0.7, np.random.default_rng(0))
    assert_allclose(drawn.std(axis=0), np.sqrt(np.diag(noise)), rtol=0.15)


@pytest.mark.parametrize(("steps", "expected"), [(0, (1, 0)), (2, (0.25, 1.25))])
def test_a_discrete_transition_is_a_power_of_the_step(steps, expected):
    system = System(make_spec({"states": {"x": {"next": "0.5 * x", "noise": 1}}, "step": 10}, SENSOR))
    F, noise = system.transition([0], [], 10 * steps)
    assert (F[0, 0], noise[0, 0]) == pytest.approx(expected)


def test_a_nonlinear_state_that_is_known_exactly_at_rest_gets_its_variance_over_a_long_gap():
    system = System(make_spec({"x": {"rate": "min((5 - x) / 2, 1e9)", "noise": 3}}, SENSOR))
    assert system.predict([5], 0.0, [], 100)[1][0, 0] == pytest.approx(9)


def test_a_measurement_has_the_value_slope_and_noise_of_each_case():
    fields = {"z": {"measures": "x * x", "std": 0.5}, "w": {"measures": "v", "density": 2}}
    found = System(make_spec(SPRING, {"s": fields})).measure(0, [[3, 1], [4, 2]], [], [0, 0], dt=0.25)
    assert_allclose(found.h, [[9, 1], [16, 2]])
    assert_allclose(found.H, [[[6, 0], [0, 1]], [[8, 0], [0, 1]]])
    assert_allclose(found.R[0], np.diag([0.25, 16]))


def test_a_reading_sets_an_input_and_moves_an_average():
    model = {"states": {"x": {"rate": "push + usual", "noise": 1}}}
    fields = {"a": {"sets": "push"}, "mean": {"sets": "usual", "value": "msg.a", "over": 10}}
    system = System(make_spec(model, {"drive": fields} | SENSOR))
    assert_allclose(system.inputs(0, [7], [1, 2]), [7, 2])
    assert_allclose(system.inputs(0, [np.nan], [1, 2]), [1, 2])
    assert_allclose(system.averages(0, [0], [1, 2], [7, 7], 10), [1, 7 - 5 / np.e])


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 6])
def test_each_number_of_states_is_predicted_and_corrected_alike(count):
    """The common sizes have code of their own."""
    decaying = {"rate": "-x * x", "noise": 0.1, "initial": 1, "initial_std": 0.2}
    others = {f"other{index}": {"initial": 0, "initial_std": 1} for index in range(count - 1)}
    spec = make_spec({"x": decaying} | others, SENSOR)
    found = fuse(spec, [(0, "s", {"z": 1}), (1, "s", {"z": 1})]).estimates
    # x = 1 / (1 + t), whose slope by its start is 1 / (1 + t)².
    variance = 0.04 / 1.04 / 16 + 0.01 * 31 / 80
    assert found.mean[-1, 0] == pytest.approx(0.5 + 0.5 * variance / (1 + variance), rel=1e-6)
