"""What a reading teaches, before it is scored.

A field's first few changes are followed as they come, and give the values their scale. From then on
`kalmq.estimators.learning.likelihood` refines them. What a surprising reading means is not decided here, but
in `kalmq.engine.gate`.
"""

from kalmq.estimators.groups import Belief, Reading
from kalmq.estimators.learning.groups import Habit, Learner, Lesson
from kalmq.estimators.learning.likelihood import doubt_again, learn_values
from kalmq.estimators.learning.slopes import fetch_slopes, forget_slopes, own_std
from kalmq.estimators.observation import USABLE, field_of, observe
from kalmq.kernels.algebra import add_scaled, count_bits, dot, has, quadratic, wrap_all
from kalmq.kernels.maths import divide, power, sqrt, square
from kalmq.kernels.native import Array, kernel, row

WIDENED = -1

_FIRST_STD = 0.01
"""Of the first value, for want of anything better."""
_FINEST_START = 3e-4
"""While the scale is being set, a sensor is taken to have at least this share of its value as noise."""
_FIRST_CHANGES = 5
"""So many set the scale."""
_FREE_READINGS = 3
"""A first change that comes within so many readings may be of any size."""
_FIRST_ROOM = 100.0
"""The very first gets so many times its square as variance, so that a wrong first value leaves no trace."""
_RAREST_TICKS = 20.0
"""A sensor that changes less often than once in so many readings is taken to be at rest, not coarse."""
_TINY = 1e-3
"""A change whose square is a smaller share of the usual one suggests that the scale is far too large."""
_TRACE = 1e-4
"""Of what another half of the same fix sees. The Earth's curve shows the latitude such a trace of the noise
towards the east, and to explain a change by that would take an absurd noise."""
_TYPICAL_MEMORY = 20.0
"""The usual innovation is that of about so many readings."""
_MOST_TYPICAL = 10.0
"""The square of one counts for at most so many times the usual."""
_LEANING = 1.5
"""Two innovations in a row that are off the same way by so many standard deviations are a lag."""
_REPEATS = 10
"""Further repeats of a value teach nothing. A constant run would otherwise shrink the noise to nothing."""
_COARSEST = 0.2
"""A change by a larger share of the value is not taken for its last digit, as that of a switch would be."""
_HIDDEN = 0.25
"""A noise below this share of the innovations' variance cannot be told from movement."""
_MEMORY = 400
"""Readings that a learnt std rests on at most."""
_HUGE = 1e100
"""Larger squares, and smaller ones than its inverse, teach nothing. They could overflow."""


@kernel
def _is_position(reading: Reading, field: int) -> bool:
    """An angle's or a coordinate's size says nothing of its noise."""
    described = field_of(reading, field)
    return described.period > 0.0 or count_bits(described.group) > 1


@kernel
def guess_std(s: Learner, habits: Array[Habit], belief: Belief, reading: Reading, sensor: int) -> None:
    """Before a field's first reading is used."""
    fresh = False
    for slot in range(reading.sensor.measuring):
        fresh |= has(reading.used, slot) and not habits[slot].readings
    if not fresh or observe(reading, belief.x) != USABLE:
        return
    for field in range(reading.m):
        habit, z = habits[reading.slot[field]], reading.z[field]
        index = own_std(s, reading, sensor, field)
        if not habit.readings:
            habit.last, habit.readings = z, 1
            if index >= 0 and 1.0 / _HUGE < z * z < _HUGE and not _is_position(reading, field):
                s.model.u[s.first + index] = _FIRST_STD * abs(z)


