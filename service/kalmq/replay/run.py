"""One filter on a recording's own time: fusing, its timer, and which estimates come out."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import NO_TIME, WILD, Estimates, Readings, Result, nanoseconds
from kalmq.engine.engine import Engine
from kalmq.payloads.encode.encoder import Encoder
from kalmq.replay.chain import Chain, Origins

Sink = Callable[[Encoder, Estimates, list[Any]], object]
"""Takes estimates, and the records that `Encoder` has made of them."""

_MAX_IDLE_TICKS = 10_000
_LOOKS_AN_ABSENCE = 6
_CHUNK = 8192

log = logging.getLogger("kalmq.replay")


class FilterRun:
    def __init__(
        self, engine: Engine, chain: Chain, sink: Sink, *, smooth: bool = False, timer: bool = True
    ) -> None:
        self.engine = engine
        self.encoder = Encoder(engine.spec)
        self._chain, self._sink, self._smooth = chain, sink, smooth
        self._is_read = engine.spec.name in chain.sources
        self._publish = engine.spec.config.publish
        self._every = round((self._publish.every or 0) * 1e9) if timer and not smooth else 0
        self._absent_after = nanoseconds(engine.spec.config.absent_after or 0)
        self._period = self._every or self._absent_after // _LOOKS_AN_ABSENCE
        """Of the ticks at which something may be due."""
        self._now = NO_TIME
        self._next_tick: int | None = None

    def process(self, readings: Readings, origins: Origins) -> Iterator[tuple[Readings, Origins, Result]]:
        """Fuse a batch, in pieces if a tick falls within it."""
        if not self._period:
            yield readings, origins, self._fuse(readings, origins)
            return
        clock = self._clock(readings)
        due = -(-clock // self._period)
        for rows in np.split(np.arange(len(readings)), np.flatnonzero(due[1:] != due[:-1]) + 1):
            if clock[rows[0]] != NO_TIME:
                self._tick_before(int(due[rows[0]]), origins[rows[0]])
            part = readings.take(rows)
            yield part, origins[rows], self._fuse(part, origins[rows])

    def take_events(self) -> list[bytes]:
        """As the daemon would publish them."""
        return [*map(self.encoder.zones.event, self.engine.take_changes())]

    def finish(self) -> None:
        if self._smooth:
            estimates = self.engine.finish()
            for start in range(0, len(estimates), _CHUNK):
                chunk = estimates.take(np.arange(start, min(start + _CHUNK, len(estimates))))
                self._sink(self.encoder, chunk, self.encoder.records(chunk))
        elif self._every and self._next_tick is not None:
            self._tick_before(self._next_tick + 1, 0)
        elif held := self.encoder.sieve.held():
            estimates = self.engine.latest(held)
            self._emit(estimates, self.encoder.records(estimates), np.zeros(len(estimates), np.intp))

    def _fuse(self, readings: Readings, origins: Origins) -> Result:
        result = self.engine.process(readings)
        if self._is_read and (smoothed := result.smoothed):
            self._chain.pass_on(
                smoothed, self.encoder.smoothed(smoothed), np.full(len(smoothed), origins[-1])
            )
        if not self._every and (self._is_read or not self._smooth):
            estimates = self.encoder.sieve.sift(result.estimates)
            self._emit(estimates, self.encoder.records(estimates, result.details), origins[estimates.row])
        return result

    def _emit(self, estimates: Estimates, records: list[Any], origins: Origins) -> None:
        if not self._smooth:
            self._sink(self.encoder, estimates, records)
        if self._is_read:
            self._chain.pass_on(estimates, self.encoder.messages(estimates, records), origins)

    def _clock(self, readings: Readings) -> NDArray[np.int64]:
        """The time of the file at each reading: its arrival, else the newest believable stamp."""
        stamps = np.where(readings.flags & WILD, NO_TIME, readings.time)
        clock = np.where(readings.received == NO_TIME, stamps, readings.received)
        clock = np.maximum.accumulate(np.maximum(clock, self._now))
        self._now = int(clock[-1])
        return clock

    def _tick_before(self, tick: int, origin: int) -> None:
        """Ticks are numbered by their time, as a multiple of the period."""
        first, self._next_tick = tick if self._next_tick is None else self._next_tick, tick
        if not self._every:
            if tick > first:
                self._note_absences((tick - 1) * self._period, origin)
            return
        if tick - first > _MAX_IDLE_TICKS:
            name = self.engine.spec.name
            log.warning("%s: a gap in the file is cut to %d ticks of the timer.", name, _MAX_IDLE_TICKS)
        devices = self.engine.devices
        for time in range(first * self._every, min(tick, first + _MAX_IDLE_TICKS) * self._every, self._every):
            self._note_absences(time, origin)
            now, ahead = self.engine.forecast(devices, time, self._publish.horizon)
            now, ahead = self.encoder.sift_timed(now, ahead, time / 1e9)
            self._emit(now, self.encoder.timed_records(now, ahead), np.full(len(now), origin))

    def _note_absences(self, time: int, origin: int) -> None:
        if self._absent_after and (absent := self.engine.newly_absent(self.engine.devices, time)):
            self.engine.declare_absent(absent)
            if not self._every:
                estimates = self.encoder.sieve.sift(self.engine.latest(absent), forced=True)
                self._emit(estimates, self.encoder.records(estimates), np.full(len(estimates), origin))
