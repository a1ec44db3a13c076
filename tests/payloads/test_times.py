import random
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from kalmq.config.errors import ConfigError
from kalmq.config.payload import TimeOptions
from kalmq.engine.batch import RETAINED, UNSTAMPED
from kalmq.payloads.times import Clock, one_to_seconds, to_seconds
from tests.support.decoding import NOW, S, T, batch, decoder, settings, times

OSLO = "Europe/Oslo"
FALL_BACK = int(datetime(2026, 10, 25, 1, tzinfo=UTC).timestamp())
SPRING_FORWARD = int(datetime(2026, 3, 29, 1, tzinfo=UTC).timestamp())


def read_stamps(options, *stamps):
    return times(settings(time={"field": "ts"} | options), *({"v": 1, "ts": stamp} for stamp in stamps))


def test_one_moment_written_in_every_way():
    stamps = [T + 0.25, f"{T}.25", T * 1000 + 250, f"{T}250", T * 1e3 + 250, T * 10**6 + 250_000]
    stamps += [T * S + 250_000_000, f"{T}250000000", "2026-03-04T09:15:00.25Z", "2026-03-04 09:15:00.250"]
    stamps += ["2026-03-04T10:15:00.250+01:00", "2026-03-04T04:15:00,25-0500", "20260304T091500.25Z"]
    stamps += ["2026-03-04t09:15:00.25z", "2026-03-04 10:15:00.25 +0100", "2026/3/4 9:15:00.25 UTC"]
    stamps += ["04.03.2026 09:15:00,25", "4 Mar 2026 9:15:00.25 AM", "Wed, March 4, 2026 09:15:00.25 GMT"]
    assert read_stamps({}, *stamps) == [T * S + 250_000_000] * len(stamps)


@pytest.mark.parametrize(
    ("options", "stamp", "expected"),
    [
        ({}, "2026-03-04T09:15:00.412345678Z", T * S + 412_345_678),
        ({}, T * S + 1, T * S + 1),
        ({}, T + 0.000001, T * S + 1000),
        ({}, 12.5, 12_500_000_000),
        ({}, 0, 0),
        ({}, "2016-12-31T23:59:60Z", 1483228800 * S),
        ({}, "13/03/2026 9:15 pm", (T + 9 * 86400 + 12 * 3600) * S),
        ({}, "03/13/2026 09:15", (T + 9 * 86400) * S),
        ({"unit": "ms"}, 1500, 1_500_000_000),
        ({"unit": "5s"}, 3, 15 * S),
        ({"zone": OSLO}, "2026-03-04T10:15:00", T * S),
        ({"zone": OSLO}, "2026-03-04T09:15:00Z", T * S),
        ({"zone": OSLO}, "1970-01-01T00:00:05", -3595 * S),
        ({"zone": "+05:30"}, "2026-03-04 14:45", T * S),
        ({"format": "%d/%m/%Y %H:%M"}, "04/03/2026 09:15", T * S),
        ({"format": "%m/%d/%y %H:%M", "zone": OSLO}, "03/04/26 10:15", T * S),
        ({"format": "%Y%m%d%H%M%S"}, 20260304091500, T * S),
        ({"format": "%H:%M:%S"}, "00:01:05", 65 * S),
        ({"format": "spreadsheet"}, 46085.385416667, T * S),
    ],
)
def test_a_stamp(options, stamp, expected):
    assert read_stamps(options, stamp) == [expected]


def test_bad_stamps_are_invalid():
    stamps = [None, "", "soon", True, [T], -5, 1e30, 10**30, float("nan"), float("inf"), 20260304091500]
    stamps += [
        "2026-02-30T00:00:00",
        "9999-01-01T00:00:00Z",
        "0001-01-01T00:00:00+01:00",
        "1.77262E+12",
        "09:15",
    ]
    assert read_stamps({}, T, *stamps) == [T * S] + ["invalid:bad_time"] * len(stamps)


def test_an_ambiguous_date_names_the_cause_and_the_option():
    decoded = decoder(settings(time="ts")).decode(batch({"v": 1, "ts": "03/04/2026 09:15"}))
    assert "the day or the month may come first" in decoded.rejections[0].detail
    assert "format:" in decoded.rejections[0].detail


