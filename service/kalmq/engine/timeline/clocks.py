"""From a sensor's stamp to a time on its device's timeline, through wrong and changing clocks.

A stamp that cannot be right is refused. If several in a row make sense among themselves, and do not look
like a backlog, the clock has changed: the sensor gets an offset that joins its stamps to the timeline.
"""

from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS, RETAINED, UNSTAMPED, WILD, Event, Outcome
from kalmq.engine.memory.checkpoints import carry_of
from kalmq.engine.memory.groups import Filter, Row
from kalmq.engine.memory.records import Clock, Device
from kalmq.kernels.native import kernel, small_kernel

ON_TIME = Outcome.FUSED.value
LATEST_NS = 2**62 - 1
"""In 2116. Within ± this, no difference of two times overflows."""

_TOO_LATE, _FUTURE = Outcome.TOO_LATE.value, Outcome.FUTURE.value
_SECOND = 10**9
_MINUTE = 60 * _SECOND
_DAY = 86400 * _SECOND
_YEAR = 360 * _DAY
"""A little less than one, so that a clock which is a year off is beyond it."""
_STREAK = 8
"""So many doubtful stamps in a row, each later than the one before, are looked at as a changed clock."""
_JUST_BOOTED = 5 * _MINUTE
"""The first stamp after a reboot is at most this uptime."""


@small_kernel
def _is_dated(time: int) -> bool:
    return time >= OWN_CLOCK_BELOW_NS


@small_kernel
def _arrival(row: Row) -> int:
    """When it came, if that says anything about when it was taken."""
    return NO_TIME if row.flags & RETAINED else row.received


@kernel
def _expected(device: Device, row: Row) -> int:
    """The timeline's newest time, moved on by the wait since that reading came."""
    known = _arrival(row) != NO_TIME and device.newest_received != NO_TIME
    return device.last.time + (max(row.received - device.newest_received, 0) if known else 0)


@kernel
def _is_live(device: Device) -> bool:
    """Whether the device's stamps have kept pace with their arrivals, unlike a recording played fast."""
    if device.origin_received == NO_TIME or device.newest_received == NO_TIME:
        return False
    waited = device.newest_received - device.origin_received
    return waited >= _SECOND and 0.7 * waited <= device.last.time - device.origin <= 1.5 * waited


@kernel
def _judge(f: Filter, device: Device, row: Row, offset: int) -> int:
    """`ON_TIME`, or the outcome that refuses the stamp, if it were given this offset."""
    # In floats, since the sum may not fit into an integer.
    if abs(float(row.time) + offset) > float(LATEST_NS):
        return _FUTURE if float(row.time) + offset > 0 else _TOO_LATE
    time = row.time + offset
    if device.last and time < device.last.time - f.lateness:
        return _TOO_LATE
    if row.received == NO_TIME:
        return ON_TIME
    if offset == 0 and _is_dated(time):
        return _FUTURE if time - row.received > f.future else ON_TIME
    # On the device's own clock, a stamp is in the future if it leads its arrival by far more than any has.
    if device.last and device.lead != NO_TIME and _arrival(row) != NO_TIME:
        ahead = float(time - row.received) - device.lead
        if ahead > max(f.lateness, _MINUTE) and (ahead > _YEAR or _is_live(device)):
            return _FUTURE
    return ON_TIME


@kernel
def _has_slept(f: Filter, device: Device, row: Row, key: int) -> bool:
    """A device that boots for each report sends an uptime, which is too small for the wait since the last."""
    clock, heard = f.shape.clocks[device][row.sensor], f.shape.tallies[device][row.sensor].received
    if not (0 <= row.time < _MINUTE and device.last and _is_dated(heard) and _is_dated(_arrival(row))):
        return False
    time = row.time + clock.offset
    is_duplicate = time == clock.newest and key == device.last.key
    has_not_run_on = clock.offset != 0 or time <= clock.newest
    return has_not_run_on and not is_duplicate and row.received - heard > max(f.lateness, _MINUTE) + row.time


