"""The error budget against its definition: how far the estimate moves if a declared error is there."""

import numpy as np
import pytest

from kalmq.config.errors import ConfigError
from tests.support.fusion import Reading, batch, make_engine, make_spec

ANCHORS = [(0.0, 9.0), (8.0, -5.0), (-7.0, -6.0)]
PLANE = {"use": "damped_velocity", "noise": 0.4, "time_constant": 20}


def published(spec, readings, how="live"):
    engine = make_engine(spec, smooth=how == "smoothed")
    found = engine.process(batch(spec, readings)).estimates
    if how == "forecast":
        return engine.forecast(["d"], round((readings[-1].time + 3) * 1e9))[0]
    return engine.finish() if how == "smoothed" else found


def assert_budget_is_the_response(specs, readings, shifted, how="live", rel=1e-6, since=0):
    """`specs` are without and with the budget; each of `shifted` has one error, a thousandth of its size."""
    plain, budgeted = (published(spec, readings, how) for spec in specs)
    moves = [1000 * (published(specs[0], own, how).mean - plain.mean) for own in shifted]
    expected = sum(move[:, :, None] * move[:, None, :] for move in moves)[since:]
    assert (budgeted.mean == plain.mean).all()
    added = (budgeted.covariance - plain.covariance)[since:]
    assert added == pytest.approx(expected, abs=rel * abs(expected).max())
    assert budgeted.std**2 == pytest.approx(np.diagonal(budgeted.covariance, axis1=1, axis2=2))


def moved(readings, change):
    return [
        own._replace(values={k: v + 1e-3 * change(own, k) for k, v in own.values.items()}) for own in readings
    ]


@pytest.mark.parametrize("how", ["live", "smoothed", "forecast"])
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_errors_of_correlated_fields_and_their_common_one(how, estimator):
    def spec(**budget):
        fields = {
            axis: {"measures": axis} | {key: size[axis] for key, size in budget.items()} for axis in "xy"
        }
        sensors = {
            "a": {"fields": fields, "covariance": [[1, 0.6], [0.6, 2]]},
            "b": {"x": {"measures": "x", "std": 2}},
        }
        return make_spec(PLANE, sensors, estimator=estimator, publish={"covariance": True})

    rng, own, common = np.random.default_rng(0), {"x": 0.5, "y": 1.5}, {"x": 0.7, "y": 0.2}
    readings = [
        Reading(0.7 * k, "b", {"x": rng.normal()})
        if k % 3 == 2
        else Reading(0.7 * k, "a", dict(zip("xy", rng.normal(size=2), strict=True)))
        for k in range(30)
    ]
    sizes = [{"x": own["x"], "y": 0}, {"x": 0, "y": own["y"]}, common]
    shifted = [moved(readings, lambda one, key, size=size: size[key] * (one.sensor == "a")) for size in sizes]
    assert_budget_is_the_response(
        (spec(), spec(systematic=own, common_systematic=common)), readings, shifted, how
    )


def ranges(count=150):
    rng, readings = np.random.default_rng(1), []
    for k in range(count):
        x, y = ANCHORS[k % 3]
        distance = np.hypot(0.05 * k - 3 - x, 1 - y) + rng.normal(0, 0.01)
        readings.append(Reading(0.1 * k, "uwb", {"range": distance, "anchor_x": x, "anchor_y": y}))
    return readings


def ranging(settings=None, **budget):
    sensor = {"use": "range", "anchor_fields": ["ax", "ay"], "std": 0.1, **budget}
    return make_spec(PLANE, {"uwb": sensor}, publish={"covariance": True}, **(settings or {}))


@pytest.mark.many_readings
def test_each_anchor_has_its_own_error():
    readings = ranges()
    shifted = [
        moved(readings, lambda one, key, x=x: 0.3 * (key == "range" and one.values["anchor_x"] == x))
        for x, _ in ANCHORS
    ]
    assert_budget_is_the_response((ranging(), ranging(systematic=0.3)), readings, shifted, rel=0.02)


@pytest.mark.many_readings
def test_stamps_that_may_be_off_widen_the_estimate_along_its_way():
    plain, budgeted = (
        published(spec, ranges()).covariance[-1] for spec in (ranging(), ranging(latency_std=0.4))
    )
    assert (budgeted - plain)[:2, :2] == pytest.approx(np.diag([(0.5 * 0.4) ** 2, 0]), abs=0.004)


@pytest.mark.many_readings
def test_particles_carry_about_the_same_budget():
    def added(settings):
        plain, budgeted = (
            published(ranging(settings, **more), ranges()) for more in ({}, {"systematic": 0.3})
        )
        return np.diag(budgeted.covariance[-1] - plain.covariance[-1])[:2]

    assert added({"estimator": "particle"}) == pytest.approx(added({}), rel=0.15)


def test_an_average_of_many_readings_stays_as_uncertain_as_their_sensor():
    spec = make_spec({"use": "constant"}, {"s": {"use": "direct", "std": 1, "systematic": 0.5}})
    found = published(spec, [Reading(k, "s", {"level": 3.0}) for k in range(400)])
    assert found.std[-1, 0] == pytest.approx(np.hypot(0.5, 1 / 20))


def test_more_anchors_than_the_budget_tells_apart_stay_within_what_they_could_do():
    sensor = {"z": {"measures": "x - msg.at", "std": 1, "systematic": 0.5}}
    spec = make_spec({"x": {"noise": 0.3}}, {"s": sensor})
    found = published(spec, [Reading(k, "s", {"z": -(k % 50), "at": k % 50}) for k in range(300)])
    alone = published(
        make_spec({"x": {"noise": 0.3}}, {"s": {"z": {"measures": "x", "std": 1}}}),
        [Reading(k, "s", {"z": 0}) for k in range(300)],
    )
    assert 0.1 < np.sqrt(found.std[-1, 0] ** 2 - alone.std[-1, 0] ** 2) < 0.3


@pytest.mark.parametrize(
    ("sensor", "words"),
    [
        ({"z": {"measures": "x", "std": 1, "systematic": -1}}, "systematic is a standard deviation"),
        ({"z": {"measures": "x", "std": 1, "common_systematic": "auto"}}, "can be learnt"),
        ({"use": "range", "anchors": {"a": [0]}, "offsets": {"b": 1}}, 'there is no anchor "b"'),
        ({"use": "range", "anchor_fields": ["p"], "drift_std": 1}, 'needs "anchors"'),
        ({"use": "direct", "standstill": {"value": "v"}}, 'the sensor reads no "v"'),
    ],
)
def test_a_bad_value_gets_a_remedy(sensor, words):
    with pytest.raises(ConfigError, match=words):
        make_spec({"x": {"noise": 1}}, {"s": sensor})


def test_a_doubt_about_the_stamp_is_one_about_the_place_by_the_speed():
    states = {"x": {"rate": "3", "noise": 1}}
    sensor = {"fields": {"z": {"measures": "x", "std": 1e-3}}, "latency_std": 0.5}
    found = published(make_spec(states, {"s": sensor}), [Reading(k, "s", {"z": 3.0 * k}) for k in range(3)])
    assert found.std[-1, 0] == pytest.approx(1.5, rel=1e-3)
