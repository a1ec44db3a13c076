"""Filtering a stretch of a timeline again as if some states were unknown, for start-up and recovery.

Each reading enters the result once: the pass begins from the checkpoint before the stretch.
"""

import math

from kalmq.engine.batch import Outcome
from kalmq.engine.checkpoints import (
    bind,
    elapsed_before,
    load_estimate,
    load_inputs,
    measures,
    profile_of,
)
from kalmq.engine.context import Context, checkpoint_of, rule_of
from kalmq.engine.records import DISPUTES, FROM_PRIOR, OUTLYING, Entry, entry_at
from kalmq.estimators.algebra import copy, count_bits, dot, fill, has, transform, wrap, wrap_all
from kalmq.estimators.kalman import accept, correct_about, forget
from kalmq.estimators.native import Floats, address_of, after, kernel
from kalmq.estimators.observation import NO_NOISE, USABLE, observe
from kalmq.estimators.prediction import FULL_EFFORT, predict
from kalmq.estimators.work import field_of, sensor_at, sensor_of

_FAR_BETTER = 100.0
"""A rejected reading whose NIS falls by this factor agrees, even if its `std` is too small for the gate."""


@kernel
def survey(c: Context, last: Entry, entries: int, only: int) -> None:
    """Set the span to the entries up to `last`, and sum up those of them that have the flags `only`."""
    span, entry = c.span, last
    span.direct = span.reveals = span.curved = span.plain = span.blamed = span.noise_varies = 0
    span.readings = span.scalars = 0
    for back in range(entries):
        if back and entry.earlier:
            entry = entry_at(entry.earlier)
        sensor, direct = sensor_of(c.w, entry.sensor), 0
        for index in range(sensor.measuring if entry.flags & only == only else 0):
            if has(entry.used, index):
                field = field_of(sensor, index)
                direct |= field.direct
                span.reveals |= field.reveals
                span.curved |= field.reveals if field.curved else 0
                span.blamed |= blame(c, entry.sensor, field.direct)
                span.plain |= 0 if field.curved else field.direct
                span.scalars += 1
                span.noise_varies |= sensor.noise_varies
        span.direct |= direct
        span.first_direct = direct
        span.readings += direct != 0
    span.first, span.last = address_of(entry), address_of(last)


@kernel
def blame(c: Context, sensor: int, direct: int) -> int:
    """Of the states in a field, those to doubt first: the quantity itself rather than the sensor's bias."""
    if direct & profile_of(c).blank:
        return direct & profile_of(c).blank
    shared = direct & rule_of(c, sensor).shared
    return shared if shared else direct


@kernel
def begin(c: Context) -> None:
    """x, P and D at the span's first reading, before it is used."""
    w, n, span, first = c.w, c.w.n, c.span, entry_at(c.span.first)
    if first.flags & FROM_PRIOR or not first.earlier:
        load_estimate(c, 0)
    else:
        load_estimate(c, first.earlier)
        load_inputs(c, first.earlier)
        predict(w, w.x, w.P, elapsed_before(c, first), False, FULL_EFFORT)
    fill(w.D, 0.0, n * n)
    for i in range(n):
        if has(span.unknown, i):
            w.D[i * n + i] = 1.0
            for j in range(n):
                w.P[i * n + j] = w.P[j * n + i] = 0.0
        elif has(span.widened, i):
            w.P[i * n + i] += profile_of(c).covariance[i * n + i]
    w.unknown, w.unit = count_bits(span.unknown), 0.0


@kernel
def visit(c: Context, entry: Entry, x: Floats, P: Floats, effort: int) -> bool:
    """Predict x and P to an entry of the span, setting `w.F`, and bind it. True if it is to be weighed."""
    address, gap = address_of(entry), 0.0
    if address != c.span.first:
        load_inputs(c, entry.earlier)
        gap = elapsed_before(c, entry)
    predict(c.w, x, P, gap, True, effort)
    load_inputs(c, address)
    bind(c, entry, checkpoint_of(c, entry.earlier if entry.earlier else address))
    # Only a recovery has entries that dispute. It leaves out the rejected readings of a faulty sensor.
    in_recovery = entry_at(c.span.first).flags & DISPUTES != 0
    kept_out = in_recovery and entry.outcome == Outcome.GATED.value and not entry.flags & DISPUTES
    return measures(c) and not kept_out


@kernel
def follow(c: Context) -> None:
    """After `begin`: filter the span. After a search, linearise about the path from `search.point`."""
    w, n, span, offset = c.w, c.w.n, c.span, c.search.offset
    point = c.search.point
    span.outliers = span.agreed = span.passed = span.checked = span.objector = 0
    span.objection = 0.0
    entry = entry_at(span.first)
    while True:
        if not span.searched:
            copy(w.x, point, n)
        for i in range(n):
            offset[i] = wrap(w.x[i] - point[i], w.periods[i])
        weighed = visit(c, entry, point, w.P, FULL_EFFORT)
        for i in range(n):
            w.x[i] = point[i] + dot(after(w.F, i * n), offset, n)
        wrap_all(w.x, w.periods, n)
        if w.unknown:
            transform(w.F, w.D, c.search.product, n)
        if weighed:
            _weigh(c, entry)
        if address_of(entry) == span.last:
            return
        entry = entry_at(entry.later)


@kernel
def _correct_where_it_lands(c: Context) -> None:
    """Noise that depends on the state must be taken where the reading puts it, not at a placeholder."""
    w, span, point = c.w, c.span, c.search.point
    if span.status == NO_NOISE:
        for i in range(w.n):
            point[i] += 1.0 if w.D[i * w.n + i] > 0.0 else 0.0
        span.status = correct_about(w, point)
    for _ in range(2):
        if span.status == USABLE and w.absorbed:
            copy(w.x_new, point, w.n)
            span.status = correct_about(w, point)


@kernel
def _weigh(c: Context, entry: Entry) -> None:
    w, span = c.w, c.span
    if w.forgetting < 1.0 and observe(w, c.search.point) == USABLE:
        forget(w)
    span.status = correct_about(w, c.search.point)
    if w.unknown and sensor_at(w.sensor).noise_varies and not span.searched:
        _correct_where_it_lands(c)
    if span.status != USABLE:
        return
    outlying = span.searched != 0 and entry.flags & OUTLYING != 0
    span.rejected = outlying or w.nis > w.gate[w.m - w.absorbed]
    if entry.flags & DISPUTES:
        span.passed += not span.rejected
        if w.absorbed == 0 and w.nis * _FAR_BETTER <= entry.nis:
            span.rejected = False
        span.agreed += not span.rejected
        span.checked += not span.rejected and w.absorbed < w.m
    elif math.isfinite(entry.nis):
        limit = 2.0 * w.gate[w.m]
        span.objection += (limit if outlying and w.absorbed else min(w.nis, limit)) - entry.nis
        span.objector = address_of(entry) if span.rejected else span.objector
    if span.rejected:
        span.outliers += w.m
    else:
        accept(w)
