"""The arrays that follow an `Entry` and a `Device`, whose sizes depend on the filter."""

import ctypes
import math
from collections.abc import Iterator, Mapping
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.memory.records import Carry, Clock, Device, Entry, FieldTally, Tally, Track
from kalmq.estimators.learning.groups import Habit
from kalmq.kernels.native import Part, Structure, sized

Records = NDArray[np.void]


class Shape(Structure):
    values: Part[Entry, float] = sized("width", math.nan)
    normalised: Part[Entry, float] = sized("fields", math.nan)
    smoothed: Part[Entry, float] = sized("smoothed")
    """See `kalmq.engine.timeline.fixed_lag`: the number of a pass, a gain and a belief."""
    # The checkpoint.
    carry: Part[Entry, Carry] = sized("")
    tracks: Part[Entry, Track] = sized("sensors")
    rejected: Part[Entry, float] = sized("sensors fields")
    """The last innovation that was too large for the gate."""
    last_values: Part[Entry, float] = sized("sensors remembered", math.nan)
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

    clocks: Part[Device, Clock] = sized("sensors")
    tallies: Part[Device, Tally] = sized("sensors")
    field_tallies: Part[Device, FieldTally] = sized("sensors fields")
    recent: Part[Device, float] = sized("sensors fields lags")
    """The last innovations."""
    sums: Part[Device, float] = sized("sensors fields 2 sums")
    """For each block: n, Σe, Σe² and the lagged products."""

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
    """The shape, and an entry and a device that hold the defaults."""
    shape = Shape(sensors=sizes["sensors"], width=sizes["width"], fields=sizes["fields"])
    fields: dict[Any, list[Any]] = {head: [("_", np.dtype(head))] for head in (Entry, Device)}
    defaults = {head: dict(head.defaults) for head in fields}
    for name, size in Shape.defaults.items():
        head, item = get_args(Shape.__annotations__[name])
        field: Any = (name, item, size.shape(sizes))
        if name == "own":
            field = (name, [(key, float, tuple(lengths)) for key, lengths in own.items()])
        room = np.dtype([field]).itemsize // (8 if item is float else ctypes.sizeof(item))
        setattr(shape, name, (np.dtype(fields[head]).itemsize, room))
        fields[head].append(field)
        given = {"": size.fill} if item is float else {f".{k}": value for k, value in item.defaults.items()}
        defaults[head] |= {name + key: value for key, value in given.items()}
    entry, device = (np.zeros(1, fields[head]) for head in fields)
    for record, values in zip((entry, device), defaults.values(), strict=True):
        for name, column in columns(record):
            column[:] = values.get(name, 0)
    at = {name: entry.dtype.fields[name][1] // 8 for name in ("normalised", "carry", "P", "own")}  # type: ignore[index]
    shape.entry_size, shape.device_size = entry.itemsize // 8, device.itemsize // 8
    shape.reading_size, shape.own_size = at["normalised"], shape.entry_size - at["own"]
    shape.checkpoint_size = at["P"] - at["carry"]
    shape.attach(whole=(0, shape.entry_size), checkpoint=(8 * at["carry"], shape.checkpoint_size))
    return shape, entry, device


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
