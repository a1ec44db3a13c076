"""A simulated robot on the `unicycle` preset's topics, whose odometry and camera have faults."""

from typing import NamedTuple

import numpy as np

from tests.benchmarks.accuracy.recordings import Truth, in_time_order
from tests.benchmarks.accuracy.sites import Run, message, with_facts

LANDMARKS = {"door": [-6, -5], "pillar": [7, -4], "dock": [0, 8], "shelf": [-7, 4], "desk": [6, 6]}
STEP_S, RANGE_STD, BEARING_STD, NOISE, HEADING_NOISE = 0.1, 0.05, 0.01, 0.005, 0.005


class Faults(NamedTuple):
    speed_factor: float = 1.0
    turn_factor: float = 1.0
    latency: float = 0.0
    """Of the odometry. Negative for commands, which take effect after their stamps."""
    misidentified: float = 0.0


def drive(faults, seed, seconds=400):
    """With the preset as a newcomer has it."""
    random, pose, messages, path, goal = np.random.default_rng(seed), np.zeros(3), [], [], np.zeros(2)
    for step in range(round(seconds / STEP_S)):
        time = 1000 + step * STEP_S
        path.append([time, *pose[:2]])
        if np.hypot(*(goal - pose[:2])) < 0.8:
            goal, cruise = random.uniform(-4, 4, 2), random.uniform(0.2, 0.7)
        ahead = np.angle(complex(*(goal - pose[:2])) * np.exp(-1j * pose[2]))
        speed, turn = cruise * max(np.cos(ahead), 0.2), float(np.clip(ahead, -0.6, 0.6))
        reported = {"speed": speed / faults.speed_factor, "turn_rate": turn / faults.turn_factor}
        messages.append(message(round(time + faults.latency, 6), "robots/r/odometry", **reported))
        if step % 3 == 0:
            seen, other = random.choice(list(LANDMARKS), 2, replace=False)
            gap = complex(*(LANDMARKS[seen] - pose[:2])) * np.exp(-1j * pose[2])
            values = np.array([abs(gap), np.angle(gap)]) + random.normal(0, [RANGE_STD, BEARING_STD])
            name = other if random.random() < faults.misidentified else seen
            messages.append(message(time, f"robots/r/landmark/{name}", range=values[0], bearing=values[1]))
        middle = pose[2] + turn * STEP_S / 2
        pose = pose + STEP_S * np.array([speed * np.cos(middle), speed * np.sin(middle), turn])
        pose += random.normal(0, [NOISE, NOISE, HEADING_NOISE]) * STEP_S**0.5
    truth = Truth(np.array(path)[:, 0], np.array(path)[:, 1:])
    return Run(f"seed {seed}", with_facts("unicycle", anchors=LANDMARKS), in_time_order(messages), truth)


def knowing(faults):
    """The configuration that knows the faults and the noise."""
    return f"""
filters:
  robots:
    publish: {{covariance: true}}
    model:
      use: unicycle
      noise: {NOISE}
      heading_noise: {HEADING_NOISE}
      speed_factor: {faults.speed_factor}
      turn_factor: {faults.turn_factor}
    sensors:
      wheels: {{topic: "robots/{{device}}/odometry", time: ts, use: odometry, latency: {faults.latency}}}
      camera:
        topic: robots/{{device}}/landmark/{{anchor}}
        time: ts
        use: landmark
        range_std: {RANGE_STD}
        bearing_std: {BEARING_STD}
        anchors: {LANDMARKS}
"""
