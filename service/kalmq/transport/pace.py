"""How fast to publish to a broker that has asked for less."""

import math

_ROUND_S = 0.2
_LONGEST_ROUND_S = 3.2
_LEAST = 25
"""Offered in a round, however few the broker takes. Its answers are the only way to learn of more room."""
_CALM_S = 10.0
_CAUTIOUS_S = 60.0


class Pace:
    """No limit until a broker objects. Then each round offers a little more than it took in the last."""

    def __init__(self) -> None:
        self.limited = False
        self.left = math.inf
        """Messages that may still be sent in this round."""
        self.taken = 0
        """In this round. The connection counts both."""
        self._quota = self._ceiling = math.inf
        self._refusals = 0
        self._round_s = _ROUND_S
        self._ends = self._limited_until = 0.0

    def refused(self, now: float) -> None:
        """The broker turned one message down for its quota."""
        if not self.limited:
            self.limited, self.left, self.taken, self._ends = True, 0, 0, now + _ROUND_S
        self._refusals += 1
        self._limited_until = max(self._limited_until, now + _CALM_S)

    def hung_up(self, now: float) -> None:
        """It ended the connection for the rate. That costs more, so stay below this one for a while."""
        self._ceiling = max(min(self._quota, 2 * _LEAST) // 2, 1)
        self._limited_until = now + _CAUTIOUS_S
        self.refused(now)

    def next_round(self, now: float) -> bool:
        """Returns whether one began."""
        if not self.limited or now < self._ends:
            return False
        if self._refusals:
            self._quota = max(_LEAST, self.taken + self.taken // 4)
        elif self.left <= 0:
            self._quota *= 2
        shut = self._refusals >= _LEAST and not self.taken
        self._round_s = min(2 * self._round_s, _LONGEST_ROUND_S) if shut else _ROUND_S
        if now >= self._limited_until:
            self.limited, self._quota, self._ceiling = False, math.inf, math.inf
        self.left = self._quota = min(self._quota, self._ceiling)
        self._ends, self.taken, self._refusals = now + self._round_s, 0, 0
        return True
