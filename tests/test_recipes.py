"""Each recipe of the manual runs as printed, and does what its text says."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import kalmq
from kalmq.daemon.setup import Setup
from tests.support.clients import Listener, publish
from tests.support.decoding import T

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text()
RECIPES = dict(re.findall(r"^## (.*?)\n\n```yaml\n(.*?)```", PAGE, re.DOTALL | re.MULTILINE))


def run(title, messages):
    """From (seconds, topic, payload), the estimates and the events."""
    fuser, estimates, events = kalmq.Fuser(kalmq.parse_config(RECIPES[title])), [], []
    for seconds, topic, payload in messages:
        estimates += fuser.feed(topic, json.dumps(payload), received=T + seconds)
        events += [(event["event"], event["zone"]) for event in fuser.events()]
    return estimates, events, fuser


def noise(count, std):
    return enumerate(np.random.default_rng(0).normal(0, std, count).round(2).tolist())


def test_every_section_has_a_configuration_that_the_daemon_accepts():
    assert list(RECIPES) == re.findall(r"^## (.*)", PAGE, re.MULTILINE)
    for text in RECIPES.values():
        assert Setup(kalmq.parse_config(text)).intake.decoder.warnings == []


def test_smoothing_ignores_a_spike_and_follows_a_step():
    readings = [
        (i, "sonars/well", {"distance": e + (140 if i < 200 else 90) + 300 * (i == 150)})
        for i, e in noise(210, 2)
    ]
    levels = np.array([one["state"]["distance"] for one in run("Smooth a jumpy sensor", readings)[0]])
    assert abs(levels[100:200] - 140).max() < 3
    assert abs(levels[203:] - 90).max() < 4


def test_two_thermometers_outvote_the_third():
    offsets = {"wall": 0, "desk": 0.7, "window": -0.5}
    readings = [
        (
            20 * i,
            f"rooms/hall/{name}",
            {"temperature": 21 + offsets[name] + e + 5 * (name == "wall" and i > 600)},
        )
        for i, e in noise(900, 0.1)
        for name in [list(offsets)[i % 3]]
    ]
    assert run("One temperature from three", readings)[0][-1]["state"]["temperature"] == pytest.approx(
        21, abs=0.3
    )


def test_a_frozen_probe_is_called_stuck():
    readings = [(60 * i, "freezers/a", {"temperature": e * (i < 200) - 18}) for i, e in noise(300, 0.2)]
    [sensor] = run("Be told when a sensor fails", readings)[2].report()["sensors"]
    assert sensor["condition"] == "stuck"


def test_a_trip_is_two_events_and_a_cell_tower_none():
    metres = [0] * 10 + [900] + [0] * 10 + [400, 800, 1200, 800, 400] + [0] * 5
    fixes = [
        {
            "_type": "location",
            "tst": T + 60 * i,
            "lat": 48 + north / 111e3,
            "lon": 11,
            "acc": 1500 if i == 10 else 15,
        }
        for i, north in enumerate(metres)
    ]
    events = run("Is the phone home", [(fix["tst"] - T, "owntracks/a/phone", fix) for fix in fixes])[1]
    assert events == [("leave", "home"), ("enter", "home")]


def test_the_room_is_that_of_the_loudest_receiver():
    readings = [
        (i / 2, f"presence/keys/{room}", {"rssi": e + (-55 if (room == "kitchen") == (i < 120) else -80)})
        for i, e in noise(240, 4)
        for room in [("kitchen", "living")[i % 2]]
    ]
    estimates = run("Which room", readings)[0]
    assert (estimates[119]["zone"], estimates[-1]["zone"]) == ("kitchen", "living")


def test_the_tank_has_its_days_left():
    readings = [(1800 * i, "tanks/a", {"litres": 1050 - 100 * i / 48 + e}) for i, e in noise(4 * 48 + 1, 5)]
    assert run("When is the tank empty", readings)[0][-1]["zones"]["empty"]["eta"] / 86400 == pytest.approx(
        6, abs=0.5
    )


def test_history_is_published_as_line_protocol(broker, run_daemon):
    run_daemon(broker, RECIPES["Keep history in InfluxDB"], thread=True)
    with Listener(broker) as heard:
        publish(broker, [("rooms/hall", {"temperature": 21.5})])
        [(_, line)] = heard.wait(1)
    assert line.startswith(b"climate.temperature,device=hall state.temperature=21.5,")


def test_the_standby_recipe_fuses():
    """tests/cluster/test_standby.py has the takeover."""
    [estimate] = run("Run a standby", [(0, "rooms/hall", {"humidity": 40})])[0]
    assert estimate["state"] == {"humidity": 40}
