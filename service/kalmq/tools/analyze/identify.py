"""An innovations model of one field from its readings' autocovariance alone, with no use of the filter.

The autocovariance and the periodogram are a Fourier pair. The model is the one whose whitening filter
leaves the least variance under that periodogram (Whittle's likelihood), and BIC chooses its order. Readings
that wander have no autocovariance, so they are differenced first, as often as predicts best.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.optimize import least_squares

from kalmq.tools.analyze.riccati import Matrix

LEAST_READINGS = 128
"""In runs that are evenly spaced."""

_SHORTEST_RUN = 32
_LONGEST_RUN = 4096
_MOST_ORDER = 4
_MOST_DIFFERENCES = 3
_SPIKE = 4.5


@dataclass(frozen=True, slots=True)
class DataModel:
    """a(z) y = c(z) e, with coefficients of 1, z⁻¹, z⁻², … and white e."""

    interval: float
    readings: int
    spikes: int
    """Readings that were taken for outliers, and left out."""
    numerator: Matrix
    denominator: Matrix
    std: float
    """Of e: the error of the best prediction one reading ahead."""
    hertz: Matrix
    measured: Matrix
    """The one-sided spectral density of the readings at `hertz`, in units² per Hz, not smoothed."""

    def spectrum(self, hertz: Matrix) -> Matrix:
        delay = np.exp(-2j * np.pi * hertz * self.interval)
        factor = np.polyval(self.numerator[::-1], delay) / np.polyval(self.denominator[::-1], delay)
        return np.asarray(2 * self.interval * self.std**2 * np.abs(factor) ** 2)


def even_runs(series: list[tuple[Matrix, Matrix]]) -> tuple[float, list[Matrix]]:
    """The usual interval, and the stretches of (seconds, values) series that keep to it."""
    gaps = np.concatenate([np.diff(seconds) for seconds, _ in series] or [np.zeros(0)])
    interval = float(np.median(gaps)) if len(gaps) else 0.0
    runs = []
    for seconds, values in series if interval > 0 else ():
        breaks = np.flatnonzero(np.abs(np.diff(seconds) / interval - 1) > 0.5) + 1
        for run in np.split(values, breaks):
            if len(run) >= _SHORTEST_RUN:
                runs += np.array_split(run, -(-len(run) // _LONGEST_RUN))
    return interval, runs


def identify(interval: float, runs: list[Matrix]) -> DataModel | None:
    """None if the readings are too few, or do not vary."""
    readings = sum(map(len, runs))
    if readings < LEAST_READINGS:
        return None
    runs, spikes = _without_spikes(runs)
    cycles, spectrum = _spectrum(runs)
    if not spectrum.any():
        return None
    delays = np.exp(-2j * np.pi * cycles[:, None] * np.arange(_MOST_ORDER + 1))
    models = []
    for differences in range(_MOST_DIFFERENCES + 1):
        gain = _difference_gain(cycles) ** differences
        unit_roots = np.atleast_1d(np.poly(np.ones(differences)))
        for order in range(differences, _MOST_ORDER + 1):
            for zeros in sorted({0, order}):
                c, a, variance = _fit(spectrum * gain, delays, order - differences, zeros)
                cost = readings * (np.log(variance) - np.log(gain).mean())
                cost += (order + zeros - differences / 2) * np.log(readings)
                models.append((cost, c, np.convolve(a, unit_roots), float(np.sqrt(variance))))
    _, c, a, std = min(models, key=lambda model: model[0])
    return DataModel(interval, readings, spikes, c, a, std, cycles / interval, 2 * interval * spectrum)


def _without_spikes(runs: list[Matrix]) -> tuple[list[Matrix], int]:
    """Bridge readings that stand far out from both neighbours. A few would outweigh all the noise."""
    bends = [run[1:-1] - (run[:-2] + run[2:]) / 2 for run in runs]
    # The spread of a Gaussian, from a quantile that coarse readings do not leave at 0 as they do the median.
    limit = _SPIKE * np.quantile(np.abs(np.concatenate(bends)), 0.8) / 1.28
    if not limit > 0:
        return runs, 0
    cleaned, count = [], 0
    for run, bend in zip(runs, bends, strict=True):
        size, rise = np.pad(np.abs(bend), 1), np.diff(run)
        peak = (size[1:-1] > np.maximum(limit, size[:-2])) & (size[1:-1] >= size[2:])
        # A step bends the series too, but leaves it on one side only.
        slope = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(rise, 4, "reflect"), 8), axis=1)[
            1:-1
        ]
        peak &= (
            np.minimum((rise[:-1] - slope) * np.sign(bend), (slope - rise[1:]) * np.sign(bend)) > limit / 2
        )
        cleaned.append(run - np.pad(bend * peak, 1))
        count += int(peak.sum())
    return cleaned, count


def _spectrum(runs: list[Matrix]) -> tuple[Matrix, Matrix]:
    """Cycles per reading, and the power there. A peak at 0, which would leak, is differenced away first."""
    lengths = np.array([len(run) for run in runs])
    cycles = np.fft.rfftfreq(lengths.max())
    resolved = cycles >= 0.99 / np.average(lengths, weights=lengths)
    for count in range(_MOST_DIFFERENCES + 1):
        power = _periodogram([np.diff(run, count) for run in runs], lengths.max())[resolved]
        if power[:3].mean() <= 30 * np.median(power):
            break
    return cycles[resolved], power / _difference_gain(cycles[resolved]) ** count


def _difference_gain(cycles: Matrix) -> Matrix:
    return np.asarray((2 * np.sin(np.pi * cycles)) ** 2)


def _periodogram(runs: list[Matrix], size: int) -> Matrix:
    """Pooled over the runs. A taper keeps strong slow components from leaking into the weak fast ones."""
    power, weight = np.zeros(size // 2 + 1), 0.0
    for run in runs:
        edge = np.minimum(np.arange(len(run)) + 0.5, np.arange(len(run))[::-1] + 0.5) / (0.15 * len(run))
        taper = np.sin(np.minimum(edge, 1) * np.pi / 2) ** 2
        power += np.abs(np.fft.rfft((run - np.average(run, weights=taper)) * taper, size)) ** 2
        weight += taper @ taper
    return power / weight


def _fit(power: Matrix, delays: np.ndarray, poles: int, zeros: int) -> tuple[Matrix, Matrix, float]:
    """The polynomials c and a of the given orders, and the variance of e."""
    amplitude = np.sqrt(power / power.mean() / len(power))

    def whitened(coefficients: Matrix) -> Matrix:
        a = 1 + delays[:, 1 : poles + 1] @ coefficients[:poles]
        c = 1 + delays[:, 1 : zeros + 1] @ coefficients[poles:]
        log_gain = np.log(np.abs(a) + 1e-300) - np.log(np.abs(c) + 1e-300)
        # With a geometric mean of 1, a root outside the unit circle fits as well as its mirror image.
        return np.asarray(amplitude * np.exp(log_gain - log_gain.mean()))

    coefficients = np.zeros(poles + zeros)
    if poles:
        autocovariance = power @ delays.real
        ridge = autocovariance[0] * 1e-9 * (np.arange(poles) == 0)
        coefficients[:poles] = -solve_toeplitz(autocovariance[:poles] + ridge, autocovariance[1 : poles + 1])
    if poles + zeros:
        coefficients = least_squares(
            whitened, coefficients, method="lm", x_scale="jac", ftol=1e-6, max_nfev=300
        ).x
    variance = float((whitened(coefficients) ** 2).sum() * power.mean())
    return _minimum_phase(coefficients[poles:]), _minimum_phase(coefficients[:poles]), max(variance, 1e-300)


def _minimum_phase(coefficients: Matrix) -> Matrix:
    roots = np.roots([1.0, *coefficients]).astype(np.complex128)
    outside = np.abs(roots) > 1
    roots[outside] = 1 / roots[outside].conj()
    return np.atleast_1d(np.real(np.poly(roots)))


def band_means(hertz: Matrix, values: Matrix, bands: int, least: int) -> tuple[Matrix, Matrix]:
    """Edges and means of bands that are equally wide on a log axis, but hold at least `least` points."""
    edges = [0]
    for edge in np.searchsorted(hertz, np.geomspace(hertz[0], hertz[-1], bands + 1)[1:-1]).tolist():
        if edge - edges[-1] >= least and len(hertz) - edge >= least:
            edges.append(edge)
    means = np.add.reduceat(values, edges) / np.diff([*edges, len(hertz)])
    return np.append(hertz[edges], hertz[-1]), means
