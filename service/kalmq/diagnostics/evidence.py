"""What the readings and their innovations say about each sensor of each device."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

LAGS = 10
"""Lags in the Ljung–Box test."""

CLIP = 5.0
"""Normalised innovations are clipped here, so that one outlier cannot drown a window's pattern."""

NIS_BUCKETS = (0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 6.0, 10.0, 20.0, 100.0)
"""Upper bounds of the histogram of NIS per degree of freedom; one more bucket holds the rest."""


def _nothing() -> NDArray[Any]:
    return np.empty((0, 0))


@dataclass(frozen=True, slots=True)
class Evidence:
    """Arrays of shape (devices, sensors) unless said otherwise. A statistic with no samples is NaN."""

    devices: list[str]
    count: NDArray[np.int64]
    """Readings that measured something, ever."""
    samples: NDArray[np.int64]
    """Readings in the window, gated ones included. Those that only started the filter have no NIS."""
    gated: NDArray[np.int64]
    """How many of the samples the gate rejected."""
    nis_mean: NDArray[np.float64]
    """Mean NIS per degree of freedom, not clipped."""
    whiteness_p: NDArray[np.float64]
    repeats: NDArray[np.int64]
    """The longest run, among the fields, of equal values up to the newest reading."""
    interval: NDArray[np.float64]
    """The usual time between the sensor's readings, in seconds."""
    last_received: NDArray[np.int64]
    """Arrival of the sensor's last accepted reading in ns, or its stamp if that is unknown; 0 if none."""
    noise_scale: NDArray[np.float64]
    """The factor that online adaptation puts on `std`."""
    field_samples: NDArray[np.int64]
    """Shape (devices, sensors, most fields), like the next two."""
    mean: NDArray[np.float64]
    """Of the clipped normalised innovations: 0 is ideal."""
    mean_square: NDArray[np.float64]
    """Of the same: 1 is ideal."""
    autocorrelation: NDArray[np.float64]
    """About zero, not about `mean`. Shape (devices, sensors, most fields, LAGS), from lag 1."""
    learnt: NDArray[np.float64] = field(default_factory=_nothing)
    """The values left `auto`, in shape (devices, values). NaN while there is nothing to go by."""
    vitals: NDArray[Any] = field(default_factory=_nothing)
    """With the rest, copies of the records of `kalmq.engine.memory.vitals`, by device, sensor and field."""
    watches: NDArray[Any] = field(default_factory=_nothing)
    """By sensor and field."""
    paces: NDArray[Any] = field(default_factory=_nothing)
    """This and the next are by device and sensor."""
    episodes: NDArray[Any] = field(default_factory=_nothing)
