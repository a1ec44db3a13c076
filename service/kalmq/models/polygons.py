"""Checks that corners enclose one area."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float64]


def outline(corners: Sequence[tuple[float, float]], period: float) -> Points:
    """The corners anticlockwise and without repeats. x may wrap with this period. Raises `ValueError`."""
    points = np.array(corners, float).reshape(-1, 2)
    if period:
        points[:, 0] = np.unwrap(points[:, 0], period=period)
    # Map tools repeat the first corner at the end.
    numbers = np.flatnonzero((points != np.roll(points, -1, axis=0)).any(axis=1))
    points = points[numbers]
    if len(points) < 3:
        raise ValueError("has fewer than three different corners. Add some")
    if crossing := _crossing(points):
        first, second = (numbers[side] + 1 for side in crossing)
        raise ValueError(
            f"crosses itself, on the sides that begin at corners {first} and {second}. "
            "Give the corners in their order around it"
        )
    offsets = points - points[0]
    area = _cross(offsets, np.roll(offsets, -1, axis=0)).sum()
    if abs(area) <= 1e-9 * np.ptp(points, axis=0).max() ** 2:
        raise ValueError("has all its corners in one line. Move one")
    return points if area > 0 else points[::-1]


def _cross(a: Points, b: Points) -> Points:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _crossing(starts: Points) -> tuple[int, int] | None:
    """Two sides that have a point in common, though they are no neighbours."""
    ends = np.roll(starts, -1, axis=0)
    lows, highs, count = np.minimum(starts, ends), np.maximum(starts, ends), len(starts)
    for side in range(count - 2):
        later = slice(side + 2, count - (side == 0))
        a, b, c, d = starts[side], ends[side], starts[later], ends[later]
        straddles = (_cross(b - a, c - a) * _cross(b - a, d - a) <= 0) & (
            _cross(d - c, a - c) * _cross(d - c, b - c) <= 0
        )
        # Sides on one line pass that test even if they lie apart.
        overlaps = ((lows[later] <= highs[side]) & (lows[side] <= highs[later])).all(axis=1)
        for other in np.flatnonzero(straddles & overlaps):
            return side, side + 2 + int(other)
    return None