def test_a_stamp_without_a_zone_does_not_depend_on_the_hosts(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-9")
        time.tzset()
        found = read_stamps({}, "2026-03-04T09:15:00") + read_stamps(
            {"format": "%Y%m%d %H%M"}, "20260304 0915"
        )
    time.tzset()
    assert found == [T * S] * 2


def local(epoch):
    return datetime.fromtimestamp(epoch, ZoneInfo(OSLO)).strftime("%Y-%m-%d %H:%M:%S")


@pytest.mark.parametrize("change", [FALL_BACK, SPRING_FORWARD])
@pytest.mark.parametrize("step", [10, 300, 1800, 2700, 3600, -300])
@pytest.mark.parametrize("arrival", ["live", "next day", "unknown"])
def test_local_time_runs_on_through_a_change_of_the_clocks(change, step, arrival):
    clock = Clock(TimeOptions(zone=OSLO))
    epochs = list(range(change - 10800, change + 10800, abs(step)))[:: 1 if step > 0 else -1]
    for epoch in epochs:
        received = {"live": [(epoch + 2) * S], "next day": [(change + 86400) * S], "unknown": []}[arrival]
        assert clock.read(local(epoch), *received) == epoch * S


def test_swapped_and_doubled_stamps_keep_their_pass_of_the_repeated_hour():
    clock = Clock(TimeOptions(zone=OSLO))
    offsets = [-3700, -3500, -3560, -3400, -1800, -1800, -1860, -60, 30, -30, 90, 60, 1800]
    assert [clock.read(local(FALL_BACK + offset)) // S - FALL_BACK for offset in offsets] == offsets


def test_a_date_and_a_time_in_two_fields():
    data = settings(time={"field": ["d", "t"]})
    assert times(data, {"v": 1, "d": "2026-03-04", "t": "09:15:00"}, {"v": 1, "t": "09:15"}) == [
        T * S,
        "invalid:bad_time",
    ]


def test_latency_moves_stamps_and_arrivals_back():
    data = settings(time={"field": "ts", "optional": True}, latency="250ms")
    assert times(data, {"v": 1, "ts": T}, {"v": 1}, received=NOW) == [T * S - 250_000_000, NOW - 250_000_000]


def test_flags_tell_the_engine_of_retained_and_unstamped_messages():
    data = settings(time={"field": "ts", "optional": True})
    readings = decoder(data).decode(batch({"v": 1, "ts": T}, {"v": 1}, retained=True)).readings["f"]
    assert readings.flags.tolist() == [RETAINED, RETAINED | UNSTAMPED]
    assert readings.received.tolist() == [NOW, NOW]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e3, 1e6, 1e9])
def test_a_column_of_stamps_gives_what_each_gives_alone(scale):
    generator, clock = random.Random(1), Clock(TimeOptions())
    floats = [(T + generator.random() * 1e6) * scale for _ in range(200)]
    for stamps in (floats, [int(stamp) for stamp in floats], [*floats, int(floats[0]) + 1]):
        column = clock.read_numbers(stamps)
        assert column is None or column.tolist() == [clock.read(stamp) for stamp in stamps]
    assert clock.read_numbers([int(stamp) for stamp in floats]) is not None


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"zone": "Europe/Olso"}, 'Did you mean "Europe/Oslo"'),
        ({"zone": "localtime"}, "not a time zone"),
        ({"zone": "../../etc"}, "not a time zone"),
        ({"unit": "fortnights"}, "not a unit of time"),
        ({"format": "DD/MM/YYYY"}, "not a time format"),
        ({"format": "%Y %H %Z"}, "abbreviation"),
        ({"format": "%d/%m"}, "needs a year"),
        ({"field": [], "zone": "UTC"}, 'add "field"'),
    ],
)
def test_a_bad_time_option_is_refused(options, text):
    with pytest.raises(ConfigError, match=text):
        decoder(settings(time={"field": "ts"} | options))


@pytest.mark.parametrize("stamp", [0.0, 2.5e-9, 12.3456789, 1772615700.2500004, 1772615700250.5])
def test_a_lone_stamp_is_read_and_written_as_it_is_in_a_batch(stamp):
    clock = Clock(TimeOptions())
    lone, batch = clock.read(stamp), clock.read_numbers([stamp, stamp])
    assert [lone] * 2 == batch.tolist()
    assert [one_to_seconds(lone + 499)] * 2 == to_seconds(batch + 499).tolist()