@kernel
def learn(s: Learner, habits: Array[Habit], belief: Belief, reading: Reading, lesson: Lesson) -> int:
    """After `observe`. Returns what that does, or `WIDENED` if it also widened the belief."""
    status = _find_learnt_noise(s, belief, reading, lesson.sensor)
    if status != USABLE:
        return status
    teaching, lagging, widened = 0, 0, False
    for field in range(reading.m):
        habit, squared = habits[reading.slot[field]], square(reading.r[field])
        _note_value(s, habit, reading, field, lesson)
        if _has_wrong_scale(s, habit, reading, field):
            _forget_scale(s, habit, reading, field, lesson.sensor)
        may_teach = squared < _HUGE and squared <= lesson.most * _widest_spread(s, habit, reading, field)
        if habit.changes < _FIRST_CHANGES:
            # A fix that states its accuracy has no bearing on the std of those that state none.
            has_bearing = s.noises > 0 or s.noise[field] > 0.0
            if may_teach and has_bearing and squared > 1.0 / _HUGE and not (habit.repeats or habit.tiny):
                widened |= _take_first_change(s, habit, belief, reading, field, lesson)
        elif habit.repeats < _REPEATS and squared < _HUGE:
            habit.typical += (min(squared, _MOST_TYPICAL * habit.typical) - habit.typical) / _TYPICAL_MEMORY
            lags = _lags(habit, divide(reading.r[field], sqrt(s.spread[field])))
            teaching |= 1 << field if may_teach else 0
            lagging |= 1 << field if lags and s.noises and lesson.alone else 0
    if teaching:
        learn_values(s, belief, reading, lesson.sensor, teaching, lagging)
    status = _find_learnt_noise(s, belief, reading, lesson.sensor)
    return WIDENED if widened and status == USABLE else status


@kernel
def _find_learnt_noise(s: Learner, belief: Belief, reading: Reading, sensor: int) -> int:
    """`observe`, and ∂R by the logarithm of each field's learnt variance, from R with the std doubled."""
    m, u = reading.m, s.model.u
    if s.count > s.noises:
        for index in range(s.noises, s.count):
            u[s.first + index] *= 2.0
        observe(reading, belief.x)
        for index in range(s.noises, s.count):
            u[s.first + index] *= 0.5
    for field in range(m):
        s.noise[field] = reading.R[field * m + field]
    status = observe(reading, belief.x)
    for field in range(m):
        R = reading.R[field * m + field]
        s.noise[field] = min(max(s.noise[field] - R, 0.0) / 3.0, R)
        s.spread[field] = max(quadratic(belief.P, row(reading.H, field, belief.n), belief.n), 0.0) + R
    return status


@kernel
def _note_value(s: Learner, habit: Habit, reading: Reading, field: int, lesson: Lesson) -> None:
    """What the value says whatever the estimate: whether it repeats, and how fine the sensor's steps are."""
    z = reading.z[field]
    change = abs(z - habit.last)
    habit.last, habit.variance, habit.readings = z, s.noise[field], min(habit.readings + 1, _MEMORY)
    habit.repeats = min(habit.repeats + 1, _MEMORY) if change == 0.0 else 0
    if change > 0.0:
        is_tiny = square(change) < _TINY * habit.typical and not field_of(reading, field).needs
        habit.tiny = habit.tiny + 1 if is_tiny and lesson.alone else 0
    if 0.0 < change < _COARSEST * abs(z) and (change < habit.step or not habit.step):
        habit.step = change
    # A repeat shows that the values are rounded. That is a noise of its own, so the sensor cannot have less.
    s.least[field] = square(habit.step) / 12.0 if habit.repeats else 0.0


@kernel
def _widest_spread(s: Learner, habit: Habit, reading: Reading, field: int) -> float:
    """S, or more while the scale rests on few changes, which may have been small by chance."""
    if habit.changes == _FIRST_CHANGES:
        return s.spread[field]
    if not habit.changes:
        return _HUGE if habit.readings <= _FREE_READINGS else s.spread[field]
    expected = 0.0 if _is_position(reading, field) else reading.z[field] - reading.r[field]
    spread = max(s.spread[field], square(_FINEST_START * expected))
    return square(_FIRST_CHANGES / float(habit.changes)) * spread


@kernel
def _lags(habit: Habit, miss: float) -> bool:
    """Whether this innovation, in standard deviations, is well off the same way as the last."""
    before, habit.lean = habit.lean, miss
    return min(abs(before), abs(miss)) > _LEANING and before * miss > 0.0


@kernel
def _seen_by(s: Learner, reading: Reading, field: int, index: int) -> float:
    """The variance that a process noise has added to the field since the last reading, or 0 for a trace."""
    n = s.model.n
    added, most = row(s.added, index, n * n), 0.0
    for other in range(reading.m):
        if field_of(reading, other).group == field_of(reading, field).group:
            most = max(most, quadratic(added, row(reading.H, other, n), n))
    seen = quadratic(added, row(reading.H, field, n), n)
    return seen if seen >= _TRACE * most else 0.0


@kernel
def _has_wrong_scale(s: Learner, habit: Habit, reading: Reading, field: int) -> bool:
    """The first changes may have been faults, or have come at one time and so set no process noise."""
    wrong = habit.tiny >= habit.changes > 0
    for index in range(s.noises if habit.changes == _FIRST_CHANGES else 0):
        wrong |= s.model.u[s.first + index] == 0.0 and _seen_by(s, reading, field, index) > 0.0
    return wrong


