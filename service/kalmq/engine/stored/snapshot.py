"""Devices to the bytes of `kalmq.engine.stored.fields`, and back."""

import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.engine import commands
from kalmq.engine.core import Core
from kalmq.engine.memory.shape import Records, columns, up_to
from kalmq.engine.stored.earlier import carry_over_precedents
from kalmq.engine.stored.fields import TABLES, Layout, dtype_of, kept_states, state_names
from kalmq.engine.stored.translation import is_named, move_named, translate

_CHECKSUM_BYTES = 8
_MEANING = ("size", "step", "inputs", "own", "sensors", "learnt", "budget")
"""Where two layouts agree in these and in their states, a whole timeline of one suits the other."""


class IncompatibleState(Exception):
    """The stored devices belong to another model."""


def _filled(blank: Records, source: Records) -> Records:
    """Records like `blank`, with what the source has under the same names and in the same sizes."""
    target, given = np.repeat(blank, len(source)), dict(columns(source))
    for name, column in columns(target):
        if name in given and given[name].shape == column.shape:
            column[:] = given[name]
    return target


def _restored(blank: Records, stored: Records, layout: Layout, wanted: Layout) -> Records:
    records, defaults = _filled(blank, stored), dict(columns(blank))
    for name, column in columns(records):
        if is_named(name):
            column[:] = defaults[name]
    move_named(layout, wanted, stored, records)
    return records


def _entries(core: Core, stored: Records, layout: Layout, wanted: Layout) -> Records:
    entries = _restored(core.new_entry, stored, layout, wanted)
    carry_over_precedents(stored, entries)
    if layout.get("totals") != wanted.get("totals"):
        entries["sightings"] = core.new_entry["sightings"]
    return entries


def _move_timelines(core: Core, command: int, rows: Records, settled: Records, later: Records) -> None:
    """`PACK` into these two tables, or `UNPACK` from them."""
    core.request.attach(numbers=settled.view(float), values=later.view(float), packed=0, produced=0)
    core.call(command, rows)


def export(core: Core, layout: Layout, devices: Sequence[str]) -> list[bytes]:
    heads, rows = core.read(devices, core.new_device), core.rows(devices)
    kept, still_open, one = heads["_"]["kept"], heads["_"]["open"], np.ones(len(devices), int)
    newest = core.newest(heads, up_to(core.new_entry, "own"))
    settled = np.empty(kept.sum(), core.new_entry.dtype)
    later = np.empty(still_open.sum(), up_to(core.new_entry, "normalised").dtype)
    _move_timelines(core, commands.PACK, rows, settled, later)
    # See `kalmq.engine.timeline.packing`.
    heads["_"]["frontier"] = rows["time"]
    tables = zip(TABLES, (heads, newest, settled, later), (one, one, kept, still_open), strict=True)
    pieces = [_by_device(records, layout["tables"][name], counts) for name, records, counts in tables]
    bodies = map(b"".join, zip(*pieces, strict=True))
    return [zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little") + body for body in bodies]


def _by_device(records: Records, fields: list[Any], counts: NDArray[np.integer]) -> list[memoryview]:
    """The records with the fields that are stored, cut into each device's bytes."""
    table = _filled(np.zeros(1, dtype_of(fields)), records)
    data, ends = table.view(np.uint8).data, table.itemsize * np.cumsum(counts)
    return [data[start:end] for start, end in pairwise([0, *ends.tolist()])]


def restore(core: Core, wanted: Layout, blobs: dict[str, bytes], layout: Layout) -> None:
    """Add devices, or replace them. Nothing changes if this raises."""
    if not (kept := kept_states(layout, wanted)):
        raise IncompatibleState(f"it has the states {', '.join(layout['states'])}")
    heads, newest, settled, later = _tables(blobs, layout)
    if kept == state_names(layout) == state_names(wanted) and all(
        layout.get(key) == wanted.get(key) for key in _MEANING
    ):
        heads = _restored(core.new_device, heads, layout, wanted)
        settled = _entries(core, settled, layout, wanted)
        later = _filled(up_to(core.new_entry, "normalised"), later)
    else:
        heads, settled = translate(core, layout, wanted, list(blobs), heads, newest)
        later = np.empty(0, "V8")
    core.destroy([device for device in blobs if device in core.addresses])
    core.reserve(len(settled) + len(later))
    rows = core.rows_at([0] * len(blobs))
    rows["time"], heads["_"]["frontier"] = heads["_"]["frontier"], 0
    rows["device"] = list(map(core.create, blobs, (head.tobytes() for head in heads)))
    _move_timelines(core, commands.UNPACK, rows, settled, later)
    # These readings were counted when they came.
    counted = {name: core.fleet.held[name].copy() for name in ("histogram", "nis_sums")}
    core.resume(commands.CATCH_UP, 0)
    core.fleet.attach(**counted)


def _tables(blobs: dict[str, bytes], layout: Layout) -> list[Records]:
    """The four tables, each with the records of all these devices."""
    kinds = [dtype_of(layout["tables"][name]) for name in TABLES]
    pieces = [_split(device, blob, kinds) for device, blob in blobs.items()]
    return [np.frombuffer(b"".join(own[index] for own in pieces), kind) for index, kind in enumerate(kinds)]


def _split(device: str, blob: bytes, kinds: list[np.dtype[Any]]) -> list[bytes]:
    """One device's bytes in each table."""
    checksum, body = int.from_bytes(blob[:_CHECKSUM_BYTES], "little"), blob[_CHECKSUM_BYTES:]
    if len(body) > kinds[0].itemsize and zlib.crc32(body) == checksum:
        head = np.frombuffer(body, kinds[0], 1)[0]
        counts = 1, 1, int(head["kept"]), int(head["open"])
        ends = list(accumulate(count * kind.itemsize for count, kind in zip(counts, kinds, strict=True)))
        if ends[-1] == len(body):
            return [body[start:end] for start, end in pairwise([0, *ends])]
    raise ValueError(f"the state of the device {device!r} fails its checksum")
