"""A field is drifting if its difference from its siblings, or its bias, has left the range that it kept to.

Siblings form a ring, and each keeps its difference from the next. One that drifts puts the differences on
both its sides off, in opposite ways. Two siblings are each other's neighbours, so then both are found.
"""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.gate.others import is_reporting
from kalmq.engine.health.peaks import doubt_peak, leeway, note_peak
from kalmq.engine.memory.groups import Filter
from kalmq.engine.memory.records import Device, Entry
from kalmq.engine.memory.vitals import ABOVE, BELOW, PEAKS, Peak, Vitals, Watch
from kalmq.kernels.native import kernel, row, small_kernel

_APART_MEMORY = 20.0
"""A difference is the average of about so many."""
_SETTLING = 10
"""The first values, while the estimate settles, do not count."""
_MOST_OFF = 8.0
"""One counts for at most so many times the least drift."""
_RANGE_SHARE = 0.25
"""It must leave its range by this share of that range's width, and by `_least`."""
_NOISES = 4.0
"""That is at least so many times the field's noise, and half its last digit."""


@small_kernel
def _least(own: Vitals, watch: Watch, slope: float) -> float:
    digit = own.digit if own.digit < math.inf else 0.0
    return max(watch.least_drift, max(_NOISES * own.noise, 0.5 * digit) / slope)


@kernel
def judge_drift(f: Filter, device: Device, entry: Entry, slot: int, value: float, slope: float) -> None:
    """The field reads `value`, and changes by `slope` for each unit of its `Watch.state`."""
    every, watch = f.shape.vitals[device], f.watches[slot]
    own, estimate = every[slot], f.shape.x[entry][watch.state]
    if watch.after < 0:
        _note_difference(f, device, slot, estimate, watch.least_drift)
        _conclude(own, own.beyond, entry.time)
        return
    own.residual = value / slope - estimate
    has_before = _is_heard(f, device, entry, watch.before)
    has_after = _is_heard(f, device, entry, watch.after)
    if has_after:
        difference = own.residual - every[watch.after].residual
        _note_difference(f, device, slot, difference, _least(own, watch, abs(slope)))
    against_before = -every[watch.before].beyond
    if own.drifting_since == NO_TIME:
        own.witnesses = 2 if has_before and has_after and watch.before != watch.after else 1
    if has_before and has_after:
        agree = own.beyond * against_before > 0.0
        _conclude(own, slope * 0.5 * (own.beyond + against_before) if agree else 0.0, entry.time)
    elif has_before or has_after:
        # Beside a sibling that has fallen silent, what was known of the odd one out still holds.
        other = every[watch.before if has_before else watch.after]
        other_is_odd = other.drifting_since != NO_TIME and other.witnesses == 2
        beyond = against_before if has_before else own.beyond
        _conclude(own, 0.0 if other_is_odd and own.drifting_since == NO_TIME else slope * beyond, entry.time)


@small_kernel
def _is_heard(f: Filter, device: Device, entry: Entry, slot: int) -> bool:
    track = f.shape.tracks[entry][slot // f.shape.fields]
    return is_reporting(track, entry.time) and math.isfinite(f.shape.vitals[device][slot].residual)


@small_kernel
def _conclude(own: Vitals, drift: float, time: int) -> None:
    own.drift = drift
    if not drift:
        own.drifting_since = NO_TIME
    elif own.drifting_since == NO_TIME:
        own.drifting_since = time


@kernel
def _note_difference(f: Filter, device: Device, slot: int, difference: float, least: float) -> None:
    every, watch, peaks = f.shape.vitals[device], f.watches[slot], row(f.shape.peaks[device], slot, PEAKS)
    own = every[slot]
    if not math.isfinite(difference):
        return
    if math.isnan(own.apart) or own.count < _SETTLING:
        own.apart = difference
    # One difference counts for little, however large, so that a spike is no drift.
    most = _MOST_OFF * least
    own.apart += min(max(difference - own.apart, -most), most) / min(own.count / 4.0 + 1.0, _APART_MEMORY)
    own.beyond = _beyond(own, peaks[ABOVE], peaks[BELOW], least)
    is_explained = own.drifting_since != NO_TIME or (
        watch.after >= 0 and every[watch.after].drifting_since != NO_TIME
    )
    if own.beyond and is_explained:
        doubt_peak(peaks[ABOVE])
        doubt_peak(peaks[BELOW])
    elif own.count > _SETTLING:
        note_peak(peaks[ABOVE], own.apart)
        note_peak(peaks[BELOW], -own.apart)


@small_kernel
def _beyond(own: Vitals, above: Peak, below: Peak, least: float) -> float:
    """A difference that has left its range is back once it is within half the margin."""
    width = above.past + below.past
    if not width >= 0.0:
        return 0.0
    beyond = own.apart - min(max(own.apart, -below.past), above.past)
    margin = max(_RANGE_SHARE * width, leeway(own) * least)
    return beyond if abs(beyond) > (0.5 * margin if own.beyond else margin) else 0.0
