"""Smoothed estimates: a backward pass over a timeline's checkpoints."""

from kalmq.engine.checkpoints import elapsed_before, load, load_estimate, load_inputs
from kalmq.engine.context import Context, carry_of, checkpoint_of
from kalmq.engine.output import has_started, write, yields_estimate
from kalmq.engine.records import FORGOT, FROM_PRIOR, STARTED, UNSURE, UPSET, Device, Entry, entry_at
from kalmq.estimators.algebra import copy, has, is_sound
from kalmq.estimators.native import address_of, kernel
from kalmq.estimators.smoother import smooth_back

_VAGUE = 1e7


@kernel
def _keep(c: Context) -> None:
    copy(c.w.x, c.smoothed_mean, c.w.n)
    copy(c.w.P, c.smoothed_covariance, c.w.n * c.w.n)


@kernel
def _load_filtered(c: Context, entry: Entry) -> bool:
    """Load an entry's estimate. States that it only guesses are put at the smoothed ones, and made vague."""
    w, n, carry = c.w, c.w.n, carry_of(checkpoint_of(c, address_of(entry)))
    guessed = 0 if carry.window else carry.blank
    if entry.flags & UNSURE or not (w.linear or carry.flags & STARTED):
        guessed = -1
    load_estimate(c, address_of(entry))
    for i in range(n):
        if has(guessed, i):
            for j in range(n):
                w.P[i * n + j] = w.P[j * n + i] = 0.0
            w.x[i], w.P[i * n + i] = c.smoothed_mean[i], _VAGUE * c.smoothed_covariance[i * n + i]
    return guessed | carry.blank != 0


@kernel
def _step_back(c: Context, entry: Entry) -> None:
    """Turn the smoothed estimate at an entry, in `w.x` and `w.P`, into that at the one before."""
    w, n, earlier = c.w, c.w.n, entry_at(entry.earlier)
    gap, forgetting = elapsed_before(c, entry), w.forgetting if entry.flags & FORGOT else 1.0
    load_inputs(c, entry.earlier)
    if entry.flags & (UPSET | FROM_PRIOR):
        load_estimate(c, entry.earlier)
    elif gap > 0.0 or forgetting < 1.0:
        _keep(c)
        wide = _load_filtered(c, earlier)
        smooth_back(w, gap, forgetting, wide, c.smoothed_mean, c.smoothed_covariance)
        copy(c.smoothed_mean, w.x, n)
        copy(c.smoothed_covariance, w.P, n * n)
        if not is_sound(w.x, w.P, n):
            load_estimate(c, entry.earlier)


@kernel
def _write(c: Context, index: int, row: int, entry: Entry, seq: int) -> None:
    out = write(c, index, row, entry.time)
    out.seq, out.sensor, out.outcome, out.nis = seq, entry.sensor, entry.outcome, entry.nis


@kernel
def smooth_all(c: Context, device: Device, row: int) -> bool:
    """One estimate per reading, given all of them. False if there is no room."""
    load(c, device.last)
    count, address = 0, device.last if has_started(c) else 0
    while address:
        count += yields_estimate(entry_at(address))
        address = entry_at(address).earlier
    if c.produced + count > c.capacity:
        return False
    start, entry = c.produced, entry_at(device.last)
    c.produced += count
    while count:
        if yields_estimate(entry):
            _write(c, start + count - 1, row, entry, count)
            count -= 1
        if count:
            _step_back(c, entry)
            entry = entry_at(entry.earlier)
    return True


@kernel
def _smooth_one(c: Context, device: Device, row: int, target: Entry) -> None:
    entry = target
    while entry.later and entry_at(entry.later).time - c.lag <= target.time:
        entry = entry_at(entry.later)
    load(c, address_of(entry))
    if has_started(c):
        while address_of(entry) != address_of(target):
            _step_back(c, entry)
            entry = entry_at(entry.earlier)
        device.smoothed_seq += 1
        _write(c, c.produced, row, target, device.smoothed_seq)
        c.produced += 1


@kernel
def smooth_due(c: Context, device: Device, row: int) -> bool:
    """For each reading that is now `lag` old, the estimate given those up to `lag` after it.

    If a late reading changes the newest one published, and no other is due, that one is corrected.
    False if there was no room for all.
    """
    address = entry_at(device.frontier).later if device.frontier else device.first
    while address and entry_at(address).time <= entry_at(device.last).time - c.lag:
        if yields_estimate(entry_at(address)):
            if c.produced == c.capacity:
                return False
            _smooth_one(c, device, row, entry_at(address))
            device.frontier, device.revised = address, False
        address = entry_at(address).later
    if device.revised and device.frontier:
        if c.produced == c.capacity:
            return False
        _smooth_one(c, device, row, entry_at(device.frontier))
    device.revised = False
    return True
