"""A simulated UWB tag that somebody carries about a room, between knee and head."""

import numpy as np

ROOM = {
    "a1": [0.0, 0.0, 0.3],
    "a2": [8.0, 0.0, 2.6],
    "a3": [8.0, 7.0, 0.3],
    "a4": [0.0, 7.0, 2.6],
    "a5": [0.0, 0.0, 2.6],
    "a6": [8.0, 0.0, 0.3],
    "a7": [8.0, 7.0, 2.6],
    "a8": [0.0, 7.0, 0.3],
}
LOPSIDED = {name: ROOM[name] for name in ("a2", "a3", "a4", "a5", "a7")}
"""With one anchor low, a wrong height does not cancel out."""
MIDDLE_HEIGHT = 1.15


def carried(rng, anchors, seconds=120, rate=10, lift=1.3, noise=0.06, offsets=0.03):
    """Rows of (time, anchor, range), each anchor in turn, and the true x, y and z at each."""
    names, places = list(anchors), np.array(list(anchors.values()))
    time = np.arange(seconds * rate * len(names)) / (rate * len(names))
    pace, phase = rng.uniform([0.2, 0.2, 0.15], [0.4, 0.4, 0.8]), rng.uniform(0, 2 * np.pi, 3)
    truth = [4, 3.5, MIDDLE_HEIGHT] + np.sin(time[:, None] * pace + phase) * [3.2, 2.8, lift / 2]
    which = np.arange(len(time)) % len(names)
    ranges = np.linalg.norm(truth - places[which], axis=1)
    ranges += rng.normal(0, offsets, len(names))[which] + rng.normal(0, noise, len(time))
    return list(zip(time.tolist(), [names[index] for index in which], ranges.tolist(), strict=True)), truth
