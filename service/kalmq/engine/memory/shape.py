"""The arrays that follow an `Entry` and a `Device`, whose sizes depend on the filter."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.memory.records import (
    Ballot,
    Carry,
    Clock,
    Device,
    Entry,
    FieldTally,
    Line,
    Precedents,
    Sighting,
    Streak,
    Tally,
    Track,
)
from kalmq.engine.memory.vitals import LATELY, PEAKS, SPIKES, Episode, Pace, Peak, Sample, Vitals
from kalmq.engine.memory.zones import Presence
from kalmq.estimators.learning.groups import Habit
from kalmq.kernels.native import Part, Structure, sized

Records = NDArray[np.void]


class Shape(Structure):
    """Where each array lies in its record, in this order. `shape.x[entry]` is the state at that entry."""

    values: Part[Entry, float] = sized("width", math.nan)
    normalised: Part[Entry, float] = sized("fields", math.nan)
    """The reading's innovations, each over its standard deviation."""
    smoothed: Part[Entry, float] = sized("smoothed")
    """See `kalmq.engine.timeline.fixed_lag`: the number of a pass, a gain and a belief."""
    lines: Part[Entry, Line] = sized("trends")
    presences: Part[Entry, Presence] = sized("zones")
    # The checkpoint.
    carry: Part[Entry, Carry] = sized("")
    tracks: Part[Entry, Track] = sized("sensors")
    streaks: Part[Entry, Streak] = sized("sensors")
    precedents: Part[Entry, Precedents] = sized("sensors 2")
    """Of mild surprises, and of wild ones."""
    ballots: Part[Entry, Ballot] = sized("voters")
    """Empty unless three sensors measure one quantity."""
    sightings: Part[Entry, Sighting] = sized("limited")
    rejected: Part[Entry, float] = sized("sensors fields")
    """The last innovation that was too large for the gate. For an assumption, the sum of its recent ones."""
    last_values: Part[Entry, float] = sized("sensors remembered", math.nan)
    """Empty unless some sensor ignores repeats or reports on change."""
    habits: Part[Entry, Habit] = sized("learners fields")
    doubt: Part[Entry, float] = sized("pairs")
    guesses: Part[Entry, float] = sized("noises")
    slopes: Part[Entry, float] = sized("slopes")
    """These four are the learner's, and empty if nothing is `auto`."""
    budget: Part[Entry, float] = sized("budget")
    u: Part[Entry, float] = sized("inputs")
    x: Part[Entry, float] = sized("size")
    P: Part[Entry, float] = sized("triangle")
    """The lower triangle, by rows."""
    own: Part[Entry, float] = sized("own")
    """The estimator's own state, such as particles."""

    clocks: Part[Device, Clock] = sized("sensors")
    tallies: Part[Device, Tally] = sized("sensors")
    field_tallies: Part[Device, FieldTally] = sized("sensors fields")
    recent: Part[Device, float] = sized("sensors fields lags")
    """The last innovations."""
    sums: Part[Device, float] = sized("sensors fields 2 sums")
    """For each block: n, Σe, Σe² and the lagged products."""
    vitals: Part[Device, Vitals] = sized("sensors fields")
    lately: Part[Device, Sample] = sized(f"sensors fields {LATELY}")
    peaks: Part[Device, Peak] = sized(f"sensors fields {PEAKS}")
    spikes: Part[Device, int] = sized(f"sensors fields {SPIKES}")
    paces: Part[Device, Pace] = sized("sensors")
    episodes: Part[Device, Episode] = sized("sensors episodes")
    told: Part[Device, int] = sized("zones")
    """The side of each zone that was last published."""

    # For copying: a whole entry, and its checkpoint up to P. Sizes are in numbers of 8 bytes.
    whole: Part[Entry, float]
    checkpoint: Part[Entry, float]
    entry_size: int
    reading_size: int
    checkpoint_size: int
    own_size: int
    device_size: int
    sensors: int
    width: int
    fields: int


def lay_out(sizes: Mapping[str, int], own: Mapping[str, list[int]]) -> tuple[Shape, Records, Records]:
    """The shape, and an entry and a device that hold the defaults. `own` has the estimator's arrays."""
    shape = Shape(sensors=sizes["sensors"], width=sizes["width"], fields=sizes["fields"])
    entry, device = (_new_record(head, shape, sizes, own) for head in (Entry, Device))

    def numbers_before(name: str) -> int:
        return int(getattr(shape, name).start) // 8

    shape.entry_size, shape.device_size = entry.itemsize // 8, device.itemsize // 8
    shape.reading_size = numbers_before("normalised")
    shape.checkpoint_size = numbers_before("P") - numbers_before("carry")
    shape.own_size = shape.entry_size - numbers_before("own")
    shape.attach(whole=(0, shape.entry_size), checkpoint=(8 * numbers_before("carry"), shape.checkpoint_size))
    return shape, entry, device


def _new_record(
    head: type[Structure], shape: Shape, sizes: Mapping[str, int], own: Mapping[str, list[int]]
) -> Records:
    """One record: its head, as the field `_`, and then its arrays, whose places are noted in the shape."""
    fields: list[Any] = [("_", np.dtype(head))]
    defaults = dict(head.defaults)
    for name, size in Shape.defaults.items():
        owner, item = get_args(Shape.__annotations__[name])
        if owner is not head:
            continue
        field: Any = (name, item, size.shape(sizes))
        if name == "own":
            field = (name, [(key, float, tuple(lengths)) for key, lengths in own.items()])
        count = np.dtype([field]).itemsize // np.dtype(item).itemsize
        setattr(shape, name, (np.dtype(fields).itemsize, count))
        fields.append(field)
        if item in (float, int):
            defaults[name] = size.fill
        else:
            defaults |= {f"{name}.{key}": value for key, value in item.defaults.items()}
    record = np.zeros(1, fields)
    for name, column in columns(record):
        column[:] = defaults.get(name, 0)
    return record


def columns(records: Records, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    """Each field as a view, under a name such as `tracks.scale`. A group that begins with _ adds no name."""
    for name in records.dtype.names or ():
        if (column := records[name]).dtype.names is None:
            yield prefix + name, column
        else:
            yield from columns(column, prefix if name.startswith("_") else f"{prefix}{name}.")


def up_to(records: Records, name: str) -> Records:
    """A copy with only the fields before this one."""
    names = list(records.dtype.names or ())
    kept = names[: names.index(name)]
    return records[kept].astype([(key, records.dtype[key]) for key in kept])