@kernel
def _forget_scale(s: Learner, habit: Habit, reading: Reading, field: int, sensor: int) -> None:
    """Begin again, as if this were the field's second reading."""
    habit.changes, habit.tiny, habit.readings, habit.typical = 0, 0, 2, 0.0
    forget_slopes(s)
    for index in range(s.count):
        if index == own_std(s, reading, sensor, field):
            doubt_again(s, index)
        elif index < s.noises and _seen_by(s, reading, field, index) > 0.0:
            doubt_again(s, index)
            s.guesses[index] = 0.0


@kernel
def _take_first_change(
    s: Learner, habit: Habit, belief: Belief, reading: Reading, field: int, lesson: Lesson
) -> bool:
    """Let one of the first changes set the scale, and make room for it. True if the belief was widened."""
    squared = square(reading.r[field])
    habit.changes += 1
    # The geometric mean of the squares so far.
    before = habit.typical if habit.changes > 1 else squared
    habit.typical = before * power(divide(squared, before), 1.0 / habit.changes)
    set_process_noise = _set_scale(s, habit, reading, field, lesson)
    if not (set_process_noise or (lesson.alone and not s.noises)):
        return False
    _widen_level(
        s, belief, reading, field, lesson.levels, squared * (_FIRST_ROOM if habit.changes == 1 else 1.0)
    )
    return True


@kernel
def _set_scale(s: Learner, habit: Habit, reading: Reading, field: int, lesson: Lesson) -> bool:
    """Let each value alone explain the typical change. True if a process noise was set."""
    u, found = s.model.u, False
    if s.noise[field] > 0.0:
        u[s.first + own_std(s, reading, lesson.sensor, field)] *= sqrt(habit.typical / s.noise[field])
        habit.variance = habit.typical
    # A coarse sensor shows a steady movement as rare ticks. The noise of a rate has all the time between two
    # of them to explain one, and what it adds to the level grows with the cube of that time.
    readings_a_change = min((habit.readings - 1.0) / habit.changes, _RAREST_TICKS)
    for index in range(s.noises):
        seen = _seen_by(s, reading, field, index)
        if not s.moves[index] & field_of(reading, field).direct:
            seen *= power(max(readings_a_change, 1.0), 3.0)
        if seen > 0.0 and s.guesses[index] < 2 * _FIRST_CHANGES and habit.typical / seen < _HUGE:
            u[s.first + index] = (u[s.first + index] or 1.0) * sqrt(habit.typical / seen)
            # Once one field has set it from all its first changes, no other does.
            s.guesses[index] = 2 * _FIRST_CHANGES if habit.changes == _FIRST_CHANGES else s.guesses[index] + 1
            found = True
    return found


@kernel
def _widen_level(s: Learner, belief: Belief, reading: Reading, field: int, levels: int, by: float) -> None:
    """Until the field sees this much more variance. Only these states get it, so no rate takes the change."""
    n, direction = belief.n, s.vector
    for i in range(n):
        direction[i] = reading.H[field * n + i] if has(levels, i) else 0.0
    length = dot(direction, direction, n)
    for i in range(n if length > 0.0 else 0):
        add_scaled(row(belief.P, i, n), by / length * direction[i] / length, direction, n)


@kernel
def allow_for_hidden_noise(s: Learner, habits: Array[Habit], belief: Belief) -> None:
    """For publishing, where a sensor's noise is small beside the quantity's movement, and so hardly known.

    It may be as large as `_HIDDEN`, and the variance allows for that. While it cannot be told from none at
    all, the mean is that for none, since smoothing could then only make a good sensor worse.
    """
    for slot in range(s.sensors * s.fields if s.count > s.noises else 0):
        habit = habits[slot]
        if s.slots[slot] >= 0 and _HIDDEN * habit.typical > habit.variance > 0.0:
            share = habit.variance / habit.typical
            fetch_slopes(s, s.slots[slot])
            add_scaled(belief.P, divide(_HIDDEN, share) - 1.0, s.dP, belief.n * belief.n)
            sigmas = share * sqrt(habit.readings)
            add_scaled(belief.x, -min(max(3.0 - sigmas, 0.0), 1.0), s.dx, belief.n)
    wrap_all(belief.x, belief.periods, belief.n)
