"""The gate, and the way back when it is the estimate that is wrong.

Rejected readings open a *dispute*. After enough of them comes a trial: their stretch of the timeline is
filtered again as if the disputed states were unknown. If they agree with each other and no accepted
reading objects, the trial becomes the estimate. If another sensor objects, theirs is the faulty one.
"""

from kalmq.engine.batch import Event, Outcome
from kalmq.engine.checkpoints import load_estimate, profile_of, save
from kalmq.engine.context import Context, carry_of, checkpoint_of, rejected_of, track_of
from kalmq.engine.records import DISPUTES, HAS_CLOUD, UPSET, Entry, entry_at
from kalmq.engine.search import refilter
from kalmq.engine.spans import blame, survey
from kalmq.estimators.algebra import add_scaled, has, is_sound, wrap
from kalmq.estimators.native import address_of, after, kernel, small_kernel
from kalmq.estimators.work import field_of, sensor_of

LONGEST_DISPUTE = 16384
"""Entries."""
_TRIAL_AT = 8
"""Rejected readings, of which all but one must agree. A failed trial drops two, so ten always suffice."""
_STUCK_AT = 16
"""After so many, half are enough: two sensors that disagree must not lock each other out."""
_CALM = 12
_OBJECTION = 6.0
"""The rise in the accepted readings' summed NIS that refutes a trial."""
_SEARCH_COST = 400
_MOST_DEBT = 3 * _SEARCH_COST
"""Past this, trials are few and hasty, or a mistuned nonlinear filter would do little but search."""
_OVERDUE = 2.5
"""Intervals after which a sensor no longer counts as reporting."""
_WORTH_WAITING_S = 60.0
_WORTH_WAITING_READINGS = 30.0

_NOBODY, _REPORTS, _CONFIRMS, _AWAITED = range(4)


@small_kernel
def _bit(sensor: int) -> int:
    return 1 << (sensor % 31)


@kernel
def _witness(c: Context, entry: Entry, since: int) -> int:
    """The most that another sensor of the same states does: report, confirm, or confirm but not `since`."""
    sensor, states, found = sensor_of(c.w, entry.sensor), 0, _NOBODY
    for index in range(sensor.measuring):
        states |= blame(c, entry.sensor, field_of(sensor, index).direct) if has(entry.used, index) else 0
    pace = track_of(c, c.state, entry.sensor).interval
    for other in range(c.shape.sensors):
        track = track_of(c, c.state, other)
        if other == entry.sensor or track.suspect or not sensor_of(c.w, other).direct & states:
            continue
        if track.interval > 0.0 and (entry.time - track.last) / 1e9 <= _OVERDUE * track.interval:
            soon = track.interval <= max(_WORTH_WAITING_S, _WORTH_WAITING_READINGS * pace)
            found = max(found, _REPORTS)
            if track.confirms and track.last >= since:
                found = max(found, _CONFIRMS)
            elif track.confirms and soon:
                found = _AWAITED
    return found


@kernel
def _is_still_faulty(c: Context, entry: Entry) -> bool:
    """While a sensor is kept out the estimate widens, and its fault alone could come to pass the gate."""
    w, fault = c.w, rejected_of(track_of(c, c.state, entry.sensor))
    nearer = 0.0
    for i in range(w.m):
        nearer += (c.innovation[i] ** 2 - (c.innovation[i] - fault[w.slot[i]]) ** 2) / w.variances[i]
    return nearer > 0.0 and _witness(c, entry, entry.time) >= _CONFIRMS


@kernel
def end_dispute(c: Context) -> None:
    carry = carry_of(c.state)
    carry.dispute = carry.rejects = carry.stuck = carry.calm = 0
    carry.disputers = 0


@kernel
def passes(c: Context, entry: Entry) -> bool:
    """Whether to accept the proposed update. If not, a recovery may change the estimate instead."""
    w, carry, track = c.w, carry_of(c.state), track_of(c, c.state, entry.sensor)
    within = w.nis <= w.gate[w.m]
    if within and not (track.suspect and _is_still_faulty(c, entry)):
        track.confirms, track.suspect = True, False
        if carry.disputers & _bit(entry.sensor):
            carry.calm += 1
            if carry.calm >= _CALM:
                end_dispute(c)
        return True
    entry.outcome, track.confirms = Outcome.GATED.value, False
    for i in range(0 if within else w.m):
        rejected_of(track)[w.slot[i]] = c.innovation[i]
    if not (track.suspect and _witness(c, entry, entry.time) != _NOBODY):
        entry.flags |= DISPUTES
        carry.disputers |= _bit(entry.sensor)
        carry.dispute, carry.calm = max(carry.dispute, 1), 0
        carry.rejects, carry.stuck = carry.rejects + 1, min(carry.stuck + 1, _STUCK_AT)
        if carry.rejects >= _TRIAL_AT:
            _hold_trial(c, entry)
    return False


