"""A day of a phone that reports as OwnTracks does."""

import json

import numpy as np

from tests.support.scenes import EPOCH

METRES = 111_200.0
# Speed in m/s, seconds, the range of the intervals between fixes, and how much the course varies at each.
DAY = [
    (0, 7 * 3600, (300, 1800), 0),
    (1.4, 900, (10, 60), 0.8),
    (14, 1200, (5, 40), 0.9),
    (0, 600, (30, 120), 0),
    (36, 2 * 3600, (30, 900), 0.3),
    (0, 3 * 3600, (10_000, 10_800), 0),
    (1.4, 600, (10, 60), 0.8),
    (240, 2 * 3600, (7000, 7200), 0),
    (1.4, 900, (20, 60), 0.8),
    (240, 3600, (60, 300), 0.1),
    (25, 1800, (10, 120), 0.7),
    (0, 4 * 3600, (300, 1800), 0),
]


def phone_day(rng, glitches=0.0):
    """Messages, and for each its place, or None for a fix that is thousands of kilometres off."""
    time, place, messages, places = float(EPOCH), np.array([48.0, 11.0]), [], []
    for speed, seconds, intervals, turning in DAY:
        end, course, since = time + seconds, rng.uniform(0, 2 * np.pi), 0
        while time < end:
            gap, course, since = round(rng.uniform(*intervals)), course + rng.normal(0, turning), since + 1
            scale = np.array([1, 1 / np.cos(np.radians(place[0]))]) / METRES
            moved = speed * gap * (rng.random() > 0.15 or speed > 30)
            time, place = time + gap, place + moved * np.array([np.cos(course), np.sin(course)]) * scale
            accuracy = rng.choice([5, 12, 30, 65])
            fix = place + rng.normal(0, 0.66 * accuracy, 2) * scale
            wrong = since > 4 and places[-1] is not None and rng.random() < glitches
            lat, lon = rng.uniform(-30, -10, 2) if wrong else fix
            payload = {"_type": "location", "lat": lat, "lon": lon, "acc": int(accuracy), "tst": time}
            messages.append(("owntracks/u/phone", json.dumps(payload), time + 1))
            places.append(None if wrong else fix)
    return messages, places


def furthest_outside(estimates, places):
    """In metres, from the box around the last three good fixes."""
    good, worst = [], 0.0
    for estimate, place in zip(estimates, places, strict=True):
        good = good if place is None else [*good[-2:], place]
        found = np.array([estimate["lat"], estimate["lon"]])
        outside = np.maximum(np.maximum(np.min(good, axis=0) - found, found - np.max(good, axis=0)), 0)
        worst = max(worst, METRES * np.hypot(outside[0], outside[1] * np.cos(np.radians(found[0]))))
    return worst
