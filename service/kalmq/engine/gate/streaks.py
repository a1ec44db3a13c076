"""Whether a sensor's last few rejected readings, its *streak*, agree that something changed."""

import math

from kalmq.engine.memory.checkpoints import bind
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import IN_RUN, Entry
from kalmq.estimators.groups import Reading
from kalmq.estimators.observation import USABLE, field_of, observe
from kalmq.kernels.algebra import has, wrap
from kalmq.kernels.maths import cos, divide, sqrt
from kalmq.kernels.native import kernel
from kalmq.models.spec import METRES_A_DEGREE

_ERRATIC = 100.0
"""Standard deviations. Readings that swing by more, and by more than they are off, are junk."""
_FLYING, _DRIVING = 350.0, 70.0
"""Metres a second."""


@kernel
def find_streak(step: Step, last: Entry, entries: int, most: int) -> int:
    """Its length up to `most`, within so many entries of the run. `step.oldest` becomes its first."""
    entry, length = last, 0
    for back in range(entries):
        if entry.sensor == last.sensor and entry.freedom:
            if not entry.flags & IN_RUN or length == most:
                break
            length, step.oldest, step.entries = length + 1, entry, back + 1
        entry = entry.earlier
        if not entry:
            break
    return length


@kernel
def keeps_to_one_side(f: Filter, first: Entry, last: Entry, any_swing: bool) -> bool:
    """Whether each reading of the streak is off the way that the last is, and they do not swing wildly."""
    towards, length = f.shape.normalised[last], sqrt(last.nis)
    entry, nearest, furthest, swing = first, math.inf, 0.0, 0.0
    while True:
        if entry.sensor == last.sensor and entry.flags & IN_RUN:
            along = 0.0
            for slot in range(f.model.sensors[last.sensor].measuring):
                along += (
                    f.shape.normalised[entry][slot] * towards[slot]
                    if has(entry.used & last.used, slot)
                    else 0.0
                )
            along = divide(along, length)
            nearest, furthest = min(nearest, along), max(furthest, along)
            swing = max(swing, furthest - along)
        if entry == last:
            return nearest > 0.0 and (any_swing or not swing > max(nearest, _ERRATIC))
        entry = entry.later


@kernel
def journey_length(f: Filter, state: State, reading: Reading, first: Entry, last: Entry, flying: bool) -> int:
    """How many of the streak's fixes something could have been at in turn, ending at the last."""
    entry, count, time, lat, lon, error = last, 0, 0, 0.0, 0.0, 0.0
    while True:
        if entry.sensor == last.sensor and entry.flags & IN_RUN:
            bind(f.shape, reading, entry, state.tracks[entry.sensor])
            own_lat, own_lon, own_error, reading.gap = lat, lon, error, 1.0
            usable = observe(reading, state.belief.x) == USABLE
            for i in range(reading.m if usable else 0):
                place = field_of(reading, i).direct & f.place
                if place == f.latitude:
                    own_lat, own_error = reading.z[i], sqrt(reading.R[i * reading.m + i])
                own_lon = reading.z[i] if place & ~f.latitude else own_lon
            east = wrap(lon - own_lon, 360.0) * cos(math.radians(max(abs(lat), abs(own_lat))))
            degrees = math.hypot(lat - own_lat, east) - 4.0 * math.hypot(error, own_error)
            reach = (_FLYING if flying else _DRIVING) * (time - entry.time) / 1e9
            if not count or METRES_A_DEGREE * degrees <= reach:
                count, time, lat, lon, error = count + 1, entry.time, own_lat, own_lon, own_error
        if entry == first:
            return count
        entry = entry.earlier
