"""Zones, rooms, trends and batteries, with the presets as printed."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.accuracy.scoring import Figure
from tests.benchmarks.accuracy.sensors import healthy_series
from tests.support import cells
from tests.support.homecomings import EPOCH, FENCE, house, phone, preset_with, run

AHEAD = 12
_JUST_MOVED_S = 15


def fence_is_right(trip, interval, zone=FENCE) -> tuple[bool, int]:
    """Whether the events are exactly the ten crossings, and how many fixes the latest of them is off."""
    _, events = run(preset_with("gps", zones={"home": zone}), trip.messages)
    crossings = np.flatnonzero(np.diff(trip.metres < FENCE["radius"])) + 1
    if [event["event"] for event in events] != ["leave", "enter"] * 5:
        return False, 0
    return True, int(
        abs((np.array([event["time"] for event in events]) - EPOCH) / interval - crossings).max()
    )


def fences(data: Path) -> Iterator[Figure]:
    for interval, speed in ((10, 10), (30, 1.4), (60, 10), (300, 10)):
        trips = (phone(np.random.default_rng(seed), interval, speed) for seed in range(50))
        exact, delay = np.transpose([fence_is_right(trip, interval) for trip in trips])
        label = f"a fix each {interval} s at {speed} m/s"
        yield Figure(f"{label}: runs with exactly ten events", 100 * exact.mean(), "%")
        yield Figure(f"{label}: and all within four fixes", 100 * np.mean(exact * (delay <= 4)), "%")


def strongest_mean(rows, seconds=5.0, hysteresis=6.0) -> list[str]:
    """The rival: the receiver with the strongest mean of late, once it beats the present one clearly."""
    heard, room, found = {}, None, []
    for time, receiver, rssi, _ in rows:
        heard.setdefault(receiver, deque()).append((time, rssi))
        for recent in heard.values():
            while recent and recent[0][0] <= time - seconds:
                recent.popleft()
        means = {name: sum(value for _, value in own) / len(own) for name, own in heard.items() if own}
        best = max(means, key=means.get)
        room = best if means[best] > means.get(room, -np.inf) + hysteresis else room
        found.append(room)
    return found


def rooms_by_preset(rows, model=None) -> list[str | None]:
    names = sorted({row[1] for row in rows})
    messages = [(f"presence/tag/{room}", {"ts": time, "rssi": rssi}) for time, room, rssi, _ in rows]
    estimates, _ = run(preset_with("rooms", {"rooms": names} | (model or {})), messages)
    return [estimate["zone"] for estimate in estimates if estimate["outcome"]][-len(rows) :]


def score_rooms(rows, found) -> np.ndarray:
    """The readings, those that are right, the seconds, and the changes to a room that it was not in of
    late."""
    time, truth = np.array([row[0] for row in rows]), np.array([row[3] for row in rows])
    found = np.array(found, object)
    changes = [at for at in np.flatnonzero(found[1:] != found[:-1]) + 1 if found[at - 1] is not None]
    false = sum(found[at] not in truth[abs(time - time[at]) <= _JUST_MOVED_S] for at in changes)
    return np.array([len(rows), np.sum(found == truth), time[-1] - time[0], false])


def flat_runs(data: Path) -> list[list]:
    rooms = {"r2": "bedroom", "r3": "hall", "r4": "living", "r5": "bath"}
    tables = [pd.read_csv(path) for path in sorted((data / "ble-flat").glob("run*.csv"))]
    columns = [
        table[["t_s", "receiver", "rssi_dbm", "true_room"]].itertuples(index=False) for table in tables
    ]
    return [[(t, rooms[own], rssi, room) for t, own, rssi, room in rows if own in rooms] for rows in columns]


def rooms(data: Path) -> Iterator[Figure]:
    sites = {"ble-flat": flat_runs(data)}
    for interval in (1, 4):
        houses = [house(np.random.default_rng(seed), interval) for seed in range(4)]
        sites[f"simulated houses, a reading each {interval} s"] = houses
    for name, runs in sites.items():
        theirs, ours = (
            sum(score_rooms(rows, decide(rows)) for rows in runs)
            for decide in (strongest_mean, rooms_by_preset)
        )
        right, false = 100 * theirs[1] / theirs[0], 3600 * theirs[3] / theirs[2]
        yield Figure(f"{name}: right, the rival", right, "%")
        yield Figure(f"{name}: right", 100 * ours[1] / ours[0], "%", least=right - 1)
        yield Figure(f"{name}: false changes, the rival", false, "an hour")
        yield Figure(f"{name}: false changes", 3600 * ours[3] / ours[2], "an hour", max(false, 5))


def forecasts(data: Path, model=None) -> Iterator[Figure]:
    ratios = []
    for series in healthy_series(data):
        pairs = zip((series.times - series.times[0] + EPOCH).tolist(), series.values.tolist(), strict=True)
        messages = [("tanks/a/level", {"ts": time, "metres": value}) for time, value in pairs]
        estimates, _ = run(preset_with("level_trend", model), messages)
        level, trend = (
            np.array([one["state"][name] for one in estimates]) for name in ("level", "level_trend")
        )
        times, values = series.times[-len(level) :], series.values[-len(level) :]
        expected = level[:-AHEAD] + trend[:-AHEAD] * (times[AHEAD:] - times[:-AHEAD])
        errors = np.array([expected, values[:-AHEAD]]) - values[AHEAD:]
        ratios.append(np.divide(*np.sqrt(np.mean(errors[:, 100:] ** 2, axis=1))))
    yield Figure(f"{AHEAD} readings ahead, over no change: median", np.median(ratios), "×", 1.05)
    yield Figure("the same: worst series", max(ratios), "×")


def charge_errors(seed, volts=cells.NMC, capacity=2.9, **how) -> tuple[float, float]:
    """The RMS error in points, and the percentage of the truth within 1.96 std."""
    drive = cells.discharge(np.random.default_rng(seed), volts, capacity, **how)
    curve = [[charge, how.get("cells", 1) * own] for charge, own in zip(cells.CHARGES, volts, strict=True)]
    estimates, _ = run(preset_with("battery", {"capacity": capacity, "curve": curve}), drive.messages)
    soc, std = (np.array([one[part]["soc"] for one in estimates]) for part in ("state", "std"))
    return 100 * np.sqrt(np.mean((soc - drive.soc) ** 2)), 100 * np.mean(abs(soc - drive.soc) < 1.96 * std)


CELLS = {
    "a cell": ({}, 4),
    "a pack of 14 and 100 Ah, read each 10 s": ({"cells": 14, "capacity": 100, "every": 10, "load": 0.2}, 4),
    "a cold cell": ({"cold": 2.5}, None),
    "a curve that is 40 mV off": ({"error": 0.04}, None),
    "iron phosphate": ({"volts": cells.LFP}, None),
}


def batteries(data: Path) -> Iterator[Figure]:
    for name, (how, limit) in CELLS.items():
        error, covered = np.mean([charge_errors(seed, **how) for seed in range(16)], axis=0)
        yield Figure(name, error, "points", limit)
        yield Figure(f"{name}: coverage", covered, "%", least=limit and 85)
