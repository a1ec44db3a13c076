"""Stored devices for a filter that now has other states, sensors or inputs, or another estimator.

The newest estimate and the rest are kept as far as their names are still there. The readings behind that
estimate may have lost their meaning, so nothing can be put in front of it any more.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.core import Core
from kalmq.engine.memory.records import STARTED
from kalmq.engine.memory.shape import Records, columns
from kalmq.engine.memory.vitals import ABOVE, BELOW
from kalmq.engine.stored.fields import Layout, kept_states, state_names

Columns = dict[str, NDArray[Any]]
"""Views of records by the name of a field. The first axis runs over the devices."""

_NAMED = {"told": "zones", "presences": "zones", "lines": "trends"}
"""Fields, and the key of the layout that names their items."""


def translate(
    core: Core, written: Layout, wanted: Layout, names: list[str], heads: Records, newest: Records
) -> tuple[Records, Records]:
    """Returns the devices, and for each that has started its one entry."""
    devices, entries = np.repeat(core.new_device, len(heads)), np.concatenate([*map(core.prior, names)])
    old = dict(columns(heads)) | dict(columns(newest))
    device, entry = dict(columns(devices)), dict(columns(entries))
    # What a device has only one of, such as `seq`.
    for name, column in device.items():
        if column.ndim == 1 and name in old:
            column[:] = old[name]
    _move_sensors(written, wanted, old, device, entry)
    move_named(written, wanted, heads, devices)
    move_named(written, wanted, newest, entries)
    _forget_siblings(core, devices)
    for index, name in enumerate(wanted["inputs"]):
        if name in written["inputs"]:
            entry["u"][:, index] = old["u"][:, written["inputs"].index(name)]
    _move_estimate(written, wanted, old, entry)
    started = old["carry.flags"] & STARTED != 0
    device["kept"][:] = device["frontier"][:] = started
    device["open"][:] = 0
    return devices, entries[started]


def move_named(written: Layout, wanted: Layout, stored: Records, records: Records) -> None:
    """What devices or entries keep for each zone and each trend goes by its name."""
    old = dict(columns(stored))
    for name, column in columns(records):
        if (kind := _NAMED.get(name.partition(".")[0])) and name in old:
            places = {key: index for index, key in enumerate(written.get(kind, ()))}
            for index, key in enumerate(wanted.get(kind, ())):
                if key in places:
                    column[:, index] = old[name][:, places[key]]


def is_named(field: str) -> bool:
    return field.partition(".")[0] in _NAMED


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
            is_by_sensor = device[name].ndim > 1 and not is_named(name)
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
    """The entry holds the prior. The states that are kept replace their part of it."""
    kept = kept_states(written, wanted)
    sources, targets = (np.array([*map(state_names(own).index, kept)]) for own in (written, wanted))
    entry["x"][:, targets] = old["x"][:, sources]
    # A prior may tie a new state to a kept one, which has moved on since.
    entry["P"][:, _in_triangle(targets, np.arange(entry["x"].shape[1]))] = 0.0
    entry["P"][:, _in_triangle(targets, targets)] = old["P"][:, _in_triangle(sources, sources)]
    new_and_blank = entry["carry.blank"] & ~np.sum(1 << targets)
    entry["carry.blank"][:] = new_and_blank | (old["carry.blank"][:, None] >> sources & 1) @ (1 << targets)
    entry["time"][:] = entry["carry.time"][:] = old["carry.time"]
    entry["carry.at"][:] = old["carry.at"]
    entry["carry.flags"][:] = np.where(new_and_blank, 0, STARTED)


def _in_triangle(rows: NDArray[np.intp], columns: NDArray[np.intp]) -> NDArray[np.intp]:
    """Where those entries of P lie in its lower triangle, which is stored by rows."""
    low, high = np.minimum.outer(rows, columns), np.maximum.outer(rows, columns)
    return np.ravel(high * (high + 1) // 2 + low)
