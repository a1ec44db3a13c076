"""Whether a quantity is a direction, whose highest and lowest values are neighbours."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.payloads.names import QUANTITY, words

_NAME = re.compile(
    r"(?:^|_)(?:(?:wind)?dir(?:ection)?|heading|hdg|bearing|course|cog|azimuth|yaw|wind_?(?:deg|angle))(?:_|$)"
)
_DEGREES, _RADIANS = ("°", "deg", "degree", "degrees"), ("rad", "radian", "radians")


class Circle(NamedTuple):
    period: float
    lowest: float


def circle_of(
    name: str, unit: str | None, announced: bool, series: list[NDArray[np.float64]]
) -> Circle | None:
    """`series` has each device's values in time order. Values that fit no circle overrule all else."""
    if unit not in (None, *_DEGREES, *_RADIANS) or (QUANTITY.search(name) and not announced):
        return None
    values = np.concatenate([np.empty(0), *series])
    periods = [360.0] * (unit not in _RADIANS) + [2 * math.pi] * (unit not in _DEGREES)
    circles = [Circle(period, -period / 2 if (values < 0).any() else 0.0) for period in periods]
    # The last digit may round a value past the end.
    fitting = [
        one for one in circles if (abs(values - one.lowest - one.period / 2) <= 0.502 * one.period).all()
    ]
    is_said = announced or unit is not None or bool(_NAME.search(words(name)))
    shown = (one for one in fitting if _wraps(series, one.period))
    return next(shown, fitting[0] if fitting and is_said else None)


def _wraps(series: list[NDArray[np.float64]], period: float) -> bool:
    """The leaps from one end to the other are ordinary steps on a circle, unlike those of a load that
    switches."""
    steps = abs(np.concatenate([np.empty(0), *map(np.diff, series)]))
    leaps = steps > period / 2
    if leaps.sum() < 2 or (~leaps).sum() < 5:
        return False
    ordinary = np.quantile(steps[~leaps], 0.9)
    values = np.concatenate(series)
    ends = (values[values < values.min() + period / 4], values[values > values.max() - period / 4])
    return bool(ordinary < period / 5 and np.median(period - steps[leaps]) <= 2 * ordinary) and all(
        len(set(end)) > 2 for end in ends
    )
