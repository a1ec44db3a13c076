"""Devices as bytes: a CRC-32 in eight bytes, then the numbers of `kalmq.engine.packing`, little-endian."""

import zlib
from collections.abc import Sequence

import numpy as np

from kalmq.engine import commands
from kalmq.engine.batch import NO_TIME, Outcome
from kalmq.engine.core import Core
from kalmq.engine.records import FORMAT, STARTED, Carry, Device, Entry, Track
from kalmq.engine.shape import CARRY, CLOCK, DEVICE, ENTRY, FIELD_TALLY, TALLY, Layout, Shape, shape_of
from kalmq.estimators.native import pointer, words

_CHECK = 8


class IncompatibleState(Exception):
    """The stored devices belong to another model."""


def export(core: Core, devices: Sequence[str]) -> list[bytes]:
    rows = core.rows(devices)
    core.call(commands.ACTIVITY, rows)
    ends = np.cumsum(8 * rows["time"])
    starts, buffer = ends - 8 * rows["time"], np.empty(rows["time"].sum(), np.int64)
    rows["time"] = pointer(buffer) + starts
    core.call(commands.PACK, rows)
    view = buffer.data.cast("B")
    bodies = (view[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True))
    return [zlib.crc32(body).to_bytes(_CHECK, "little") + body for body in bodies]


def restore(core: Core, devices: Sequence[str], blobs: Sequence[bytes], layout: Layout) -> None:
    """Add devices, or replace them. Nothing changes if this raises."""
    if layout["format"] != FORMAT:
        raise IncompatibleState(f"it has the format {layout['format']}, and this release reads {FORMAT}")
    if sorted(layout["states"]) != sorted(core.layout["states"]):
        raise IncompatibleState(f"it has the states {', '.join(layout['states'])}")
    shape = shape_of(layout)
    bodies = [_checked(device, blob, shape) for device, blob in zip(devices, blobs, strict=True)]
    if layout != core.layout:
        bodies = [_translate(body, layout, core) for body in bodies]
    core.destroy([device for device in devices if device in core.addresses])
    heads = [Device.from_buffer(body) for body in bodies]
    core.reserve(sum(head.kept + head.open for head in heads))
    rows = core.rows_at([core.create(device) for device in devices])
    rows["time"] = [pointer(np.frombuffer(body, np.int64)) for body in bodies]
    # These readings were counted when they came.
    counted = {name: core.buffers[name].copy() for name in ("histogram", "nis_sums")}
    core.call(commands.UNPACK, rows)
    for name, before in counted.items():
        core.buffers[name][:] = before


def _checked(device: str, blob: bytes, shape: Shape) -> bytearray:
    body = bytearray(blob[_CHECK:])
    if len(body) >= 8 * shape.device and zlib.crc32(body) == int.from_bytes(blob[:_CHECK], "little"):
        head = Device.from_buffer(body)
        entries = head.kept * shape.entry + head.open * (ENTRY + shape.width)
        if len(body) == 8 * (shape.device + shape.cloud_at + entries):
            return body
    raise ValueError(f"the state of the device {device!r} fails its checksum")


def _translate(body: bytearray, layout: Layout, core: Core) -> bytearray:
    """For other sensors, inputs or another estimator: keep the newest estimate, and the rest by name.

    The readings behind it may have lost their meaning, so nothing can be put in front of it any more.
    """
    old, new = shape_of(layout), core.context.shape
    source = np.frombuffer(body, np.int64)
    result = bytearray(core.new_device) + bytes(8 * (new.cloud_at + new.entry))
    target = np.frombuffer(result, np.int64)
    target[:DEVICE] = source[:DEVICE]
    before, entry_at = source[old.device :], new.device + new.cloud_at
    checkpoint = target[entry_at + new.checkpoint_at :]
    _move_sensors(layout, core.layout, source, target, checkpoint)
    _move_estimate(layout, core.layout, before, checkpoint)

    device, entry = Device.from_buffer(result), Entry.from_buffer(result, 8 * entry_at)
    was, carry = Carry.from_buffer(before.data), Carry.from_buffer(checkpoint.data)
    names = [sensor["name"] for sensor in core.layout["sensors"]]
    name = layout["sensors"][device.sensor]["name"]
    device.sensor = entry.sensor = names.index(name) if name in names else 0
    if not was.flags & STARTED:
        device.kept = device.open = device.frontier = 0
        return bytearray(result[: 8 * entry_at])
    device.kept, device.open, device.frontier = 1, 0, 1
    entry.time, entry.row, entry.nis, entry.outcome = was.time, -1, np.nan, Outcome.IGNORED
    target[entry_at + ENTRY : entry_at + new.checkpoint_at].view(float)[:] = np.nan
    carry.time, carry.at, carry.flags = was.time, was.at, STARTED
    for index, state in enumerate(core.layout["states"]):
        carry.blank |= (was.blank >> layout["states"].index(state) & 1) << index
    return result


def _move_sensors(
    layout: Layout, wanted: Layout, source: np.ndarray, target: np.ndarray, checkpoint: np.ndarray
) -> None:
    """A sensor keeps its clock, and its statistics if it still measures the same fields."""
    old, new = shape_of(layout), shape_of(wanted)
    known = {sensor["name"]: (index, sensor) for index, sensor in enumerate(layout["sensors"])}
    for index, sensor in enumerate(wanted["sensors"]):
        block = checkpoint[CARRY + index * new.track :][: new.track]
        block.view(float)[words(Track) + new.fields :] = np.nan
        track = Track.from_buffer(block.data)
        track.last, track.scale = NO_TIME, 1.0
        if sensor["name"] in known:
            was_at, was = known[sensor["name"]]
            size = CLOCK + (TALLY + len(was["measured"]) * FIELD_TALLY) * (
                was["measured"] == sensor["measured"]
            )
            target[DEVICE + index * new.slot :][:size] = source[DEVICE + was_at * old.slot :][:size]
            before = Track.from_buffer(source[old.device + CARRY + was_at * old.track :].data)
            track.last, track.interval, track.scale = before.last, before.interval, before.scale


def _move_estimate(layout: Layout, wanted: Layout, source: np.ndarray, target: np.ndarray) -> None:
    old, new = shape_of(layout), shape_of(wanted)
    before, after = source.view(float), target.view(float)
    for index, name in enumerate(wanted["inputs"]):
        if name in layout["inputs"]:
            after[new.inputs_at + index] = before[old.inputs_at + layout["inputs"].index(name)]
    order = [layout["states"].index(state) for state in wanted["states"]]
    covariance = np.zeros((layout["size"],) * 2)
    covariance[np.tril_indices(layout["size"])] = before[old.covariance_at : old.cloud_at]
    covariance += np.tril(covariance, -1).T
    moved = covariance[np.ix_(order, order)][np.tril_indices(len(order))]
    after[new.mean_at :][: len(order)] = before[old.mean_at :][order]
    after[new.covariance_at :][: len(moved)] = moved