@kernel
def _hold_trial(c: Context, entry: Entry) -> None:
    span, carry = c.span, carry_of(c.state)
    save(c, entry)
    survey(c, entry, int(carry.dispute), DISPUTES)
    witness = _witness(c, entry, entry_at(span.first).time)
    held = witness != _AWAITED and (carry.debt <= _MOST_DEBT or _is_unbroken(c, entry))
    agreed = held and _find_agreement(c)
    if held and span.searched and not span.hasty:
        carry.debt += _SEARCH_COST
    if agreed and span.objection <= _OBJECTION:
        _recover(c, entry)
        return
    c.w.unknown = 0
    load_estimate(c, address_of(entry))
    if agreed and witness == _CONFIRMS:
        track_of(c, c.state, entry.sensor).suspect = True
        end_dispute(c)
    else:
        drop_oldest(c, entry, span.objector if agreed else 0)


@kernel
def _is_unbroken(c: Context, last: Entry) -> bool:
    """Whether the disputers had at most one reading accepted, unlike sensors that are merely noisy."""
    entry, accepted = last, 0
    while address_of(entry) != c.span.first:
        disputer = carry_of(c.state).disputers & _bit(entry.sensor) != 0
        accepted += disputer and entry.freedom > 0 and entry.outcome == Outcome.FUSED.value
        entry = entry_at(entry.earlier)
    return accepted <= 1


@kernel
def _find_agreement(c: Context) -> bool:
    """Doubt ever more: the disputed states, then somewhat all that drives them, then that wholly."""
    w, span, carry = c.w, c.span, carry_of(c.state)
    stuck = carry.stuck >= _STUCK_AT
    hasty = carry.debt > _MOST_DEBT
    for level in range(int(hasty), 2 if hasty else 3 if span.reveals != span.blamed else 1):
        unknown = span.blamed if level == 0 else span.blamed | span.reveals & profile_of(c).blank
        refilter(c, span.reveals if level == 2 else unknown, span.reveals if level == 1 else 0, hasty)
        enough = span.agreed >= _TRIAL_AT - 1
        enough |= stuck and span.passed >= _TRIAL_AT // 2 and span.objection <= _OBJECTION
        if enough and span.checked >= 2 and is_sound(w.x, w.P, w.n) and (stuck or level < 2 or not w.unknown):
            return True
    return False


@kernel
def _recover(c: Context, entry: Entry) -> None:
    w, n, carry = c.w, c.w.n, carry_of(c.state)
    if w.unknown:
        # What the readings leave open may be off by as much as what they corrected.
        old, spread = after(checkpoint_of(c, address_of(entry)), c.shape.mean_at), 0.0
        for i in range(n):
            if has(c.span.unknown, i):
                spread = max(spread, wrap(w.x[i] - old[i], w.periods[i]) ** 2 + old[n + i * (i + 3) // 2])
        add_scaled(w.P, spread, w.D, n * n)
        w.unknown = 0
    end_dispute(c)
    carry.flags &= ~HAS_CLOUD
    entry.flags |= UPSET
    c.event = Event.RECOVERED.value
    if not c.span.rejected:
        track = track_of(c, c.state, entry.sensor)
        entry.outcome, track.confirms, track.suspect = Outcome.FUSED.value, True, False


@kernel
def drop_oldest(c: Context, last: Entry, objector: int) -> None:
    """Let the dispute go on without its two oldest rejected readings, or any before the `objector`."""
    carry, entry = carry_of(c.state), last
    entries = rejects = dispute = 0
    while rejects < carry.rejects - 2 and address_of(entry) != objector:
        entries += 1
        if entry.flags & DISPUTES:
            rejects, dispute = rejects + 1, entries
        entry = entry_at(entry.earlier)
    carry.rejects, carry.dispute = rejects, dispute
    if not rejects:
        end_dispute(c)
