"""Rough noise values, from how a series differs from itself."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Series = tuple[NDArray[np.float64], NDArray[np.float64]]
"""One device's times in seconds, in order, and its values."""

_FAR_LAG = 8


def rough_noise(series: Sequence[Series]) -> tuple[float, float]:
    """
    A random walk's `noise` and its readings' `std`. Values that are dt apart differ with variance
    noise² dt + 2 std², so two lags give both.
    """
    longest = max(len(values) for _, values in series)
    steps = np.abs(np.concatenate([np.diff(values) for _, values in series]))
    if not steps.any():
        guess = max(abs(float(series[0][1][0])) / 100, 0.01)
        return guess / 10, guess
    near_dt, near = _variogram(series, 1)
    far_dt, far = _variogram(series, max(min(_FAR_LAG, longest // 3), 1))
    density = (far - near) / (far_dt - near_dt) if far_dt > near_dt else near / near_dt / 2
    density = min(max(density, near / near_dt / 1000), near / near_dt)
    rounding = float(steps[steps > 0].min()) ** 2 / 12
    return density**0.5, max((near - density * near_dt) / 2, near / 20, rounding) ** 0.5


def _variogram(series: Sequence[Series], lag: int) -> tuple[float, float]:
    """The mean time, and the mean squared difference without outliers, between values `lag` apart."""
    gaps = np.concatenate([times[lag:] - times[:-lag] for times, _ in series])
    squares = np.concatenate([values[lag:] - values[:-lag] for _, values in series]) ** 2
    # The 90th percentile of a squared Gaussian is 2.7, so the cut is at about 4 standard deviations.
    ceiling = 6 * np.quantile(squares, 0.9) or np.inf
    kept = (squares <= ceiling) & (gaps <= 10 * np.quantile(gaps, 0.75))
    kept = kept if kept.any() else np.ones_like(kept)
    return float(gaps[kept].mean()) or 1.0, float(squares[kept].mean())
