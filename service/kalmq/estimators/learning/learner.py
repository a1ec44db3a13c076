"""What a reading teaches, before it is scored.

A field's first few changes are followed as they come, and give the values their scale. From then on
`kalmq.estimators.learning.likelihood` refines them. A *surprise* is an innovation too large for the gate.
Where surprises tend to last, the quantity jumps and the estimate follows at once; where they pass, they
are the sensor's spikes.
"""

from kalmq.estimators.groups import Belief, Reading
from kalmq.estimators.learning.groups import Habit, Learner
from kalmq.estimators.learning.likelihood import learn_values
from kalmq.estimators.learning.slopes import fetch_slopes, own_std
from kalmq.estimators.observation import USABLE, field_of, observe
from kalmq.kernels.algebra import add_scaled, apply, count_bits, has, quadratic, wrap_all
from kalmq.kernels.maths import divide, power, sqrt, square
from kalmq.kernels.native import Array, kernel, row

ALONE, MAY_JUMP, MAY_TEACH = 1, 2, 4
"""What the engine allows. No other sensor vouches for the estimate; it may jump; a surprise may teach."""
WIDENED = -1

_FIRST_STD = 0.01
"""Of the first value, for want of anything better."""
_FIRST_CHANGES = 5
_WILD = 400.0
"""Even a first change is a surprise with this NIS, once a few readings have agreed. The next is not."""
_SURPRISE, _CHANCE = 15.1, 36.0
_LEANING, _MOST_LEAN, _LAGGING = 1.5, 4.0, 8.5
"""Standard deviations: the least and most that an innovation adds to `Habit.lean`, and what is a lag."""
_REPEATS = 3
"""Further equal values teach nothing. A constant run would otherwise shrink the noise to nothing."""
_ONE, _FADE = 1000, 0.97
_MILD, _ANY = 100.0, 1e5
"""NIS. Up to the first, a jump needs no precedent of its size. Up to the second, nor if none ever passed."""
_HIDDEN = 0.25
"""A noise below this share of the innovations' variance cannot be told from movement."""
_MEMORY = 400
"""Readings that a learnt std rests on at most."""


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
    if fresh and observe(reading, belief.x) == USABLE:
        for field in range(reading.m):
            habit, index, z = (
                habits[reading.slot[field]],
                own_std(s, reading, sensor, field),
                reading.z[field],
            )
            if (
                index >= 0
                and not habit.readings
                and 1e-50 < abs(z) < 1e50
                and not _is_position(reading, field)
            ):
                s.model.u[s.first + index] = _FIRST_STD * abs(z)
            habit.last, habit.readings = (habit.last, habit.readings) if habit.readings else (z, 1)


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
def _widen(s: Learner, belief: Belief, reading: Reading, field: int, variance: float) -> bool:
    """Add process noise until the field sees this much more variance. False if no learnt one reaches it."""
    n, h, found = belief.n, row(reading.H, field, belief.n), False
    for index in range(s.noises):
        added = row(s.added, index, n * n)
        seen = quadratic(added, h, n)
        if seen > 0.0 and variance / seen < 1e200:
            add_scaled(belief.P, variance / seen, added, n * n)
            found = True
    return found


@kernel
def _take_scale(s: Learner, habit: Habit, reading: Reading, sensor: int, field: int, wild: bool) -> bool:
    """Set the values from the geometric mean of the first changes. True if a process noise was set."""
    n, squared, u, found = s.model.n, square(reading.r[field]), s.model.u, False
    # The first changes may have been faults, like a wrong first value, or small by chance.
    afresh = wild or (habit.changes <= 2 and squared < 1e-3 * habit.typical)
    habit.changes = 1 if afresh else habit.changes + 1
    habit.typical = (
        squared
        if habit.changes == 1
        else habit.typical * power(divide(squared, habit.typical), 1.0 / habit.changes)
    )
    if s.noise[field] > 0.0:
        u[s.first + own_std(s, reading, sensor, field)] *= sqrt(habit.typical / s.noise[field])
        habit.variance = habit.typical
    for index in range(s.noises):
        seen = quadratic(row(s.added, index, n * n), row(reading.H, field, n), n)
        if seen > 0.0 and s.guesses[index] < 2 * _FIRST_CHANGES and habit.typical / seen < 1e100:
            u[s.first + index] = (u[s.first + index] or 1.0) * sqrt(habit.typical / seen)
            s.guesses[index] = 2 * _FIRST_CHANGES if habit.changes == _FIRST_CHANGES else s.guesses[index] + 1
            added = row(s.added, index, n * n)
            add_scaled(added, habit.typical / seen - 1.0, added, n * n)
            found = True
    return found


