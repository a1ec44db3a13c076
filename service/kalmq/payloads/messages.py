"""Messages on their way in and out, and the reasons for refusing one."""

from enum import StrEnum
from typing import NamedTuple

import msgspec

from kalmq.engine.batch import NO_TIME, Outcome

Publication = tuple[str, bytes, int, bool]
"""Topic, payload, QoS and the retain flag."""


class Messages(msgspec.Struct):
    """A batch of messages in arrival order, as columns."""

    topics: list[str] = msgspec.field(default_factory=list)
    payloads: list[bytes] = msgspec.field(default_factory=list)
    received: list[int] = msgspec.field(default_factory=list)
    """Epoch nanoseconds, or `NO_TIME`."""
    retained: list[bool] = msgspec.field(default_factory=list)

    def __len__(self) -> int:
        return len(self.topics)

    def take(self, rows: slice) -> "Messages":
        return Messages(self.topics[rows], self.payloads[rows], self.received[rows], self.retained[rows])

    def add(self, topic: str, payload: bytes, received: int = NO_TIME, retained: bool = False) -> None:
        self.topics.append(topic)
        self.payloads.append(payload)
        self.received.append(received)
        self.retained.append(retained)


class Reason(StrEnum):
    """Why a message gave no reading. The value is the public label."""

    MALFORMED = "malformed"
    WRONG_TYPE = "wrong_type"
    OUT_OF_RANGE = "out_of_range"
    BAD_TIME = "bad_time"
    BAD_DEVICE = "bad_device"
    BAD_UNIT = "bad_unit"
    UNKNOWN_ROW = "unknown_row"
    UNKNOWN_ALIAS = "unknown_alias"
    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    TOO_MANY_READINGS = "too_many_readings"
    NO_VALUE = "no_value"
    NOT_SELECTED = "not_selected"

    @property
    def outcome(self) -> Outcome:
        return Outcome.IGNORED if self in (Reason.NO_VALUE, Reason.NOT_SELECTED) else Outcome.INVALID


class BadMessage(Exception):
    """A message, or one reading of it, cannot be used. The text never quotes the payload."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail


class Rejection(NamedTuple):
    """One reading that was refused, or one message that gave a sensor no reading."""

    filter: str
    sensor: str
    outcome: Outcome
    reason: str
    """One of a fixed set of labels."""
    detail: str
    """A sentence that is safe to log: it quotes the configuration, never the message."""
    message: int
    """Index into the batch."""
    device: str | None = None
