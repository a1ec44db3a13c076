"""The model from data alone, against processes whose innovations model is known."""

import numpy as np
import pytest
from scipy import signal

from kalmq.tools.analyze.identify import band_means, even_runs, identify

PROCESSES = {
    "white": ([1], [1]),
    "random walk with noise": ([1, -0.8], [1, -1]),
    "Gauss-Markov with noise": ([1, -0.5], [1, -0.9]),
    "constant velocity with noise": ([1, -1.3, 0.5], [1, -2, 1]),
    "resonance": ([1], [1, -1.2, 0.8]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROCESSES)
def test_recovers_the_spectral_factor(name):
    c, a = PROCESSES[name]
    random = np.random.default_rng(1)
    runs = [20 + signal.lfilter(c, a, 0.3 * random.normal(size=2000)) for _ in range(8)]

    found = identify(0.5, runs)

    assert found.std == pytest.approx(0.3, rel=0.02)
    assert found.numerator == pytest.approx(c, abs=0.03)
    assert found.denominator == pytest.approx(a, abs=0.03)
    expected = 2 * 0.5 * 0.09 * np.abs(signal.freqz(c, a, worN=found.hertz, fs=2)[1]) ** 2
    assert band_means(found.hertz, found.measured / expected, 4, 100)[1] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["random walk with noise", "constant velocity with noise"])
def test_outliers_are_left_out_and_counted(name):
    random = np.random.default_rng(2)
    clean = signal.lfilter(*PROCESSES[name], 0.3 * random.normal(size=(8, 500)))
    spiked = clean.copy()
    spiked[:, 50::100] += random.choice([-6, 1000], (8, 5))

    expected, found = identify(1.0, list(clean)), identify(1.0, list(spiked))

    assert (expected.spikes, found.spikes) == (0, 40)
    assert found.std == pytest.approx(expected.std, rel=0.02)


def test_an_outage_splits_a_series_and_jitter_does_not():
    seconds = np.arange(200) + np.random.default_rng(0).uniform(-0.1, 0.1, 200)
    seconds[120:] += 30

    interval, runs = even_runs([(seconds, np.arange(200.0))])

    assert interval == pytest.approx(1, abs=0.02)
    assert [len(run) for run in runs] == [120, 80]


def test_gives_no_model_for_few_or_constant_or_irregular_readings():
    random = np.random.default_rng(0)
    irregular = (np.cumsum(random.exponential(size=1000)), random.normal(size=1000))

    assert identify(1.0, [random.normal(size=60)]) is None
    assert identify(1.0, [np.full(500, 21.3)]) is None
    assert identify(*even_runs([irregular])) is None
    assert identify(*even_runs([])) is None
