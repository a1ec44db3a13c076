"""A *run* is the rejected readings since the estimate last fitted, with the entries between them."""

from kalmq.engine.batch import Outcome
from kalmq.engine.memory.records import IN_RUN, Carry, Entry
from kalmq.kernels.native import kernel, small_kernel

LONGEST_RUN = 16384
"""Entries."""
STUCK_AT = 16
"""Rejected readings. After so many, half need agree: two sensors that differ must not lock each other out."""
_ENDS_AFTER = 12
"""Accepted readings."""


@small_kernel
def _bit(sensor: int) -> int:
    return 1 << (sensor % 31)


@kernel
def end_run(carry: Carry) -> None:
    carry.run_length = carry.run_rejected = carry.run_total = carry.run_accepted = carry.run_sensors = 0


@small_kernel
def note_accepted(carry: Carry, entry: Entry) -> None:
    if carry.run_sensors & _bit(entry.sensor):
        carry.run_accepted += 1
        if carry.run_accepted >= _ENDS_AFTER:
            end_run(carry)


@kernel
def extend_run(carry: Carry, entry: Entry) -> None:
    entry.flags |= IN_RUN
    carry.run_sensors |= _bit(entry.sensor)
    carry.run_length, carry.run_accepted = max(carry.run_length, 1), 0
    carry.run_rejected, carry.run_total = carry.run_rejected + 1, min(carry.run_total + 1, STUCK_AT)


@kernel
def is_unbroken(carry: Carry, first: Entry, last: Entry) -> bool:
    """Whether the run's sensors had at most one reading accepted, unlike sensors that are merely noisy."""
    entry, accepted = last, 0
    while entry != first:
        if carry.run_sensors & _bit(entry.sensor):
            accepted += entry.freedom > 0 and entry.outcome == Outcome.FUSED.value
        entry = entry.earlier
    return accepted <= 1


@kernel
def shorten_run(carry: Carry, last: Entry, after: Entry) -> None:
    """Drop its two oldest rejected readings, and any up to the entry `after`."""
    entry, entries, rejected, length = last, 0, 0, 0
    while rejected < carry.run_rejected - 2 and entry != after:
        entries += 1
        if entry.flags & IN_RUN:
            rejected, length = rejected + 1, entries
        entry = entry.earlier
    carry.run_rejected, carry.run_length = rejected, length
    if not rejected:
        end_run(carry)
