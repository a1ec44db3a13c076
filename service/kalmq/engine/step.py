"""From the checkpoint before a reading to the one after it. Nothing here knows the order of arrival."""

import math

from kalmq.engine.batch import NO_TIME, Event, Outcome
from kalmq.engine.checkpoints import (
    bind,
    elapsed,
    grid_time,
    keep_innovation,
    load,
    load_estimate,
    measures,
    profile_of,
    save,
)
from kalmq.engine.context import (
    Context,
    carry_of,
    cloud_of,
    last_values_of,
    rule_of,
    track_of,
    values_of,
)
from kalmq.engine.gate import end_dispute, passes
from kalmq.engine.records import (
    ARRIVED_LATE,
    FORGOT,
    FROM_PRIOR,
    HAS_CLOUD,
    STARTED,
    UPSET,
    Entry,
    device_at,
    entry_at,
)
from kalmq.engine.spans import blame
from kalmq.engine.startup import LONGEST_WINDOW, count_wait, give_up, note_progress, start, startable
from kalmq.estimators.algebra import copy, dot, has, is_sound
from kalmq.estimators.kalman import accept, correct, forget, iterate
from kalmq.estimators.native import address_of, kernel, small_kernel
from kalmq.estimators.observation import NO_NOISE, USABLE, observe, set_inputs
from kalmq.estimators.particle import draw, judge_particles, predict_particles, update_particles
from kalmq.estimators.prediction import FULL_EFFORT, predict
from kalmq.estimators.randomness import mix
from kalmq.estimators.unscented import correct_unscented, predict_unscented
from kalmq.estimators.work import UKF, field_of, sensor_at, sensor_of

_FINE = Event.NONE.value
_FAULTS_TO_RESTART = 8
_LOST = 1e6
"""After an outage, a prediction this much wider than a nonlinear sensor's noise is no place to linearise."""
_OUTAGE = 10.0
"""Intervals."""
_INTERVAL_MEMORY = 8.0
_ADAPT_CLIP = 10.0


@kernel
def step(c: Context, entry: Entry) -> None:
    """Filter one entry, with the checkpoint before it loaded. Sets its outcome and `c.event`."""
    carry = carry_of(c.state)
    fault = _attempt(c, entry, False)
    if fault != _FINE:
        load(c, entry.earlier)
        faults = min(carry.faults + 1, _FAULTS_TO_RESTART)
        broke = fault >= Event.NON_FINITE_PREDICTION.value
        # If the reading fails from the prior as well, the fault is its own and the state is kept.
        if (broke or faults == _FAULTS_TO_RESTART) and _attempt(c, entry, True) == _FINE:
            entry.flags |= UPSET
            c.event = fault if broke else Event.NON_FINITE_UPDATE.value
        else:
            load(c, entry.earlier)
            _enter(c, entry)
            entry.outcome, entry.used, carry.faults = Outcome.INVALID.value, 0, faults
            c.event = Event.BAD_EXPRESSION.value if broke else fault
    save(c, entry)


@kernel
def _enter(c: Context, entry: Entry) -> None:
    carry = carry_of(c.state)
    entry.flags &= ARRIVED_LATE
    entry.nis, entry.freedom, c.event = math.nan, 0, _FINE
    if carry.window >= LONGEST_WINDOW:
        give_up(c, entry_at(entry.earlier))
    if carry.dispute >= c.longest_dispute:
        end_dispute(c)
    carry.window += carry.window > 0
    carry.dispute += carry.dispute > 0
    carry.debt -= carry.debt > 0
    if carry.flags & HAS_CLOUD:
        copy(cloud_of(c, entry.earlier), cloud_of(c, address_of(entry)), c.shape.cloud)


@kernel
def _restart(c: Context) -> None:
    carry = carry_of(c.state)
    load_estimate(c, 0)
    end_dispute(c)
    carry.at, carry.blank = NO_TIME, profile_of(c).blank
    carry.flags = carry.window = carry.waited = 0


@kernel
def _attempt(c: Context, entry: Entry, restart: bool) -> int:
    """Returns the `Event` of a fault, after which the loaded checkpoint is spoilt."""
    w, carry = c.w, carry_of(c.state)
    if restart:
        _restart(c)
    _enter(c, entry)
    entry.used = _without_repeats(c, entry) if rule_of(c, entry.sensor).ignores_repeats else entry.present
    if not entry.used:
        entry.outcome, c.event = Outcome.IGNORED.value, Event.REPEATED.value
        return _FINE
    entry.outcome, carry.faults = Outcome.FUSED.value, 0
    bind(c, entry, c.state)
    if not _advance(c, entry):
        return Event.NON_FINITE_PREDICTION.value
    set_inputs(w)
    if not math.isfinite(dot(w.u, w.u, w.inputs)):
        return Event.BAD_EXPRESSION.value
    status = _measure(c, entry) if measures(c) else USABLE
    if status != USABLE:
        return Event.BAD_STD.value if status == NO_NOISE else Event.BAD_EXPRESSION.value
    if not is_sound(w.x, w.P, w.n):
        return Event.NON_FINITE_UPDATE.value
    _learn(c, entry)
    if not carry.window and (carry.blank or not carry.flags & STARTED):
        note_progress(c, carry.blank)
        carry.blank &= ~c.angles if carry.flags & STARTED else -1
    if w.particles and carry.flags == STARTED and not carry.window:
        _draw_cloud(c, entry)
    return _FINE


