"""Arrival order does not matter."""

from dataclasses import fields, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kalmq.engine.batch import Event, Outcome, Readings
from kalmq.engine.memory.shape import columns
from tests.support.fusion import batch, disorder, events, fuse, in_pieces, make_engine, make_spec, outcomes
from tests.support.scenes import (
    cart_run,
    cart_spec,
    restless_room,
    room_spec,
    rover_run,
    rover_spec,
    three_thermometers,
)

ESTIMATORS = {
    "ekf": {},
    "iterated": {"iterations": 5},
    "ukf": {"estimator": "ukf"},
    "particle": {"estimator": "particle", "particles": 60},
    "adaptive": {"beacon": {"adapt": True}},
}


def figures_of(evidence):
    for field in fields(evidence):
        figure = np.asarray(getattr(evidence, field.name))
        yield from columns(figure, f"{field.name}.") if figure.dtype.names else [(field.name, figure)]


def assert_same_state(found, expected):
    devices = sorted(expected.devices)
    assert sorted(found.devices) == devices
    one, other = found.latest(devices), expected.latest(devices)
    assert one.devices == devices
    assert (one.time == other.time).all()
    assert_allclose(one.mean, other.mean, rtol=1e-9, atol=1e-9)
    assert_allclose(one.std, other.std, rtol=1e-9)
    one, other = found.evidence(devices), expected.evidence(devices)
    one, other = dict(figures_of(one)), dict(figures_of(other))
    # The rest are about arrivals.
    for name in one.keys() - {"devices", "last_received", "paces.wait", "paces.longest_wait"}:
        assert_allclose(one[name], other[name], rtol=1e-9, atol=1e-12, err_msg=name)


def check_any_order(spec, readings, rng, within, ignores_repeats=False):
    readings, steady, shaken = batch(spec, readings), make_engine(spec), make_engine(spec)
    expected = steady.process(readings)
    arrived = disorder(readings, rng, within)
    results = in_pieces(shaken, arrived, rng)
    assert_same_state(shaken, steady)
    assert (shaken.nis_histogram()[0] == steady.nis_histogram()[0]).all()
    outcome = np.concatenate([result.outcome for result in results])
    assert (outcome == Outcome.DUPLICATE).sum() + (outcome == Outcome.TOO_LATE).sum() == len(arrived) - len(
        readings
    )

    # The last word on each device is its final estimate, and neither time nor seq ever goes back.
    told = {}
    for estimates in (result.estimates for result in results):
        for device, time, seq, mean in zip(
            estimates.devices, estimates.time, estimates.seq, estimates.mean, strict=True
        ):
            before = told.get(device, (time, 0))
            assert time >= before[0] or ignores_repeats
            assert seq == before[1] + 1
            told[device] = time, seq, mean
    for device, (_, _, mean) in told.items():
        assert (mean == shaken.latest([device]).mean[0]).all()
    return expected


@pytest.mark.slow
@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_any_order_with_start_up_inputs_outliers_and_recovery(estimator, seed):
    rng = np.random.default_rng(seed)
    spec = rover_spec(lateness=4, health={"window": 20}, **ESTIMATORS[estimator])
    runs = [
        rover_run(rng, 160, name, rng.normal(0, [5, 5, 2]), jump_at=80, outliers=0.04)[0] for name in "ab"
    ]
    expected = check_any_order(spec, sorted(runs[0] + runs[1], key=lambda r: r.time), rng, within=4)
    assert Event.RECOVERED in expected.event
    assert Outcome.GATED in expected.outcome


@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(30))
def test_any_order_with_faulty_sensors_steps_and_shared_stamps(seed):
    rng, readings = np.random.default_rng(seed), []
    faulty = range(int(rng.integers(0, 60)), int(rng.integers(60, 100)))
    step_at = rng.integers(0, 120)
    for second in range(140):
        for sensor in "abc":
            if rng.random() < 0.7:
                value = 20 + 5 * (second >= step_at) - 9 * (sensor == "b" and second in faulty)
                readings.append(
                    (second, sensor, {"t": value + rng.normal(0, 0.1) + 40 * (rng.random() < 0.02)})
                )
    lateness = float(rng.choice([3, 20, 200]))
    check_any_order(room_spec("abc", lateness=lateness), readings, rng, within=lateness)


