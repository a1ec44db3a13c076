"""Devices to the bytes of `kalmq.engine.stored.fields`, and back."""

import zlib
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from kalmq.engine import commands
from kalmq.engine.core import Core
from kalmq.engine.memory.records import STARTED
from kalmq.engine.memory.shape import Records, columns, up_to
from kalmq.engine.stored.fields import TABLES, Layout, dtype_of

Pair = tuple[Records, Records]

_CHECK = 8
_MEANING = ("states", "size", "step", "inputs", "own", "sensors", "learnt", "budget")


class IncompatibleState(Exception):
    """The stored devices belong to another model."""


def _filled(blank: Records, source: Records) -> Records:
    """Records like `blank`, with what the source has under the same names."""
    target, given = np.repeat(blank, len(source)), dict(columns(source))
    for name, column in columns(target):
        if name in given:
            column[:] = given[name]
    return target


def export(core: Core, layout: Layout, devices: Sequence[str]) -> list[bytes]:
    heads, rows = core.read(devices, core.new_device), core.rows(devices)
    counts = [np.ones(len(devices), int)] * 2 + [heads["_"]["kept"], heads["_"]["open"]]
    newest = core.newest(heads, up_to(core.new_entry, "own"))
    settled = np.empty(counts[2].sum(), core.new_entry.dtype)
    later = np.empty(counts[3].sum(), up_to(core.new_entry, "normalised").dtype)
    core.request.attach(numbers=settled.view(float), values=later.view(float), packed=0, produced=0)
    core.call(commands.PACK, rows)
    heads["_"]["frontier"], pieces = rows["time"], []
    for name, records, count in zip(TABLES, (heads, newest, settled, later), counts, strict=True):
        table = _filled(np.zeros(1, dtype_of(layout["tables"][name])), records)
        data, ends = table.view(np.uint8).data, table.itemsize * np.cumsum(count)
        pieces.append([data[start:end] for start, end in pairwise([0, *ends.tolist()])])
    bodies = map(b"".join, zip(*pieces, strict=True))
    return [zlib.crc32(body).to_bytes(_CHECK, "little") + body for body in bodies]


def restore(core: Core, wanted: Layout, blobs: dict[str, bytes], layout: Layout) -> None:
    """Add devices, or replace them. Nothing changes if this raises."""
    if sorted(layout["states"]) != sorted(wanted["states"]):
        raise IncompatibleState(f"it has the states {', '.join(layout['states'])}")
    heads, newest, settled, later = _tables(blobs, layout)
    if all(layout.get(key) == wanted.get(key) for key in _MEANING):
        heads, settled = _filled(core.new_device, heads), _filled(core.new_entry, settled)
        later = _filled(up_to(core.new_entry, "normalised"), later)
    else:
        (heads, settled), later = _translate(core, layout, wanted, heads, newest), np.empty(0, "V8")
    core.destroy([device for device in blobs if device in core.addresses])
    core.reserve(len(settled) + len(later))
    rows = core.rows_at([0] * len(blobs))
    rows["time"], heads["_"]["frontier"] = heads["_"]["frontier"], 0
    rows["device"] = list(map(core.create, blobs, (head.tobytes() for head in heads)))
    core.request.attach(numbers=settled.view(float), values=later.view(float), packed=0, produced=0)
    core.call(commands.UNPACK, rows)
    # These readings were counted when they came.
    counted = {name: core.fleet.held[name].copy() for name in ("histogram", "nis_sums")}
    core.resume(commands.CATCH_UP, 0)
    core.fleet.attach(**counted)


def _tables(blobs: dict[str, bytes], layout: Layout) -> list[Records]:
    kinds = [dtype_of(layout["tables"][name]) for name in TABLES]
    pieces: list[list[bytes]] = [[] for _ in kinds]
    for device, blob in blobs.items():
        body, end = blob[_CHECK:], 0
        if len(body) > kinds[0].itemsize and zlib.crc32(body) == int.from_bytes(blob[:_CHECK], "little"):
            head = np.frombuffer(body, kinds[0], 1)[0]
            for table, kind, count in zip(pieces, kinds, (1, 1, head["kept"], head["open"]), strict=True):
                table.append(body[end : (end := end + int(count) * kind.itemsize)])
        if not 0 < end == len(body):
            raise ValueError(f"the state of the device {device!r} fails its checksum")
    return [np.frombuffer(b"".join(table), kind) for table, kind in zip(pieces, kinds, strict=True)]


def _translate(core: Core, layout: Layout, wanted: Layout, heads: Records, newest: Records) -> Pair:
    """For other sensors, inputs or another estimator: keep the newest estimate, and the rest by name.

    The readings behind it may have lost their meaning, so nothing can be put in front of it any more.
    """
    devices, entries = np.repeat(core.new_device, len(heads)), np.repeat(core.new_entry, len(heads))
    old = dict(columns(heads)) | dict(columns(newest))
    new, entry = dict(columns(devices)), dict(columns(entries))
    for name, column in new.items():
        if column.ndim == 1 and name in old:
            column[:] = old[name]
    names, known = ([sensor["name"] for sensor in side["sensors"]] for side in (wanted, layout))
    moved = np.array([names.index(name) if name in names else 0 for name in known])
    new["sensor"][:] = entry["sensor"][:] = moved[old["sensor"]]
    for index, sensor in enumerate(wanted["sensors"]):
        # A sensor keeps its clock, and its statistics if it still measures the same fields.
        for was in (at for at, name in enumerate(known) if name == sensor["name"]):
            same, fields = layout["sensors"][was]["measured"] == sensor["measured"], len(sensor["measured"])
            for name in new.keys() & old.keys():
                if name.startswith("clocks.") or (same and new[name].ndim > 1):
                    target, source = new[name][:, index], old[name][:, was]
                    within = np.s_[:, :fields] if target.ndim > 1 else ...
                    target[within] = source[within]
            for name in ("tracks.last", "tracks.interval", "tracks.scale"):
                entry[name][:, index] = old[name][:, was]
    for index, name in enumerate(wanted["inputs"]):
        if name in layout["inputs"]:
            entry["u"][:, index] = old["u"][:, layout["inputs"].index(name)]
    order = np.array([layout["states"].index(state) for state in wanted["states"]])
    low, high = np.sort(order[np.array(np.tril_indices(len(order)))], axis=0)
    entry["x"][:, : len(order)] = old["x"][:, order]
    entry["P"][:, : len(low)] = old["P"][:, high * (high + 1) // 2 + low]
    entry["carry.blank"][:] = (old["carry.blank"][:, None] >> order & 1) @ (1 << np.arange(len(order)))
    entry["time"][:] = entry["carry.time"][:] = old["carry.time"]
    entry["carry.at"][:], entry["carry.flags"][:] = old["carry.at"], STARTED
    new["kept"][:] = new["frontier"][:] = started = old["carry.flags"] & STARTED != 0
    new["open"][:] = 0
    return devices, entries[started]
