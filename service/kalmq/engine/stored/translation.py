"""Stored devices for a filter that now has other sensors, other inputs or another estimator.

The newest estimate is kept, and the rest as far as its names are still there. The readings behind that
estimate may have lost their meaning, so nothing can be put in front of it any more.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.core import Core
from kalmq.engine.memory.records import STARTED
from kalmq.engine.memory.shape import Records, columns
from kalmq.engine.memory.vitals import ABOVE, BELOW
from kalmq.engine.stored.fields import Layout

Columns = dict[str, NDArray[Any]]
"""Views of records by the name of a field. The first axis runs over the devices."""


def translate(
    core: Core, written: Layout, wanted: Layout, heads: Records, newest: Records
) -> tuple[Records, Records]:
    """Returns the devices, and for each that has started its one entry."""
    devices, entries = np.repeat(core.new_device, len(heads)), np.repeat(core.new_entry, len(heads))
    old = dict(columns(heads)) | dict(columns(newest))
    device, entry = dict(columns(devices)), dict(columns(entries))
    # What a device has only one of, such as `seq`.
    for name, column in device.items():
        if column.ndim == 1 and name in old:
            column[:] = old[name]
    _move_sensors(written, wanted, old, device, entry)
    _forget_siblings(core, devices)
    for index, name in enumerate(wanted["inputs"]):
        if name in written["inputs"]:
            entry["u"][:, index] = old["u"][:, written["inputs"].index(name)]
    _move_estimate(written, wanted, old, entry)
    started = old["carry.flags"] & STARTED != 0
    device["kept"][:] = device["frontier"][:] = started
    device["open"][:] = 0
    return devices, entries[started]


def _move_sensors(written: Layout, wanted: Layout, old: Columns, device: Columns, entry: Columns) -> None:
    """A sensor keeps its clock and its pace, and its statistics if it still measures the same fields."""
    old_names = [sensor["name"] for sensor in written["sensors"]]
    new_names = [sensor["name"] for sensor in wanted["sensors"]]
    new_places = np.array([new_names.index(name) if name in new_names else 0 for name in old_names])
    device["sensor"][:] = entry["sensor"][:] = new_places[old["sensor"]]
    for index, sensor in enumerate(wanted["sensors"]):
        if sensor["name"] not in old_names:
            continue
        was = old_names.index(sensor["name"])
        measures_the_same = written["sensors"][was]["measured"] == sensor["measured"]
        for name in device.keys() & old.keys():
            is_by_sensor = device[name].ndim > 1
            if name.startswith("clocks.") or (measures_the_same and is_by_sensor):
                target, source = device[name][:, index], old[name][:, was]
                is_by_field = target.ndim > 1 and not name.startswith("episodes.")
                # What is kept by field has room for the sensor with the most, and that may have changed.
                within = np.s_[:, : len(sensor["measured"])] if is_by_field else ...
                target[within] = source[within]
        for name in ("tracks.last", "tracks.interval", "tracks.scale"):
            entry[name][:, index] = old[name][:, was]


def _forget_siblings(core: Core, devices: Records) -> None:
    """Sensors may have other neighbours now, so their usual differences are learnt again."""
    for name in ("residual", "apart", "beyond", "drifting_since"):
        devices["vitals"][name] = core.new_device["vitals"][name]
    devices["peaks"][..., [ABOVE, BELOW]] = core.new_device["peaks"][..., [ABOVE, BELOW]]


def _move_estimate(written: Layout, wanted: Layout, old: Columns, entry: Columns) -> None:
    """The states are the same, but may be in another order."""
    order = np.array([written["states"].index(state) for state in wanted["states"]])
    entry["x"][:, : len(order)] = old["x"][:, order]
    # P is its lower triangle by rows. For each of its new entries, these are the old column and row.
    low, high = np.sort(order[np.array(np.tril_indices(len(order)))], axis=0)
    entry["P"][:, : len(low)] = old["P"][:, high * (high + 1) // 2 + low]
    is_blank = old["carry.blank"][:, None] >> order & 1
    entry["carry.blank"][:] = is_blank @ (1 << np.arange(len(order)))
    entry["time"][:] = entry["carry.time"][:] = old["carry.time"]
    entry["carry.at"][:] = old["carry.at"]
    entry["carry.flags"][:] = STARTED