@kernel
def _is_jump(habit: Habit, miss: float, nis: float, sharp: bool) -> bool:
    """Judge the last surprise by this innovation, and say whether this one is a jump to follow."""
    before, followed, habit.surprise, habit.followed = habit.surprise, habit.followed, 0.0, False
    lasted = before != 0.0 and miss / before + followed > 0.5
    if before:
        habit.lasted = int(_FADE * habit.lasted) + _ONE * lasted
        habit.passed = int(_FADE * habit.passed) + _ONE * (not lasted)
        habit.largest = max(_FADE * habit.largest, square(before)) if lasted else habit.largest
    if nis <= _SURPRISE:
        return False
    if before and followed and not lasted:
        # The way back from a spike that was followed.
        return True
    habit.surprise = miss
    never_spikes = habit.lasted >= 2.5 * _ONE and habit.lasted > 4 * habit.passed
    usual = square(miss) <= 9.0 * habit.largest or nis < (_ANY if never_spikes else _MILD)
    # Chance takes a reading just past the gate. If the sensor is the sharper, that is the quantity's doing.
    return (sharp and nis < _CHANCE) or (
        usual and (habit.lasted > habit.passed + 0.5 * _ONE or (lasted and not followed))
    )


@kernel
def _leans_on(habit: Habit, miss: float) -> bool:
    """Whether this normalised innovation is off the same way as the last, as noise seldom is."""
    again = abs(miss) > _LEANING and miss * habit.lean > 0.0
    habit.lean = habit.lean * again + (abs(miss) > _LEANING) * min(max(miss, -_MOST_LEAN), _MOST_LEAN)
    return again


@kernel
def _others_lean(s: Learner, every: Array[Habit], sensor: int) -> float:
    total = 0.0
    for slot in range(s.sensors * s.fields):
        total += every[slot].lean if slot // s.fields != sensor else 0.0
    return total


@kernel
def learn(
    s: Learner, every: Array[Habit], belief: Belief, reading: Reading, sensor: int, allowed: int
) -> int:
    """After `observe`. Returns what that does, or `WIDENED` if it also widened the belief for a jump."""
    status = _find_learnt_noise(s, belief, reading, sensor)
    teaching, leaning, jumps, gated, widened = 0, 0, 0, False, False
    for field in range(reading.m if status == USABLE else 0):
        habit, miss = every[sensor * s.fields + reading.slot[field]], reading.r[field]
        squared, nis = miss * miss, divide(miss * miss, s.spread[field])
        habit.repeats = min(habit.repeats + 1, _REPEATS) if reading.z[field] == habit.last else 0
        habit.last, habit.readings, habit.variance = (
            reading.z[field],
            min(habit.readings + 1, _MEMORY),
            s.noise[field],
        )
        wild, twice = nis >= _WILD and habit.readings > 2 + (not habit.changes), habit.surprise != 0.0
        sharp = s.spread[field] > 3.0 * reading.R[field * reading.m + field]
        jump = (
            _is_jump(habit, miss, nis, sharp)
            and allowed & MAY_JUMP != 0
            and not field_of(reading, field).needs
        )
        if habit.changes < _FIRST_CHANGES and (not wild or (twice and allowed & MAY_JUMP)):
            habit.surprise = 0.0
            if 1e-100 < squared < 1e100 and not habit.repeats:
                found = _take_scale(s, habit, reading, sensor, field, wild)
                if found or (allowed & ALONE and not s.noises):
                    _follow(s, belief, reading, field, 100.0 * max(squared, habit.typical))
                    widened = True
            continue
        again = s.noises > 0 and _leans_on(habit, divide(miss, sqrt(s.spread[field])))
        # Beside a sensor that does not lean with it, it is this one that is off.
        if again and (allowed & ALONE or _others_lean(s, every, sensor) * miss > 0.0):
            leaning |= 1 << field
            jump |= abs(habit.lean) > _LAGGING and nis <= _SURPRISE
        if jump and squared < 1e100 and _widen(s, belief, reading, field, squared):
            habit.followed, jumps, widened = True, jumps | 1 << field, True
        gated |= nis > _SURPRISE and not has(jumps, field)
        if habit.repeats < _REPEATS and squared < 1e100:
            teaching |= 1 << field
            habit.typical += (min(squared, 10.0 * habit.typical) - habit.typical) / 20.0
    if teaching and (allowed & MAY_TEACH or not gated):
        learn_values(s, belief, reading, sensor, teaching, leaning, not gated)
    status = _find_learnt_noise(s, belief, reading, sensor) if status == USABLE else status
    return WIDENED if widened and status == USABLE else status


@kernel
def _follow(s: Learner, belief: Belief, reading: Reading, field: int, variance: float) -> None:
    """`_widen`, or where no process noise is learnt the same along P's own direction."""
    n, h, v = belief.n, row(reading.H, field, belief.n), s.vector
    seen = quadratic(belief.P, h, n)
    if not _widen(s, belief, reading, field, variance) and seen > 0.0:
        apply(belief.P, h, v, n)
        for i in range(n):
            add_scaled(row(belief.P, i, n), variance / seen * v[i] / seen, v, n)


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
