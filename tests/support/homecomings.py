"""Simulated phones, tags and tanks whose true zones are known."""

import json
from typing import NamedTuple

import numpy as np

import kalmq
from kalmq.config.loader import parse_yaml, validate_config
from kalmq.config.presets import preset

EPOCH = 1_772_600_000
HOME = np.array([50.0, 8.0])
A_DEGREE = np.array([111_229, 71_696])
"""In metres, at `HOME`."""
FENCE = {"lat": 50, "lon": 8, "radius": 100}


def preset_with(name, model=None, **keys):
    """As plain data, with these keys of its model and of its filter."""
    data = parse_yaml(preset(name).text, name=name)[0]
    (block,) = data["filters"].values()
    block["model"] |= model or {}
    block |= keys
    return data


def run(data, messages):
    """The estimates and the events, for pairs of a topic and a payload."""
    fuser = kalmq.Fuser(validate_config(data))
    estimates = fuser.feed_many([(topic, json.dumps(payload)) for topic, payload in messages])
    return estimates, fuser.events()


class Phone(NamedTuple):
    messages: list
    metres: np.ndarray
    """From the middle of `FENCE`, at each fix."""


def phone(rng, interval, speed, trips=5, resting_fixes=200, device="phone"):
    """It rests 40 m inside the fence. Fixes are good to 25 m, but one in twenty is from a cell tower."""
    rest, legs = np.array([60.0, 0.0]), []
    way = np.linspace(0, 1500, round(1500 / (speed * interval)) + 2)
    for _ in range(trips):
        course = rng.uniform(0, 2 * np.pi)
        out = np.outer(np.r_[way, np.full(30, 1500), way[::-1]], [np.cos(course), np.sin(course)])
        legs += [np.zeros((resting_fixes, 2)), out]
    truth = rest + np.vstack([*legs, np.zeros((resting_fixes, 2))])
    accuracy = np.where(rng.random(len(truth)) < 0.05, rng.uniform(500, 2000, len(truth)), 25)
    fixes = HOME + (truth + accuracy[:, None] * rng.normal(size=truth.shape)) / A_DEGREE
    payloads = (
        {"ts": EPOCH + interval * index, "lat": lat, "lon": lon, "accuracy": own}
        for index, (lat, lon, own) in enumerate(np.column_stack([fixes, accuracy]).tolist())
    )
    return Phone([(f"trackers/{device}/gps", payload) for payload in payloads], np.hypot(*truth.T))


def house(rng, interval, hours=1.0, wall=6.0, fading=5.0, weakest=-92):
    """Six rooms of 4 m by 4 m, each with a receiver. Rows of time, receiver, strength and the true room."""
    middles = np.array([[2 + 4 * x, 2 + 4 * y] for x in range(3) for y in range(2)], float)
    receivers = middles + rng.uniform(-1.2, 1.2, middles.shape)
    times, places = [0.0], [middles[0]]
    while times[-1] < 3600 * hours:
        goal = middles[rng.integers(6)] + rng.uniform(-1.5, 1.5, 2)
        leaves = times[-1] + rng.uniform(30, 400)
        times += [leaves, leaves + 1 + np.linalg.norm(goal - places[-1])]
        places += [places[-1], goal]
    time = np.sort(rng.uniform(0, times[-1], round(6 * times[-1] / interval)))
    place = np.column_stack([np.interp(time, times, axis) for axis in np.transpose(places)])
    heard, cell = rng.integers(6, size=len(time)), (place // 4).astype(int)
    walls = abs(cell - receivers[heard] // 4).sum(axis=1)
    distance = np.hypot(np.linalg.norm(place - receivers[heard], axis=1), 1)
    strength = -59 - 20 * np.log10(distance) - wall * walls + rng.normal(0, 1.5, 6)[heard]
    strength += rng.normal(0, fading, len(time))
    rows = zip((EPOCH + time).tolist(), heard, strength.tolist(), cell @ [2, 1], strict=True)
    return [(at, f"room{own}", rssi, f"room{room}") for at, own, rssi, room in rows if rssi > weakest]
