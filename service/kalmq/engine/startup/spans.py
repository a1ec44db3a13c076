"""Filtering a stretch of a timeline again as if some states were unknown, for start-up and recovery.

Each reading enters the result once: the pass begins from the checkpoint before the stretch.
"""

import math

from kalmq.engine.batch import Outcome
from kalmq.engine.inputs import lead_into
from kalmq.engine.memory.checkpoints import bind, elapsed_before, load_estimate, load_inputs, variance_at
from kalmq.engine.memory.groups import Filter, Span, State, Step
from kalmq.engine.memory.records import FROM_PRIOR, IN_RUN, NO_ENTRY, OUTLYING, Entry, Profile
from kalmq.estimators.budget import carry_budget, charge_budget
from kalmq.estimators.groups import Belief, difference, shifted
from kalmq.estimators.kalman import accept, correct_about, forget
from kalmq.estimators.motion.prediction import FULL_EFFORT, predict
from kalmq.estimators.observation import NO_NOISE, USABLE, measures, observe
from kalmq.kernels.algebra import apply, copy, count_bits, fill, has, isolate, transform
from kalmq.kernels.native import Floats, kernel, small_kernel

_FAR_BETTER = 100.0
"""A rejected reading whose NIS falls by this factor agrees, even if its `std` is too small for the gate."""


@kernel
def survey(f: Filter, profile: Profile, span: Span, last: Entry, entries: int, only: int) -> None:
    """Set the span to the entries up to `last`, and sum up those of them that have the flags `only`."""
    entry = last
    span.direct = span.reveals = span.curved = span.plain = span.doubted = span.noise_varies = 0
    span.readings = span.scalars = 0
    for back in range(entries):
        if back and entry.earlier:
            entry = entry.earlier
        counts = entry.flags & only == only and not f.model.sensors[entry.sensor].assumes
        # The last to be visited is the span's first.
        span.first_direct = _sum_up(f, profile, span, entry) if counts else 0
        if span.first_direct:
            span.direct |= span.first_direct
            span.readings += 1
    span.first, span.last = entry, last


@small_kernel
def _sum_up(f: Filter, profile: Profile, span: Span, entry: Entry) -> int:
    """Add one reading to what the span says of its readings. Returns the states that it measures."""
    sensor, direct = f.model.sensors[entry.sensor], 0
    for index in range(sensor.measuring):
        if has(entry.used, index):
            field = sensor.fields[index]
            direct |= field.direct
            span.reveals |= field.reveals
            if field.curved:
                span.curved |= field.reveals
            else:
                span.plain |= field.direct
            span.doubted |= first_doubted(f, profile, entry.sensor, field.direct)
            span.scalars += 1
            span.noise_varies |= sensor.noise_varies
    return direct


@kernel
def first_doubted(f: Filter, profile: Profile, sensor: int, direct: int) -> int:
    """Of the states in a field, those to doubt first: the quantity itself rather than the sensor's bias.

    That is those without a prior, or else those that other sensors measure too, or else those whose prior is
    only half given, or else all.
    """
    return direct & profile.blank or direct & f.rules[sensor].shared or direct & ~f.declared or direct


@kernel
def begin(f: Filter, state: State, span: Span) -> None:
    """x, P and D at the span's first reading, before it is used."""
    belief, n, first, prior = state.belief, f.model.n, span.first, state.device.profile.prior
    if first.flags & FROM_PRIOR or not first.earlier:
        load_estimate(state, NO_ENTRY)
        lead_into(f, first, belief.x, belief.P)
    else:
        load_estimate(state, first.earlier)
        load_inputs(state, first.earlier)
        lead_into(f, first, belief.x, belief.P)
        predict(f.estimator.motion, belief.x, belief.P, elapsed_before(f, first), True, FULL_EFFORT)
        carry_budget(belief, f.estimator.motion.F, span.offset)
    fill(belief.D, 0.0, n * n)
    if span.stretch > 1.0:
        _stretch(belief, span.doubted & ~f.firm, span.stretch)
    for i in range(n):
        if has((span.unknown | span.widened) & f.firm, i):
            # What was learnt may be what went wrong, but what was declared still holds.
            belief.x[i] = f.shape.x[prior][i]
            isolate(belief.P, i, variance_at(f.shape, prior, i), n)
        elif has(span.unknown, i):
            belief.D[i * n + i] = 1.0
            isolate(belief.P, i, 0.0, n)
        elif has(span.widened, i):
            belief.P[i * n + i] += variance_at(f.shape, prior, i)
    span.unknown &= ~f.firm
    belief.unknown, belief.unit = count_bits(span.unknown), 0.0


