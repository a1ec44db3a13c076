"""Filtering a timeline from its oldest new entry to its newest, and reporting what came of it."""

from kalmq.engine.batch import MIDWAY, Event, Outcome
from kalmq.engine.memory.checkpoints import load
from kalmq.engine.memory.groups import Filter, Fleet, Request, Row, State, Step
from kalmq.engine.memory.records import ARRIVED_LATE, NO_ENTRY, UPSET, Entry
from kalmq.engine.step import filter_entry
from kalmq.engine.timeline.order import fetch, settle
from kalmq.engine.timeline.output import has_started, write_details, write_newest, yields_estimate
from kalmq.engine.timeline.statistics import count_nis
from kalmq.kernels.native import kernel


@kernel
def _publish(
    f: Filter, state: State, step: Step, request: Request, newest: Entry, index: int, nis: float
) -> None:
    if index >= 0 and has_started(state) and not request.rows[index].flags & MIDWAY:
        device, row = state.device, request.rows[index]
        device.seq, device.sensor, device.outcome, device.nis = device.seq + 1, row.sensor, row.outcome, nis
        write_newest(f, state, step, request, newest).row = index


@kernel
def _report(row: Row, entry: Entry, event: int) -> None:
    late = entry.flags & ARRIVED_LATE and entry.outcome == Outcome.FUSED.value
    row.outcome, row.event = Outcome.LATE.value if late else entry.outcome, event or row.event


@kernel
def catch_up(f: Filter, fleet: Fleet, state: State, step: Step, request: Request) -> None:
    """A reading in order yields the estimate at its time. Late ones share one, at the time reached."""
    device = state.device
    entry, device.dirty = device.dirty, NO_ENTRY
    load(state, entry.earlier)
    cause, timely, timely_nis, late, late_nis = entry.row, -1, 0.0, -1, 0.0
    again = upsets = upset = 0
    while entry:
        if entry.row >= 0 and not entry.flags & ARRIVED_LATE:
            _publish(f, state, step, request, entry.earlier, timely, timely_nis)
            if 0 <= late < entry.row and not (entry.later and entry.later.time == entry.time):
                _publish(f, state, step, request, entry.earlier, late, late_nis)
                late = -1
            timely = -1
        fetch(f.shape, entry.later)
        count_nis(f.shape, fleet, entry, -1)
        upsets -= entry.flags & UPSET != 0
        filter_entry(f, state, step, entry)
        count_nis(f.shape, fleet, entry, 1)
        if f.lag:
            f.shape.smoothed[entry][0] = 0.0
        if entry.row < 0:
            again += 1
            upsets, upset = (upsets + 1, step.event) if entry.flags & UPSET else (upsets, upset)
        else:
            _report(request.rows[entry.row], entry, step.event)
            if f.with_details:
                write_details(state, step, entry, request.details)
            if yields_estimate(entry) and not entry.flags & ARRIVED_LATE:
                timely, timely_nis = entry.row, entry.nis
            elif yields_estimate(entry) and entry.row > late:
                late, late_nis = entry.row, entry.nis
        entry.row, entry = -1, entry.later
    _publish(f, state, step, request, device.last, timely, timely_nis)
    _publish(f, state, step, request, device.last, late, late_nis)
    if cause >= 0:
        row = request.rows[cause]
        row.rewound, device.rewound = again, device.rewound + again
        # A recovery or restart that the rewind only moved has been reported before.
        if upsets > 0 and row.event == Event.NONE.value:
            row.event = upset
    settle(f, fleet, device)
