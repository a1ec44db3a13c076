"""Filtering a timeline from its oldest new entry to its newest, and reporting what came of it."""

from kalmq.engine.batch import MIDWAY, Event, Outcome
from kalmq.engine.memory.checkpoints import load
from kalmq.engine.memory.groups import Filter, Fleet, Request, Row, State, Step
from kalmq.engine.memory.records import ARRIVED_LATE, NO_ENTRY, UPSET, Entry
from kalmq.engine.step import filter_entry
from kalmq.engine.timeline.findings import note_findings
from kalmq.engine.timeline.fixed_lag import forget_pass
from kalmq.engine.timeline.order import fetch, settle
from kalmq.engine.timeline.output import (
    has_started,
    write_details,
    write_newest,
    yields_estimate,
    zones_of_estimate,
)
from kalmq.engine.timeline.statistics import count_nis
from kalmq.engine.zones.sides import ends_absence
from kalmq.engine.zones.telling import tell_absence, tell_changes
from kalmq.kernels.native import kernel, small_kernel

_NO_ROW = -1


@kernel
def _publish(
    f: Filter, fleet: Fleet, state: State, step: Step, request: Request, newest: Entry, index: int, nis: float
) -> None:
    """Write the loaded estimate, which is that of `newest`, as the answer to the row with this index."""
    if index == _NO_ROW or not has_started(state) or request.rows[index].flags & MIDWAY:
        return
    device, row = state.device, request.rows[index]
    device.seq += 1
    device.sensor, device.outcome, device.nis = row.sensor, row.outcome, nis
    device.absent = False
    write_newest(f, state, step, request, newest, False).row = index
    if f.zones.count:
        tell_changes(f, fleet, device, newest, zones_of_estimate(f, request, request.produced - 1), index)


@kernel
def _report(row: Row, entry: Entry, event: int) -> None:
    was_late = entry.flags & ARRIVED_LATE != 0 and entry.outcome == Outcome.FUSED.value
    row.outcome = Outcome.LATE.value if was_late else entry.outcome
    row.event = event or row.event


@small_kernel
def _filter_again(f: Filter, fleet: Fleet, state: State, step: Step, entry: Entry) -> None:
    """Filter an entry, and take back whatever an earlier pass made of it."""
    fetch(f.shape, entry.later)
    count_nis(f.shape, fleet, entry, -1)
    filter_entry(f, state, step, entry)
    count_nis(f.shape, fleet, entry, 1)
    if f.trend_count or f.zones.count:
        note_findings(f, state, step, entry)
    if f.lag:
        forget_pass(f.shape, entry)


@kernel
def catch_up(f: Filter, fleet: Fleet, state: State, step: Step, request: Request) -> None:
    """Filter the selected device's entries from `dirty` on, and write the estimates for the new ones.

    A reading that came in order yields the estimate at its own time. Late ones share one estimate, at the
    newest time that the device had when they came. Each is written just before the next timely reading is
    filtered, or at the end, so that it includes the late readings in between.
    """
    device = state.device
    entry, device.dirty = device.dirty, NO_ENTRY
    load(state, entry.earlier)
    first_row = entry.row
    # The rows that are still owed an estimate: the newest timely one, and the late one that came last.
    timely, timely_nis = _NO_ROW, 0.0
    late, late_nis = _NO_ROW, 0.0
    refiltered = 0
    # How many more of the old entries have a recovery or a restart than before, and the event of the last.
    more_upsets = upset_event = 0
    while entry:
        is_new, is_timely = entry.row != _NO_ROW, not entry.flags & ARRIVED_LATE
        if is_new and is_timely:
            _publish(f, fleet, state, step, request, entry.earlier, timely, timely_nis)
            timely = _NO_ROW
            shares_its_time = bool(entry.later) and entry.later.time == entry.time
            if _NO_ROW < late < entry.row and not shares_its_time:
                _publish(f, fleet, state, step, request, entry.earlier, late, late_nis)
                late = _NO_ROW
            if ends_absence(f, entry):
                tell_absence(f, fleet, device, entry.earlier.time, entry.row)
        if entry.flags & UPSET:
            more_upsets -= 1
        _filter_again(f, fleet, state, step, entry)
        if is_new:
            _report(request.rows[entry.row], entry, step.event)
            if f.with_details:
                write_details(state, step, entry, request.details)
            if yields_estimate(entry) and is_timely:
                timely, timely_nis = entry.row, entry.nis
            elif yields_estimate(entry) and entry.row > late:
                late, late_nis = entry.row, entry.nis
        else:
            refiltered += 1
            if entry.flags & UPSET:
                more_upsets += 1
                upset_event = step.event
        entry.row = _NO_ROW
        entry = entry.later
    _publish(f, fleet, state, step, request, device.last, timely, timely_nis)
    _publish(f, fleet, state, step, request, device.last, late, late_nis)
    if first_row != _NO_ROW:
        row = request.rows[first_row]
        row.rewound = refiltered
        device.rewound += refiltered
        # A recovery or restart that the rewind only moved has been reported before.
        if more_upsets > 0 and row.event == Event.NONE.value:
            row.event = upset_event
    settle(f, fleet, device)