@kernel
def _stretch(belief: Belief, states: int, factor: float) -> None:
    """Multiply their standard deviations, and keep their correlations."""
    n = belief.n
    for i in range(n):
        for j in range(n if has(states, i) else 0):
            belief.P[i * n + j] *= factor
            belief.P[j * n + i] *= factor


@kernel
def visit(f: Filter, state: State, step: Step, entry: Entry, P: Floats, effort: int) -> bool:
    """Predict the span's point and P to an entry, setting F, and bind it. True if it is to be weighed."""
    span, gap = step.span, 0.0
    if entry != span.first:
        load_inputs(state, entry.earlier)
        lead_into(f, entry, span.point, P)
        gap = elapsed_before(f, entry)
    predict(f.estimator.motion, span.point, P, gap, True, effort)
    load_inputs(state, entry)
    bind(f.shape, step.reading, entry, f.shape.tracks[entry.earlier or entry][entry.sensor])
    # Only a recovery begins with a reading of a run. It leaves out the rejected readings of a faulty sensor.
    in_recovery = span.first.flags & IN_RUN != 0
    kept_out = in_recovery and entry.outcome == Outcome.GATED.value and not entry.flags & IN_RUN
    # Assumptions rest on averages, and those on the estimate that is in doubt.
    return measures(step.reading) and not kept_out and not step.reading.sensor.assumes


@kernel
def follow(f: Filter, state: State, step: Step) -> None:
    """After `begin`: filter the span, and note in it how its readings fit.

    After a search the model is linearised about the path from the point that was found. The belief is then
    carried along as an offset from that path. Without a search the path is the belief's own.
    """
    belief, n, span, F = state.belief, f.model.n, step.span, f.estimator.motion.F
    span.outliers = span.agreed = span.passed = span.checked = 0
    span.worsening, span.contradicted = 0.0, NO_ENTRY
    entry = span.first
    while True:
        if not span.searched:
            copy(belief.x, span.point, n)
        difference(belief, belief.x, span.point, span.offset)
        weighed = visit(f, state, step, entry, belief.P, FULL_EFFORT)
        apply(F, span.offset, belief.x, n)
        shifted(belief, span.point, belief.x, belief.x)
        carry_budget(belief, F, span.offset)
        if belief.unknown:
            transform(F, belief.D, span.product, n)
        if weighed:
            _weigh(f, belief, step, entry)
        if entry == span.last:
            return
        entry = entry.later


@kernel
def _correct_where_it_lands(belief: Belief, step: Step) -> None:
    """Noise that depends on the state must be taken where the reading puts it, not at a placeholder."""
    n, span, update = belief.n, step.span, step.update
    if span.status == NO_NOISE:
        # A noise such as 2% of the value is zero at a placeholder of zero.
        for i in range(n):
            span.point[i] += 1.0 if belief.D[i * n + i] > 0.0 else 0.0
        span.status = correct_about(belief, step.reading, update, span.point)
    for _ in range(2):
        if span.status == USABLE and update.absorbed:
            copy(update.x, span.point, n)
            span.status = correct_about(belief, step.reading, update, span.point)


@kernel
def _weigh(f: Filter, belief: Belief, step: Step, entry: Entry) -> None:
    """Take the reading at hand into the belief unless it is an outlier, and count how it fitted."""
    span, reading, update = step.span, step.reading, step.update
    if f.model.forgetting < 1.0 and observe(reading, span.point) == USABLE:
        forget(belief, reading, update.Ph)
    span.status = correct_about(belief, reading, update, span.point)
    if belief.unknown and reading.sensor.noise_varies and not span.searched:
        _correct_where_it_lands(belief, step)
    if span.status != USABLE:
        return
    outlying = span.searched != 0 and entry.flags & OUTLYING != 0
    span.rejected = outlying or update.nis > f.gate[reading.m - update.absorbed]
    if entry.flags & IN_RUN:
        span.passed += not span.rejected
        if update.absorbed == 0 and update.nis * _FAR_BETTER <= entry.nis:
            span.rejected = False
        span.agreed += not span.rejected
        span.checked += not span.rejected and update.absorbed < reading.m
    elif math.isfinite(entry.nis):
        # It had been accepted. A new estimate that fits it far worse speaks against that estimate.
        limit = 2.0 * f.gate[reading.m]
        span.worsening += (limit if outlying and update.absorbed else min(update.nis, limit)) - entry.nis
        if span.rejected:
            span.contradicted = entry
    if span.rejected:
        span.outliers += reading.m
        return
    if belief.sources:
        charge_budget(belief, reading, update)
    accept(belief, update)
