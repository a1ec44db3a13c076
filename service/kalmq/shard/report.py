"""Measurements as plain data, which any part of the daemon can fill in and several shards can add up."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Series = tuple[str, ...]
"""A metric's name, then its label values in the order that `kalmq.web.metrics` lists."""

TIME_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)
_LONG_DELAYS = (60.0, 120.0, 300.0, 900.0, 3600.0, 86400.0)
DELAY_BUCKETS = (0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, *_LONG_DELAYS)
DEPTH_BUCKETS = (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0, 500.0, 2000.0, 10000.0)


@dataclass(slots=True)
class Histogram:
    bounds: Sequence[float]
    counts: list[int] = field(default_factory=list)
    """Not cumulative. One more than the bounds."""
    total: float = 0.0

    def __post_init__(self) -> None:
        self.counts = self.counts or [0] * (len(self.bounds) + 1)

    def observe(self, value: float, count: int = 1) -> None:
        self.counts[bisect_left(self.bounds, value)] += count
        self.total += value * count

    def observe_all(self, values: NDArray[np.float64]) -> None:
        if len(values):
            counts = np.bincount(np.searchsorted(self.bounds, values), minlength=len(self.counts))
            self.add(Histogram(self.bounds, counts.tolist(), float(values.sum())))

    def add(self, other: "Histogram") -> None:
        self.counts = [own + theirs for own, theirs in zip(self.counts, other.counts, strict=True)]
        self.total += other.total


class DeviceSeries(NamedTuple):
    rank: float
    """Larger is less healthy."""
    values: dict[Series, float]


@dataclass
class Report:
    values: dict[Series, float] = field(default_factory=dict)
    histograms: dict[Series, Histogram] = field(default_factory=dict)
    devices: list[DeviceSeries] = field(default_factory=list)
    """Kept apart, because the cap on them applies to the whole fleet."""

    def add(self, series: Series, value: float) -> None:
        self.values[series] = self.values.get(series, 0) + value

    def add_counts(self, counts: Counter[Series]) -> None:
        for series, count in counts.items():
            self.add(series, count)

    def add_histogram(self, series: Series, histogram: Histogram) -> None:
        self.histograms.setdefault(series, Histogram(histogram.bounds)).add(histogram)

    @classmethod
    def sum(cls, reports: Iterable["Report"]) -> Self:
        total = cls()
        for report in reports:
            for series, value in report.values.items():
                total.add(series, value)
            for series, histogram in report.histograms.items():
                total.add_histogram(series, histogram)
            total.devices += report.devices
        return total
