"""A fleet of vans, as the `gps` preset expects them. Some park, some sleep, and a few break."""

from itertools import cycle

import numpy as np

METRES = np.array([111_200.0, 71_500.0])
HABITS = ("drives", "parks", "holds its fix", "sleeps", "starts late", "drives")
FAULTS = {"frozen": "stuck", "noisy": "noisy", "leaps": "spiky", "dead": "silent"}
"""With the condition that each should give."""
SLEEP_S = 900.0


def van(rng, count, interval, end, habit="drives", fault=None, fault_from=0):
    """The payloads of `count` fixes, the last of which is at the time `end`, if it is sent."""
    k = np.arange(count)
    speed = np.clip(12 + np.cumsum(rng.normal(0, 0.3 * interval**0.5, count)), 3, 30)
    stands = {"parks": k > count // 3, "holds its fix": k > count // 3, "starts late": k < 2 * count // 3}
    speed[stands.get(habit, k < 0)] = 0
    turns = rng.choice([-1, 1], count) * np.pi / 2 * (rng.random(count) < min(interval / 120, 0.3))
    course = rng.uniform(0, 2 * np.pi) + np.cumsum(turns + rng.normal(0, 0.05, count))
    place = np.cumsum(interval * speed[:, None] * np.column_stack([np.cos(course), np.sin(course)]), axis=0)
    broken = (k >= fault_from)[:, None]
    place += rng.normal(0, 4, (count, 2)) * (speed[:, None] > 0 if habit == "holds its fix" else 1)
    if fault == "noisy":
        place += broken * rng.normal(0, 40 * interval, (count, 2))
    if fault == "leaps":
        place += (broken & (k % 9 == 0)[:, None]) * 20_000
    if fault == "frozen":
        place[fault_from:] = place[fault_from]
    fixes = np.round(rng.uniform([48, 7], [52, 12]) + place / METRES, 6)
    times = end - interval * (count - 1 - k) - (habit == "sleeps") * SLEEP_S * (k < count // 3)
    asleep = min(count // 4, int(SLEEP_S / interval))
    sent = fault_from if fault == "dead" else count - asleep if habit == "sleeps" else count
    columns = times, *fixes.T, np.round(speed, 1), np.round(np.degrees(course) % 360)
    keys = "ts", "lat", "lon", "speed", "course"
    return [dict(zip(keys, row, strict=True), accuracy=6) for row in np.transpose(columns)[:sent].tolist()]


def fleet(size, count, interval, end, fault_from, seed=0):
    """Messages in time order, and the expected condition of each van that breaks. There are ten."""
    rng, messages, faults = np.random.default_rng(seed), [], {}
    broken = dict(zip(rng.choice(size, 10, replace=False).tolist(), cycle(FAULTS)))
    for number in range(size):
        name, fault = f"van-{number}", broken.get(number)
        habit = "drives" if fault else HABITS[number % len(HABITS)]
        faults |= {name: FAULTS[fault]} if fault else {}
        payloads = van(rng, count, interval, end - rng.uniform(0, interval), habit, fault, fault_from)
        messages += [(f"trackers/{name}/gps", payload) for payload in payloads]
    return sorted(messages, key=lambda message: message[1]["ts"]), faults
