"""One settled reading's bearing on its sensor's condition. `examine` is the way in."""

import math

from kalmq.diagnostics.condition import Condition
from kalmq.engine.batch import NO_TIME
from kalmq.engine.health.drift import judge_drift
from kalmq.engine.health.noise import judge_noise
from kalmq.engine.health.pauses import allowed_pause, note_pause
from kalmq.engine.health.peaks import grow_older, note_peak
from kalmq.engine.health.spikes import judge_spikes
from kalmq.engine.health.stuck import judge_run, note_run
from kalmq.engine.memory.checkpoints import carry_of
from kalmq.engine.memory.groups import Filter
from kalmq.engine.memory.records import STARTED, Device, Entry
from kalmq.engine.memory.vitals import LATELY, NOISE, PEAKS, SIZE, SPIKES, Episode, Peak, Sample, Vitals
from kalmq.estimators.observation import usable_std
from kalmq.kernels.algebra import has, wrap
from kalmq.kernels.maths import divide
from kalmq.kernels.native import Array, invoke, kernel, row, small_kernel

_OK = Condition.OK.value
_FAR_BEYOND_NOISE = 8.0
"""Spikes of so many times the roughness are not its tail."""


@kernel
def examine(f: Filter, device: Device, entry: Entry) -> None:
    """Entries must come in time order."""
    shape, model, sensor = f.shape, f.model, f.model.sensors[entry.sensor]
    seconds = _note_time(f, device, entry)
    if not entry.present & ((1 << sensor.measuring) - 1) or sensor.assumes:
        return
    x, inputs, values = shape.x[entry], shape.u[entry], shape.values[entry]
    invoke(model.function, sensor.part, x, inputs, values, model.constants, model.evaluated)
    same_place = _has_same_place(f, device, entry)
    for index in range(sensor.measuring):
        slot = entry.sensor * shape.fields + index
        if f.watches[slot].judged and has(entry.present, index) and abs(model.evaluated[index]) < 1e100:
            _examine_run(f, device, entry, index, same_place, seconds)
            if has(entry.used, index):
                _examine_value(f, device, entry, index)
    _note_condition(f, device, entry)


@kernel
def _note_time(f: Filter, device: Device, entry: Entry) -> float:
    """Returns the seconds since the sensor's last reading."""
    pace = f.shape.paces[device][entry.sensor]
    before, pace.time = pace.time, entry.time
    if before == NO_TIME:
        return 0.0
    seconds = (entry.time - before) / 1e9
    interval = f.shape.tracks[entry.earlier or entry][entry.sensor].interval
    if seconds > allowed_pause(f, pace, entry.sensor, interval):
        _begin_episode(f, device, entry.sensor, before, Condition.SILENT.value, 0)
        _begin_episode(f, device, entry.sensor, entry.time, _OK, 0)
    note_pause(pace, seconds)
    return seconds


@kernel
def _has_same_place(f: Filter, device: Device, entry: Entry) -> bool:
    """A tracker that goes due east repeats its latitude, so a fix repeats only as a whole."""
    same = True
    for index in range(f.model.sensors[entry.sensor].measuring):
        slot = entry.sensor * f.shape.fields + index
        if f.watches[slot].is_fix:
            same &= f.model.evaluated[index] == f.shape.vitals[device][slot].value
    return same


@kernel
def _examine_run(
    f: Filter, device: Device, entry: Entry, index: int, same_place: bool, seconds: float
) -> None:
    slot, rule = entry.sensor * f.shape.fields + index, f.rules[entry.sensor]
    own, watch, value = f.shape.vitals[device][slot], f.watches[slot], f.model.evaluated[index]
    if watch.takes_turns:
        # The statistics follow one of its subjects.
        run = f.shape.field_tallies[device][slot].repeats
        if run != own.run or run == 1:
            note_run(own, watch, value, run > 1, entry.time)
    else:
        note_run(own, watch, value, same_place if watch.is_fix else value == own.value, entry.time)
    if watch.is_fix and own.run > 1 and rule.speed >= 0:
        speed = abs(f.shape.values[entry][rule.speed])
        own.travelled = own.travelled + speed * seconds if speed > 2.0 * rule.standstill else 0.0
    judge_run(own, watch, f.stuck_after, entry.time)