@kernel
def _without_repeats(c: Context, entry: Entry) -> int:
    """The fields whose group has a new value."""
    sensor, values = sensor_of(c.w, entry.sensor), values_of(entry)
    last, changed, used = last_values_of(c, track_of(c, c.state, entry.sensor)), 0, 0
    for column in range(c.shape.width):
        if not math.isnan(values[column]):
            changed |= (values[column] != last[column]) << column
            last[column] = values[column]
    for index in range(sensor.count):
        field = field_of(sensor, index)
        used |= field.group if (field.own | field.needs) & changed else 0
    return used & entry.present


@small_kernel
def _seed(c: Context, entry: Entry) -> None:
    c.w.random = mix(mix(device_at(c.device).key ^ entry.key) ^ entry.time) ^ entry.sensor


@kernel
def _draw_cloud(c: Context, entry: Entry) -> None:
    _seed(c, entry)
    c.w.random = ~c.w.random
    draw(c.w, cloud_of(c, address_of(entry)))
    carry_of(c.state).flags |= HAS_CLOUD


@kernel
def _advance(c: Context, entry: Entry) -> bool:
    w, carry = c.w, carry_of(c.state)
    gap, at = 0.0, entry.time
    if carry.at == NO_TIME:
        entry.flags |= FROM_PRIOR
        if w.particles and not carry.blank:
            _draw_cloud(c, entry)
    else:
        at = grid_time(c, carry.at, entry.time)
        gap = elapsed(c, carry.at, at)
    carry.at, carry.time = at, entry.time
    if carry.flags & HAS_CLOUD:
        _seed(c, entry)
    if gap <= 0.0:
        return True
    if carry.flags & HAS_CLOUD:
        predict_particles(w, cloud_of(c, address_of(entry)), gap)
    elif w.estimator == UKF and not w.linear and not carry.blank:
        predict_unscented(w, gap)
    else:
        predict(w, w.x, w.P, gap, False, FULL_EFFORT)
    return is_sound(w.x, w.P, w.n)


@kernel
def _measure(c: Context, entry: Entry) -> int:
    w, carry, sensor = c.w, carry_of(c.state), sensor_at(c.w.sensor)
    revealed = direct = 0
    for index in range(sensor.measuring):
        field = field_of(sensor, index)
        if field.density and w.gap <= 0.0:
            # With no interval behind it, such a reading has an infinite variance.
            w.used = entry.used = entry.used & ~(1 << index)
        elif has(w.used, index):
            revealed, direct = revealed | startable(c, field.direct, field.reveals), direct | field.direct
    if not direct:
        return USABLE
    if not carry.flags & STARTED:
        count_wait(c)
    if not carry.window and not revealed & carry.blank:
        status = _propose(c, entry)
        if status != USABLE:
            return status
        track = track_of(c, c.state, entry.sensor)
        if not (sensor.curved and w.surprise > _LOST and w.gap > _OUTAGE * track.interval > 0.0):
            _conclude(c, entry)
            return USABLE
        carry.blank |= blame(c, entry.sensor, direct)
        carry.flags = carry.waited = 0
    end_dispute(c)
    return start(c, entry)


@kernel
def _propose(c: Context, entry: Entry) -> int:
    w, curved = c.w, sensor_at(c.w.sensor).curved
    status = observe(w, w.x)
    if status != USABLE:
        return status
    if w.forgetting < 1.0:
        forget(w)
        entry.flags |= FORGOT
    if carry_of(c.state).flags & HAS_CLOUD:
        status = judge_particles(w, cloud_of(c, address_of(entry)))
    else:
        status = correct_unscented(w) if w.estimator == UKF and curved else correct(w)
    copy(w.innovation, c.innovation, w.m)
    return iterate(w) if w.iterations > 1 and curved and status == USABLE else status


@kernel
def _conclude(c: Context, entry: Entry) -> None:
    keep_innovation(c, entry)
    if not passes(c, entry):
        return
    if carry_of(c.state).flags & HAS_CLOUD:
        update_particles(c.w, cloud_of(c, address_of(entry)))
    else:
        accept(c.w)


@kernel
def _learn(c: Context, entry: Entry) -> None:
    """Update the sensor's usual interval and, if it adapts, its noise."""
    track, rule = track_of(c, c.state, entry.sensor), rule_of(c, entry.sensor)
    if track.last != NO_TIME and entry.time > track.last:
        gap = (entry.time - track.last) / 1e9
        if track.interval > 0.0:
            track.interval += (min(gap, _OUTAGE * track.interval) - track.interval) / _INTERVAL_MEMORY
        else:
            track.interval = gap
    track.last = entry.time
    if not rule.adapt_rate:
        track.scale = 1.0
    elif entry.freedom:
        scale = track.scale * (1.0 + rule.adapt_rate * (min(entry.nis / entry.freedom, _ADAPT_CLIP) - 1.0))
        track.scale = min(max(scale, rule.least_scale), rule.most_scale)
