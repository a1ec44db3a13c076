"""Putting a reading in its place on a timeline, and letting old ones go.

A timeline is a list of entries in time order, linked both ways. Its older entries are *settled*: nothing can
be put in front of them any more. The later ones are *open*.
"""

import math

from kalmq.engine.batch import NO_TIME, RETAINED, UNSTAMPED, Event, Outcome
from kalmq.engine.health.pauses import note_wait
from kalmq.engine.memory.checkpoints import carry_of
from kalmq.engine.memory.groups import Filter, Fleet, Request, Row
from kalmq.engine.memory.records import ARRIVED_LATE, NO_ENTRY, QUEUED, Device, Entry
from kalmq.engine.memory.shape import Shape
from kalmq.engine.timeline.backlog import is_queued
from kalmq.engine.timeline.clocks import ON_TIME, note_arrival, place
from kalmq.engine.timeline.statistics import add_entry
from kalmq.kernels.algebra import has
from kalmq.kernels.maths import wrapping_add
from kalmq.kernels.native import Floats, bits_of, kernel, part, prefetch, small_kernel
from kalmq.kernels.randomness import mix

_CACHE_LINE = 64
_MOST_FETCHED_BYTES = 1024
"""Of one record. The processor follows a longer one by itself."""
_REWIND_BUDGET = 2000
"""Entries that one device may filter again in a batch before all its readings wait for one last pass."""


@small_kernel
def _refuse(row: Row, outcome: int, event: int) -> bool:
    row.outcome, row.event = outcome, event
    return False


@kernel
def _read(f: Filter, row: Row, given: Floats, entry: Entry) -> bool:
    """Fill an entry from a row of the batch. False if the reading is of no use."""
    values, sensor = f.shape.values[entry], f.model.sensors[row.sensor]
    filled_columns = key = 0
    for column in range(f.shape.width):
        values[column] = math.nan
        if column < f.rules[row.sensor].columns and math.isfinite(given[column]):
            # Adding zero turns −0.0 into 0.0, so that equal values have equal bits.
            values[column] = given[column] + 0.0
            filled_columns |= 1 << column
            key = mix(wrapping_add(key, column)) ^ bits_of(values[column])
    complete_fields = 0
    for field in range(sensor.count):
        if not sensor.fields[field].own & ~filled_columns:
            complete_fields |= 1 << field
    # A field is present only together with the rest of its group, as a latitude is with its longitude.
    present = needed_columns = 0
    for field in range(sensor.count):
        if has(complete_fields, field) and not sensor.fields[field].group & ~complete_fields:
            present |= 1 << field
            needed_columns |= sensor.fields[field].needs
    if not present:
        return _refuse(row, Outcome.IGNORED.value, Event.NO_VALUE.value)
    if row.flags & RETAINED and row.flags & UNSTAMPED:
        return _refuse(row, Outcome.IGNORED.value, Event.REPEATED.value)
    if needed_columns & ~filled_columns:
        return _refuse(row, Outcome.INVALID.value, Event.MISSING_VALUE.value)
    entry.key, entry.present, entry.sensor = mix(key), present, row.sensor
    entry.source = 0 if f.rules[row.sensor].relayed else row.source
    entry.flags = entry.freedom = 0
    return True


@kernel
def _compare(f: Filter, a: Entry, b: Entry) -> int:
    """Negative if a comes first, positive if b does, and 0 if they are the same reading.

    The order is by time, by sensor, and then by a hash of the values. It must not depend on arrival, and
    sorting by the values themselves would correlate the innovations.
    """
    if a.time != b.time:
        return -1 if a.time < b.time else 1
    if a.sensor != b.sensor:
        return f.rules[a.sensor].rank - f.rules[b.sensor].rank
    if a.key != b.key:
        return -1 if a.key < b.key else 1
    return 0 if f.rules[a.sensor].relayed else a.source - b.source


@small_kernel
def _bytes_to_fetch(numbers: int) -> int:
    """For a record of so many numbers, which may begin late in a line of the cache."""
    return min(8 * numbers, _MOST_FETCHED_BYTES) + _CACHE_LINE - 8


@small_kernel
def fetch(shape: Shape, entry: Entry) -> None:
    """Ask for an entry to be brought into the processor's cache."""
    if entry:
        for offset in range(0, _bytes_to_fetch(shape.entry_size), _CACHE_LINE):
            prefetch(entry, offset)


@kernel
def look_ahead(shape: Shape, fleet: Fleet, request: Request) -> None:
    """In a large fleet most time goes to waiting for memory, so ask early for what the next rows need.

    Each step needs the one before to have arrived: the device three rows ahead, its entries two rows ahead,
    and the entry that one of those links to one row ahead.
    """
    if request.cursor + 3 < request.count:
        rows = part(request.rows, request.cursor, 4)
        for offset in range(0, _bytes_to_fetch(shape.device_size), _CACHE_LINE):
            prefetch(rows[3].device, offset)
        if rows[2].device:
            fetch(shape, rows[2].device.last)
            fetch(shape, rows[2].device.settled)
        if rows[1].device and rows[1].device.settled:
            fetch(shape, rows[1].device.settled.later)
        fetch(shape, fleet.free.later)


