"""Rejected readings, as messages that say what was refused and why."""

from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import NO_TIME, Event, Outcome, Readings, Result
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.recording import payload_entry
from kalmq.payloads.messages import Messages, Rejection

REPORTED = (Outcome.GATED, Outcome.TOO_LATE, Outcome.FUTURE, Outcome.INVALID)
"""Duplicates and ignored messages are part of normal traffic."""

_MAX_QUOTED_BYTES = 4096
_IS_REPORTED = np.array([outcome in REPORTED for outcome in Outcome])
_DETAILS = {
    "gated": "the reading is too far from the estimate",
    "too_late": 'the reading is more than "lateness" behind the device\'s newest',
    "future": 'the stamp is ahead of its arrival, or of the rest of the file. Check its "zone" and "unit"',
    "too_many_devices": "the filter already has limits.devices devices",
    "history_full": "the reading is behind more than limits.history others",
    "missing_value": "a msg. value that a field needs is absent",
    "bad_std": 'the reported noise is absent or not positive. Set "std_default"',
    "bad_expression": "an expression is not a finite number for this reading",
}


def refusals(
    spec: FilterSpec, readings: Readings, origins: NDArray[np.intp], result: Result
) -> list[Rejection]:
    """The readings of a batch that the engine refused."""
    found = []
    for row in np.flatnonzero(_IS_REPORTED[result.outcome]).tolist():
        outcome, event = Outcome(result.outcome[row]), Event(result.event[row])
        reason = (event if event.name.lower() in _DETAILS else outcome).name.lower()
        detail = _DETAILS.get(reason, "the reading cannot be used")
        sensor = spec.sensors[readings.sensor[row]].name
        found.append(
            Rejection(spec.name, sensor, outcome, reason, detail, int(origins[row]), readings.devices[row])
        )
    return found


def rejection_payload(rejection: Rejection, messages: Messages) -> bytes:
    """The reason with the message. Unless that was cut short, it is also a line of a recording."""
    payload, received = messages.payloads[rejection.message], messages.received[rejection.message]
    document: dict[str, Any] = {
        "filter": rejection.filter,
        "sensor": rejection.sensor,
        "device": rejection.device,
        "outcome": rejection.outcome.name.lower(),
        "reason": rejection.reason,
        "detail": rejection.detail,
        "topic": messages.topics[rejection.message],
        **payload_entry(payload[:_MAX_QUOTED_BYTES], as_text=True),
    }
    if received != NO_TIME:
        document["received"] = received // 1000 / 1e6
    if len(payload) > _MAX_QUOTED_BYTES:
        document["truncated"] = True
    return msgspec.json.encode(document)
