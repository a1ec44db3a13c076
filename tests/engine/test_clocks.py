"""Wrong stamps are refused, changed clocks are followed, and backlogs are told from both."""

import numpy as np
import pytest

from kalmq.engine.batch import RETAINED, UNSTAMPED, WILD
from tests.support.fusion import Reading, batch, events, fuse, make_engine, outcomes
from tests.support.scenes import EPOCH, room_spec

YEAR = 365 * 86_400


def live(stamps, sensor="a", start=0.0, arrivals=True, period=5.0):
    """One reading every five seconds of real time."""
    return [
        Reading(stamp, sensor, {"t": 20}, received=EPOCH + start + period * index if arrivals else None)
        for index, stamp in enumerate(stamps)
    ]


def ticks(first, count):
    return [first + 5 * index for index in range(count)]


CHANGES = {
    "falls back to 1970": (EPOCH, 12, "clock_restarted"),
    "jumps years ahead": (EPOCH, EPOCH + 11 * YEAR, "clock_jumped_ahead"),
    "jumps years back": (EPOCH, EPOCH - 19.6 * YEAR, "clock_jumped_back"),
    "jumps an hour ahead": (EPOCH, EPOCH + 3600, "clock_jumped_ahead"),
    "jumps an hour back": (EPOCH, EPOCH - 3600, "clock_jumped_back"),
    "uptime restarts": (90_000, 3, "clock_restarted"),
    "uptime restarts soon after the last time": (2, 3, "clock_restarted"),
    "gets its date": (40, EPOCH + 150, "clock_synchronised"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_clock_is_followed_within_ten_readings(change):
    before, after, event = CHANGES[change]
    result = fuse(room_spec(), live(ticks(before, 30) + ticks(after, 30)))
    assert list(events(result).values()) == [event]
    assert set(outcomes(result)[39:]) == {"fused"}
    time = result.estimates.time / 1e9
    assert (np.diff(time) >= 0).all()
    assert time[-1] == pytest.approx((before if after < 1e9 and before < 1e9 else EPOCH) + 295, abs=1e-3)


@pytest.mark.parametrize(
    "change", ["falls back to 1970", "jumps years back", "uptime restarts", "gets its date"]
)
def test_a_changed_clock_is_followed_without_arrival_times(change):
    before, after, event = CHANGES[change]
    result = fuse(room_spec(), live(ticks(before, 30) + ticks(after, 30), arrivals=False))
    assert list(events(result).values()) == [event]
    assert set(outcomes(result)[39:]) == {"fused"}
    assert result.estimates.std[-1, 0] < 0.05


def test_a_reboot_within_the_lateness_is_followed():
    result = fuse(room_spec(lateness=600), live(ticks(2, 30) + ticks(3, 12)))
    assert list(events(result).values()) == ["clock_restarted"]
    assert outcomes(result)[-3:] == ["fused"] * 3


def test_a_clock_that_is_wrong_from_the_start_is_followed():
    result = fuse(room_spec(), live(ticks(EPOCH + 7200, 12)))
    assert outcomes(result) == ["future"] * 7 + ["fused"] * 5
    assert result.estimates.time[-1] == (EPOCH + 55) * 10**9


@pytest.mark.parametrize("wrong", [12, EPOCH + 11 * YEAR, EPOCH - 3600])
def test_a_clock_that_is_set_right_again_is_believed_at_once(wrong):
    result = fuse(room_spec(), live(ticks(EPOCH, 10) + ticks(wrong, 20) + ticks(EPOCH + 150, 5)))
    assert outcomes(result)[30:] == ["fused"] * 5
    assert events(result)[30] == "clock_synchronised"
    assert result.estimates.time[-1] == (EPOCH + 170) * 10**9


def test_after_a_reboot_the_other_sensors_follow_the_first():
    stamps = ticks(90_000, 10) + ticks(3, 12)
    slow = live([stamp + 1 for stamp in stamps[::4]], "b", start=1, period=20)
    result = fuse(room_spec("ab"), sorted(live(stamps) + slow, key=lambda reading: reading.received))
    assert outcomes(result)[-3:] == ["fused"] * 3
    assert np.diff(result.estimates.time[-3:]).tolist() == [10**9, 4 * 10**9]


@pytest.mark.parametrize("dated_first", [True, False])
def test_a_sensor_with_uptime_joins_one_with_dates(dated_first):
    dated, counting = live(ticks(EPOCH, 20)), live(ticks(500, 20), "b", start=1 if dated_first else -1)
    result = fuse(room_spec("ab"), sorted(dated + counting, key=lambda reading: reading.received))
    assert set(outcomes(result)[20:]) == {"fused"}
    assert result.estimates.time[-1] / 1e9 == pytest.approx(EPOCH + 95, abs=1.01)


@pytest.mark.parametrize("start", [EPOCH, 1000])
@pytest.mark.parametrize("ahead", [3600, 11 * YEAR, 7e9])
def test_one_stamp_far_ahead_moves_nothing(start, ahead):
    stamps = ticks(start, 20)
    stamps[10] += ahead
    assert outcomes(fuse(room_spec(), live(stamps))) == ["fused"] * 10 + ["future"] + ["fused"] * 9


def test_a_stamp_that_the_recording_shows_to_be_wild_moves_nothing():
    readings = [Reading(t, "a", {"t": 20}, flags=WILD * (t > 9)) for t in (1, 2, 5000, 3)]
    assert outcomes(fuse(room_spec(), readings)) == ["fused", "fused", "future", "fused"]


@pytest.mark.parametrize("start", [EPOCH, 10_000])
@pytest.mark.parametrize("newest_first", [False, True])
def test_an_uploaded_backlog_is_no_clock_change(start, newest_first):
    backlog = live(ticks(start - 9990, 200)[:: -1 if newest_first else 1], start=96, period=0.001)
    result = fuse(room_spec(), live(ticks(start, 20)) + backlog + live(ticks(start + 100, 3), start=100))
    assert outcomes(result)[20:] == ["too_late"] * 200 + ["fused"] * 3
    assert not events(result)


@pytest.mark.parametrize("start", [EPOCH, 10_000])
def test_a_backlog_sent_in_order_after_an_outage_is_fused_at_its_own_times(start):
    backlog = live(ticks(start + 100, 700), start=3600, period=0.001)
    result = fuse(room_spec(), live(ticks(start, 20)) + backlog + live(ticks(start + 3605, 3), start=3605))
    assert set(outcomes(result)) == {"fused"}
    assert result.estimates.time[-1] == (start + 3615) * 10**9


def test_a_sensor_that_is_always_too_slow_keeps_its_stamps():
    readings = live(ticks(EPOCH, 40)) + live(ticks(EPOCH - 300, 40), "b", start=1)
    result = fuse(room_spec("ab"), sorted(readings, key=lambda reading: reading.received))
    assert outcomes(result) == ["fused", "too_late"] * 40


def test_a_retained_message_is_fused_at_its_own_time_once():
    old = Reading(EPOCH - 500, "a", {"t": 20}, received=EPOCH, flags=RETAINED)
    result = fuse(room_spec(), [old, old._replace(received=EPOCH + 9)])
    assert outcomes(result) == ["fused", "duplicate"]
    assert result.estimates.time.tolist() == [(EPOCH - 500) * 10**9]


@pytest.mark.parametrize("start", [EPOCH, 7])
def test_a_forecast_runs_from_the_last_reading_on_either_kind_of_clock(start):
    spec = room_spec()
    engine = make_engine(spec)
    engine.process(batch(spec, live([start])))
    present, ahead = engine.forecast(["d"], (EPOCH + 100) * 10**9, horizon=300)
    assert (present.time[0], present.age[0], present.seq[0]) == ((EPOCH + 100) * 10**9, 100, 2)
    assert [present.std[0, 0] ** 2, ahead.std[0, 0] ** 2] == pytest.approx([0.01 + 0.01, 0.01 + 0.04])
    assert engine.latest(["d"]).std[0, 0] == pytest.approx(0.1)


@pytest.mark.parametrize("seed", range(20))
def test_absurd_stamps_never_keep_a_device_from_its_sensor(seed):
    rng, spec = np.random.default_rng(seed), room_spec("ab")
    bases = [0, 5, 1e9 - 20, 4.6e9, 9.2e9, -9.2e9, -4e9, EPOCH, EPOCH + YEAR]
    stamps = [stamp for _ in range(12) for stamp in ticks(rng.choice(bases), rng.integers(1, 12))]
    stamps += ticks(EPOCH + 5 * len(stamps), 12)
    result = fuse(spec, live(stamps))
    assert outcomes(result)[-2:] == ["fused"] * 2
    assert np.isfinite(result.estimates.std).all()


@pytest.mark.parametrize("dated", [0, 2, 3])
def test_a_device_that_boots_for_each_report_is_timed_by_its_arrivals(dated):
    """Every so many reports have a date."""
    rng, readings = np.random.default_rng(1), []
    for index in range(24):
        arrival = EPOCH + 1800 * index
        stamp = arrival if dated and index % dated == 1 else round(3 - rng.random() * (index > 0), 2)
        readings.append(Reading(stamp, "a", {"t": 18 + 0.5 * index}, received=arrival))
    result = fuse(room_spec(), readings)
    assert outcomes(result) == ["fused"] * 24
    assert np.diff(result.estimates.time)[2:] / 1e9 == pytest.approx(1800, abs=3)


def test_a_slow_link_and_a_second_delivery_are_not_taken_for_boots():
    readings = live([1, 2, 3, 4, 4], period=600)
    result = fuse(room_spec(), readings)
    assert outcomes(result) == ["fused"] * 4 + ["duplicate"]
    assert not events(result)


@pytest.mark.parametrize("flags", [0, UNSTAMPED], ids=["stamped on the same host", "unstamped"])
@pytest.mark.parametrize("ahead", [300, 7200, YEAR])
@pytest.mark.parametrize("wrong", [range(20), range(30, 31)], ids=["from the start", "for a moment"])
def test_times_return_to_the_hosts_clock_when_that_is_set_back(flags, ahead, wrong):
    times = [time + ahead * (index in wrong) for index, time in enumerate(ticks(EPOCH, 60))]
    engine = make_engine(room_spec())
    result = engine.process(batch(engine.spec, [Reading(t, "a", {"t": 20}, "d", t, flags) for t in times]))
    assert set(outcomes(result)[40:]) == {"fused"}
    assert (result.estimates.time[-20:] / 1e9).tolist() == times[-20:]
    assert engine.evidence(["d"]).last_received.max() == engine.activity(["d"])[1] == times[-1] * 10**9
