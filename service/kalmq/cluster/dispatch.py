"""An ingress's batches on their way to the shards, until each can be acknowledged."""

import math
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.cluster.pacing import stream_times
from kalmq.cluster.plan import shard_of
from kalmq.engine.batch import Readings
from kalmq.payloads.decode.decoder import Decoded
from kalmq.payloads.messages import Rejection
from kalmq.transport.queues import Batch

MOST_MESSAGES = 10_000
MOST_BYTES = 8 << 20
"""With this much unacknowledged, or that many messages, no further batch is taken."""

_READINGS_PER_CALL = 2000


class Part(NamedTuple):
    """The readings of one batch for one filter on one shard."""

    filter: str
    readings: Readings
    origins: NDArray[np.intp]


Refusals = list[list[Rejection]]
"""A shard's answer: for each part, the readings that the engine refused, if the filter publishes them."""

Send = Callable[[int, bytes], Future[Refusals]]


def pack(parts: list[Part]) -> bytes:
    """Ray would hand the shard read-only arrays, for which the kernels are not compiled."""
    return pickle.dumps(parts, pickle.HIGHEST_PROTOCOL)


def unpack(body: bytes) -> list[Part]:
    parts: list[Part] = pickle.loads(body)
    return parts


@dataclass(slots=True)
class Ticket:
    batch: Batch
    decoded: Decoded
    """The shards' refusals are added to its rejections."""
    notes: dict[str, Any] | None
    times: NDArray[np.float64]
    size: int
    released: int = 0
    """How many of the messages have been passed on."""


@dataclass(slots=True)
class _Piece:
    """Consecutive messages of a batch that were passed on together."""

    ticket: Ticket
    start: int
    stop: int
    unanswered: int = 0


@dataclass(slots=True)
class _Line:
    """One call at a time keeps the order, and lets the calls grow with the load."""

    waiting: deque[tuple[_Piece, Part]] = field(default_factory=deque)
    sent: list[tuple[_Piece, Part]] = field(default_factory=list)
    call: Future[Refusals] | None = None


class Dispatcher:
    def __init__(self, shards: int, send: Send) -> None:
        self.held: Ticket | None = None
        """The batch that has not been passed on in full."""
        self.messages = 0
        """Taken, and not yet finished."""
        self.taken = self.finished = 0
        self._send = send
        self._lines = [_Line() for _ in range(shards)]
        self._pieces: deque[_Piece] = deque()
        self._bytes = 0
        self._committed = -math.inf

    @property
    def has_room(self) -> bool:
        return self.held is None and self.messages < MOST_MESSAGES and self._bytes < MOST_BYTES

    @property
    def has_idle_shard(self) -> bool:
        return any(line.call is None for line in self._lines)

    @property
    def waiting_time(self) -> float:
        """The stream time of the first message that is held."""
        return -math.inf if self.held is None else float(self.held.times[self.held.released])

    @property
    def frontier(self) -> float:
        if self._pieces:
            return max(self._committed, float(self._pieces[0].ticket.times[self._pieces[0].start]))
        return max(self._committed, self.waiting_time)

    def add(self, batch: Batch, decoded: Decoded, notes: dict[str, Any] | None) -> None:
        """Only while there is room."""
        found = [(readings, decoded.origins[name]) for name, readings in decoded.readings.items()]
        count, size = len(batch.messages), sum(map(len, batch.messages.payloads))
        self.held = Ticket(batch, decoded, notes, stream_times(count, found), size)
        self.messages += count
        self._bytes += size
        self.taken += 1

    def release(self, horizon: float) -> None:
        """Pass on what is held, up to a stream time, and call the shards that are free."""
        if (ticket := self.held) is not None and self.waiting_time <= horizon:
            piece = _Piece(ticket, ticket.released, int(np.searchsorted(ticket.times, horizon, "right")))
            for shard, part in self._parts(piece):
                self._lines[shard].waiting.append((piece, part))
                piece.unanswered += 1
            self._pieces.append(piece)
            ticket.released = piece.stop
            if piece.stop == len(ticket.times):
                self.held = None
        for shard, line in enumerate(self._lines):
            if line.call is None and line.waiting:
                readings = 0
                while line.waiting and readings < _READINGS_PER_CALL:
                    line.sent.append(line.waiting.popleft())
                    readings += len(line.sent[-1][1].readings)
                line.call = self._send(shard, pack([part for _, part in line.sent]))

    def collect(self) -> list[Ticket]:
        """The batches that are now committed in full, in the order of their arrival.

        Ray repeats a call until its shard is back, so one that failed is beyond repair and raises here.
        """
        for line in self._lines:
            if line.call is not None and line.call.done():
                for (piece, _), refused in zip(line.sent, line.call.result(), strict=True):
                    piece.ticket.decoded.rejections += refused
                    piece.unanswered -= 1
                line.call, line.sent = None, []
        done = []
        while self._pieces and not self._pieces[0].unanswered:
            piece = self._pieces.popleft()
            ticket = piece.ticket
            if (time := float(ticket.times[piece.stop - 1])) > -math.inf:
                self._committed = time
            if piece.stop == len(ticket.times):
                done.append(ticket)
                self.messages -= piece.stop
                self._bytes -= ticket.size
                self.finished += 1
        return done

    def _parts(self, piece: _Piece) -> Iterator[tuple[int, Part]]:
        decoded, shards = piece.ticket.decoded, len(self._lines)
        for name, readings in decoded.readings.items():
            origins = decoded.origins[name]
            start, stop = np.searchsorted(origins, [piece.start, piece.stop]).tolist()
            owners = np.array([shard_of(device, shards) for device in readings.devices[start:stop]], np.intp)
            for shard in np.flatnonzero(np.bincount(owners)).tolist():
                rows = start + np.flatnonzero(owners == shard)
                yield shard, Part(name, readings.take(rows), origins[rows])
