"""The engine's one entry point. Each command goes through the rows of a request from its cursor.

One that runs out of unused entries, or of room for its output or for changes, stops early, and is called
again. `PROCESS` ends with a pass of `CATCH_UP`.
"""

from kalmq.engine.batch import Event, Outcome
from kalmq.engine.memory.checkpoints import load, select
from kalmq.engine.memory.groups import Filter, Fleet, Request, State, Step
from kalmq.engine.timeline.fixed_lag import smooth_due
from kalmq.engine.timeline.order import admit, look_ahead, release_first
from kalmq.engine.timeline.output import has_started, write_forecast, write_history, write_newest
from kalmq.engine.timeline.packing import pack, unpack
from kalmq.engine.timeline.rewind import catch_up
from kalmq.engine.timeline.smoothing import smooth_all
from kalmq.engine.timeline.statistics import add_open_entries
from kalmq.engine.zones.telling import count_occupant, has_room, tell_absence
from kalmq.estimators.smoother import Backward
from kalmq.kernels.native import kernel

PROCESS = 0
"""Put each row's reading on its device's timeline, and filter it."""
CATCH_UP = 1
"""Filter what `PROCESS` or `UNPACK` left waiting, such as late readings that share one rewind."""
SMOOTH_DUE = 2
"""Write the fixed-lag estimates that have fallen due."""
SMOOTH_ALL = 3
"""Write an estimate for each reading, given all the others."""
HISTORY = 4
"""Write the estimate at each of the newest readings."""
TALLY = 5
"""Add the entries that are still open to the statistics of a copy of a device."""
PACK = 6
UNPACK = 7
"""These two copy timelines to and from the tables that are stored."""
RELEASE = 8
"""Free all entries of a device."""
LATEST = 9
"""Write the newest estimate again."""
FORECAST = 10
"""Write it as predicted to `Request.now`."""
TICK = 11
"""Use up a `seq`."""
ABSENT = 12
"""Take a silent device out of every zone."""


@kernel
def _serve(f: Filter, fleet: Fleet, state: State, step: Step, request: Request) -> None:
    """The commands that never stop early, for the selected device."""
    command, device = request.command, state.device
    if command == HISTORY:
        write_history(f, state, step, request)
    elif command == TALLY:
        add_open_entries(f, device)
    elif command == PACK:
        pack(f.shape, device, request)
    elif command == UNPACK:
        unpack(f.shape, fleet, device, request)
        count_occupant(f, fleet, device, 1)
    elif command == RELEASE:
        count_occupant(f, fleet, device, -1)
        while device.first:
            release_first(fleet, device)
    else:
        load(state, device.last)
        if not has_started(state):
            return
        if command == TICK:
            device.seq += 1
        elif command == ABSENT:
            device.seq += 1
            tell_absence(f, fleet, device, device.last.time, request.cursor)
        elif command == FORECAST:
            write_forecast(f, state, step, request)
        else:
            write_newest(f, state, step, request, device.last, False)


@kernel
def run(f: Filter, fleet: Fleet, state: State, step: Step, back: Backward, request: Request) -> None:
    command = request.command
    while request.cursor < request.count:
        row = request.rows[request.cursor]
        if not has_room(f, fleet):
            return
        if row.device:
            select(state, row.device)
        if not row.device:
            row.outcome, row.event = Outcome.INVALID.value, Event.TOO_MANY_DEVICES.value
        elif command == PROCESS:
            if not fleet.free:
                return
            look_ahead(f.shape, fleet, request)
            if admit(f, fleet, request):
                catch_up(f, fleet, state, step, request)
        elif command == CATCH_UP:
            if row.device.dirty:
                catch_up(f, fleet, state, step, request)
            row.device.rewound = 0
        elif command == SMOOTH_DUE:
            if not smooth_due(f, state, back, request):
                return
        elif command == SMOOTH_ALL:
            if not smooth_all(f, state, back, request):
                return
        else:
            _serve(f, fleet, state, step, request)
        request.cursor += 1
        if command == PROCESS and request.cursor == request.count:
            command, request.cursor = CATCH_UP, 0
