import math

import numpy as np
import pytest

from kalmq.cluster.pacing import Limit, Pace, Progress, limit_from, stream_times
from kalmq.engine.batch import UNSTAMPED, Readings

NOW = 1_800_000_000


def readings(stamps, devices=None, flags=0):
    count = len(stamps)
    return Readings(
        devices or ["a"] * count,
        np.zeros(count, np.int32),
        np.array(stamps, np.int64) * 10**9,
        np.full(count, NOW * 10**9),
        np.zeros(count, np.uint32),
        np.full(count, flags, np.uint8),
        np.zeros((count, 1)),
    )


def times_of(stamps, **options):
    return stream_times(len(stamps), [(readings(stamps, **options), np.arange(len(stamps)))])


@pytest.mark.parametrize("wrong", [NOW - 5, NOW + 10**6, NOW - 10**6, 17])
@pytest.mark.parametrize("place", [0, 50, 99])
def test_one_wrong_clock_does_not_move_the_stream_time(wrong, place):
    true = np.arange(100) + NOW - 7200
    stamps = true.copy()
    stamps[place] = wrong
    assert np.abs(times_of(stamps) - true).max() <= 5


def test_without_stamps_the_stream_time_is_that_of_arrival():
    assert times_of([NOW - 500], flags=UNSTAMPED).tolist() == times_of([17]).tolist() == [NOW]


def test_messages_without_readings_go_with_their_neighbours():
    assert stream_times(4, [(readings([NOW - 9]), np.array([2]))]).tolist() == [NOW - 9] * 4
    assert stream_times(2, []).tolist() == [-math.inf] * 2


def test_nothing_passes_until_every_other_ingress_has_been_heard():
    pace = Pace(slack=15)
    pace.limit = limit_from([Progress(NOW - 100), Progress()])
    assert pace.horizon(NOW - 500, NOW) == -math.inf
    pace.limit = limit_from([Progress(NOW - 100), Progress(NOW - 300)])
    assert pace.horizon(NOW - 500, NOW) == NOW - 285
    pace.limit = limit_from([])
    assert pace.horizon(NOW - 500, NOW) == math.inf


def test_a_fresh_reading_does_not_wait_for_idle_ingresses_but_history_does():
    pace = Pace(slack=15)
    pace.limit = limit_from([Progress(NOW - 9000, caught_up=True)])
    assert pace.horizon(NOW - 1, NOW) == math.inf
    assert pace.horizon(NOW - 600, NOW) == NOW - 8985


@pytest.mark.parametrize(
    ("speed", "finishes", "calm", "holds_back"),
    [
        pytest.param(0, True, True, False, id="idle"),
        pytest.param(1, True, True, False, id="its devices' clocks are behind"),
        pytest.param(20, True, True, True, id="draining a backlog"),
        pytest.param(1, True, False, True, id="overloaded or disconnected"),
        pytest.param(0, False, True, True, id="waiting for a lost shard"),
    ],
)
def test_an_ingress_with_old_stamps_holds_the_others_back_only_if_it_is_behind(
    speed, finishes, calm, holds_back
):
    pace = Pace(slack=15)
    pace.limit = Limit(NOW, NOW)
    for step in range(1, 30):
        now = step / 10
        progress = pace.progress(now, NOW - 3600 + speed * now, step, step - 1 if finishes else 0, calm)
    assert (progress.frontier < NOW, progress.caught_up) == (holds_back, not holds_back)
