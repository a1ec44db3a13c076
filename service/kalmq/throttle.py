"""Logging that a flood of faults cannot turn into a flood of lines."""

import json
import logging
import time
from collections.abc import Callable, Hashable

_MAX_KINDS = 1000


def quote(text: str | bytes, limit: int = 200) -> str:
    """Text from the network, made fit for a log line: short, quoted, and without control characters."""
    if isinstance(text, bytes):
        text = text[: 4 * limit].decode(errors="replace")
    short = text if len(text) <= limit else text[:limit] + "..."
    return json.dumps(short, ensure_ascii=not short.isprintable())


class Throttle:
    """Lets one line of each kind through per interval, and says how many it held back."""

    def __init__(
        self, logger: logging.Logger, interval_s: float = 60.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._logger = logger
        self._interval_s = interval_s
        self._clock = clock
        self._kinds: dict[Hashable, tuple[float, int]] = {}

    def log(
        self, kind: Hashable, text: Callable[[], str], level: int = logging.WARNING, count: int = 1
    ) -> None:
        """Report `count` faults of a kind. `text` is only called for a line that is written."""
        if kind not in self._kinds and len(self._kinds) >= _MAX_KINDS:
            kind = None
        now = self._clock()
        due, held = self._kinds.get(kind, (now, 0))
        if now < due:
            self._kinds[kind] = due, held + count
            return
        self._kinds[kind] = now + self._interval_s, 0
        more = held + count - 1
        self._logger.log(level, "%s%s", text(), f" ({more} more like this)" if more else "")
