"""A device as one run of numbers, and back.

the device, with counts in place of addresses
the newest checkpoint, without particles
each settled entry, whole
each later entry's head and values; these are filtered again on the way back
"""

from kalmq.engine.checkpoints import select
from kalmq.engine.context import Context, checkpoint_of
from kalmq.engine.records import Device, device_at, entry_at
from kalmq.engine.shape import ENTRY
from kalmq.engine.timeline import catch_up, link
from kalmq.estimators.algebra import copy, fill
from kalmq.estimators.native import Floats, address_of, after, floats_at, kernel


@kernel
def packed_words(c: Context, device: Device) -> int:
    shape = c.shape
    return shape.device + shape.cloud_at + device.kept * shape.entry + device.open * (ENTRY + shape.width)


@kernel
def pack(c: Context, device: Device, out: Floats) -> None:
    shape, packed = c.shape, device_at(address_of(out))
    copy(floats_at(address_of(device)), out, shape.device)
    packed.first = packed.last = packed.settled = packed.finger = packed.frontier = packed.profile = 0
    out = after(out, shape.device)
    fill(out, 0.0, shape.cloud_at)
    if device.last:
        copy(checkpoint_of(c, device.last), out, shape.cloud_at)
    out, address = after(out, shape.cloud_at), device.first
    for index in range(device.kept + device.open):
        size, entry = shape.entry if index < device.kept else ENTRY + shape.width, entry_at(address_of(out))
        copy(floats_at(address), out, size)
        entry.earlier = entry.later = 0
        packed.frontier = index + 1 if address == device.frontier else packed.frontier
        out, address = after(out, size), entry_at(address).later


@kernel
def unpack(c: Context, address: int, source: Floats) -> None:
    """Into a new device. The caller has checked the sizes, and made room for the entries."""
    shape, device = c.shape, select(c, address)
    profile = device.profile
    copy(source, floats_at(address), shape.device)
    frontier, device.frontier, device.profile = device.frontier, 0, profile
    source = after(source, shape.device + shape.cloud_at)
    for index in range(device.kept + device.open):
        size, entry = shape.entry if index < device.kept else ENTRY + shape.width, entry_at(c.free)
        unused = entry.later
        copy(source, floats_at(c.free), size)
        entry.later, source = unused, after(source, size)
        link(c, device, device.last)
        device.settled = device.last if index < device.kept else device.settled
        device.dirty = device.last if index == device.kept else device.dirty
        device.frontier = device.last if index + 1 == frontier else device.frontier
    if device.dirty:
        catch_up(c, device)
