"""From the filter's belief to the one that is published."""

from kalmq.engine.bounds import keep_within_bounds, wrap_into_ranges
from kalmq.engine.gate.others import CONFIRMING, other_sensors
from kalmq.engine.gate.recovery import tells_all
from kalmq.engine.gate.streaks import find_streak
from kalmq.engine.memory.checkpoints import bind, carry_of
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import IN_RUN, Entry
from kalmq.engine.reach import keep_totals_rising
from kalmq.engine.trends import show_trends
from kalmq.estimators.budget import add_budget
from kalmq.estimators.groups import Belief
from kalmq.estimators.learning.learner import allow_for_hidden_noise
from kalmq.estimators.observation import USABLE, observe
from kalmq.estimators.smoother import assign
from kalmq.kernels.algebra import add_scaled, apply, dot, fill, has, is_sound, wrap
from kalmq.kernels.maths import square
from kalmq.kernels.native import Floats, kernel, row

_FURTHEST = 256
"""Entries to look back for a rejected reading."""
_COASTING_NS = 3 * 10**9
"""For so long a tracker whose fixes are rejected is shown to move on. Then it is shown where it last was."""
_ON_ITS_WAY = 0.5
"""A fix that misses by less than this share of the way since the last one still shows that it went on."""


@kernel
def finished(f: Filter, state: State, belief: Belief, entry: Entry) -> Belief:
    """With the entry's trends, with the error budget in its covariance, and within its ranges."""
    if not (f.bounded or belief.sources or f.trend_count):
        return belief
    assign(belief, state.shown)
    show_trends(f, entry, state.shown)
    if f.bounded:
        keep_within_bounds(f, state.shown)
        wrap_into_ranges(f, state.shown)
    add_budget(state.shown, state.shown.P)
    return state.shown


@kernel
def shown(f: Filter, state: State, step: Step, newest: Entry, looks_ahead: bool) -> Belief:
    """The belief to publish for the loaded checkpoint, which is that of `newest`."""
    if not (state.carry.run_length or f.learner.count or f.reach.totals):
        return finished(f, state, state.belief, newest)
    assign(state.belief, state.shown)
    allow_for_hidden_noise(f.learner, state.habits, state.shown)
    if not is_sound(state.shown.x, state.shown.P, f.model.n):
        assign(state.belief, state.shown)
    for sensor in range(f.shape.sensors):
        if state.carry.run_length and state.streaks[sensor].length and not state.tracks[sensor].faulty:
            _show_newest_rejection(f, state, step, newest, sensor)
    keep_totals_rising(f, state, state.shown, looks_ahead)
    return finished(f, state, state.shown, newest)


@kernel
def _show_newest_rejection(f: Filter, state: State, step: Step, newest: Entry, sensor: int) -> None:
    entry, nothing_used_since = newest, True
    for _ in range(min(state.carry.run_length, _FURTHEST)):
        if entry.sensor == sensor and entry.flags & IN_RUN:
            _show_doubt(f, state, step, entry, nothing_used_since)
            return
        if not entry.earlier:
            return
        nothing_used_since = nothing_used_since and not entry.used
        entry = entry.earlier


@kernel
def _show_doubt(f: Filter, state: State, step: Step, entry: Entry, nothing_used_since: bool) -> None:
    """Widen the estimate towards a rejected reading that may yet be confirmed, the more the sooner."""
    belief, n, reading = state.shown, f.model.n, step.reading
    bind(f.shape, reading, entry, state.tracks[entry.sensor])
    reading.gap = 1.0
    streak = find_streak(step, entry, carry_of(f.shape, entry).run_length, _FURTHEST)
    if observe(reading, belief.x) != USABLE or other_sensors(f, state, entry, entry.time) >= CONFIRMING:
        return
    if streak < 2 and not tells_all(f, state, reading, entry.sensor):
        return
    # The shift of the state that would explain the reading in full.
    shift, Ph = step.update.shift, step.update.Ph
    misses = row(state.rejected, entry.sensor, f.shape.fields)
    fill(shift, 0.0, n)
    for field in range(reading.m):
        h = row(reading.H, field, n)
        apply(belief.P, h, Ph, n)
        seen, unexplained = dot(h, Ph, n), misses[reading.slot[field]] - dot(h, shift, n)
        add_scaled(shift, unexplained / seen if seen > 0.0 else 0.0, Ph, n)
    weight = min(max(float(streak) / f.rules[entry.sensor].confirm, 1.0 / 3.0), 1.0)
    if dot(shift, shift, n) < 1e200:
        for i in range(n):
            add_scaled(row(belief.P, i, n), weight * shift[i], shift, n)
    # A fix that does not fit is no reason to think that the journey went on as before.
    before = step.oldest.earlier
    if nothing_used_since and before and step.entries == streak and entry.time - before.time > _COASTING_NS:
        _show_last_place(f, belief, before, f.place & reading.sensor.direct, shift, Ph)


@kernel
def _show_last_place(f: Filter, belief: Belief, before: Entry, place: int, miss: Floats, way: Floats) -> None:
    """Unless the rejected fix, `miss` away, lies where the journey would have led. `way` is overwritten."""
    n, missed = f.model.n, 0.0
    for i in range(n):
        way[i] = wrap(belief.x[i] - f.shape.x[before][i], belief.periods[i]) if has(place, i) else 0.0
        missed += square(miss[i]) if has(place, i) else 0.0
    if missed < square(_ON_ITS_WAY) * dot(way, way, n):
        return
    for i in range(n):
        belief.x[i] = f.shape.x[before][i] if has(place, i) else belief.x[i]
        # It may well have moved on.
        add_scaled(row(belief.P, i, n), way[i], way, n)
