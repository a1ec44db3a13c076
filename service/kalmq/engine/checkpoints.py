"""Moving a device's state between its entries and the buffers that the estimators work in."""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.context import (
    Context,
    Profile,
    carry_of,
    checkpoint_of,
    last_values_of,
    normalised_of,
    profile_at,
    track_of,
    values_of,
)
from kalmq.engine.records import Device, Entry, device_at
from kalmq.engine.shape import TRACK
from kalmq.estimators.algebra import copy, fill
from kalmq.estimators.native import Floats, address_of, after, kernel, small_kernel
from kalmq.estimators.work import sensor_at, sensor_of

_LONGEST_AVERAGE = 20.0
"""Intervals. A reading after an outage is no more exact than its neighbours."""


@small_kernel
def profile_of(c: Context) -> Profile:
    return profile_at(device_at(c.device).profile)


@small_kernel
def select(c: Context, address: int) -> Device:
    """Make a device the one at hand."""
    c.device = address
    c.w.constants = profile_of(c).constants
    return device_at(address)


@kernel
def load_estimate(c: Context, entry: int) -> None:
    """x and P alone, from an entry's checkpoint or with 0 from the prior."""
    w, n = c.w, c.w.n
    if not entry:
        copy(profile_of(c).mean, w.x, n)
        copy(profile_of(c).covariance, w.P, n * n)
        return
    copy(after(checkpoint_of(c, entry), c.shape.mean_at), w.x, n)
    packed, P = after(checkpoint_of(c, entry), c.shape.covariance_at), w.P
    for i in range(n):
        for j in range(i + 1):
            P[i * n + j] = P[j * n + i] = packed[j]
        packed = after(packed, i + 1)


@kernel
def load(c: Context, entry: int) -> None:
    """An entry's checkpoint, or with 0 that of a new device."""
    if entry:
        copy(checkpoint_of(c, entry), c.state, c.shape.mean_at)
    else:
        fill(c.state, 0.0, c.shape.mean_at)
        carry = carry_of(c.state)
        carry.time = carry.at = NO_TIME
        carry.blank = profile_of(c).blank
        for sensor in range(c.shape.sensors):
            track = track_of(c, c.state, sensor)
            track.last, track.scale = NO_TIME, 1.0
            fill(last_values_of(c, track), math.nan, c.shape.track - TRACK - c.shape.fields)
    load_estimate(c, entry)


@kernel
def save(c: Context, entry: Entry) -> None:
    n, P, checkpoint = c.w.n, c.w.P, checkpoint_of(c, address_of(entry))
    copy(c.state, checkpoint, c.shape.covariance_at)
    packed = after(checkpoint, c.shape.covariance_at)
    for i in range(n):
        for j in range(i + 1):
            # Mirrored, so that going on from here equals going on after `load`, to the last bit.
            packed[j] = P[j * n + i] = P[i * n + j]
        packed = after(packed, i + 1)


@small_kernel
def load_inputs(c: Context, entry: int) -> None:
    copy(after(checkpoint_of(c, entry), c.shape.inputs_at), c.w.u, c.w.inputs)


@small_kernel
def grid_time(c: Context, at: int, time: int) -> int:
    """The moment that a reading describes, given that of the reading before."""
    return at + (time - at + c.step // 2) // c.step * c.step if c.step else time


@small_kernel
def elapsed(c: Context, start: int, end: int) -> float:
    """Seconds, or steps of a discrete model."""
    return float((end - start) // c.step) if c.step else (end - start) / 1e9


@kernel
def elapsed_before(c: Context, entry: Entry) -> float:
    """From the entry before to this one, both already filtered."""
    start = carry_of(checkpoint_of(c, entry.earlier)).at
    end = carry_of(checkpoint_of(c, address_of(entry))).at
    return 0.0 if start == NO_TIME else elapsed(c, start, end)


@kernel
def bind(c: Context, entry: Entry, before: Floats) -> None:
    """Make an entry's reading the one at hand. `before` is the checkpoint before it."""
    w, track = c.w, track_of(c, before, entry.sensor)
    w.sensor, w.values, w.used = address_of(sensor_of(w, entry.sensor)), values_of(entry), entry.used
    w.gap = 0.0 if track.last == NO_TIME else (entry.time - track.last) / 1e9
    if track.interval > 0.0:
        w.gap = min(w.gap, _LONGEST_AVERAGE * track.interval)
    w.variance_scale = track.scale


@small_kernel
def measures(c: Context) -> bool:
    """Whether the reading at hand measures anything."""
    return c.w.used & ((1 << sensor_at(c.w.sensor).measuring) - 1) != 0


@kernel
def keep_innovation(c: Context, entry: Entry) -> None:
    """Put the proposed update's NIS and normalised innovations in the entry."""
    w, normalised = c.w, normalised_of(c, entry)
    entry.nis, entry.freedom = w.nis, w.m
    for i in range(w.m):
        normalised[w.slot[i]] = w.whitened[i]
    if c.with_details:
        c.log_determinant = 0.0
        for i in range(w.m):
            c.log_determinant += math.log(w.variances[i])
