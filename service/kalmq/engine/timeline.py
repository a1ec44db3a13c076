"""A device's recent readings in time order: putting one in, filtering from there, letting old ones go."""

import math

from kalmq.engine.batch import NO_TIME, RETAINED, UNSTAMPED, Event, Outcome
from kalmq.engine.checkpoints import load, select
from kalmq.engine.clocks import ON_TIME, note_arrival, place
from kalmq.engine.context import (
    Context,
    Row,
    carry_of,
    checkpoint_of,
    row_of,
    rule_of,
    tally_of,
    values_of,
)
from kalmq.engine.output import has_started, write_details, write_newest, yields_estimate
from kalmq.engine.records import ARRIVED_LATE, UPSET, Device, Entry, device_at, entry_at
from kalmq.engine.statistics import add_entry, count_nis
from kalmq.engine.step import step
from kalmq.estimators.algebra import has
from kalmq.estimators.native import address_of, after, ints_at, kernel, prefetch, small_kernel
from kalmq.estimators.randomness import mix
from kalmq.estimators.work import field_of, sensor_of

_MOST_FETCHED = 128
_REWIND_BUDGET = 2000
"""Entries that one device may filter again in a batch before all its readings wait for one last pass."""


@small_kernel
def _refuse(row: Row, outcome: int, event: int) -> None:
    row.outcome, row.event = outcome, event


@kernel
def _read(c: Context, index: int, entry: Entry) -> bool:
    """Fill an entry from a row of the batch. False if the reading is of no use."""
    row, values, bits = row_of(c, index), values_of(entry), ints_at(address_of(values_of(entry)))
    sensor, given = sensor_of(c.w, row.sensor), after(c.values, index * c.shape.width)
    columns = complete = present = needs = key = 0
    for column in range(c.shape.width):
        values[column] = math.nan
        if column < rule_of(c, row.sensor).columns and math.isfinite(given[column]):
            values[column] = given[column] + 0.0
            columns |= 1 << column
            key = mix(key + column) ^ bits[column]
    for field in range(sensor.count):
        complete |= (field_of(sensor, field).own & ~columns == 0) << field
    for field in range(sensor.count):
        if has(complete, field) and field_of(sensor, field).group & ~complete == 0:
            present, needs = present | 1 << field, needs | field_of(sensor, field).needs
    if not present or row.flags & (RETAINED | UNSTAMPED) == RETAINED | UNSTAMPED:
        _refuse(row, Outcome.IGNORED.value, Event.REPEATED.value if present else Event.NO_VALUE.value)
        return False
    if needs & ~columns:
        _refuse(row, Outcome.INVALID.value, Event.MISSING_VALUE.value)
        return False
    entry.key, entry.present, entry.source, entry.sensor = mix(key), present, row.source, row.sensor
    entry.row, entry.flags, entry.freedom = index, 0, 0
    return True


@kernel
def _compare(c: Context, a: Entry, b: Entry) -> int:
    """By time, then by a hash of the content. Sorting by value would correlate the innovations."""
    if a.time != b.time:
        return -1 if a.time < b.time else 1
    if a.sensor != b.sensor:
        return rule_of(c, a.sensor).rank - rule_of(c, b.sensor).rank
    if a.key != b.key:
        return -1 if a.key < b.key else 1
    return a.source - b.source


@small_kernel
def _fetch(address: int, words: int) -> None:
    for offset in range(0, 8 * min(words, _MOST_FETCHED) + 56, 64):
        prefetch(address + offset)


@kernel
def look_ahead(c: Context, index: int) -> None:
    """In a large fleet most time goes to waiting for memory, so ask early for what the next rows need."""
    if index + 3 < c.count:
        _fetch(row_of(c, index + 3).device, c.shape.device)
        if row_of(c, index + 2).device:
            device = device_at(row_of(c, index + 2).device)
            _fetch(device.last, c.shape.entry)
            _fetch(device.settled, c.shape.entry)
        if row_of(c, index + 1).device and device_at(row_of(c, index + 1).device).settled:
            _fetch(entry_at(device_at(row_of(c, index + 1).device).settled).later, c.shape.entry)
        _fetch(entry_at(c.free).later, c.shape.entry)


@kernel
def _find_place(c: Context, device: Device, entry: Entry) -> int:
    """The last entry that does not come after this one, or 0."""
    address = device.last
    if device.finger and abs(entry_at(device.finger).time - entry.time) < entry_at(address).time - entry.time:
        address = device.finger
        while entry_at(address).later and _compare(c, entry_at(entry_at(address).later), entry) <= 0:
            address = entry_at(address).later
    while address and _compare(c, entry_at(address), entry) > 0:
        address = entry_at(address).earlier
    return address


@kernel
def link(c: Context, device: Device, earlier: int) -> None:
    """Put the first unused entry, already filled in, on the timeline."""
    address, entry = c.free, entry_at(c.free)
    c.free = entry.later
    entry.earlier, entry.later = earlier, entry_at(earlier).later if earlier else device.first
    if earlier:
        entry_at(earlier).later = address
    else:
        device.first = address
    if entry.later:
        entry_at(entry.later).earlier = device.finger = address
    else:
        device.last = address


