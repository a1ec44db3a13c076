"""Straight lines between the points of a table.

From `start` on, `numbers` holds the count of points, and then x and y of each, with x rising.
"""

from kalmq.kernels.native import Floats, kernel


@kernel
def _segment(x: float, numbers: Floats, start: int) -> int:
    """The place of the first of the two points around x, or of the nearest two."""
    low, high = 0, int(numbers[start]) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if x < numbers[start + 1 + 2 * middle]:
            high = middle
        else:
            low = middle
    return start + 1 + 2 * low


@kernel
def interp(x: float, numbers: Floats, start: int) -> float:
    """Beyond its ends, a table keeps their values."""
    at = _segment(x, numbers, start)
    share = (x - numbers[at]) / (numbers[at + 2] - numbers[at])
    share = 0.0 if share < 0.0 else 1.0 if share > 1.0 else share
    return numbers[at + 1] + share * (numbers[at + 3] - numbers[at + 1])


@kernel
def interp_slope(x: float, numbers: Floats, start: int) -> float:
    at = _segment(x, numbers, start)
    if x < numbers[at] or x > numbers[at + 2]:
        return 0.0
    return (numbers[at + 3] - numbers[at + 1]) / (numbers[at + 2] - numbers[at])
