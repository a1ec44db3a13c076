"""A reference track, and how far a filter's estimates are from it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.config.loader import validate_config
from kalmq.engine.batch import NO_TIME, Estimates, Readings
from kalmq.files import FileOptions, load_readings
from kalmq.files.options import FileError, log
from kalmq.models.resolve import resolve
from kalmq.models.spec import METRES_A_DEGREE, FilterSpec
from kalmq.tools.fields import device_index
from kalmq.tools.tune.likelihood import Array

_TIME_COLUMNS = ("time", "ts", "timestamp", "t")
_ANY_DEVICE = "*"
_LONGEST_GAP = 5
"""Usual intervals of the reference, across which it is interpolated."""


class Errors(NamedTuple):
    """Of the estimates that have a reference, with latitude and longitude in metres."""

    row: NDArray[np.int32]
    """The reading that yielded each."""
    error: Array
    covariance: Array

    def whitened(self) -> tuple[Array, Array]:
        """The normalised errors, and the log-determinant of each covariance."""
        sizes, axes = np.linalg.eigh(self.covariance)
        sizes = np.maximum(sizes, 1e-12 * sizes[:, -1:] + 1e-200)
        along = np.einsum("nji,nj->ni", axes, self.error) / np.sqrt(sizes)
        # Turned back, so that a small change of the covariance cannot swap or flip the axes.
        return np.einsum("nij,nj->ni", axes, along), np.log(sizes).sum(axis=1)


@dataclass(frozen=True)
class Truth:
    names: list[str]
    tracks: dict[str, tuple[NDArray[np.int64], Array]]
    """By device: ascending times, and a column for each name."""

    def overlap(self, readings: Readings) -> Readings:
        """The readings up to the end of their device's reference, so that the held-out ones have it too."""
        ends = {device: times[-1] for device, (times, _) in self.tracks.items()}
        end = np.array([ends.get(device, ends.get(_ANY_DEVICE, NO_TIME)) for device in readings.devices])
        return readings.take(np.flatnonzero(readings.time <= end))

    def errors(self, spec: FilterSpec, estimates: Estimates) -> Errors:
        """For estimates that have a covariance."""
        assert estimates.covariance is not None
        columns = [index for index, name in enumerate(self.names) if name in spec.states]
        states = [spec.states.index(self.names[index]) for index in columns]
        periods = [spec.equations.dynamics.periods[index] for index in states]
        error, devices = np.full((len(estimates), len(states)), np.nan), np.array(estimates.devices)
        for device in set(estimates.devices) if states else ():
            if track := self.tracks.get(device) or self.tracks.get(_ANY_DEVICE):
                rows = np.flatnonzero(devices == device)
                for place, (column, state, period) in enumerate(zip(columns, states, periods, strict=True)):
                    true = _interpolate(track[0], track[1][:, column], estimates.time[rows], period)
                    miss = estimates.mean[rows, state] - true
                    error[rows, place] = (miss + period / 2) % period - period / 2 if period else miss
        unit = np.ones_like(error)
        for place, state in enumerate(states if spec.config.model.geographic else ()):
            lat = np.radians(estimates.mean[:, spec.states.index("lat")])
            factors = {"lat": METRES_A_DEGREE, "lon": METRES_A_DEGREE * np.cos(lat)}
            unit[:, place] = factors.get(spec.states[state], 1.0)
        known = np.isfinite(error).all(axis=1) & bool(states)
        covariance = estimates.covariance[:, states][:, :, states] * unit[:, None] * unit[:, :, None]
        return Errors(estimates.row[known], (error * unit)[known], covariance[known])


def _interpolate(times: NDArray[np.int64], values: Array, at: NDArray[np.int64], period: float) -> Array:
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    if len(times) < 2:
        return np.full(len(at), np.nan)
    values = np.unwrap(values, period=period) if period else values
    found = np.interp(at - times[0], times - times[0], values, left=np.nan, right=np.nan)
    gaps = np.diff(times)
    around = gaps[np.clip(np.searchsorted(times, at) - 1, 0, len(gaps) - 1)]
    return np.where(around <= _LONGEST_GAP * np.median(gaps), found, np.nan)


def read_truth(path: str, specs: Mapping[str, FilterSpec]) -> Truth:
    """From a table with a time, columns named as states, and perhaps a device. Raises `FileError`."""
    names = list(dict.fromkeys(name for spec in specs.values() for name in spec.states))
    fields = {name: {"measures": "value_", "std": 1} for name in names}
    sensors: dict[str, Any] = {}
    for index, named in product(range(len(_TIME_COLUMNS)), (True, False)):
        others = {column: {"exists": False} for column in _TIME_COLUMNS[:index]}
        sensors[f"{_TIME_COLUMNS[index]}{'_and_device' * named}"] = {
            "topic": "truth",
            "time": _TIME_COLUMNS[index],
            "device": "device" if named else {"id": _ANY_DEVICE},
            "where": others | {_TIME_COLUMNS[index]: {"exists": True}, "device": {"exists": named}},
            "fields": fields,
        }
    config = validate_config(
        {"filters": {"truth": {"model": {"states": {"value_": {}}}, "sensors": sensors}}}
    )
    # Of the columns that are looked for most are meant to be missing, and there is no "time" block to edit.
    log.addFilter(
        wanted := lambda record: not re.search("has no column for|a spreadsheet's", record.getMessage())
    )
    try:
        rows = load_readings(path, config, resolve(config), FileOptions())["truth"]
    except FileError as error:
        raise FileError(
            f"{str(error).splitlines()[0]}\n--truth needs a table with the column time, and columns named as "
            f"states: {', '.join(names)}. With several devices it also needs the column device."
        ) from None
    finally:
        log.removeFilter(wanted)
    given, (devices, numbers) = np.asarray(np.isfinite(rows.values).any(axis=0)), device_index(rows)
    tracks = {}
    for number, device in enumerate(devices):
        own = np.flatnonzero(numbers == number)
        times, first = np.unique(rows.time[own], return_index=True)
        tracks[device] = times, rows.values[own[first]][:, given]
    return Truth([name for name, found in zip(names, given, strict=True) if found], tracks)
