"""How much a reading may teach of the noise. A fault must not teach that its sensor is noisy."""

import math

from kalmq.engine.gate.others import CONFIRMING, levels_of, other_sensors
from kalmq.engine.gate.precedents import WILD_SIZE
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import Entry
from kalmq.estimators.learning.learner import learn
from kalmq.kernels.maths import square
from kalmq.kernels.native import kernel, row, small_kernel

_PERSISTENT = 2
"""After so many surprises in a row, even a wild one teaches."""


@kernel
def teach(f: Filter, state: State, step: Step, entry: Entry) -> int:
    """After `observe`. Returns what `learn` does."""
    lesson = step.lesson
    lesson.sensor, lesson.levels = entry.sensor, levels_of(f, state, entry)
    lesson.alone = other_sensors(f, state, entry, entry.time) < CONFIRMING
    lesson.most = _most_nis(f, state, step, entry)
    return learn(
        f.learner, row(state.habits, entry.sensor, f.shape.fields), state.belief, step.reading, lesson
    )


@small_kernel
def _most_nis(f: Filter, state: State, step: Step, entry: Entry) -> float:
    streak = state.streaks[entry.sensor]
    if streak.out_of_reach or (step.out_of_reach and f.reach.strict):
        return 0.0
    if not (step.lesson.alone or state.tracks[entry.sensor].accepted):
        return f.surprise[1]
    # The noise may be far larger than it was taken to be.
    if streak.length >= _PERSISTENT:
        return math.inf
    return square(WILD_SIZE) * f.surprise[1]
