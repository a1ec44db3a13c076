"""States without a prior start from the readings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from tests.support.fusion import events, fuse, make_spec, outcomes
from tests.support.scenes import cart_spec, room_spec, rover_run, rover_spec, wrapped

RANGE = {"range": {"measures": "hypot(x - msg.ax, y - msg.ay)", "std": 0.1}}
ANCHORS = np.array([(0.0, 0.0), (10.0, 0.0), (0.0, 8.0), (10.0, 9.0)])


def ranges(place, anchors, count, rng, start=0.0):
    readings = []
    for index in range(count):
        anchor = anchors[index % len(anchors)]
        distance = np.hypot(*(place - anchor)) + rng.normal(0, 0.1)
        readings.append((start + index / 10, "s", {"range": distance, "ax": anchor[0], "ay": anchor[1]}))
    return readings


def test_first_reading_is_the_estimate_and_counts_once():
    found = fuse(room_spec(), [(0, "a", {"t": 1e9})]).estimates
    assert (found.mean[0, 0], found.std[0, 0]) == (1e9, pytest.approx(0.1))


def test_two_positions_give_the_velocity():
    found = fuse(
        cart_spec(noise=0, prior=False), [(0, "place", {"x": 100}), (2, "place", {"x": 700})]
    ).estimates
    assert_allclose(found.mean[-1], [700, 300])
    assert_allclose(found.std[-1], [2, 2 * np.sqrt(2) / 2])


def test_nothing_is_published_until_a_nonlinear_fit_has_readings_to_spare():
    readings, _ = rover_run(np.random.default_rng(0), 6)
    result = fuse(rover_spec(), readings)
    assert outcomes(result) == ["fused"] * 6
    assert result.estimates.row.tolist() == [5]


def test_a_sensor_that_never_reports_does_not_hold_the_others_back_for_long():
    sensors = {"a": {"z": {"measures": "warmth", "std": 1}}, "b": {"z": {"measures": "damp", "std": 1}}}
    readings = [(i, "a", {"z": 20}) for i in range(14)] + [(14, "b", {"z": 55})]
    found = fuse(make_spec({"warmth": {}, "damp": {}}, sensors), readings).estimates
    assert found.row.tolist() == [11, 12, 13, 14]
    assert found.std[0, 1] >= 1e6
    assert_allclose([found.mean[-1], found.std[-1]], [[20, 55], [14**-0.5, 1]])


@pytest.mark.parametrize("bearing", [-3.1, -1.5, 0.0, 0.7, 3.14])
@pytest.mark.parametrize("distance", [0.5, 40, 5e4])
def test_one_range_and_bearing_give_the_place_and_its_covariance(distance, bearing):
    fields = {
        "r": {"measures": "hypot(x, y)", "std": 0.3},
        "b": {"measures": "atan2(y, x)", "std": 0.002, "angle": True},
    }
    spec = make_spec({"x": {}, "y": {}}, {"s": fields}, publish={"covariance": True})
    found = fuse(spec, [(0, "s", {"r": distance, "b": bearing})]).estimates
    turn = np.array([[np.cos(bearing), -np.sin(bearing)], [np.sin(bearing), np.cos(bearing)]])
    assert_allclose(found.mean[0], turn @ [distance, 0], atol=1e-5)
    expected = turn @ np.diag([0.3, 0.002 * distance]) ** 2 @ turn.T
    assert_allclose(found.covariance[0], expected, atol=1e-3 * expected.max())


@pytest.mark.many_readings
@pytest.mark.parametrize("origin", [(0, 0), (598_000, 6_643_000)])
@pytest.mark.parametrize("seed", range(10))
def test_ranges_give_the_least_squares_place(seed, origin):
    rng = np.random.default_rng(seed)
    place, anchors = rng.uniform(-10, 20, 2) + origin, ANCHORS + origin
    readings = ranges(place, anchors, 8, rng)
    found = fuse(make_spec({"x": {}, "y": {}}, {"s": RANGE}), readings).estimates
    distances = np.array([values["range"] for _, _, values in readings])
    fit = least_squares(
        lambda p: (np.hypot(*(p + place - np.tile(anchors, (2, 1))).T) - distances) / 0.1, [0, 0]
    )
    std = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    assert_allclose(found.std[-1], std, rtol=0.05)
    assert (np.abs(found.mean[-1] - place - fit.x) < 0.2 * std).all()
    assert (np.abs(found.mean - place) < 5 * found.std).all(), "a mirror image was published"


@pytest.mark.many_readings
@pytest.mark.parametrize("wrong", range(4))
def test_an_outlier_among_the_first_ranges_is_left_out(wrong):
    place = np.array([3.0, 5.0])
    readings = ranges(place, ANCHORS, 16, np.random.default_rng(wrong))
    readings[wrong][2]["range"] += 25
    found = fuse(make_spec({"x": {}, "y": {}}, {"s": RANGE}), readings).estimates
    assert_allclose(found.mean[-1], place, atol=0.15)


@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "ukf", "particle"])
def test_rovers_find_their_place_and_heading_from_anywhere(estimator):
    rng, spec, errors = np.random.default_rng(1), rover_spec(estimator=estimator, particles=500), []
    for _ in range(30):
        readings, truth = rover_run(rng, 24, start=rng.uniform([-15, -8, -np.pi], [15, 20, np.pi]))
        found = fuse(spec, readings).estimates
        miss = found.mean[-1] - truth[-1]
        errors.append(np.array([*miss[:2], wrapped(miss[2])]) / found.std[-1])
    assert np.abs(errors).max() < 4.5
    assert 0.6 < np.mean(np.square(errors)) < 1.5


def test_after_a_long_outage_ranges_find_the_place_anew():
    rng, spec = np.random.default_rng(2), make_spec({"x": {"noise": 1}, "y": {"noise": 1}}, {"s": RANGE})
    elsewhere = np.array([25.0, -12.0])
    readings = ranges(np.array([3.0, 5.0]), ANCHORS, 20, rng) + ranges(
        elsewhere, ANCHORS, 6, rng, start=86_400
    )
    result = fuse(spec, readings)
    assert "gated" not in outcomes(result)
    assert not events(result)
    assert (np.abs(result.estimates.mean[-1] - elsewhere) < 3 * result.estimates.std[-1]).all()
    assert result.estimates.std[-1].max() < 2


@pytest.mark.parametrize("heading", np.linspace(-3, 3, 7))
def test_an_unknown_heading_is_not_read_out_of_a_faint_hint(heading):
    states = {
        "x": {"rate": "cos(h)", "noise": 0.1},
        "y": {"rate": "sin(h)", "noise": 0.1},
        "h": {"angle": True},
    }
    sensors = {
        "gps": {axis: {"measures": axis, "std": 2} for axis in "xy"},
        "compass": {"h": {"measures": "h", "std": 0.1, "angle": True}},
        "s": RANGE,
    }
    readings = [
        (0, "gps", {"x": 9, "y": 10}),
        (0.07, "s", {"range": 15.5, "ax": 0, "ay": 0}),
        (0.1, "compass", {"h": heading}),
    ]
    found = fuse(make_spec(states, sensors), readings).estimates
    assert np.abs(found.mean[:, :2] - [9, 10]).max() < 2
    assert found.mean[-1, 2] == pytest.approx(heading, abs=0.02)


@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(10))
def test_a_few_rough_signal_strengths_are_not_published_as_a_place(seed):
    rng, place, readings = np.random.default_rng(seed), np.array([3.0, 5.0]), []
    for index in range(30):
        anchor = ANCHORS[index % 4]
        rssi = -60 - 16 * np.log10(np.hypot(*(place - anchor))) + rng.normal(0, 3)
        readings.append((index / 10, "s", {"rssi": rssi, "ax": anchor[0], "ay": anchor[1]}))
    field = {"rssi": {"measures": "-60 - 16 * log10(hypot(x - msg.ax, y - msg.ay))", "std": 3}}
    found = fuse(make_spec({"x": {"noise": 0.5}, "y": {"noise": 0.5}}, {"s": field}), readings).estimates
    assert np.abs(found.mean - place).max() < 15


@pytest.mark.parametrize("measures", ["level", "level**3"])
def test_noise_that_depends_on_the_state_is_taken_where_the_first_reading_puts_it(measures):
    spec = make_spec({"level": {}}, {"s": {"z": {"measures": measures, "std": f"0.02 * abs({measures})"}}})
    found, power = fuse(spec, [(0, "s", {"z": 8000})]).estimates, 1 if measures == "level" else 3
    assert_allclose(
        [found.mean[0, 0], found.std[0, 0]], 8000 ** (1 / power) * np.array([1, 0.02 / power]), rtol=1e-4
    )
