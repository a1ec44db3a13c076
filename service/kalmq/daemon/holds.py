"""How long the loop works at a stretch, during which a new message has to wait."""

from collections import deque

from kalmq.shard.report import TIME_BUCKETS, Histogram, Report

_PART_S = 10.0
_PARTS = 6


class Holds:
    """The longest is that of the last minute, so that any scrape interval up to a minute sees every one."""

    def __init__(self, now: float) -> None:
        self._durations = Histogram(TIME_BUCKETS)
        self._turn_began = self._part_began = now
        self._waited_s = 0.0
        self._longest = 0.0
        self._earlier: deque[float] = deque(maxlen=_PARTS)

    def turned(self, now: float, waited_s: float) -> None:
        """A turn has ended. `waited_s` is the sum of all waits so far."""
        held = max(now - self._turn_began - (waited_s - self._waited_s), 0.0)
        self._turn_began, self._waited_s = now, waited_s
        self._durations.observe(held)
        if held > self._longest:
            self._longest = held
        if now >= self._part_began + _PART_S:
            self._earlier.append(self._longest)
            self._part_began, self._longest = now, 0.0

    def report(self, report: Report) -> None:
        report.add_histogram(("loop_hold_seconds",), self._durations)
        report.add(("loop_longest_hold_seconds",), max([self._longest, *self._earlier]))
