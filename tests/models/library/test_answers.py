"""The presets as printed, asked whether a phone is home, which room a tag is in, and how full a battery
is."""

import numpy as np
import pytest

from kalmq.config.errors import ConfigError
from tests.benchmarks.accuracy import answers
from tests.support.homecomings import A_DEGREE, EPOCH, FENCE, HOME, house, phone, preset_with, run


@pytest.mark.parametrize("seed", range(3))
def test_five_trips_give_ten_events_in_time(seed):
    exact, fixes_off = answers.fence_is_right(phone(np.random.default_rng(seed), 10, 10), 10)
    assert exact and fixes_off <= 4


def test_a_probability_of_four_in_five_is_right_four_times_in_five():
    """Each phone stands, with the slow error and the jitter that the preset declares."""
    rng, messages = np.random.default_rng(0), []
    places = rng.uniform(-200, 200, (12_000, 2))
    for device, place in enumerate(places + rng.normal(0, 0.7 * 25, places.shape)):
        lat, lon = HOME + (place + rng.normal(0, 25, 2)) / A_DEGREE
        messages.append((f"trackers/{device}/gps", {"ts": EPOCH, "lat": lat, "lon": lon, "accuracy": 25}))
    estimates, _ = run(preset_with("gps", zones={"home": FENCE}), messages)
    probability = np.array([one["zones"]["home"]["probability"] for one in estimates])
    inside = np.hypot(*places[[int(one["device"]) for one in estimates]].T) < 100
    assert inside[abs(probability - 0.8) < 0.05].mean() == pytest.approx(0.8, abs=0.05)


def test_the_room_is_steady_in_a_house_with_walls():
    rows = house(np.random.default_rng(5), 1, hours=0.5)
    count, right, _, false = answers.score_rooms(rows, answers.rooms_by_preset(rows))
    assert right > 0.93 * count and false <= 2


def test_a_tag_that_nobody_hears_is_in_no_room():
    heard = [("keys", time) for time in (*range(20), *range(300, 320))] + [
        ("cat", time) for time in range(320)
    ]
    messages = [
        (f"presence/{tag}/{room}", {"ts": EPOCH + time, "rssi": rssi})
        for tag, time in sorted(heard, key=lambda pair: pair[1])
        for room, rssi in (("hall", -80), ("living room", -60), ("garden", -50), ("hall", 0))
    ]
    estimates, events = run(preset_with("rooms", {"rooms": ["hall", "living room"]}), messages)
    rooms = [one["zone"] for one in estimates if one["device"] == "keys"]
    assert rooms[39:42] == ["living room", None, None] and rooms[-1] == "living room"
    assert [(one["event"], one["zone"], one["time"] - EPOCH) for one in events] == [
        ("leave", "living room", 79),
        ("enter", "living room", 300),
    ]


@pytest.mark.parametrize("name", [name for name, (_, limit) in answers.CELLS.items() if limit])
def test_a_battery_with_a_wrong_curve_a_biased_shunt_and_an_unknown_start(name):
    errors, covered = np.transpose(
        [answers.charge_errors(seed, **answers.CELLS[name][0]) for seed in range(5)]
    )
    assert errors.mean() < 4 and covered.mean() > 85


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ([[1, 4.2], [0, 3]], "does not rise"),
        ([[0, 4.2], [1, 3]], "rises with the charge"),
        ([[0, 3], [100, 4.2]], "Divide percentages by 100"),
        ([3, 4.2], "list of pairs"),
    ],
)
def test_a_faulty_curve_is_named(curve, words):
    with pytest.raises(ConfigError, match=words):
        run(preset_with("battery", {"curve": curve}), [])