@pytest.mark.parametrize("seed", range(10))
def test_any_order_with_discrete_steps_densities_repeats_and_faults(seed):
    rng = np.random.default_rng(seed)
    states = {"a": {"next": "0.9 * a + 0.1 * sin(a) + push", "noise": 0.3}}
    sensors = {
        "control": {"push": {"sets": "push"}},
        "cached": {"fields": {"z": {"measures": "a", "std": 1}}, "repeats": "ignore"},
        "dense": {"z": {"measures": "a / msg.k", "density": 1}},
    }
    readings = []
    for time in np.round(np.cumsum(rng.exponential(0.3, 200)), 1):
        values = {"push": rng.normal(0, 0.1), "z": float(rng.integers(0, 2)), "k": float(rng.integers(0, 4))}
        readings.append((time + len(readings) * 1e-6, rng.choice(list(sensors)), values))
    spec = make_spec({"states": states, "step": 0.5}, sensors, lateness=8)
    expected = check_any_order(spec, readings, rng, within=8, ignores_repeats=True)
    assert {Outcome.IGNORED, Outcome.INVALID} <= set(expected.outcome)


@pytest.mark.slow
@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(32))
def test_any_order_and_any_restart_with_learnt_noise_confirm_silence_and_ranges(seed):
    rng = np.random.default_rng(seed)
    spec, readings = restless_room(rng, ["ekf", "ukf", "ekf", "particle"][seed % 4])
    expected = check_any_order(spec, readings, rng, within=20, ignores_repeats=True)
    assert Outcome.GATED in expected.outcome or Event.RECOVERED in expected.event
    check_any_restart(spec, readings, rng, within=20)


@pytest.mark.many_readings
@pytest.mark.parametrize("seed", range(3))
def test_any_order_and_any_restart_with_a_sensor_that_is_outvoted(seed):
    rng = np.random.default_rng(seed)
    spec, readings, _ = three_thermometers(rng, "drifts", rounds=150, lateness=300)
    check_any_order(spec, readings, rng, within=300)
    check_any_restart(spec, readings, rng, within=300)


@pytest.mark.many_readings
@pytest.mark.parametrize("max_speed", [None, 50])
def test_any_order_and_any_restart_with_fixes_out_of_reach_and_an_outage(max_speed):
    rng = np.random.default_rng(0)
    north = 20.0 * np.arange(150) + rng.normal(0, 3, 150) + 2500 * (np.arange(150) >= 100)
    north[[0, 30, 31, 32, 33, 70]] = 40_000
    readings = [
        (k + 60 * (k >= 100), "gps", {"lat": 50 + each / 111_200, "lon": 8}) for k, each in enumerate(north)
    ]
    model = {"use": "damped_velocity", "geographic": True, "noise": 0.3, "max_speed": max_speed}
    spec = make_spec(model, {"gps": {"use": "gps", "std": 3}}, lateness=8)
    expected = check_any_order(spec, readings, rng, within=8)
    assert outcomes(expected)[30:34] == ["gated"] * 4 and events(expected)[100] == "recovered"
    check_any_restart(spec, readings, rng, within=8)


def check_any_restart(spec, readings, rng, within):
    steady, restarted = make_engine(spec), make_engine(spec)
    arrived = disorder(batch(spec, readings), rng, within)
    steady.process(arrived)
    for rows in np.split(np.arange(len(arrived)), np.sort(rng.integers(1, len(arrived), 30))):
        devices, blobs, restarted = restarted.devices, restarted.export(restarted.devices), make_engine(spec)
        restarted.restore(devices, blobs, steady.layout)
        restarted.process(arrived.take(rows))
    assert (restarted.latest(["d"]).mean == steady.latest(["d"]).mean).all()
    assert (restarted.latest(["d"]).std == steady.latest(["d"]).std).all()
    assert_array_equal(restarted.evidence(["d"]).learnt, steady.evidence(["d"]).learnt)
    assert_same_state(restarted, steady)


