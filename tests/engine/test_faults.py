"""Readings and models that have no value are counted and contained."""

import numpy as np
import pytest

from kalmq.engine.batch import RETAINED, UNSTAMPED
from tests.support.fusion import Reading, batch, events, fuse, make_engine, make_spec, outcomes
from tests.support.scenes import EPOCH, cart_spec, room_spec

LEVEL = {"level": {"noise": 0.1}}


@pytest.mark.parametrize(
    ("bad", "outcome", "event"),
    [
        ({"z": 1, "k": 0, "s": 1}, "invalid", "bad_expression"),
        ({"z": 1, "s": 1}, "invalid", "missing_value"),
        ({"z": 1, "k": 1, "s": 0}, "invalid", "bad_std"),
        ({"z": 1, "k": 1}, "invalid", "bad_std"),
        ({"z": 1e308, "k": 1, "s": 1}, "invalid", "bad_expression"),
        ({"k": 1, "s": 1}, "ignored", "no_value"),
    ],
)
@pytest.mark.parametrize("first", [0, 5])
def test_a_bad_reading_changes_nothing(bad, outcome, event, first):
    spec = make_spec(LEVEL, {"s": {"z": {"measures": "level / msg.k", "std": "msg.s"}}}, gate=False)
    good = [(i, "s", {"z": i, "k": 2, "s": 1}) for i in range(10)]
    flood = [(first - 0.9 + i / 100, "s", bad) for i in range(20)]
    result, expected = fuse(spec, good[:first] + flood + good[first:]), fuse(spec, good).estimates
    assert set(outcomes(result)[first : first + 20]) == {outcome}
    assert set(events(result).values()) == {event}
    for name in ("time", "seq", "mean", "std"):
        assert (getattr(result.estimates, name) == getattr(expected, name)).all()


@pytest.mark.parametrize(("reported", "used"), [(2, 2), (0.01, 0.5), (0, 7), (-1, 7), (np.nan, 7), (1e4, 7)])
def test_a_reported_accuracy_has_a_floor_and_a_fallback(reported, used):
    field = {"measures": "level", "std": "msg.s", "std_default": 7, "std_min": 0.5, "std_max": 100}
    found = fuse(make_spec(LEVEL, {"s": {"z": field}}), [(0, "s", {"z": 1, "s": reported})]).estimates
    assert found.std[0, 0] == pytest.approx(used)


@pytest.mark.parametrize("estimator", ["ekf", "ukf", "particle"])
def test_a_filter_that_blows_up_restarts_that_device_alone(estimator):
    states = {"level": {"rate": "level / push", "initial": 1, "initial_std": 0.1}}
    sensors = {"s": {"z": {"measures": "level", "std": 0.1}, "push": {"sets": "push"}}}
    spec = make_spec(states, sensors, estimator=estimator, particles=50)
    pushes = {"sound": [50, 50, 50, 50], "broken": [50, 0, 50, 50]}
    readings = [(i, "s", {"z": 1, "push": pushes[device][i]}, device) for i in range(4) for device in pushes]
    result = fuse(spec, readings)
    assert events(result) == {5: "non_finite_prediction"}
    assert np.isfinite(result.estimates.mean).all()
    assert result.estimates.seq.tolist() == [1, 1, 2, 2, 3, 3, 4, 4]
    assert (result.estimates.mean[::2] == fuse(spec, readings[::2]).estimates.mean).all()


def test_an_estimate_where_the_sensor_has_no_value_starts_again():
    states = {"level": {"rate": "-push", "initial": 1, "initial_std": 0.5}}
    sensors = {"s": {"z": {"measures": "log(level)", "std": 0.1}}, "c": {"push": {"sets": "push"}}}
    readings = [(0, "c", {"push": 5}), (1, "c", {"push": 0})] + [(2 + i, "s", {"z": 0.1}) for i in range(10)]
    result = fuse(make_spec(states, sensors), readings)
    assert outcomes(result)[2:] == ["invalid"] * 7 + ["fused"] * 3
    assert result.estimates.mean[-1, 0] == pytest.approx(np.exp(0.1), abs=0.01)


def test_an_output_without_a_value_is_finite_and_plainly_unknown():
    spec = make_spec(
        {"states": LEVEL, "outputs": {"root": "sqrt(level)"}}, {"s": {"z": {"measures": "level", "std": 1}}}
    )
    found = fuse(spec, [(0, "s", {"z": -4})]).estimates
    assert (found.mean[0, 1], found.std[0, 1]) == (0, 1e6)


def test_a_group_counts_whole_and_a_cached_one_not_again():
    fields = {axis: {"measures": axis, "std": 1, "group": "fix"} for axis in "xy"}
    spec = make_spec({"x": {}, "y": {}}, {"s": {"fields": fields, "repeats": "ignore"}})
    values = [{"x": 1, "y": 1}, {"x": 1, "y": 1}, {"x": 2}, {"x": 1, "y": 2}]
    result = fuse(spec, [(i, "s", row) for i, row in enumerate(values)])
    assert events(result) == {1: "repeated", 2: "no_value"}
    assert result.estimates.std[-1].tolist() == pytest.approx([0.5**0.5] * 2)


def test_readings_without_stamps_are_never_duplicates_and_never_fresh_if_retained():
    flags = [UNSTAMPED | RETAINED, UNSTAMPED, UNSTAMPED]
    readings = [Reading(EPOCH, "a", {"t": 20}, received=EPOCH, flags=flag) for flag in flags]
    assert outcomes(fuse(room_spec(), readings)) == ["ignored", "fused", "fused"]


def test_readings_of_another_filter_are_refused():
    readings = batch(cart_spec(), [(0, "speed", {"v": 1})])
    with pytest.raises(ValueError, match="not readings of the filter"):
        make_engine(room_spec()).process(readings)