@kernel
def place(f: Filter, device: Device, row: Row, key: int) -> int:
    """Turn `row.time` into a time on the timeline and return `ON_TIME`, or return the outcome that refuses
    it.

    `key` is the hash of the reading's values.
    """
    if row.flags & WILD:
        return _FUTURE
    row.time = min(max(row.time, -LATEST_NS), LATEST_NS)
    clock = f.shape.clocks[device][row.sensor]
    if _is_dated(row.time) and device.last and (clock.offset or not _is_dated(device.last.time)):
        _synchronise(f, device, row)
    elif _has_slept(f, device, row, key):
        clock.spare, clock.offset = clock.offset, _expected(device, row) - row.time
        row.event = Event.CLOCK_RESTARTED.value
    verdict = _judge(f, device, row, clock.offset)
    if verdict != ON_TIME and device.last and _borrow_offset(f, device, row):
        verdict = ON_TIME
    if not row.flags & RETAINED:
        # A reboot soon after the last one gives stamps that are merely late.
        if verdict == ON_TIME and (_is_dated(row.time) or row.time + clock.offset >= clock.newest):
            clock.streak = 0
        elif _extend_streak(clock, device, row) and _adopt(f, device, row, verdict):
            verdict = ON_TIME
    if verdict == ON_TIME:
        row.time += clock.offset
        clock.newest = max(clock.newest, row.time)
    return verdict


@kernel
def note_arrival(device: Device, row: Row) -> None:
    """For a reading that is about to become the device's newest."""
    device.newest_received = _arrival(row)
    if device.newest_received != NO_TIME:
        if device.origin_received == NO_TIME:
            device.origin, device.origin_received = row.time, row.received
        device.lead = max(device.lead, row.time - row.received)


@kernel
def _agrees_with_host(f: Filter, row: Row) -> bool:
    if _arrival(row) == NO_TIME:
        return False
    return row.flags & UNSTAMPED != 0 or abs(row.time - row.received) <= f.future


@kernel
def _synchronise(f: Filter, device: Device, row: Row) -> None:
    """A believable date needs no offset. The timeline moves to it if its own dates are missing or wrong.

    They are wrong if a stamp that agrees with the host's clock is too late: then that clock was set back.
    """
    clock, verdict = f.shape.clocks[device][row.sensor], _judge(f, device, row, 0)
    was_set_back = verdict == _TOO_LATE and _agrees_with_host(f, row)
    if verdict != ON_TIME and not was_set_back:
        return
    if was_set_back or not _is_dated(device.last.time):
        usual = int(f.shape.tracks[device.first][row.sensor].interval * 1e9)
        expected = _expected(device, row)
        _shift(f, device, row.time - (expected if _arrival(row) != NO_TIME else expected + usual))
    if was_set_back:
        device.origin_received = NO_TIME
    clock.spare, clock.offset = clock.offset, 0
    row.event = Event.CLOCK_SYNCHRONISED.value


@small_kernel
def _moved(time: int, by: int) -> int:
    return time if time == NO_TIME else time + by


@kernel
def _shift(f: Filter, device: Device, by: int) -> None:
    """Move the whole timeline, and give each sensor the offset with which its stamps follow."""
    device.origin, device.lead = device.origin + by, _moved(device.lead, by)
    # The blocks of `kalmq.engine.timeline.fixed_lag` are cut by time, so its last pass no longer holds.
    device.passes += 1
    for sensor in range(f.shape.sensors):
        clock = f.shape.clocks[device][sensor]
        # A sensor that has not reported yet may turn out to have either kind of stamp.
        clock.spare = clock.offset + by
        if clock.newest != NO_TIME:
            clock.offset, clock.newest, clock.streak = clock.spare, clock.newest + by, 0
    entry = device.first
    while entry:
        carry = carry_of(f.shape, entry)
        entry.time += by
        carry.time, carry.at = _moved(carry.time, by), _moved(carry.at, by)
        for sensor in range(f.shape.sensors):
            track = f.shape.tracks[entry][sensor]
            track.last = _moved(track.last, by)
        entry = entry.later