def test_late_first_reading_restarts_the_timeline():
    readings, _ = cart_run(np.random.default_rng(1), 6)
    result = fuse(cart_spec(), readings[1:] + readings[:1])
    assert outcomes(result) == ["fused"] * 5 + ["late"]
    assert result.rewound.tolist() == [0] * 5 + [5]
    assert result.estimates.time[-1] == result.estimates.time[-2]
    assert (result.estimates.mean[-1] == fuse(cart_spec(), readings).estimates.mean[-1]).all()


def test_old_and_repeated_readings_change_nothing():
    times = [100, 130, 200, 140, 139.99, 200, 140]
    result = fuse(room_spec(), [(time, "a", {"t": 20}) for time in times])
    assert outcomes(result) == ["fused"] * 3 + ["late", "too_late", "duplicate", "duplicate"]
    assert len(result.estimates) == 4


def test_other_values_or_another_topic_at_the_same_time_are_no_duplicates():
    spec = room_spec()
    readings = batch(spec, [(0, "a", {"t": value}) for value in (20, 20.1, 20, 20)])
    result = make_engine(spec).process(replace(readings, source=np.array([1, 1, 2**32 - 1, 1], np.uint32)))
    assert outcomes(result) == ["fused", "fused", "fused", "duplicate"]
    assert_allclose(result.estimates.std[:, 0], 0.1 / np.sqrt([1, 2, 3]))


@pytest.mark.many_readings
@pytest.mark.parametrize("live_between", [False, True])
def test_a_backlog_newest_first_is_not_filtered_over_and_over(live_between):
    spec, count = room_spec(), 3000
    readings = [(50.0, "a", {"t": 20})]
    for index in range(1, count):
        readings.append((50 - index / 100, "a", {"t": 20 + index % 7 / 100}))
        readings += [(50 + index / 1000, "a", {"t": 20})] * live_between
    result = fuse(spec, readings)
    assert result.rewound.sum() < 3 * count
    assert outcomes(result).count("fused") == len(set(result.estimates.time))
    expected = fuse(spec, sorted(readings, key=lambda reading: reading[0])).estimates
    assert (result.estimates.mean[-1] == expected.mean[-1]).all()


def test_a_full_history_refuses_only_what_lies_before_it():
    spec = room_spec()
    engine = make_engine(spec, {"history": 10})
    engine.process(batch(spec, [(second, "a", {"t": 20}) for second in range(30)]))
    result = engine.process(
        batch(spec, [(5.5, "a", {"t": 20}), (25.5, "a", {"t": 20}), (30, "a", {"t": 20})])
    )
    assert outcomes(result) == ["too_late", "late", "fused"]
    assert events(result) == {0: "history_full"}
    assert len(engine.timeline("d").time) <= 11


def test_new_devices_past_the_limit_are_refused_and_the_old_ones_kept():
    spec = room_spec()
    engine = make_engine(spec, {"devices": 2})
    engine.process(batch(spec, [(0, "a", {}, "empty")]))
    parts = [batch(spec, [(second, "a", {"t": 20}, device) for device in "xyz"]) for second in range(2)]
    result = engine.process(Readings.join(parts))
    assert events(result) == {2: "too_many_devices", 5: "too_many_devices"}
    assert engine.devices == ["x", "y"]
    engine.remove(["x"])
    assert outcomes(engine.process(batch(spec, [(0, "a", {"t": 5}, "z")]))) == ["fused"]
    assert engine.latest(["z"]).mean[0, 0] == 5
