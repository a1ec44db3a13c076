"""What stands in for arrival times in a file that has none: the readings before and after."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import NO_TIME, UNSTAMPED, WILD, Readings
from kalmq.payloads.decode.decoder import Decoded

_WITNESSES = 5
"""How many of a sensor's next readings decide whether a stamp is wild."""
_OTHER_WITNESSES = 50
_DAY_NS = 86400 * 10**9
_STEP_NS = 1000


def mark_wild(window: Sequence[Readings], current: int, lateness_ns: int) -> None:
    """
    Flag the stamps of one batch that jump more than `lateness` ahead when the following ones do not.
    The batches around it in the window tell what came before and what comes after.
    """
    batch = window[current]
    if not (batch.received == NO_TIME).any():
        return
    times = np.concatenate([part.time for part in window])
    flags = np.concatenate([part.flags for part in window])
    rows = np.flatnonzero(flags & (UNSTAMPED | WILD) == 0)
    times = times[rows]
    start = sum(map(len, window[:current]))
    rows -= start
    # Only a stamp that is far ahead of some later one can do harm.
    lowest_after = np.minimum.accumulate(times[::-1])[::-1]
    suspect = (times - lateness_ns > lowest_after) & (rows >= 0) & (rows < len(batch))
    if not suspect.any():
        return
    for position in _wild(times, _streams(window)[rows + start], suspect, lateness_ns):
        if batch.received[rows[position]] == NO_TIME:
            batch.flags[rows[position]] |= WILD


def runs_backwards(parts: Iterable[Readings]) -> bool:
    """Whether nearly every reading is older than its sensor's last, and did not just arrive late."""
    back = forward = 0
    for part in parts:
        streams = _streams([part])
        order = np.argsort(streams, kind="stable")
        same = np.diff(streams[order]) == 0
        steps, waits = np.diff(part.time[order])[same], np.diff(part.received[order])[same]
        back, forward = back + int(((steps < 0) & (waits <= 0)).sum()), forward + int((steps > 0).sum())
    return back > max(4 * forward, 2)


def _streams(window: Sequence[Readings]) -> NDArray[np.int64]:
    """A number for each pair of device and sensor, as each may have a clock of its own."""
    codes: dict[str, int] = {}
    devices = np.array([codes.setdefault(device, len(codes)) for part in window for device in part.devices])
    sensors = np.concatenate([part.sensor for part in window]).astype(np.int64)
    return sensors * len(codes) + devices  # type: ignore[no-any-return]


def _wild(
    times: NDArray[np.int64], streams: NDArray[np.int64], suspect: NDArray[np.bool_], lateness_ns: int
) -> list[int]:
    order = np.argsort(streams, kind="stable")
    ordered, streams = times[order], streams[order]
    starts, ends = np.searchsorted(streams, streams), np.searchsorted(streams, streams, side="right")
    index = np.arange(len(order))
    overtakes = ends == index + 1
    for ahead in range(1, _WITNESSES + 1):
        later = np.minimum(index + ahead, ends - 1)
        overtakes |= ordered - lateness_ns > ordered[later]
    wild: set[int] = set()
    for at in np.flatnonzero(suspect[order] & overtakes).tolist():
        before = next((i for i in range(at - 1, starts[at] - 1, -1) if i not in wild), None)
        previous = None if before is None else int(ordered[before])
        time, after = int(ordered[at]), ordered[at + 1 : min(at + 1 + _WITNESSES, ends[at])].tolist()
        if after:
            is_wild = _stands_alone(time, previous, after, lateness_ns)
        else:
            # With no later reading of its own in sight, the other devices have to tell.
            around = times[max(order[at] - _OTHER_WITNESSES, 0) : order[at] + _OTHER_WITNESSES + 1]
            usual = int(np.median(around))
            in_step = previous is None or abs(previous - usual) < _DAY_NS
            is_wild = in_step and int((around > time - _DAY_NS).sum()) <= 2 < len(around) // 2
        if is_wild:
            wild.add(at)
    return [int(order[at]) for at in wild]


def _stands_alone(time: int, previous: int | None, after: list[int], lateness_ns: int) -> bool:
    if previous is not None and time - previous <= lateness_ns:
        return False
    # Readings that fall behind the previous one too are a backlog or a reset, and prove nothing.
    floor = min(after[0], time) if previous is None else previous
    return 2 * sum(floor - lateness_ns <= later < time - lateness_ns for later in after) > len(after)


class Arrivals:
    """Gives unstamped readings strictly increasing times: just after the newest stamp, else evenly spaced."""

    def __init__(self, interval_ns: int) -> None:
        self._interval = interval_ns
        self._last = 0
        self._stamped = False
        self.spaced = False
        """Whether any reading got its time from the interval alone."""

    def fill(self, decoded: Decoded, count: int) -> None:
        """`count` is the number of messages in the batch."""
        newest = np.full(count, NO_TIME)
        waiting = {}
        for name, readings in decoded.readings.items():
            stamped = readings.flags & (UNSTAMPED | WILD) == 0
            np.maximum.at(newest, decoded.origins[name][stamped], readings.time[stamped])
            rows = np.flatnonzero((readings.flags & UNSTAMPED != 0) & (readings.received == NO_TIME))
            if len(rows):
                waiting[name] = rows
        known = newest[newest != NO_TIME]
        if len(known) and not self._stamped:
            self._stamped, self._last = True, max(self._last, int(known[0]) - _STEP_NS * count)
        steps = np.arange(1, count + 1) * (_STEP_NS if self._stamped else self._interval)
        times = np.maximum.accumulate(np.maximum(np.maximum(newest, 0) - steps, self._last)) + steps
        self._last = int(times[-1])
        for name, rows in waiting.items():
            self.spaced |= not self._stamped
            readings = decoded.readings[name]
            readings.received[rows] = times[decoded.origins[name][rows]]
            readings.time[rows] += readings.received[rows]
