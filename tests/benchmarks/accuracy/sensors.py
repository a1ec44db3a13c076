"""Real series of healthy sensors, with faults planted in readings 1,000 to 1,499."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.benchmarks.accuracy.recordings import read_rows
from tests.benchmarks.accuracy.scoring import Figure
from tests.support.fusion import fuse, make_spec, outcomes

PLANTED = range(1000, 1500)
EVERY = 50
SIZE = 20
"""Of a spike, in RMS steps of its series."""
SPIKES = {"bursts, one way": (3, 0.4), "bursts, each reading either way": (3, 0.4), "lone spikes": (1, 0.1)}
"""How many readings each lasts, and the largest share of them that may move the estimate."""


class Series(NamedTuple):
    source: str
    quantity: str
    group: str
    times: np.ndarray
    values: np.ndarray

    @property
    def step(self) -> float:
        return float(np.sqrt(np.mean(np.diff(self.values) ** 2)))


def healthy_series(data: Path) -> list[Series]:
    found = []
    for file in sorted((data / "sensors").glob("*/healthy.csv")):
        rows = defaultdict(list)
        for row in read_rows(file):
            rows[row["series"], row["quantity"], row["group"]].append((float(row["ts"]), float(row["value"])))
        found += [Series(file.parent.name, *key[1:], *np.transpose(own)) for key, own in rows.items()]
    return found


def lone_spec():
    """That of a quantity with nothing set."""
    sensor = {"use": "direct", "field": "v", "std": "auto"}
    return make_spec({"use": "random_walk", "noise": "auto"}, {"s": sensor})


def filtered(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The estimates and the outcomes."""
    result = fuse(lone_spec(), [(time, "s", {"v": value}) for time, value in zip(times, values, strict=True)])
    newest = np.searchsorted(result.estimates.row, np.arange(len(values)), "right") - 1
    return result.estimates.mean[newest, 0], outcomes(result)


def median_of_three(values: np.ndarray) -> np.ndarray:
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, (2, 0), "edge"), 3), axis=1)


def spikes(data: Path) -> Iterator[Figure]:
    """The share of spikes that take an estimate more than half way from where it would have been."""
    rng, moved, rejected, apart = np.random.default_rng(0), defaultdict(list), [], defaultdict(list)
    for series in healthy_series(data):
        estimates, found = filtered(series.times, series.values)
        clean = {"kalmq": estimates, "median of three": median_of_three(series.values)}
        rejected.append(found.count("gated") / len(found))
        for name, own in clean.items():
            apart[name].append(np.sqrt(np.mean((own - series.values) ** 2)) / series.step)
        for kind, (readings, _) in SPIKES.items():
            starts = np.array(
                [start + 10 for start in PLANTED[::EVERY] if start + EVERY <= len(series.values)], int
            )
            places, values = starts[:, None] + np.arange(readings), series.values.copy()
            ways = rng.choice([-1, 1], (len(starts), readings if "either" in kind else 1))
            values[places] += ways * SIZE * series.step
            spoilt = {"kalmq": filtered(series.times, values)[0], "median of three": median_of_three(values)}
            for name, own in spoilt.items():
                moved[kind, name] += list(
                    np.abs(own - clean[name])[places].max(axis=1) > SIZE / 2 * series.step
                )
    for (kind, name), each in moved.items():
        yield Figure(
            f"{kind} followed, {name}", float(np.mean(each)), "", SPIKES[kind][1] if name == "kalmq" else None
        )
    yield Figure("healthy readings rejected", float(np.mean(rejected)), "")
    for name, each in apart.items():
        yield Figure(f"RMS distance from healthy readings, {name}", float(np.mean(each)), "steps")
