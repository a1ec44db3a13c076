"""Running sums of each sensor's innovations, in event-time order.

An entry joins its device's sums once nothing can be put in front of it. For an answer, the newer entries
are added to a copy.
"""

from kalmq.diagnostics.evidence import CLIP, LAGS, NIS_BUCKETS
from kalmq.engine.batch import Outcome
from kalmq.engine.health.examine import examine
from kalmq.engine.memory.groups import Filter, Fleet
from kalmq.engine.memory.records import QUEUED, Device, Entry, FieldTally
from kalmq.engine.memory.shape import Shape
from kalmq.estimators.groups import Field
from kalmq.kernels.algebra import copy, fill, has
from kalmq.kernels.native import Floats, bits_of, constant_array, kernel, row, small_kernel
from kalmq.kernels.randomness import mix

SUMS = 3 + LAGS
"""Of one field and block: the count, Σe, Σe², and Σ e eₖ for each lag k."""
_BOUNDS = constant_array(NIS_BUCKETS)
_BUCKETS = len(NIS_BUCKETS) + 1
_MOST_OTHERS = 32
"""After so many readings of other subjects, the one whose repeats are counted is given up."""
_MOST_COUNT = 2**31 - 1
_LARGEST_IN_SUM = 1e6
"""So that one absurd reading does not take the precision of the histogram's sum for good."""


@small_kernel
def _counts(shape: Shape, entry: Entry) -> bool:
    """An innovation over an interval that was guessed says little about the sensor."""
    guessed = entry.flags & QUEUED != 0 and shape.tracks[entry][entry.sensor].interval > 0.0
    return entry.freedom != 0 and not guessed


@kernel
def count_nis(shape: Shape, fleet: Fleet, entry: Entry, times: int) -> None:
    """Add an entry to the filter's histogram, or with -1 take it out before it is filtered again."""
    if _counts(shape, entry):
        value, bucket = entry.nis / entry.freedom, 0
        for index in range(_BUCKETS - 1):
            bucket += value > _BOUNDS[index]
        fleet.histogram[entry.sensor * _BUCKETS + bucket] += times
        fleet.nis_sums[entry.sensor] += times * min(value, _LARGEST_IN_SUM)


@kernel
def _next_block(shape: Shape, device: Device, sensor: int) -> None:
    """The block that is full becomes the old one. So the statistics cover between one and two windows."""
    tally = shape.tallies[device][sensor]
    tally.old_samples, tally.old_gated, tally.old_nis = tally.samples, tally.gated, tally.nis
    tally.samples, tally.gated, tally.nis = 0, 0, 0.0
    for slot in range(sensor * shape.fields, (sensor + 1) * shape.fields):
        sums = row(shape.sums[device], 2 * slot, SUMS)
        copy(sums, row(shape.sums[device], 2 * slot + 1, SUMS), SUMS)
        fill(sums, 0.0, SUMS)


@kernel
def _add_innovation(field: FieldTally, recent: Floats, sums: Floats, innovation: float) -> None:
    value = min(max(innovation, -CLIP), CLIP)
    field.count = min(field.count + 1, _MOST_COUNT)
    sums[0] += 1.0
    sums[1] += value
    sums[2] += value * value
    newer = value
    for lag in range(LAGS):
        sums[3 + lag] += value * recent[lag]
        recent[lag], newer = newer, recent[lag]


@kernel
def _count_repeat(shape: Shape, tally: FieldTally, entry: Entry, field: Field) -> None:
    """Count how often in a row a field has had the same value.

    A sensor that takes anchors in turn may freeze at another value for each. So one *subject* is followed,
    which is told by the topic and the values that `measures` reads.
    """
    # A field may have several columns. This one number changes if any of them does.
    values, value, subject = shape.values[entry], 0.0, entry.source
    for column in range(shape.width):
        if has(field.own, column):
            value = 1.5 * value + values[column]
        elif has(field.needs, column):
            subject = mix(subject ^ bits_of(values[column]))
    subject &= 2**31 - 1
    if value == tally.value and tally.repeats and (subject == tally.subject or not tally.others):
        tally.repeats, tally.others = min(tally.repeats + 1, _MOST_COUNT), 0
    elif subject != tally.subject and tally.repeats and tally.others < _MOST_OTHERS:
        tally.others += 1
    else:
        tally.value, tally.repeats, tally.subject, tally.others = value, 1, subject, 0


@kernel
def add_entry(f: Filter, device: Device, entry: Entry) -> None:
    """Add an entry to its device's sums and conditions. They must be added in time order."""
    if entry.used & ((1 << f.model.sensors[entry.sensor].measuring) - 1):
        _add_to_sums(f, device, entry)
    examine(f, device, entry)


@small_kernel
def _add_to_sums(f: Filter, device: Device, entry: Entry) -> None:
    shape, sensor = f.shape, f.model.sensors[entry.sensor]
    tally = shape.tallies[device][entry.sensor]
    tally.count += 1
    if _counts(shape, entry):
        if tally.samples >= f.window:
            _next_block(shape, device, entry.sensor)
        tally.samples += 1
        tally.gated += entry.outcome == Outcome.GATED.value
        tally.nis += entry.nis / entry.freedom
    for index in range(sensor.measuring):
        if has(entry.used, index):
            slot = entry.sensor * shape.fields + index
            field = shape.field_tallies[device][slot]
            _count_repeat(shape, field, entry, sensor.fields[index])
            if _counts(shape, entry):
                recent, sums = row(shape.recent[device], slot, LAGS), row(shape.sums[device], 2 * slot, SUMS)
                _add_innovation(field, recent, sums, shape.normalised[entry][index])


@kernel
def add_open_entries(f: Filter, copy_of_device: Device) -> None:
    entry = copy_of_device.settled.later if copy_of_device.settled else copy_of_device.first
    while entry:
        add_entry(f, copy_of_device, entry)
        entry = entry.later
