"""Noticing when the host's clock is set, so that a jump is not taken for time that has passed."""

import logging
import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

_JUMP_S = 5.0
"""NTP corrects less than this, or does it slowly."""
_MOST_JUMPS = 100

log = logging.getLogger(__name__)


class HostClock:
    """Compares the time of day with the monotonic clock, which nobody can set."""

    def __init__(self) -> None:
        self._lead_s = _lead_s()
        self._jumps_ahead: deque[tuple[float, float]] = deque(maxlen=_MOST_JUMPS)
        """The monotonic time of each, and its size in seconds."""

    def look(self) -> None:
        before, self._lead_s = self._lead_s, _lead_s()
        if abs(jump_s := self._lead_s - before) > _JUMP_S:
            log.warning(
                "The host's clock has jumped %.0f s %s.", abs(jump_s), "ahead" if jump_s > 0 else "back"
            )
            if jump_s > 0:
                self._jumps_ahead.append((time.monotonic(), jump_s))

    def has_passed(self, limit_s: float, by_clock_s: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Which of these waits up to now, measured by the time of day, are surely longer than the limit.

        A jump longer ago than the limit does not matter: a wait that spans it is long enough without it.
        """
        self.look()
        since = time.monotonic() - limit_s
        return by_clock_s - sum(size for moment, size in self._jumps_ahead if moment > since) > limit_s


def _lead_s() -> float:
    return time.time_ns() / 1e9 - time.monotonic()
