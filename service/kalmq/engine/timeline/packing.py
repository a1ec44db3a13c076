"""Timelines as two tables, and back: settled entries whole, and later ones as bare readings.

A link cannot be stored. So the `time` of a request's row stands for the device's `frontier`: it is the number
of entries up to and including that one, or 0 if there is none.
"""

from kalmq.engine.memory.groups import Fleet, Request
from kalmq.engine.memory.records import Device
from kalmq.engine.memory.shape import Shape
from kalmq.engine.timeline.order import link
from kalmq.kernels.algebra import copy
from kalmq.kernels.native import Floats, kernel, row


@kernel
def _next_record(shape: Shape, request: Request, settled: bool) -> Floats:
    """The next row of the table of settled entries, or of that of later readings."""
    if settled:
        request.packed += 1
        return row(request.numbers, request.packed - 1, shape.entry_size)
    request.produced += 1
    return row(request.values, request.produced - 1, shape.reading_size)


@kernel
def pack(shape: Shape, device: Device, request: Request) -> None:
    entry = device.first
    for index in range(device.kept + device.open):
        settled = index < device.kept
        size = shape.entry_size if settled else shape.reading_size
        copy(shape.whole[entry], _next_record(shape, request, settled), size)
        if entry == device.frontier:
            request.rows[request.cursor].time = index + 1
        entry = entry.later


@kernel
def unpack(shape: Shape, fleet: Fleet, device: Device, request: Request) -> None:
    """Into a new device, whose later entries are left to be filtered. The caller has made room for all."""
    for index in range(device.kept + device.open):
        settled = index < device.kept
        size = shape.entry_size if settled else shape.reading_size
        # The copy overwrites the link to the next unused entry.
        entry, unused = fleet.free, fleet.free.later
        copy(_next_record(shape, request, settled), shape.whole[entry], size)
        entry.later = unused
        link(fleet, device, device.last)
        if settled:
            device.settled = entry
        if index == device.kept:
            device.dirty = entry
        if index + 1 == request.rows[request.cursor].time:
            device.frontier = entry