@kernel
def _find_place(f: Filter, device: Device, entry: Entry) -> Entry:
    """The last entry that does not come after this one, if any."""
    found = device.last
    if device.finger and abs(device.finger.time - entry.time) < found.time - entry.time:
        found = device.finger
        while found.later and _compare(f, found.later, entry) <= 0:
            found = found.later
    while found and _compare(f, found, entry) > 0:
        found = found.earlier
    return found


@kernel
def link(fleet: Fleet, device: Device, earlier: Entry) -> None:
    """Put the first unused entry, already filled in, on the timeline: after `earlier`, or first if that is
    null."""
    entry, fleet.free = fleet.free, fleet.free.later
    entry.earlier = earlier
    entry.later = earlier.later if earlier else device.first
    if earlier:
        earlier.later = entry
    else:
        device.first = entry
    if entry.later:
        entry.later.earlier = device.finger = entry
    else:
        device.last = entry


@small_kernel
def _last_heard(before: int, row: Row) -> int:
    """The arrival, even if it is less than the one before: the host's clock may have been set back."""
    return max(before, row.time) if row.received == NO_TIME else row.received


@kernel
def admit(f: Filter, fleet: Fleet, request: Request) -> bool:
    """Put the reading at the request's cursor on its timeline, or set the outcome that refuses it.

    Returns whether to filter now. A late reading waits, so that others can share its rewind. With zones none
    does, or the events would depend on how the readings fell into batches.
    """
    row, entry, width = request.rows[request.cursor], fleet.free, f.shape.width
    if not _read(f, row, part(request.values, request.cursor * width, width), entry):
        return False
    device = row.device
    device.received = _last_heard(device.received, row)
    row.outcome = place(f, device, row, entry.key)
    if row.outcome != ON_TIME:
        return False
    entry.time, entry.row = row.time, request.cursor
    late = bool(device.last) and row.time < device.last.time
    if (device.settled and row.time <= device.settled.time) or (late and _is_full(f, device)):
        return _refuse(row, Outcome.TOO_LATE.value, Event.HISTORY_FULL.value)
    # Without stamps the order of arrival is all there is, and equal values are no duplicates.
    earlier = device.last if row.flags & UNSTAMPED and not late else _find_place(f, device, entry)
    if earlier and not row.flags & UNSTAMPED and _compare(f, earlier, entry) == 0:
        return _refuse(row, Outcome.DUPLICATE.value, row.event)
    entry.flags = QUEUED if is_queued(f, device, row) else 0
    tally = f.shape.tallies[device][row.sensor]
    if tally.received and row.received != NO_TIME:
        note_wait(f.shape.paces[device][row.sensor], (row.received - tally.received) / 1e9)
    tally.received = _last_heard(tally.received, row)
    device.readings += 1
    if device.frontier and row.time - f.lag <= device.frontier.time:
        device.revised = True
    if late:
        entry.flags |= ARRIVED_LATE
    else:
        note_arrival(device, row)
    link(fleet, device, earlier)
    device.open += 1
    if not device.dirty or (entry.later and _compare(f, entry, device.dirty) < 0):
        device.dirty = entry
    return f.zones.count > 0 or (not late and (device.rewound < _REWIND_BUDGET or _is_full(f, device)))


@small_kernel
def _is_full(f: Filter, device: Device) -> bool:
    """A batch may overfill the history for a while, since only a pass makes room."""
    return device.open >= 2 * f.history


@kernel
def settle(f: Filter, fleet: Fleet, device: Device) -> None:
    """Count the entries that nothing can precede any more, and free those that nothing looks back to."""
    while device.open > 1:
        entry = device.settled.later if device.settled else device.first
        if entry.time >= device.last.time - f.lateness and device.open <= f.history:
            break
        add_entry(f, device, entry)
        device.settled = entry
        device.kept += 1
        device.open -= 1
        if device.finger == entry:
            device.finger = NO_ENTRY
    if device.kept > 1 and not f.keeps_all:
        carry = carry_of(f.shape, device.settled)
        # A start-up or a recovery filters its entries again, from the checkpoint before them.
        while device.kept > 1 + max(carry.window, carry.run_length):
            awaits_smoothing = f.lag != 0 and (not device.frontier or device.frontier == device.first)
            if awaits_smoothing and device.kept <= f.history:
                break
            release_first(fleet, device)
            device.kept -= 1


@kernel
def release_first(fleet: Fleet, device: Device) -> None:
    """Move the oldest entry to the list of unused ones."""
    entry, device.first = device.first, device.first.later
    if entry.later:
        entry.later.earlier = NO_ENTRY
    if device.frontier == entry:
        device.frontier = NO_ENTRY
    if device.reach == entry:
        device.reach = NO_ENTRY
    entry.later, fleet.free = fleet.free, entry
