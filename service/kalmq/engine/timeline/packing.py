"""Timelines as two tables, and back: settled entries whole, and later ones as bare readings.

A row's `time` counts the entries up to the device's frontier.
"""

from kalmq.engine.memory.groups import Fleet, Request
from kalmq.engine.memory.records import Device, Entry
from kalmq.engine.memory.shape import Shape
from kalmq.engine.timeline.order import link
from kalmq.kernels.algebra import copy
from kalmq.kernels.native import kernel, row


@kernel
def _move(shape: Shape, request: Request, entry: Entry, settled: bool, outwards: bool) -> None:
    if settled:
        size, packed = shape.entry_size, row(request.numbers, request.packed, shape.entry_size)
    else:
        size, packed = shape.reading_size, row(request.values, request.produced, shape.reading_size)
    request.packed, request.produced = request.packed + settled, request.produced + (not settled)
    source, target = (shape.whole[entry], packed) if outwards else (packed, shape.whole[entry])
    copy(source, target, size)


@kernel
def pack(shape: Shape, device: Device, request: Request) -> None:
    entry = device.first
    for index in range(device.kept + device.open):
        _move(shape, request, entry, index < device.kept, True)
        if entry == device.frontier:
            request.rows[request.cursor].time = index + 1
        entry = entry.later


@kernel
def unpack(shape: Shape, fleet: Fleet, device: Device, request: Request) -> None:
    """Into a new device, whose later entries are left to be filtered. The caller has made room for all."""
    for index in range(device.kept + device.open):
        entry, unused = fleet.free, fleet.free.later
        _move(shape, request, entry, index < device.kept, False)
        entry.later = unused
        link(fleet, device, device.last)
        device.settled = entry if index < device.kept else device.settled
        device.dirty = entry if index == device.kept else device.dirty
        device.frontier = entry if index + 1 == request.rows[request.cursor].time else device.frontier
