"""Putting a reading in its place on a timeline, and letting old ones go."""

import math

from kalmq.engine.batch import NO_TIME, RETAINED, UNSTAMPED, Event, Outcome
from kalmq.engine.memory.checkpoints import carry_of
from kalmq.engine.memory.groups import Filter, Fleet, Request, Row
from kalmq.engine.memory.records import ARRIVED_LATE, NO_ENTRY, QUEUED, Device, Entry
from kalmq.engine.memory.shape import Shape
from kalmq.engine.timeline.backlog import is_queued
from kalmq.engine.timeline.clocks import ON_TIME, note_arrival, place
from kalmq.engine.timeline.statistics import add_entry
from kalmq.kernels.algebra import has
from kalmq.kernels.native import Floats, bits_of, kernel, part, prefetch, small_kernel
from kalmq.kernels.randomness import mix

_MOST_FETCHED = 128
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
    columns = complete = present = needs = key = 0
    for column in range(f.shape.width):
        values[column] = math.nan
        if column < f.rules[row.sensor].columns and math.isfinite(given[column]):
            values[column] = given[column] + 0.0
            columns |= 1 << column
            key = mix(key + column) ^ bits_of(values[column])
    for field in range(sensor.count):
        complete |= (sensor.fields[field].own & ~columns == 0) << field
    for field in range(sensor.count):
        if has(complete, field) and sensor.fields[field].group & ~complete == 0:
            present, needs = present | 1 << field, needs | sensor.fields[field].needs
    if not present or row.flags & (RETAINED | UNSTAMPED) == RETAINED | UNSTAMPED:
        return _refuse(row, Outcome.IGNORED.value, Event.REPEATED.value if present else Event.NO_VALUE.value)
    if needs & ~columns:
        return _refuse(row, Outcome.INVALID.value, Event.MISSING_VALUE.value)
    entry.key, entry.present, entry.source, entry.sensor = mix(key), present, row.source, row.sensor
    entry.source *= not f.rules[row.sensor].relayed
    entry.flags = entry.freedom = 0
    return True


@kernel
def _compare(f: Filter, a: Entry, b: Entry) -> int:
    """By time, then by a hash of the content. Sorting by value would correlate the innovations."""
    if a.time != b.time:
        return -1 if a.time < b.time else 1
    if a.sensor != b.sensor:
        return f.rules[a.sensor].rank - f.rules[b.sensor].rank
    if a.key != b.key:
        return -1 if a.key < b.key else 1
    return 0 if f.rules[a.sensor].relayed else a.source - b.source


@small_kernel
def fetch(shape: Shape, entry: Entry) -> None:
    for offset in range(0, 8 * min(shape.entry_size, _MOST_FETCHED) + 56 if entry else 0, 64):
        prefetch(entry, offset)


@kernel
def look_ahead(shape: Shape, fleet: Fleet, request: Request) -> None:
    """In a large fleet most time goes to waiting for memory, so ask early for what the next rows need."""
    if request.cursor + 3 < request.count:
        rows = part(request.rows, request.cursor, 4)
        for offset in range(0, 8 * min(shape.device_size, _MOST_FETCHED) + 56, 64):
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
    """Put the first unused entry, already filled in, on the timeline."""
    entry, fleet.free = fleet.free, fleet.free.later
    entry.earlier, entry.later = earlier, earlier.later if earlier else device.first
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
    """Judge the reading at hand. True if it is time to filter: a late one waits, to share its rewind."""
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
    tally.received = _last_heard(tally.received, row)
    device.readings += 1
    device.revised |= bool(device.frontier) and row.time - f.lag <= device.frontier.time
    if late:
        entry.flags |= ARRIVED_LATE
    else:
        note_arrival(device, row)
    link(fleet, device, earlier)
    device.open += 1
    if not device.dirty or (entry.later and _compare(f, entry, device.dirty) < 0):
        device.dirty = entry
    return not late and (device.rewound < _REWIND_BUDGET or _is_full(f, device))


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
        device.settled, device.kept, device.open = entry, device.kept + 1, device.open - 1
        device.finger = NO_ENTRY if device.finger == entry else device.finger
    if device.kept > 1 and not f.keeps_all:
        carry = carry_of(f.shape, device.settled)
        while device.kept > 1 + max(carry.window, carry.run_length):
            awaits_smoothing = f.lag != 0 and (not device.frontier or device.frontier == device.first)
            if awaits_smoothing and device.kept <= f.history:
                break
            release_first(fleet, device)
            device.kept -= 1


@kernel
def release_first(fleet: Fleet, device: Device) -> None:
    entry, device.first = device.first, device.first.later
    if entry.later:
        entry.later.earlier = NO_ENTRY
    device.frontier = NO_ENTRY if device.frontier == entry else device.frontier
    device.reach = NO_ENTRY if device.reach == entry else device.reach
    entry.later, fleet.free = fleet.free, entry