@kernel
def admit(c: Context, index: int) -> None:
    """Judge one reading of the batch. A late one waits, so that it can share its rewind."""
    row, entry = row_of(c, index), entry_at(c.free)
    if not _read(c, index, entry):
        return
    device = select(c, row.device)
    device.received = max(device.received, row.time if row.received == NO_TIME else row.received)
    row.outcome = place(c, device, row)
    if row.outcome != ON_TIME:
        return
    entry.time = row.time
    late = device.last != 0 and row.time < entry_at(device.last).time
    if (device.settled and row.time <= entry_at(device.settled).time) or (late and _is_full(c, device)):
        _refuse(row, Outcome.TOO_LATE.value, Event.HISTORY_FULL.value)
        return
    # Without stamps the order of arrival is all there is, and equal values are no duplicates.
    earlier = device.last if row.flags & UNSTAMPED and not late else _find_place(c, device, entry)
    if earlier and not row.flags & UNSTAMPED and _compare(c, entry_at(earlier), entry) == 0:
        row.outcome = Outcome.DUPLICATE.value
        return
    tally = tally_of(c, device, row.sensor)
    tally.received = max(tally.received, row.time if row.received == NO_TIME else row.received)
    device.readings += 1
    device.revised |= device.frontier != 0 and row.time - c.lag <= entry_at(device.frontier).time
    if late:
        entry.flags = ARRIVED_LATE
    else:
        note_arrival(device, row)
    link(c, device, earlier)
    device.open += 1
    _schedule(c, device, entry, late)


@small_kernel
def _is_full(c: Context, device: Device) -> bool:
    """A batch may overfill the history for a while, since only a pass makes room."""
    return device.open >= 2 * c.history


@kernel
def _schedule(c: Context, device: Device, entry: Entry, late: bool) -> None:
    if not device.dirty or (entry.later and _compare(c, entry, entry_at(device.dirty)) < 0):
        device.dirty = address_of(entry)
    if not late and (device.rewound < _REWIND_BUDGET or _is_full(c, device)):
        catch_up(c, device)


@kernel
def _publish(c: Context, device: Device, row: int, nis: float) -> None:
    if has_started(c):
        device.seq += 1
        device.sensor, device.outcome, device.nis = row_of(c, row).sensor, row_of(c, row).outcome, nis
        write_newest(c, device, row, carry_of(c.state).time)


@kernel
def _report(c: Context, entry: Entry) -> None:
    row = row_of(c, entry.row)
    late = entry.flags & ARRIVED_LATE and entry.outcome == Outcome.FUSED.value
    row.outcome = Outcome.LATE.value if late else entry.outcome
    if c.event != Event.NONE.value:
        row.event = c.event
    if c.with_details:
        write_details(c, entry)


@kernel
def catch_up(c: Context, device: Device) -> None:
    """Filter from the oldest new entry to the newest.

    A reading that came in order yields the estimate at its time. Late ones share one, at the time that the
    device had reached.
    """
    address, device.dirty = device.dirty, 0
    load(c, entry_at(address).earlier)
    cause = entry_at(address).row
    timely, timely_nis, late, late_nis, again = -1, 0.0, -1, 0.0, 0
    upsets = upset = 0
    while address:
        entry = entry_at(address)
        if entry.row >= 0 and not entry.flags & ARRIVED_LATE:
            if timely >= 0:
                _publish(c, device, timely, timely_nis)
            if 0 <= late < entry.row and not (entry.later and entry_at(entry.later).time == entry.time):
                _publish(c, device, late, late_nis)
                late = -1
            timely = -1
        _fetch(entry.later, c.shape.entry if entry.later else 0)
        count_nis(c, entry, -1)
        upsets -= entry.flags & UPSET != 0
        step(c, entry)
        count_nis(c, entry, 1)
        if entry.row < 0:
            again += 1
            upsets, upset = (upsets + 1, c.event) if entry.flags & UPSET else (upsets, upset)
        else:
            _report(c, entry)
            if yields_estimate(entry) and not entry.flags & ARRIVED_LATE:
                timely, timely_nis = entry.row, entry.nis
            elif yields_estimate(entry) and entry.row > late:
                late, late_nis = entry.row, entry.nis
        entry.row, address = -1, entry.later
    if timely >= 0:
        _publish(c, device, timely, timely_nis)
    if late >= 0:
        _publish(c, device, late, late_nis)
    if cause >= 0:
        row_of(c, cause).rewound = again
        device.rewound += again
        # A recovery or restart that the rewind only moved has been reported before.
        if upsets > 0 and row_of(c, cause).event == Event.NONE.value:
            row_of(c, cause).event = upset
    _settle(c, device)


@kernel
def _settle(c: Context, device: Device) -> None:
    """Count the entries that nothing can precede any more, and free those that nothing looks back to."""
    horizon = entry_at(device.last).time - c.lateness
    while device.open > 1:
        address = entry_at(device.settled).later if device.settled else device.first
        if entry_at(address).time >= horizon and device.open <= c.history:
            break
        add_entry(c, device, entry_at(address))
        device.settled, device.kept, device.open = address, device.kept + 1, device.open - 1
        device.finger = 0 if device.finger == address else device.finger
    if device.kept > 1 and not c.keeps_all:
        carry = carry_of(checkpoint_of(c, device.settled))
        while device.kept > 1 + max(carry.window, carry.dispute):
            awaits_smoothing = c.lag != 0 and device.frontier in (0, device.first)
            if awaits_smoothing and device.kept <= c.history:
                break
            release_first(c, device)
            device.kept -= 1


@kernel
def release_first(c: Context, device: Device) -> None:
    address, entry = device.first, entry_at(device.first)
    device.first = entry.later
    if entry.later:
        entry_at(entry.later).earlier = 0
    device.frontier = 0 if device.frontier == address else device.frontier
    entry.later, c.free = c.free, address
