"""Every path of the kernels meets every other here, at random. It finds most in the checked build."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kalmq.engine.batch import RETAINED, UNSTAMPED, WILD
from tests.support.fusion import batch, make_engine
from tests.support.scenes import EPOCH, rover_run, rover_spec

EXTREMES = [np.nan, 0, 1e-300, 1e9, -1e149, 1e160, 1.7e308]


def chaos(rng, device):
    """A rover's readings, in stretches that each go wrong in their own way."""
    readings, clock, shift, silent = [], 0.0, 0.0, None
    for reading in rover_run(rng, 200, device)[0]:
        if rng.random() < 0.03:
            clock = rng.choice([0, 0, 0, 3600, -3600, 4e8, 5 - reading.time])
            shift, silent = rng.choice([0, 0, 8, 1e5]), rng.choice(["beacon", None, None, None])
        values = {key: value + shift * (key == "range") for key, value in reading.values.items()}
        if rng.random() < 0.05:
            values[rng.choice(list(values))] = rng.choice(EXTREMES)
        time = np.round(reading.time + clock - rng.exponential(1) * (rng.random() < 0.2), rng.integers(0, 2))
        flags = rng.choice([0, RETAINED, UNSTAMPED, WILD], p=[0.94, 0.02, 0.02, 0.02])
        if reading.sensor != silent:
            readings.append(reading._replace(time=time, values=values, received=reading.time, flags=flags))
    return readings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_estimates_stay_finite_and_a_restored_engine_stays_equal(seed):
    rng = np.random.default_rng(seed)
    settings = [{}, {"estimator": "ukf"}, {"estimator": "particle", "particles": 10}, {"iterations": 3}][
        seed % 4
    ]
    spec = rover_spec(
        lateness=float(rng.choice([0, 1, 60])),
        gate=[0.9999, 0.5, False][seed % 3],
        beacon={"adapt": True, "repeats": str(rng.choice(["count", "ignore"]))}
        | ({"reports": "on_change", "confirm": 2} if seed % 5 == 0 else {}),
        auto=seed >= 12,
        publish={"covariance": True, "innovations": True, "smoothed": {"lag": float(rng.choice([0.3, 3]))}},
        **settings,
    )
    limits = {"history": int(rng.choice([1, 3, 20_000]))}
    readings = batch(spec, sorted(chaos(rng, "a") + chaos(rng, "b"), key=lambda reading: reading.received))
    steady, restarted, keeping = (make_engine(spec, limits, smooth=smooth) for smooth in (False, False, True))
    for rows in np.split(np.arange(len(readings)), np.sort(rng.integers(0, len(readings), 12))):
        devices, blobs, restarted = (
            restarted.devices,
            restarted.export(restarted.devices),
            make_engine(spec, limits),
        )
        restarted.restore(devices, blobs, steady.layout)
        expected, found, _ = (engine.process(readings.take(rows)) for engine in (steady, restarted, keeping))
        assert_array_equal(found.outcome, expected.outcome)
        assert_array_equal(found.estimates.time, expected.estimates.time)
        assert_array_equal(found.estimates.mean, expected.estimates.mean)
        assert_array_equal(found.smoothed.mean, expected.smoothed.mean)
        ahead = keeping.forecast(keeping.devices, (EPOCH + 60) * 10**9, 5)
        for estimates in (found.estimates, found.smoothed, *ahead):
            assert np.isfinite([estimates.mean, estimates.std]).all()
            assert np.isfinite(estimates.covariance).all()
        assert not np.isinf(steady.evidence(steady.devices).nis_mean).any()
    assert np.isfinite(keeping.finish().std).all()
    assert all(np.isfinite(steady.timeline(device).std).all() for device in steady.devices)