@kernel
def _examine_value(f: Filter, device: Device, entry: Entry, index: int) -> None:
    shape, sensor, slot = f.shape, f.model.sensors[entry.sensor], entry.sensor * f.shape.fields + index
    own, watch = shape.vitals[device][slot], f.watches[slot]
    # The model's part has each field's value, what the estimate expects, its std, and then the slopes.
    field, out = sensor.fields[index], f.model.evaluated
    lately, peaks = row(shape.lately[device], slot, LATELY), row(shape.peaks[device], slot, PEAKS)
    carry = carry_of(shape, entry)
    has_estimate = carry.flags & STARTED != 0 and not carry.window
    value = out[index]
    if watch.takes_turns:
        value = wrap(value - out[sensor.measuring + index], field.period) if has_estimate else math.nan
    elif own.count and field.period:
        value = lately[0].value + wrap(value - lately[0].value, field.period)
    if not math.isfinite(value):
        return
    std = usable_std(field, out[2 * sensor.measuring + index], False) if watch.states_std else 1.0
    _remember(own, lately, entry.time, value, std if 0.0 < std < math.inf else own.first_std or 1.0)
    grow_older(own, peaks)
    if own.count >= LATELY:
        has_a_size = not (watch.takes_turns or watch.is_fix or field.period)
        larger = _note_size(own, lately, peaks[SIZE]) if has_a_size else 1.0
        judge_noise(own, watch, lately, peaks[NOISE], larger)
        judge_spikes(own, watch, lately, row(shape.spikes[device], slot, SPIKES), larger, f.sorting)
    if watch.state >= 0 and has_estimate:
        slope = out[3 * sensor.measuring + index * f.model.n + watch.state]
        if slope != 0.0:
            judge_drift(f, device, entry, slot, out[index], slope)


@small_kernel
def _remember(own: Vitals, lately: Array[Sample], time: int, value: float, std: float) -> None:
    for index in range(LATELY - 1, 0, -1):
        later, sample = lately[index - 1], lately[index]
        sample.time, sample.value, sample.std = later.time, later.value, later.std
    lately[0].time, lately[0].value, lately[0].std = time, value, std
    own.first_std = own.first_std or std


@kernel
def _note_size(own: Vitals, lately: Array[Sample], peak: Peak) -> float:
    """Widen the range of the field's size by what has lasted. Returns how far that exceeds the past."""
    least, most = math.inf, 0.0
    for index in range(LATELY):
        least, most = min(least, abs(lately[index].value)), max(most, abs(lately[index].value))
    own.largest = max(own.largest, least)
    note_peak(peak, least)
    if own.run < LATELY:
        own.smallest = min(own.smallest, most)
    return divide(own.largest, peak.past) if own.largest > max(peak.past, 0.0) else 1.0


@kernel
def _note_condition(f: Filter, device: Device, entry: Entry) -> None:
    """Of several faults, the one that can cause the others is the sensor's condition."""
    condition, field = _OK, 0
    for index in range(f.model.sensors[entry.sensor].measuring):
        own, found = f.shape.vitals[device][entry.sensor * f.shape.fields + index], _OK
        if own.stuck_since != NO_TIME:
            found = Condition.STUCK.value
        elif own.noisy_since != NO_TIME and not _is_only_spiky(own):
            found = Condition.NOISY.value
        elif own.spiky_since != NO_TIME:
            found = Condition.SPIKY.value
        elif own.drifting_since != NO_TIME:
            found = Condition.DRIFTING.value
        if found != _OK and (condition == _OK or found < condition):
            condition, field = found, index
    _begin_episode(f, device, entry.sensor, entry.time, condition, field)


@small_kernel
def _is_only_spiky(own: Vitals) -> bool:
    """Many spikes raise the noise a little, and much noise makes a few spikes that are little larger."""
    return own.spiky_since != NO_TIME and own.spike_size > _FAR_BEYOND_NOISE * own.roughness


@small_kernel
def _episode(f: Filter, device: Device, sensor: int, number: int) -> Episode:
    return row(f.shape.episodes[device], sensor, f.episodes)[number % f.episodes]


@kernel
def _begin_episode(f: Filter, device: Device, sensor: int, time: int, condition: int, field: int) -> None:
    """End the sensor's open episode, unless it is of this condition. With `ok` no other begins."""
    pace = f.shape.paces[device][sensor]
    if pace.episodes:
        last = _episode(f, device, sensor, pace.episodes - 1)
        if last.ended == NO_TIME and last.condition == condition:
            last.field = field
            return
        if last.ended == NO_TIME:
            last.ended = time
    if condition != _OK:
        new = _episode(f, device, sensor, pace.episodes)
        new.began, new.ended, new.condition, new.field = time, NO_TIME, condition, field
        pace.episodes += 1
