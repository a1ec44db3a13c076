"""Running sums of each sensor's innovations, in event-time order.

An entry joins its device's sums once nothing can be put in front of it. For an answer, the newer entries
are added to a copy.
"""

import numpy as np

from kalmq.diagnostics.evidence import CLIP, LAGS, NIS_BUCKETS
from kalmq.engine.batch import Outcome
from kalmq.engine.context import Context, checkpoint_of, normalised_of, tally_of, track_of, values_of
from kalmq.engine.records import Device, Entry, FieldTally, Tally, device_at, entry_at, field_tally_at
from kalmq.engine.shape import FIELD_HEAD, FIELD_TALLY, SUMS, TALLY
from kalmq.estimators.algebra import copy, fill, has
from kalmq.estimators.native import Floats, address_of, after, floats_at, ints_at, kernel, small_kernel
from kalmq.estimators.randomness import mix
from kalmq.estimators.work import Field, field_of, sensor_of

_BOUNDS = np.array(NIS_BUCKETS)
_BUCKETS = len(NIS_BUCKETS) + 1
_MOST_OTHERS = 32
_LARGEST_IN_SUM = 1e6
"""So that one absurd reading does not take the precision of the histogram's sum for good."""


@small_kernel
def _field_tally(tally: Tally, index: int) -> FieldTally:
    return field_tally_at(address_of(tally) + 8 * (TALLY + index * FIELD_TALLY))


@small_kernel
def _recent(field: FieldTally) -> Floats:
    return floats_at(address_of(field) + 8 * FIELD_HEAD)


@kernel
def count_nis(c: Context, entry: Entry, times: int) -> None:
    """Add an entry to the filter's histogram, or with -1 take it out before it is filtered again."""
    if entry.freedom:
        value, bucket = entry.nis / entry.freedom, 0
        for index in range(_BUCKETS - 1):
            bucket += value > _BOUNDS[index]
        c.histogram[entry.sensor * _BUCKETS + bucket] += times
        c.nis_sums[entry.sensor] += times * min(value, _LARGEST_IN_SUM)


@kernel
def _next_block(c: Context, tally: Tally) -> None:
    old, new = tally.previous, tally.current
    old.samples, old.gated, old.nis = new.samples, new.gated, new.nis
    new.samples, new.gated, new.nis = 0, 0, 0.0
    for index in range(c.shape.fields):
        sums = after(_recent(_field_tally(tally, index)), LAGS)
        copy(sums, after(sums, SUMS), SUMS)
        fill(sums, 0.0, SUMS)


@kernel
def _add_innovation(field: FieldTally, innovation: float) -> None:
    recent, value = _recent(field), min(max(innovation, -CLIP), CLIP)
    sums = after(recent, LAGS)
    field.count += field.count < 2**31 - 1
    sums[0] += 1.0
    sums[1] += value
    sums[2] += value * value
    newer = value
    for lag in range(LAGS):
        sums[3 + lag] += value * recent[lag]
        recent[lag], newer = newer, recent[lag]


@kernel
def _count_repeat(c: Context, tally: FieldTally, entry: Entry, field: Field) -> None:
    """A sensor that takes anchors in turn may freeze at another value for each, so one is followed."""
    values, value, subject = values_of(entry), 0.0, int(entry.source)
    for column in range(c.shape.width):
        if has(field.own, column):
            value = 1.5 * value + values[column]
        elif has(field.needs, column):
            subject = mix(subject ^ ints_at(address_of(values))[column])
    subject &= 2**31 - 1
    if value == tally.value and tally.repeats and (subject == tally.subject or not tally.others):
        tally.repeats, tally.others = min(tally.repeats + 1, 2**31 - 1), 0
    elif subject != tally.subject and tally.repeats and tally.others < _MOST_OTHERS:
        tally.others += 1
    else:
        tally.value, tally.repeats, tally.subject, tally.others = value, 1, subject, 0


@kernel
def add_entry(c: Context, device: Device, entry: Entry) -> None:
    sensor, tally = sensor_of(c.w, entry.sensor), tally_of(c, device, entry.sensor)
    if not entry.used & ((1 << sensor.measuring) - 1):
        return
    tally.count += 1
    if entry.freedom:
        if tally.current.samples >= c.window:
            _next_block(c, tally)
        tally.current.samples += 1
        tally.current.gated += entry.outcome == Outcome.GATED.value
        tally.current.nis += entry.nis / entry.freedom
    for index in range(sensor.measuring):
        if has(entry.used, index):
            field = _field_tally(tally, index)
            _count_repeat(c, field, entry, field_of(sensor, index))
            if entry.freedom:
                _add_innovation(field, normalised_of(c, entry)[index])


@kernel
def gather(c: Context, device: Device, out: Floats) -> None:
    """A copy of the device with every entry counted, then each sensor's interval and noise scale."""
    copy(floats_at(address_of(device)), out, c.shape.device)
    address = entry_at(device.settled).later if device.settled else device.first
    while address:
        entry = entry_at(address)
        add_entry(c, device_at(address_of(out)), entry)
        address = entry.later
    extra = after(out, c.shape.device)
    for sensor in range(c.shape.sensors):
        extra[2 * sensor], extra[2 * sensor + 1] = 0.0, 1.0
        if device.last:
            track = track_of(c, checkpoint_of(c, device.last), sensor)
            extra[2 * sensor], extra[2 * sensor + 1] = track.interval, track.scale
