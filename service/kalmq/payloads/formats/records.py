"""What formats with their own times and units hand on: documents with a few reserved keys."""

from kalmq.payloads.messages import BadMessage, Reason
from kalmq.payloads.paths import Document

STAMP = "\0time"
"""The format's own timestamp."""
OFFSET = "\0offset"
"""Seconds from the message's arrival to the reading."""
UNIT = "\0unit "
"""Followed by a value's key: the unit that the message gives it."""
MIXED = "\0units "
"""Followed by a value's key: up to two of the units that the message's values of that name have."""


class Records(list[Document | BadMessage]):
    """The readings of one message. A part that is bad spoils no other."""


def too_many(limit: int) -> BadMessage:
    return BadMessage(
        Reason.TOO_MANY_READINGS, f"the message holds more than limits.readings_per_message ({limit})"
    )
