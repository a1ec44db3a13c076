"""Sensor health by a few running medians. It compares a sensor with its past, less 500 readings."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

LEFT_OUT = 500


def digit_of(values: np.ndarray) -> float:
    steps = np.abs(np.diff(values))
    return float(steps[steps > 0].min()) if steps.any() else 0.0


def noise_of(values: np.ndarray) -> float:
    """From the median of the second differences, and at least that of rounding."""
    return max(np.median(np.abs(np.diff(values, 2))) / 0.6745 / np.sqrt(6), digit_of(values) / np.sqrt(12))


def _last(values: np.ndarray, count: int) -> np.ndarray:
    return sliding_window_view(np.pad(values, (count - 1, 0), "symmetric"), count)


def _highest_before(figure: np.ndarray) -> np.ndarray:
    highest = np.maximum.accumulate(figure)
    return np.concatenate([np.full(LEFT_OUT, np.inf), highest])[: len(figure)]


def flags(values: np.ndarray) -> np.ndarray:
    """Stuck, noisy or spiky, at each reading."""
    places, digit = np.arange(len(values)), digit_of(values)
    run = places + 1 - np.maximum.accumulate(places * (np.diff(values, prepend=np.nan) != 0))
    rough = np.median(_last(np.abs(np.diff(values, 2, prepend=values[[0, 0]])), 50), axis=1)
    far = np.sort(_last(np.abs(values - median_filter(values, 7, mode="nearest")), 100), axis=1)[:, -3]
    stuck = (run >= 30) & (run >= 5 * _highest_before(run))
    return (
        stuck | (rough > 1.5 * _highest_before(rough) + digit) | (far > 4 * _highest_before(far) + 3 * digit)
    )


def sibling_flags(sensors: list[tuple[np.ndarray, np.ndarray]], offset: float) -> list[np.ndarray]:
    """The same, or drifting. It is told the size of the planted offset."""
    found = []
    for index, (times, values) in enumerate(sensors):
        sides = []
        for other in sensors[:index] + sensors[index + 1 :]:
            apart = np.median(_last(values - np.interp(times, *other), 20), axis=1)
            high, low = _highest_before(apart), -_highest_before(-apart)
            margin = np.maximum(high - low, offset) / 4
            sides.append(1 * (apart > high + margin) - (apart < low - margin))
        found.append(flags(values) | (np.abs(np.sum(sides, axis=0)) == 2))
    return found
