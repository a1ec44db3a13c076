"""Bad clocks, from the stamp in the file to the estimate."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from kalmq.files.source import BATCH_LINES
from tests.support.decoding import T, settings
from tests.support.files import entry, replay

YEAR = 365 * 86400
CHANGE, COUNT = 100, 140
DATA = settings(time="ts", filter={"gate": False, "model": {"states": {"x": {"noise": 10}}}})
"""The estimate is all but the newest reading, so it shows which readings were taken."""


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def lines(stamps, received=None):
    """Each reading's value is its position."""
    received = received or [None] * len(stamps)
    return [entry({"ts": stamp, "v": i}, received[i]) for i, stamp in enumerate(stamps)]


def taken(result):
    return [round(estimate["state"]["x"]) for estimate in result.estimates if estimate["outcome"] == "fused"]


def clock_events(result):
    return {name: count for name, count in result.report["events"].items() if name.startswith("clock")}


# The stamps before and after the change, from the true time and the time since the change.
CLOCKS = {
    "1970 until NTP": (lambda t: iso(t + 7), lambda t, _: iso(T + t), "clock_synchronised"),
    "1970 after a reboot": (lambda t: iso(T + t), lambda _, up: iso(up + 7), "clock_restarted"),
    "uptime": (lambda t: 5000 + t, lambda _, up: up + 2, "clock_restarted"),
    "years back": (lambda t: T + t, lambda t, _: T + t - 19 * YEAR, "clock_jumped_back"),
    "years ahead": (lambda t: T + t, lambda t, _: T + t + 10 * YEAR, "clock_jumped_ahead"),
}


@pytest.mark.parametrize("period", [1, 300])
@pytest.mark.parametrize("arrivals", [True, False])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_device_follows_its_sensor_again_within_ten_readings(tmp_path, clock, arrivals, period):
    before, after, event = CLOCKS[clock]
    elapsed = range(0, COUNT * period, period)
    stamps = [before(t) if t < CHANGE * period else after(t, t - CHANGE * period) for t in elapsed]
    result = replay(tmp_path, DATA, lines(stamps, [T + t + 0.2 for t in elapsed] if arrivals else None))
    assert set(taken(result)) >= {*range(CHANGE), *range(CHANGE + 9, COUNT)}
    # Without arrival times, a jump ahead cannot be told from a long silence.
    silence = clock == "years ahead" and not arrivals
    assert clock_events(result) == ({} if silence else {event: 1})
    times = [estimate["time"] for estimate in result.estimates]
    assert np.diff(times[-20:]) == pytest.approx(period)


@pytest.mark.parametrize("arrivals", [True, False])
@pytest.mark.parametrize("start", [T, 100_000], ids=["dated", "uptime"])
def test_an_uploaded_backlog_is_no_reset(tmp_path, start, arrivals):
    live, backlog, later = [*range(20), *range(3600, 3610)], range(20, 3600, 20), range(3610, 3630)
    received = [*live, *(3609.5 + i / 1000 for i in range(len(backlog))), *later]
    stamps = [start + t for t in (*live, *backlog, *later)]
    result = replay(tmp_path, DATA, lines(stamps, [T + t for t in received] if arrivals else None))
    assert not clock_events(result)
    assert result.outcomes == {"fused": 50, "late": 2, "too_late": len(backlog) - 2}
    assert result.last["a"]["time"] == start + 3629


@pytest.mark.parametrize("position", [0, 1, 50, BATCH_LINES - 1, BATCH_LINES + 17])
@pytest.mark.parametrize("wrong", [T + 10 * YEAR, T + 86400, 0])
def test_one_wild_stamp_without_arrival_times_costs_only_itself(tmp_path, position, wrong):
    stamps = list(range(T, T + position + 30))
    stamps[position] = wrong
    result = replay(tmp_path, DATA, lines(stamps))
    times = {estimate["time"] for estimate in result.estimates if estimate["outcome"] == "fused"}
    assert times - {0} == set(stamps) - {wrong}
    assert result.outcomes.get("future", 0) == (wrong > T)


def test_a_real_gap_is_not_wild(tmp_path):
    stamps = [*range(T, T + 10), *range(T + 30 * 86400, T + 30 * 86400 + 10)]
    result = replay(tmp_path, DATA, lines(stamps))
    assert [estimate["time"] for estimate in result.estimates] == stamps


@pytest.mark.parametrize("arrivals", [True, False])
@pytest.mark.parametrize("day", [(3, 29), (10, 25)])
def test_local_time_loses_no_reading_when_the_clocks_change(tmp_path, day, arrivals):
    change = int(datetime(2026, *day, 1, tzinfo=UTC).timestamp())
    epochs = list(range(change - 7200, change + 7200, 300))
    stamps = [f"{datetime.fromtimestamp(t, ZoneInfo('Europe/Oslo')):%Y-%m-%d %H:%M:%S}" for t in epochs]
    data = settings(time={"field": "ts", "zone": "Europe/Oslo"})
    result = replay(tmp_path, data, lines(stamps, epochs if arrivals else None))
    assert [estimate["time"] for estimate in result.estimates] == epochs
