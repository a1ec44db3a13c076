"""Among three sensors of one quantity the majority wins, and a real change outvotes nobody."""

import numpy as np
import pytest

from tests.support.fusion import fuse, make_spec, outcomes
from tests.support.scenes import three_thermometers


def errors(spec, readings, truth):
    return np.abs(fuse(spec, readings).estimates.mean[:, 0] - truth)


@pytest.mark.many_readings
@pytest.mark.parametrize("fault", ["drifts", "freezes"])
@pytest.mark.parametrize("faulty", "ab")
@pytest.mark.parametrize("std", [0.03, 0.12])
def test_the_estimate_stays_with_the_two_that_agree(fault, faulty, std):
    assert errors(*three_thermometers(np.random.default_rng(1), fault, faulty, std=std)).max() < 0.3 + 2 * std


@pytest.mark.many_readings
def test_the_vote_costs_healthy_sensors_no_accuracy():
    """There is no vote without a gate."""
    voting, not_voting = (
        errors(*three_thermometers(np.random.default_rng(2), None, gate=gate)) for gate in (0.9999, False)
    )
    assert np.sqrt(np.mean(voting**2)) < 1.05 * np.sqrt(np.mean(not_voting**2))


def test_a_sensor_that_drifted_counts_again_once_it_is_mended():
    spec, readings, truth = three_thermometers(np.random.default_rng(3), "drifts")
    readings[900:] = three_thermometers(np.random.default_rng(3), None)[1][900:]
    result = fuse(spec, readings)
    assert np.abs(result.estimates.mean[:, 0] - truth).max() < 0.4
    assert set(outcomes(result)[-150:]) == {"fused"}


def test_a_fast_ramp_is_followed_by_sensors_of_other_units_and_paces():
    paces, units = {"a": 1, "b": 3, "c": 10}, {"a": 1, "b": 1.8, "c": 1000}
    sensors = {
        name: {"v": {"measures": f"{unit} * level", "std": 0.05 * unit}} for name, unit in units.items()
    }
    rng, truth = np.random.default_rng(4), lambda time: 0.2 * max(time - 300, 0)
    times = [(time, name) for time in range(400) for name, pace in paces.items() if time % pace == 0]
    readings = [(time, name, {"v": units[name] * rng.normal(truth(time), 0.05)}) for time, name in times]
    found = errors(
        make_spec({"level": {"noise": 0.3}}, sensors), readings, [truth(time) for time, _ in times]
    )
    assert found.max() < 0.25
