"""What the analysis promises, against what the engine then delivers."""

import json

import numpy as np
import pytest

from kalmq.config.errors import ConfigError
from kalmq.engine.batch import Readings
from kalmq.engine.engine import Engine
from kalmq.tools.analyze.analysis import analyse
from kalmq.tools.analyze.document import as_document
from kalmq.tools.analyze.options import parse_point, parse_rates
from kalmq.tools.analyze.summary import summarise
from kalmq.tools.simulate import Plan, simulate
from tests.benchmarks.tuning.fleets import CARTS, LIMITS, ROOMS, ROVERS, spec_of
from tests.support.fusion import fuse, make_spec

CORRELATED = """
filters:
  f:
    model:
      step: 1s
      states:
        a: {next: 0.9 * a + 0.3 * b, noise: 0.5, initial: 0, initial_std: 5}
        b: {next: 0.7 * b, noise: 0.4, initial: 0, initial_std: 5}
    sensors:
      s:
        topic: t
        time: ts
        fields: {z: {measures: a, std: 0.8}}
        cross_covariance: {a: {z: 0.25}, b: {z: -0.1}}
"""
FORGETFUL = ROOMS.text(drift=0).replace("    model:\n", "    model:\n      forgetting: 0.9\n")


def on_schedule(spec, rates, seconds):
    """Readings of 0 from every sensor, all starting together."""
    times = [np.arange(round(seconds * rate)) * round(1e9 / rate) for rate in rates.values()]
    sensor = np.concatenate([np.full(len(own), index, np.int32) for index, own in enumerate(times)])
    time, count = np.concatenate(times) + 1_800_000_000 * 10**9, len(sensor)
    zeros = np.zeros(count, np.uint32), np.zeros(count, np.uint8), np.zeros((count, spec.width))
    return Readings(["d"] * count, sensor, time, time, *zeros).take(np.argsort(time, kind="stable"))


@pytest.mark.parametrize(
    ("text", "rates"),
    [
        pytest.param(CARTS.text(), {"gps": 5, "camera": 2}, id="two rates"),
        pytest.param(CORRELATED, {"s": 1}, id="correlated noise"),
        pytest.param(CORRELATED, {"s": 0.25}, id="correlated noise, every fourth step"),
        pytest.param(FORGETFUL, {"wall": 1}, id="forgetting"),
    ],
)
def test_steady_state_and_settling_time_match_a_long_run_of_the_filter(text, rates):
    spec = spec_of(text)
    estimates = Engine(spec, LIMITS).process(on_schedule(spec, rates, 400)).estimates
    last_of_instant = np.append(np.diff(estimates.time) > 0, True)
    seconds = (estimates.time[last_of_instant] - estimates.time[0]) / 1e9
    std = estimates.std[last_of_instant]

    steady = analyse(spec, rates={sensor.name: 0 for sensor in spec.sensors} | rates).steady

    cycle = std[-len(steady.cycle.times) :]
    np.testing.assert_allclose(steady.best, cycle.min(axis=0), rtol=1e-9)
    unsettled = np.abs(std / np.resize(cycle, std.shape) - 1) > 0.1
    settled = [seconds[np.flatnonzero(own)[-1] + 1] if own.any() else 0 for own in unsettled.T]
    assert steady.settling == pytest.approx(settled)


def test_the_gain_is_how_far_a_surprise_moves_the_estimate():
    spec = spec_of(CORRELATED)
    readings = on_schedule(spec, {"s": 1}, 200)
    readings.values[-1] = 0.5

    moved = Engine(spec, LIMITS).process(readings).estimates.mean[-1]

    np.testing.assert_allclose(0.5 * analyse(spec).steady.gains["s"][:, 0], moved, rtol=1e-9)


@pytest.mark.slow
def test_a_recording_agrees_with_its_own_model_and_exposes_a_wrong_one():
    readings = simulate(ROOMS.spec(), Plan(devices=4, rate=2.0, late=0.1, duplicates=0.05), 1000).readings

    right = analyse(ROOMS.spec(), readings=readings)
    wrong = analyse(ROOMS.spec(drift=0.1, wall=3), readings=readings)

    wall = as_document(right)["sensors"]["wall"]
    assert wall["rate"] == pytest.approx(2)
    found = wall["recording"]["t"]
    for key in ("numerator", "denominator", "std"):
        assert found["from_data"][key] == pytest.approx(found["from_model"][key], rel=0.03)
    assert [band["power_ratio"] for band in found["bands"]] == pytest.approx(
        [1] * len(found["bands"]), abs=0.25
    )
    assert "points to" not in summarise(right)
    text = " ".join(summarise(wrong).split())
    assert "process noise that is too small" in text
    assert "a `std` that is too large" in text


def test_a_nonlinear_model_is_analysed_at_the_given_point():
    spec = ROVERS.spec()
    rates = {"beacon": 0}

    moving = analyse(spec, rates=rates, at={"v": [2.0]})
    parked = analyse(spec, rates=rates, at={"v": [0.0]})

    assert moving.point["v"] == [2.0]
    assert np.isfinite(moving.steady.worst).all()
    assert np.isfinite(parked.steady.worst).tolist() == [True, True, False]
    assert "Motion or changing inputs reveal it" in " ".join(summarise(parked).split())
    assert (
        json.loads(json.dumps(as_document(parked), allow_nan=False))["states"]["heading"]["std_worst"] is None
    )


def test_options():
    specs = {"f": ROVERS.spec()}

    assert parse_rates(["gps=5m", "2Hz", "beacon=0"], specs) == {"gps": 1 / 300, "beacon": 0, "odometry": 2}
    assert parse_point(["v=-1.5"], specs) == {"v": [-1.5]}
    for rate, message in (
        ("gsp=1", 'Did you mean "gps"'),
        ("gps=-1", "readings per second"),
        ("nan", "readings per"),
    ):
        with pytest.raises(ConfigError, match=message):
            parse_rates([rate], specs)
    for value, message in (
        ("headng=1", 'Did you mean "heading"'),
        ("x=1,2", "one number"),
        ("x", "one number"),
    ):
        with pytest.raises(ConfigError, match=message):
            parse_point([value], specs)


def test_a_rotation_with_a_hidden_bias_and_noisy_inputs_gets_the_steady_state_of_the_engine():
    states = {
        "r": {"kind": "rotation", "rate": "spin - bias", "initial": 0, "initial_std": 0.1},
        "bias": {"kind": "vector", "hidden": True, "noise": 0.001, "initial": 0, "initial_std": 0.01},
    }
    fields = {"spin": {"kind": "vector", "sets": "spin", "density": 0.01}}
    for name, axis in (("up", "[0, 0, 1]"), ("north", "[0, 1, 0]")):
        fields[name] = {"kind": "vector", "measures": f"rotate(inverse(r), {axis})", "std": 0.05}
    spec = make_spec(states, {"s": fields})
    at = {name: [0.0] for name in (*spec.config.model.states, *spec.inputs)}
    analysis = analyse(spec, rates={"s": 2}, at=at)
    values = dict.fromkeys((column.name for column in spec.sensors[0].columns), 0) | {"up_z": 1, "north_y": 1}
    settled = fuse(spec, [(step / 2, "s", values) for step in range(600)]).estimates.std[-1]
    np.testing.assert_allclose(analysis.steady.best, settled, rtol=1e-3)
    assert list(as_document(analysis)["states"]) == ["r_x", "r_y", "r_z"]
    assert "bias_x" in summarise(analysis)