@kernel
def _borrow_offset(f: Filter, device: Device, row: Row) -> bool:
    """Take another sensor's offset, or this one's earlier one, if it puts the stamp near the present."""
    clock = f.shape.clocks[device][row.sensor]
    for sensor in range(f.shape.sensors):
        offset = clock.spare if sensor == row.sensor else f.shape.clocks[device][sensor].offset
        if offset != clock.offset and _judge(f, device, row, offset) == ON_TIME:
            apart = abs(row.time + offset - _expected(device, row))
            if apart <= max(f.lateness, f.future):
                clock.spare, clock.offset = clock.offset, offset
                return True
    return False


@kernel
def _extend_streak(clock: Clock, device: Device, row: Row) -> bool:
    """Count a doubtful stamp. True if enough in a row have moved forward."""
    if clock.streak and clock.first_stamp <= row.time <= clock.last_stamp:
        # A late or repeated one among them neither counts nor ends the streak.
        return False
    if clock.streak == 0 or not 0 < row.time - clock.last_stamp < _YEAR:
        clock.streak, clock.first_stamp, clock.first_received = 0, row.time, row.received
        clock.base = device.last.time if device.last else NO_TIME
    clock.streak, clock.last_stamp = clock.streak + 1, row.time
    return clock.streak >= _STREAK


@kernel
def _diagnose(f: Filter, device: Device, row: Row, verdict: int, paced: bool) -> int:
    """What the streak shows, as an `Event`. It is `paced` if its stamps kept step with their arrivals.

    A backlog has old stamps too, but they come all at once, and carry on from the sensor's earlier ones.
    """
    clock = f.shape.clocks[device][row.sensor]
    time, first = float(row.time) + clock.offset, float(clock.first_stamp) + clock.offset
    dated = _is_dated(row.time)
    if verdict == _FUTURE:
        certain = paced or not dated or time - row.received > _YEAR
        return Event.CLOCK_JUMPED_AHEAD.value if certain else Event.NONE.value
    behind, live = device.last.time - time, _is_live(device)
    # The streak began before this sensor's newest stamp, and for a reboot near zero.
    regressed = clock.newest != NO_TIME and first < clock.newest
    booted = regressed and abs(clock.first_stamp) <= min(_JUST_BOOTED, 0.5 * (clock.newest - first))
    if verdict == ON_TIME:
        # The stamps could pass for late ones, so all signs must agree.
        certain = booted and paced and live and time > device.origin
    elif behind > _YEAR:
        certain = True
    elif dated:
        certain = paced and regressed
    else:
        certain = paced or (booted and not (live and row.received != NO_TIME))
    if not certain:
        return Event.NONE.value
    return Event.CLOCK_JUMPED_BACK.value if dated else Event.CLOCK_RESTARTED.value


@kernel
def _adopt(f: Filter, device: Device, row: Row, verdict: int) -> bool:
    """If a full streak shows a changed clock, give the sensor an offset for it, and return true."""
    clock = f.shape.clocks[device][row.sensor]
    passed = row.time - clock.first_stamp
    has_arrivals = row.received != NO_TIME and clock.first_received != NO_TIME
    paced = has_arrivals and abs(row.received - clock.first_received - passed) <= 0.3 * passed
    event = _diagnose(f, device, row, verdict, paced)
    if event == Event.NONE.value or (not device.last and row.received == NO_TIME):
        if verdict == ON_TIME or paced or clock.streak >= 2 * _STREAK:
            clock.streak = 0
        return False
    if not device.last:
        time = row.received
    elif paced or clock.base == NO_TIME:
        time = _expected(device, row)
    else:
        # The streak is taken to have begun one of its own intervals after the timeline's end.
        time = max(device.last.time, clock.base + passed + passed // (clock.streak - 1))
    clock.spare, clock.offset, clock.streak = clock.offset, min(time, LATEST_NS) - row.time, 0
    row.event = event
    return True
