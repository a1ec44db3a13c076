"""Keeping the ingresses in step, by the stamps of their readings.

The engine absorbs reordering up to `lateness`. Ingresses drift further apart than that when one is away, or
when they drain a backlog at different speeds, and the slowest one's readings would be too late. So each tells
how far it has got, and none passes on what lies more than a slack beyond the slowest.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kalmq.config.schema import Config
from kalmq.engine.batch import OWN_CLOCK_BELOW_NS, RETAINED, UNSTAMPED, Readings

_NEIGHBOURS = 7
_AHEAD_NS = 10**9
_PERIOD_S = 0.5
_REAL_TIME_ADVANCE_S = 2 * _PERIOD_S + 1.0
"""Stamps may be whole seconds."""


class Progress(NamedTuple):
    """What an ingress tells."""

    frontier: float = -math.inf
    """Epoch seconds. Its readings before this are committed."""
    caught_up: bool = False


class Limit(NamedTuple):
    """What an ingress is told about the others."""

    slowest: float = -math.inf
    fastest: float = -math.inf
    caught_up: bool = False


def slack_of(config: Config) -> float:
    """Three quarters of `lateness` are left to the sensors. The floor covers the time that news takes."""
    return max(min(settings.lateness for settings in config.filters.values()) / 4, 2.0)


def limit_from(others: Sequence[Progress]) -> Limit:
    frontiers = [other.frontier for other in others]
    caught_up = all(other.caught_up for other in others)
    return Limit(min(frontiers, default=math.inf), max(frontiers, default=-math.inf), caught_up)


def stream_times(messages: int, found: Iterable[tuple[Readings, NDArray[np.intp]]]) -> NDArray[np.float64]:
    """For each message of a batch, the time that the stream has reached: epoch seconds that never fall.

    It is a running median of the stamps, so that a device with a wrong clock cannot hold up the rest. Without
    any stamp it is the arrival time, and without any reading it is -inf.
    """
    stamps, arrivals = np.full(messages, np.nan), np.full(messages, np.nan)
    for readings, origins in found:
        usable = (readings.flags & (UNSTAMPED | RETAINED) == 0) & (readings.time >= OWN_CLOCK_BELOW_NS)
        usable &= readings.time <= readings.received + _AHEAD_NS
        stamps[origins[usable]] = readings.time[usable] / 1e9
        arrivals[origins] = readings.received / 1e9
    times = arrivals if np.isnan(stamps).all() else stamps
    known = np.flatnonzero(~np.isnan(times))
    if not len(known):
        return np.full(messages, -np.inf)
    windows = sliding_window_view(np.pad(times[known], _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    times[known] = np.sort(windows)[:, _NEIGHBOURS]
    times[0] = times[known[0]]
    return np.fmax.accumulate(times)


class Pace:
    """One ingress's side of it.

    An ingress that has caught up with the broker holds nobody back, however old its own stamps: it takes over
    the fastest frontier that it knew a moment ago, as it has had all that was published before then.
    """

    def __init__(self, slack: float) -> None:
        self.limit = Limit()
        self._slack = slack
        self._caught_up = False
        self._adopted = -math.inf
        self._period_ends = 0.0
        self._calm = False
        self._at_start = -math.inf, -math.inf, 0

    def horizon(self, waiting: float, wall_time: float) -> float:
        """Up to which stream time messages may be passed on, given that of the first one waiting."""
        if self.limit.caught_up and waiting >= wall_time - self._slack:
            return math.inf
        return self.limit.slowest + self._slack

    def progress(self, now: float, frontier: float, taken: int, finished: int, calm: bool) -> Progress:
        """`taken` and `finished` count batches. `calm` says that it listens, and that little waits."""
        self._calm &= calm
        if now >= self._period_ends:
            fastest, earlier, taken_before = self._at_start
            racing = frontier > earlier + _REAL_TIME_ADVANCE_S
            self._caught_up = self._calm and finished >= taken_before and not racing
            self._adopted = fastest if self._caught_up else -math.inf
            self._period_ends, self._calm = now + _PERIOD_S, calm
            self._at_start = self.limit.fastest, frontier, taken
        return Progress(max(frontier, self._adopted), self._caught_up and calm)
