import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

from kalmq.estimators.groups import Belief
from kalmq.estimators.interface import PASS, Algorithm
from kalmq.estimators.registry import ESTIMATORS
from kalmq.kernels.native import Structure, kernel
from tests.support.fusion import batch, disorder, events, fuse, in_pieces, make_engine
from tests.support.scenes import cart_run, cart_spec, cart_step, room_spec, rover_run, rover_spec

FULL = {"gate": False, "publish": {"covariance": True}}


def smoothed(spec, readings):
    engine = make_engine(spec, smooth=True)
    engine.process(batch(spec, readings))
    return engine.finish()


def test_agrees_with_filterpy():
    readings, _ = cart_run(np.random.default_rng(9), 200)
    filtered, found = fuse(cart_spec(**FULL), readings).estimates, smoothed(cart_spec(**FULL), readings)
    Fs, Qs = zip(*map(cart_step, np.diff([reading.time for reading in readings], prepend=0)), strict=True)
    means, covariances, *_ = KalmanFilter(2, 1).rts_smoother(filtered.mean, filtered.covariance, Fs, Qs)
    assert_allclose(found.mean, means, rtol=1e-9, atol=1e-9)
    assert_allclose(found.covariance, covariances, atol=1e-9)
    assert found.seq.tolist() == list(range(1, 201))


@pytest.mark.parametrize("prior", [True, False])
def test_solves_the_batch_least_squares_problem(prior):
    readings, _ = cart_run(np.random.default_rng(10), 40)
    rows, targets = ([*np.eye(2, 80) / 10], [0, 0]) if prior else ([], [])
    for index, reading in enumerate(readings):
        slot, std = (0, 2) if reading.sensor == "place" else (1, 0.3)
        rows.append(np.eye(80)[2 * index + slot] / std)
        targets += [value / std for value in reading.values.values()]
        if index:
            F, Q = cart_step(reading.time - readings[index - 1].time)
            motion = np.eye(2, 80, 2 * index) - F @ np.eye(2, 80, 2 * index - 2)
            rows += [*np.linalg.solve(np.linalg.cholesky(Q), motion)]
            targets += [0, 0]
    design = np.array(rows)
    found, tolerance = smoothed(cart_spec(prior=prior, **FULL), readings), 1e-9 if prior else 1e-5
    assert_allclose(found.mean.ravel(), np.linalg.lstsq(design, targets)[0], atol=tolerance)
    assert_allclose(found.std.ravel() ** 2, np.diag(np.linalg.inv(design.T @ design)), atol=tolerance)


def test_smooths_back_through_a_nonlinear_start():
    readings, truth = rover_run(np.random.default_rng(11), 200, start=(8, -5, 2.5))
    found = smoothed(rover_spec(), readings)
    assert len(found) == 200
    assert (np.abs(found.mean[:, :2] - truth[:, :2]) < 4 * found.std[:, :2]).all()
    assert found.std.max() < 0.5


def test_does_not_smear_a_step_that_the_filter_recovered_from():
    found = smoothed(room_spec(), [(i, "a", {"t": 20 if i < 30 else 30}) for i in range(60)])
    assert_allclose(found.mean[:30, 0], 20)
    assert_allclose(found.mean[40:, 0], 30)


@pytest.mark.many_readings
def test_fixed_lag_estimate_is_the_smoother_over_the_readings_up_to_the_lag():
    rng = np.random.default_rng(12)
    readings, _ = cart_run(rng, 60)
    spec = cart_spec(lateness=0, publish={"smoothed": {"lag": 3}})
    parts = [result.smoothed for result in in_pieces(make_engine(spec), batch(spec, readings), rng)]
    found = np.concatenate([part.mean for part in parts])
    assert len(found) == sum(reading.time + 3 <= readings[-1].time for reading in readings)
    for index, mean in enumerate(found):
        known = [reading for reading in readings if reading.time <= readings[index].time + 3]
        assert_allclose(mean, smoothed(spec, known).mean[index], rtol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_last_fixed_lag_estimate_does_not_depend_on_arrival_order(seed):
    rng, spec = np.random.default_rng(seed), cart_spec(publish={"smoothed": {"lag": 2}})
    readings = batch(spec, cart_run(rng, 60)[0])
    expected = make_engine(spec).process(readings).smoothed
    results = in_pieces(make_engine(spec), disorder(readings, rng, 10), rng, 3)
    last = [result.smoothed for result in results if result.smoothed][-1]
    assert last.time[-1] == expected.time[-1]
    assert_allclose(last.mean[-1], expected.mean[-1], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.many_readings
@pytest.mark.parametrize("estimator", ["ekf", "ukf"])
def test_fixed_lag_agrees_with_the_smoother_through_a_start_a_recovery_and_an_error_budget(estimator):
    readings, _ = rover_run(np.random.default_rng(3), 160, start=(0, 0, 2.8), jump_at=80)
    spec = rover_spec(
        beacon={"latency_std": 0.2},
        estimator=estimator,
        publish={"covariance": True, "smoothed": {"lag": 2.05}},
    )
    result = fuse(spec, readings)
    found = result.smoothed
    assert "recovered" in events(result).values()
    assert len(found) == 139
    for index in range(len(found)):
        expected = smoothed(spec, readings[: index + 21])
        # The first guesses are linearised at an estimate that knows fewer readings.
        close = 1e-3 if index < 5 else 1e-8
        assert_allclose(found.mean[index], expected.mean[index], atol=close)
        assert_allclose(found.covariance[index], expected.covariance[index], atol=close)


class Count(Structure):
    steps: int


@kernel
def count_step(own: Count, belief: Belief, elapsed: float) -> int:
    own.steps += 1
    return PASS


@pytest.mark.many_readings
@pytest.mark.parametrize("lag", [0.1, 10])
def test_a_reading_takes_two_backward_steps_whatever_the_lag(monkeypatch, lag):
    count = Count()
    monkeypatch.setitem(ESTIMATORS, "ekf", lambda _: Algorithm(count, {"smooth": count_step}))
    readings = [(index / 100, "a", {"t": 20}) for index in range(4000)]
    result = fuse(room_spec(publish={"smoothed": {"lag": lag}}), readings)
    assert len(result.smoothed) == 4000 - 100 * lag
    assert len(result.smoothed) < count.steps <= 2 * len(readings)
