"""The two bounded queues between the broker and the loop."""

import time
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from itertools import chain

import msgspec

from kalmq.config.service import LimitsConfig
from kalmq.payloads.messages import Messages, Publication
from kalmq.payloads.topics import SharedTopic
from kalmq.transport.pace import Pace

_STEP_NS = 1000
_CLOCK_STEPPED_NS = 10**9
_AHEAD = 1000
"""With this many estimates still to publish, intake pauses, and so the broker keeps the backlog."""


class Batch(msgspec.Struct):
    messages: Messages
    """No two arrival times are equal, or equal readings without a stamp would pass for duplicates."""
    packet_ids: list[int]
    """0 for a message that needs no acknowledgement."""
    connection: int
    """The ids mean nothing on any other."""


class Inbox:
    """Messages that were read and not yet fused. The reader appends to the columns, then calls `stamp`."""

    def __init__(self, limits: LimitsConfig) -> None:
        self.limits = limits
        self.topics: list[str] = []
        self.payloads: list[bytes] = []
        self.retained: list[bool] = []
        self.packet_ids: list[int] = []
        self.connection = 0
        self._received: list[int] = []
        self._next_ns = 0
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._received)

    @property
    def full(self) -> bool:
        return len(self._received) >= self.limits.queue_messages or self._bytes >= self.limits.queue_bytes

    def stamp(self) -> None:
        """Give the appended messages their arrival time."""
        known = len(self._received)
        if not (new := len(self.topics) - known):
            return
        now = time.time_ns() // _STEP_NS * _STEP_NS
        first = self._next_ns if 0 < self._next_ns - now < _CLOCK_STEPPED_NS else now
        self._next_ns = first + new * _STEP_NS
        if new == 1:
            self._received.append(first)
            self._bytes += len(self.topics[-1]) + len(self.payloads[-1])
        else:
            self._received += range(first, self._next_ns, _STEP_NS)
            self._bytes += _size(self.topics[known:], self.payloads[known:])

    def take(self, count: int, size: int) -> Batch:
        """The oldest messages: at most `count`, and beyond the first at most about `size` bytes."""
        if count >= len(self._received) and self._bytes <= size:
            messages = Messages(self.topics, self.payloads, self._received, self.retained)
            batch = Batch(messages, self.packet_ids, self.connection)
            self.topics, self.payloads, self._received, self.retained, self.packet_ids = [], [], [], [], []
            self._bytes = 0
            return batch
        count = min(count, len(self._received))
        while (taken := _size(self.topics[:count], self.payloads[:count])) > size and count > 1:
            count //= 2
        self._bytes -= taken
        columns = self.topics[:count], self.payloads[:count], self._received[:count], self.retained[:count]
        batch = Batch(Messages(*columns), self.packet_ids[:count], self.connection)
        del self.topics[:count], self.payloads[:count], self.retained[:count]
        del self._received[:count], self.packet_ids[:count]
        return batch

    def disconnected(self) -> None:
        """What is here is still fused, since the broker may have lost it, but is never acknowledged."""
        self.packet_ids[:] = [0] * len(self.packet_ids)
        self.connection += 1


def _size(topics: list[str], payloads: list[bytes]) -> int:
    return sum(map(len, topics)) + sum(map(len, payloads))


def subject(message: Publication) -> Hashable:
    """A newer message with the same subject makes an older one obsolete."""
    topic = message[0]
    return (topic, topic.subject) if isinstance(topic, SharedTopic) else topic


class Outbox:
    """Messages that the broker has not confirmed. Whoever fills it must heed `full`."""

    def __init__(self, limits: LimitsConfig) -> None:
        self.limits = limits
        self.waiting: deque[Publication] = deque()
        self.in_flight: dict[int, Publication] = {}
        """By packet id, in the order sent."""
        self.refused: dict[Hashable, Publication] = {}
        """The newest message of each subject that the broker would not take."""
        self.bytes = 0
        """Of the payloads that are waiting."""
        self.pace = Pace()

    def __len__(self) -> int:
        return len(self.waiting) + len(self.in_flight)

    def __iter__(self) -> Iterator[Publication]:
        return chain(self.refused.values(), self.in_flight.values(), self.waiting)

    @property
    def full(self) -> bool:
        return len(self.waiting) >= self.limits.queue_messages or self.bytes >= self.limits.queue_bytes

    @property
    def has_room(self) -> bool:
        """Under a broker's limit the estimates are thinned out, or fusing would fall behind for good."""
        return (len(self.waiting) < _AHEAD or self.pace.limited) and not self.full

    def extend(self, messages: list[Publication]) -> None:
        self.waiting += messages
        for message in messages:
            self.bytes += len(message[1])

    def refuse(self, message: Publication) -> None:
        self.refused[subject(message)] = message
        if len(self.refused) > self.limits.devices:
            del self.refused[next(iter(self.refused))]

    def retry_refused(self, count: int) -> None:
        """Offer some refused messages again, in turn. They stay refused until the broker takes them."""
        busy = set(map(subject, (*self.in_flight.values(), *self.waiting)))
        subjects = [key for key in self.refused if key not in busy][:count]
        for key in subjects:
            self.refused[key] = self.refused.pop(key)
        self.extend([self.refused[key] for key in subjects])

    def thin_out(self) -> int:
        """Keep the newest waiting message of each subject, in its oldest's place. Returns how many went."""
        newest, before = {subject(message): message for message in self.waiting}, len(self.waiting)
        self.waiting.clear()
        self.bytes = 0
        self.extend(list(newest.values()))
        return before - len(newest)

    def withdraw(self) -> list[Publication]:
        """Empty it, for another connection to take over. Those in flight may then arrive twice."""
        messages = list(self)
        for queue in (self.refused, self.in_flight, self.waiting):
            queue.clear()
        self.bytes = 0
        return messages

    def disconnected(self) -> None:
        self._put_back(self.in_flight.values())
        self.in_flight.clear()

    def _put_back(self, messages: Iterable[Publication]) -> None:
        for message in reversed(list(messages)):
            self.waiting.appendleft(message)
            self.bytes += len(message[1])
